"""Names and cells come from other people. Wherever they are shown, they must stay text."""


def plain(text: str) -> str:
    """Control codes must not reach a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def spreadsheet_text(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula. An apostrophe keeps it text."""
    risky = text.lstrip().startswith(("=", "+", "-", "@")) and not _is_number(text)
    return "'" * risky + plain(text)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return text[-1].isdigit()
