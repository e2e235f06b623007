"""What R's formulas have and these lack. Each refusal says so, and advises only the same model."""

from collections.abc import Iterator, Sequence

from anylag.common.errors import InputError
from anylag.shards.formula.tokens import Token

_OWN_BASELINES = "Each site has a baseline hazard of its own, unless you pass --baseline shared."
_AS_A_COLUMN = "Save the result as a column of each file."
_REFERENCE = 'To choose a reference, write C(column, ref="level").'
_ELSEWHERE = {
    "offset": "Name the column with --offset, or with --exposure for its logarithm.",
    "strata": f"Name the column with --strata. {_OWN_BASELINES}",
    "cluster": "Errors can be clustered by nothing but the site.",
    **dict.fromkeys(("relevel", "Treatment"), _REFERENCE),
    **dict.fromkeys(("as.factor", "as.character"), "Write C(column)."),
    **dict.fromkeys(("ifelse", "cut", "is.na", "interaction", "as.numeric"), _AS_A_COLUMN),
}
_SIGNS = {
    **dict.fromkeys(("<", ">", "<=", ">=", "==", "!="), ("comparisons", _AS_A_COLUMN)),
    **dict.fromkeys(("&", "&&", "!"), ("logical operators", _AS_A_COLUMN)),
    **dict.fromkeys(("|", "||"), ("random effects and logical operators", "")),
    "::": ("names of packages", "Write the function's name alone."),
    "$": ("names of tables", "Write the column's name alone."),
}


def check_supported(tokens: Sequence[Token]) -> None:
    for reason in _reasons(tokens):
        raise InputError(reason.rstrip())


def _reasons(tokens: Sequence[Token]) -> Iterator[str]:
    calls: list[str] = []
    """The function of each open bracket, if it has one."""
    for at, token in enumerate(tokens):
        if token.text == "(":
            calls.append(tokens[at - 1].text if at and tokens[at - 1].kind == "name" else "")
            if calls[-1] == "Surv":
                yield _of_survival(tokens[at + 1 :])
            elif (hint := _ELSEWHERE.get(calls[-1])) is not None:
                yield f"In --formula, {calls[-1]}() is not supported. {hint}"
        elif token.text == ")":
            del calls[-1:]
        elif token.kind == "sign" and token.text in _SIGNS:
            kind, hint = _SIGNS[token.text]
            yield f"--formula has {token.text}, but {kind} are not supported. {hint}"
        elif token.text[0] == "%" and (token.text != "%in%" or any(calls)):
            place = f" inside {next(filter(None, calls))}()" if any(calls) else ""
            yield f"In --formula, {token.text}{place} is not supported. {_AS_A_COLUMN}"


def _of_survival(rest: Sequence[Token]) -> str:
    match [token.value if token.kind == "name" else token.text for token in rest[:4]]:
        case [time, ",", event, ")"] if rest[2].kind == "name":
            return (
                f"In --formula, Surv() is not supported. Write {time} as the label, and pass "
                f"--loss cox --event {event}. {_OWN_BASELINES}"
            )
    return (
        "In --formula, this form of Surv() is not supported. Cox's model takes one time for each "
        "row as its label, and with --event a column that is 1 for an event and 0 for right "
        "censoring. Late entry, (start, stop] intervals and other censoring cannot be fitted."
    )
