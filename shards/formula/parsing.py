"""From a formula's text to its terms. formulaic does the algebra, on stand-ins for the factors."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import accumulate
from math import prod
from typing import Any

from anylag.common.errors import InputError
from anylag.shards.formula.factors import read_factor
from anylag.shards.formula.terms import Expression, Factor, Formula, Term
from anylag.shards.formula.tokens import Token, tokenise

_TILDE, _DOT = Token("sign", "~"), Token("sign", ".")
_OTHERS = "others"
_MOST_PRODUCTS = 100_000


@lru_cache(maxsize=32)
def parse_formula(text: str, columns: tuple[str, ...] | None = None) -> Formula:
    """A dot stands for the `columns`. Until they are known, the terms lack them."""
    tokens = tokenise(text)
    if tokens.count(_TILDE) != 1 or _TILDE in (tokens[0], tokens[-1]):
        raise InputError("--formula needs a label, one ~, and terms, as in 'y ~ a + b'.")
    left, right = tokens[: tokens.index(_TILDE)], tokens[tokens.index(_TILDE) + 1 :]
    response, (algebra, factors) = _response(left), _with_stand_ins(right)
    label = next(step.column for step in response if step.column)
    is_open = columns is None and _DOT in right
    named = [own.steps[0].column for own in factors if own.kind in ("column", "category")]
    named = [name for name in dict.fromkeys(named if columns is None else columns) if name != label]
    dotted = [_stand_in(factors, read_factor([Token("name", f"`{name}`")])) for name in named]
    terms = _terms(algebra, dotted + [_OTHERS] * is_open)
    _unite_categories(terms, factors)
    used = sorted({at for term in terms for at in term})
    kept = tuple(factors[at] for at in used)
    read = {step.column for factor in kept for step in factor.steps}
    if label in read:
        raise InputError(f"--formula has the label {label} on both sides of its ~.")
    return Formula(
        text,
        response,
        kept,
        tuple(Term(tuple(map(used.index, term))) for term in sorted(terms, key=len) if term),
        () in terms,
        tuple(name for name in named if name not in read) if is_open else None,
    )


def _response(tokens: Sequence[Token]) -> Expression:
    algebra, factors = _with_stand_ins(tokens)
    if algebra == "f0" and factors[0].kind in ("column", "number"):
        steps = factors[0].steps
        plain = not any(step.is_pending or step.operation == "date" for step in steps)
        if plain and len({step.column for step in steps if step.column}) == 1:
            return steps
    raise InputError("The label in --formula is one column, or a function of it such as log(y).")


def _with_stand_ins(tokens: Sequence[Token]) -> tuple[str, list[Factor]]:
    factors: list[Factor] = []
    words, at = [], 0
    while at < len(tokens):
        token, end = tokens[at], at + 1
        is_constant = token.text in ("0", "1") or (at and tokens[at - 1].text == "^")
        if token.kind == "name":
            end = _end_of_call(tokens, end)
            words.append(_stand_in(factors, read_factor(tokens[at:end])))
        elif (token.kind == "sign" and token.text not in ",=[]") or is_constant:
            words.append(token.text)
        else:
            raise InputError(
                f"--formula has {token.text} among its terms. Put arithmetic inside I(), and a "
                "column's number or odd name in backticks."
            )
        at = end
    return " ".join(words), factors


def _end_of_call(tokens: Sequence[Token], start: int) -> int:
    if start == len(tokens) or tokens[start].text != "(":
        return start
    depths = list(accumulate((own.text == "(") - (own.text == ")") for own in tokens[start:]))
    if 0 not in depths:
        raise InputError(f"--formula never closes the bracket after {tokens[start - 1].text}.")
    return start + depths.index(0) + 1


def _stand_in(factors: list[Factor], new: Factor) -> str:
    for at, known in enumerate(factors):
        if (known.name, known.kind) == (new.name, new.kind):
            if known != new:
                raise InputError(
                    f"--formula has {new.name} in two forms. Write it alike each time."
                )
            return f"f{at}"
    factors.append(new)
    return f"f{len(factors) - 1}"


def _unite_categories(terms: list[tuple[int, ...]], factors: list[Factor]) -> None:
    """A bare column stands for its C(), so that a reference is chosen once."""
    bare = {own.name: at for at, own in enumerate(factors) if own.kind == "column"}
    for at, own in enumerate(factors):
        if own.kind == "category" and own.name in bare and any(at in term for term in terms):
            twin = bare[own.name]
            spanned = [(twin,)] if (at,) in terms else []
            matters = any(twin in term and term not in spanned for term in terms)
            factors[at] = replace(own, also_bare=matters)
            united = (tuple(sorted({at if f == twin else f for f in term})) for term in terms)
            terms[:] = list(dict.fromkeys(united))


def _terms(algebra: str, dotted: list[str]) -> list[tuple[int, ...]]:
    """Each as the places of its factors. The empty one is the intercept."""
    from formulaic.errors import FormulaParsingError, FormulaSyntaxError
    from formulaic.parser import DefaultFormulaParser

    context = {"__formulaic_variables_available__": dotted}
    parser, text = DefaultFormulaParser(), f"y ~ {algebra}"
    try:
        _products(parser.get_ast(text, context=context), len(dotted))
        parsed: Any = parser.get_terms(text, context=context)
    except (FormulaParsingError, FormulaSyntaxError, RecursionError, TypeError, StopIteration):
        raise InputError(
            "--formula has a sign or a bracket out of place. Terms are joined by + - * : / and ^."
        ) from None
    terms = []
    for term in parsed.rhs:
        if (names := {factor.expr for factor in term.factors}) != {_OTHERS}:
            terms.append(tuple(sorted(int(name[1:]) for name in names if name[0] == "f")))
    return list(dict.fromkeys(terms))


def _products(node: Any, dotted: int) -> float:
    """How many formulaic would work out. A short formula can ask for more than it ever could."""
    if not hasattr(node, "operator"):
        return 1
    sizes, sign = [_products(own, dotted) for own in node.args], node.operator.symbol
    if sign in ("^", "**"):
        power = getattr(node.args[1], "token", "")
        size = max(sizes[0], 2) ** min(int(power) if power.isdecimal() else 1, 64)
    else:
        size = {".": dotted, ":": prod(sizes), "*": prod(sizes) + sum(sizes)}.get(sign, sum(sizes))
    if size > _MOST_PRODUCTS:
        raise InputError("--formula expands to too many terms. Use fewer products or lower powers.")
    return size
