"""What R's formulas have and these lack. Each refusal says so, and advises only the same model."""

from collections.abc import Iterator, Sequence

from anylag.common.errors import InputError
from anylag.shards.formula.tokens import Token

_REFERENCE = 'To choose a reference, write C(column, ref="level").'
_ELSEWHERE = {
    **dict.fromkeys(("relevel", "Treatment"), _REFERENCE),
    **dict.fromkeys(("as.factor", "as.character"), "Write C(column)."),
    "interaction": "Write a:b.",
}
_SIGNS = {
    "::": ("names of packages", "Write the function's name alone."),
    "$": ("names of tables", "Write the column's name alone."),
}
_ARITHMETIC = {"%/%": "Write floor(a/b).", "%%": "Write a - b*floor(a/b)."}


def check_supported(tokens: Sequence[Token], option: str = "--formula") -> None:
    for reason in _reasons(tokens, option):
        raise InputError(reason.rstrip())


def _reasons(tokens: Sequence[Token], option: str) -> Iterator[str]:
    calls: list[str] = []
    """The function of each open bracket, if it has one."""
    for at, token in enumerate(tokens):
        if token.text == "(":
            calls.append(tokens[at - 1].text if at and tokens[at - 1].kind == "name" else "")
            if option == "--formula" and (hint := _ELSEWHERE.get(calls[-1])):
                yield f"In --formula, {calls[-1]}() is not supported. {hint}"
        elif token.text == ")":
            del calls[-1:]
        elif token.kind == "sign" and token.text in _SIGNS:
            kind, hint = _SIGNS[token.text]
            yield f"{option} has {token.text}, but {kind} are not supported. {hint}"
        elif token.text[0] == "%" and token.text != "%in%":
            place = f" inside {next(filter(None, calls))}()" if any(calls) else ""
            hint = _ARITHMETIC.get(token.text, "")
            yield f"In {option}, {token.text}{place} is not supported. {hint}"
