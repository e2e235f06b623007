"""From a formula's text to its factors and terms."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache, partial

from anylag.common.errors import InputError
from anylag.shards.formula.algebra import Item, Product, expand_terms
from anylag.shards.formula.factors import FactorReader, Label, column_factor
from anylag.shards.formula.specials import Effects, Specials, end_of_call
from anylag.shards.formula.steps import COMPARISONS, Expression, Named
from anylag.shards.formula.terms import Factor, Formula, Term
from anylag.shards.formula.tokens import Token, tokenise
from anylag.shards.formula.unsupported import check_supported

_TILDE, _DOT = Token("sign", "~"), Token("sign", ".")
_SIGNS = ("+", "-", "*", ":", "/", "^", "%in%", "(", ")", ".")
_SHARES = ("0", "1"), ("0", "10-"), ("01-", "1"), ("01/", "")
_OTHERS = -1
"""Stands for the columns that a dot will bring, until they are known."""


class _Factors:
    """Each once, in the order in which the formula names them."""

    def __init__(self, derived: dict[str, Named]) -> None:
        self.all: list[Factor] = []
        self._places: dict[tuple[str, str], int] = {}
        self.derived = derived

    def read(self, tokens: Sequence[Token]) -> int:
        if len(tokens) == 1:
            return self.place_of(column_factor(tokens[0].value))
        return self.place_of((reader := FactorReader(tokens, self.derived)).read(reader.factor))

    def place_of(self, factor: Factor) -> int:
        at = self._places.setdefault((factor.name, factor.kind), len(self.all))
        if at == len(self.all):
            self.all.append(factor)
        elif self.all[at] != factor:
            raise InputError(f"--formula has {factor.name} in two forms. Write it alike each time.")
        return at


@lru_cache(maxsize=32)
def parse_formula(text: str, columns: tuple[str, ...] | None = None) -> Formula:
    """A dot stands for the `columns`. Until they are known, the terms lack them."""
    tokens = tokenise(text)
    check_supported(tokens)
    if tokens.count(_TILDE) != 1 or _TILDE in (tokens[0], tokens[-1]):
        raise InputError("--formula needs a label, one ~, and terms, as in 'y ~ a + b'.")
    left, right = tokens[: tokens.index(_TILDE)], tokens[tokens.index(_TILDE) + 1 :]
    factors = _Factors({})
    response, failures, event, entry = _label(left, factors.derived)
    label = next(step.column for step in response if step.column)
    outcomes = [column for named in factors.derived.values() for column in named.columns]
    in_slopes = _Factors(factors.derived)
    specials = Specials(factors.derived, partial(_effects, in_slopes))
    right = specials.take_from(right)
    items = _items(right, factors)
    is_open = columns is None and _DOT in right
    named = [f.steps[0].column for f in factors.all if f.kind in ("column", "category")]
    undotted = {label, *outcomes, *factors.derived}
    named = [n for n in dict.fromkeys(named if columns is None else columns) if n not in undotted]
    dotted = [factors.place_of(column_factor(name)) for name in named]
    dot = (*dotted, _OTHERS) if is_open else tuple(dotted)
    expanded = expand_terms([dot if item == "." else item for item in items])
    known = dict.fromkeys(term - {_OTHERS} for term in expanded.terms)
    sloped = [factors.place_of(factor) for factor in in_slopes.all]
    terms = [term for term in known if term]
    united = _unite_categories(terms, sloped, factors.all)
    terms = list(dict.fromkeys(frozenset(united.get(at, at) for at in term) for term in terms))
    sloped = [united.get(at, at) for at in sloped]
    places = {at: place for place, at in enumerate(sorted(frozenset(sloped).union(*terms)))}

    def placed(term: Iterable[int]) -> Term:
        return Term(tuple(sorted({places[at] for at in term})))

    random = (
        replace(r, slopes=tuple(placed(sloped[at] for at in s.factors) for s in r.slopes))
        for r in specials.random
    )
    kept = tuple(factors.all[at] for at in places)
    read = {step.column for factor in kept for step in factor.steps}
    if label in read:
        raise InputError(f"--formula has the label {label} on both sides of its ~.")
    left_out = [*named, *outcomes, *factors.derived]
    return Formula(
        text,
        response,
        kept,
        tuple(map(placed, sorted(terms, key=len))),
        expanded.intercept is not False,
        tuple(name for name in left_out if name not in read) if is_open else None,
        failures,
        tuple(factors.derived.values()),
        event,
        tuple(dict.fromkeys(specials.columns["strata"])),
        specials.one("cluster"),
        specials.one("offset"),
        entry,
        tuple(random),
    )


def _label(tokens: Sequence[Token], derived: dict[str, Named]) -> Label:
    if len(tokens) == 1 and tokens[0].kind == "name":
        return Label(column_factor(tokens[0].value).steps)
    is_one_call = tokens[0].kind == "name" and end_of_call(tokens, 1) == len(tokens)
    if is_one_call or any(token.text in ("/", *COMPARISONS) for token in tokens):
        label = (reader := FactorReader(tokens, derived)).read(reader.label)
        steps = (*label.response, *label.failures)
        columns = list(dict.fromkeys(step.column for step in steps if step.column))
        is_plain = not any(step.is_pending or step.operation == "date" for step in steps)
        if is_plain and (len(columns) == 1 or _is_share(steps, len(label.response), columns)):
            return label
    raise InputError(
        "The label in --formula is one column, or a function of it such as log(y). For shares it "
        "is cbind(yes, no), cbind(yes, size - yes) or yes/size."
    )


def _effects(factors: _Factors, tokens: Sequence[Token]) -> Effects:
    if _DOT in tokens:
        raise InputError("In --formula, name each random slope. A dot cannot stand for them.")
    terms, intercept = expand_terms(_items(tokens, factors))
    return intercept is not False, [Term(tuple(term)) for term in sorted(terms, key=len)]


def _is_share(steps: Expression, split: int, columns: list[str]) -> bool:
    """Any other function of two columns could hide one row's cell from a policy's counts."""
    postfix = [str(columns.index(s.column)) if s.column else s.operation for s in steps]
    return ("".join(postfix[:split]), "".join(postfix[split:])) in _SHARES


def _items(tokens: Sequence[Token], factors: _Factors) -> list[Item]:
    items: list[Item] = []
    at = 0
    while at < len(tokens):
        token, end = tokens[at], at + 1
        if token.kind == "name":
            end = end_of_call(tokens, end)
            items.append((factors.read(tokens[at:end]),))
        elif token.text in (*_SIGNS, "0", "1") or items[-1:] == ["^"]:
            items.append(token.text)
        elif token.text in ("|", "||"):
            raise InputError(
                "--formula has | among its terms. Put a random term in brackets, as (1 | group). "
                "For a or b, write I(a | b)."
            )
        else:
            raise InputError(
                f"--formula has {token.text} among its terms. Put arithmetic inside I(), and a "
                "column's number or odd name in backticks."
            )
        at = end
    return items


def _unite_categories(
    terms: list[Product], sloped: list[int], factors: list[Factor]
) -> dict[int, int]:
    """A bare column stands for its C(), so that a reference is chosen once."""
    bare = {factor.name: at for at, factor in enumerate(factors) if factor.kind == "column"}
    used, distinct = frozenset(sloped).union(*terms), set(terms)
    united = {
        bare[factor.name]: at
        for at, factor in enumerate(factors)
        if factor.kind == "category" and at in used and bare.get(factor.name) in used
    }
    for twin, category in united.items():
        # As a number, the column alone would add nothing to its categories.
        is_alone = twin not in sloped and all(len(term) == 1 for term in terms if twin in term)
        if not (is_alone and frozenset([category]) in distinct):
            factors[category] = replace(factors[category], also_bare=True)
    return united
