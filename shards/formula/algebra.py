"""R's algebra of terms: what + - * : / ^ and %in% make of a formula's factors."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

from anylag.common.errors import InputError

MAX_TERMS = 1_000_000
"""A message takes no longer list."""

Item: TypeAlias = str | tuple[int, ...]
"""A sign or a constant; or the places of some factors, each of which is a term."""
Product: TypeAlias = frozenset[int]

_NEGATE = "negate"
_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 3, ":": 4, _NEGATE: 5}


class Expanded(NamedTuple):
    terms: dict[Product, None]
    intercept: bool | None = None
    """What the last 0 or 1 says, if there is one."""


def expand_terms(items: Sequence[Item]) -> Expanded:
    """In R's order, before R sorts them by their count of factors."""
    postfix = list(_in_postfix(items))
    _check_size(postfix)
    stack: list[Expanded] = []
    for item in postfix:
        if isinstance(item, tuple):
            stack.append(Expanded(dict.fromkeys(frozenset([at]) for at in item)))
        elif item in ("0", "1"):
            stack.append(Expanded({}, item == "1"))
        elif item[0] == "^":
            stack[-1] = stack[-1]._replace(terms=_power(stack[-1].terms, int(item[1:])))
        elif item == _NEGATE:
            stack[-1] = _combine("-", Expanded({}), stack[-1])
        else:
            stack[-2:] = [_combine(item, *stack[-2:])]
    return stack[0]


def _in_postfix(items: Sequence[Item]) -> Iterator[Item]:
    """Dijkstra's shunting yard, which needs no recursion however long the formula is."""
    waiting: list[str] = []
    needs_term, rest = True, iter(items)

    def due(binding: int) -> Iterator[str]:
        while waiting and _BINDING.get(waiting[-1], 0) >= binding:
            yield waiting.pop()

    if any(pair == ("^", "^") for pair in zip(items, items[2:], strict=False)):
        raise InputError("--formula has a power of a power. Write one whole number after ^.")
    for item in rest:
        if isinstance(item, tuple) or item in ("0", "1", "("):
            if not needs_term:
                raise _misplaced("lacks a sign between two terms")
            if item == "(":
                waiting.append(item)
            else:
                needs_term = False
                yield item
        elif needs_term:
            if item not in ("+", "-"):
                raise _misplaced(f"lacks a term before {item}")
            waiting += [_NEGATE] if item == "-" else []
        elif item == "^":
            yield f"^{_exponent(next(rest, ''))}"
        elif item == ")":
            yield from due(1)
            if not waiting:
                raise InputError("--formula closes a bracket that it never opened.")
            waiting.pop()
        else:
            yield from due(_BINDING[item])
            waiting.append(item)
            needs_term = True
    if needs_term:
        raise _misplaced("lacks a term at its end")
    yield from due(1)
    if waiting:
        raise InputError("--formula opens a bracket that it never closes.")


def _exponent(item: Item) -> int:
    if isinstance(item, str) and item[:1].isdecimal() and float(item).is_integer() and float(item):
        return int(min(float(item), MAX_TERMS))
    raise InputError(
        "In --formula, ^ crosses terms, and needs a whole number above 0, as in (a + b)^2. "
        "For a power of a column, write I(a^2)."
    )


def _misplaced(fault: str) -> InputError:
    return InputError(f"--formula {fault}. Terms are joined by + - * : / ^ and %in%.")


def _check_size(postfix: Sequence[Item]) -> None:
    """From a bound on each result, since a short formula can ask for more than memory holds."""
    sizes: list[int] = []
    factors = len({at for item in postfix if isinstance(item, tuple) for at in item})
    possible = 2 ** min(factors, 64) - 1
    for item in postfix:
        if isinstance(item, tuple) or item in ("0", "1"):
            size = len(item) if isinstance(item, tuple) else 0
        elif item[0] == "^":
            count = sizes.pop()
            size = sum(math.comb(count, k) for k in range(1, min(int(item[1:]), count, 64) + 1))
        else:
            right, left = sizes.pop(), 0 if item == _NEGATE else sizes.pop()
            products = left * right if item in (":", "*") else 0
            sums = {"+": left + right, "*": left + right, "/": left + right, ":": 0}
            size = products + sums.get(item, left)
        sizes.append(min(size, possible))
        if sizes[-1] > MAX_TERMS:
            raise InputError(
                f"--formula expands to too many terms: the limit is {MAX_TERMS:,}. Use fewer "
                "products or lower powers."
            )


def _combine(sign: str, left: Expanded, right: Expanded) -> Expanded:
    """Takes `left` over, so that a long sum takes linear time."""
    terms, others, intercept = left.terms, right.terms, right.intercept
    if sign == "-":
        intercept = None if intercept is None else not intercept
        for term in others:
            terms.pop(term, None)
    elif sign == "+":
        terms |= others
    elif (others and not terms) or (sign == ":" and terms and not others):
        raise InputError(
            f"In --formula, one side of {sign} has no terms, so R would drop those on its other "
            "side too. Keep 0, 1 and a leading minus out of products."
        )
    elif sign == ":":
        terms = _products(terms, others)
    elif sign == "*":
        terms = terms | others | _products(terms, others)
    elif sign == "/":
        terms |= _products([frozenset[int]().union(*terms)], others)
    else:
        terms = _products(terms, [frozenset[int]().union(*others)])
    return Expanded(terms, left.intercept if intercept is None else intercept)


def _products(first: Iterable[Product], second: Iterable[Product]) -> dict[Product, None]:
    return dict.fromkeys(one | other for one in first for other in second)


def _power(base: dict[Product, None], exponent: int) -> dict[Product, None]:
    terms = base
    for _ in range(exponent - 1):
        terms, before = _products(base, terms), terms
        if list(terms) == list(before):
            break
    return terms
