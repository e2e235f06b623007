"""Agents' names, and lists and counts in words."""

from anylag.common.errors import InputError

MAX_NAME_LENGTH = 64


def check_name(name: str) -> None:
    if not (0 < len(name) <= MAX_NAME_LENGTH and name.isprintable() and name == name.strip()):
        raise InputError(
            f"An agent's name has 1 to {MAX_NAME_LENGTH} printable characters, with no space at "
            f"either end. {name[: MAX_NAME_LENGTH + 1]!r} does not."
        )


def list_names(names: list[str]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def split_names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]
