"""The parts of a formula's right side that are no terms: strata(), offset() and (1 | group)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

from anylag.common.errors import InputError
from anylag.shards.formula.factors import FactorReader
from anylag.shards.formula.steps import Named
from anylag.shards.formula.terms import RandomTerm, Term
from anylag.shards.formula.tokens import Token

Effects = tuple[bool, list[Term]]
"""Whether there is an intercept, and the slopes."""

_CALLS, _BARS = ("strata", "cluster", "offset"), ("|", "||")
_SITE = ["site", "(", ")"]


@dataclass
class Specials:
    derived: dict[str, Named]
    read_effects: Callable[[Sequence[Token]], Effects]
    columns: dict[str, list[str]] = field(default_factory=lambda: {name: [] for name in _CALLS})
    random: list[RandomTerm] = field(default_factory=list)

    def take_from(self, tokens: Sequence[Token]) -> list[Token]:
        """Returns the other tokens."""
        kept, at, depth = list[Token](), 0, 0
        has_bar = any(token.text in _BARS for token in tokens)
        while at < len(tokens):
            is_bracket = has_bar and tokens[at].text == "("
            end = end_of_call(tokens, at + 1) if tokens[at].kind == "name" else at + 1
            end = end_of_call(tokens, at) if is_bracket else end
            part, is_call = tokens[at:end], tokens[at].text in _CALLS and end > at + 1
            if not (is_call or (is_bracket and _places(part[1:-1], _BARS))):
                end = end if tokens[at].kind == "name" else at + 1
                depth += (tokens[at].text == "(") - (tokens[at].text == ")")
                kept += tokens[at:end]
                at = end
                continue
            before, after = (
                sign[0].text if sign else "+" for sign in (kept[-1:], tokens[end : end + 1])
            )
            if depth or before != "+" or after not in ("+", "-"):
                subject = f"{part[0].text}()" if is_call else "a term with |"
                raise InputError(f"In --formula, {subject} can only be added to the others, by +.")
            if is_call:
                reader = FactorReader(part, self.derived)
                self.columns[part[0].text] += reader.read(reader.columns)
            else:
                self.random += self._random_terms(part[1:-1])
            at = end + (not kept and after == "+")
            del kept[-1:]
        return kept or [Token("number", "1")]

    def one(self, name: str) -> str | None:
        if len(self.columns[name]) > 1:
            raise InputError(f"--formula can have one {name}(), of one column or expression.")
        return next(iter(self.columns[name]), None)

    def _random_terms(self, tokens: Sequence[Token]) -> Iterator[RandomTerm]:
        bar, *others = _places(tokens, _BARS)
        if others or not 0 < bar < len(tokens) - 1:
            raise InputError("In --formula, a random term is written as (1 + x | group).")
        intercept, slopes = self.read_effects(tokens[:bar])
        blocks = [(intercept, tuple(slopes))]
        if tokens[bar].text == "||":
            blocks = [(True, ())] * intercept + [(False, (slope,)) for slope in slopes]
        if not (intercept or slopes):
            raise InputError("In --formula, a random term needs a 1 or a column before its |.")
        names, columns = list[str](), set[str]()
        for nested in _parts(tokens[bar + 1 :], "/"):
            for atom in _parts(nested, ":"):
                names.append("site" if _is_site(atom) else self._column(atom))
                columns |= set() if _is_site(atom) else {names[-1]}
            yield from (RandomTerm(":".join(names), tuple(sorted(columns)), *b) for b in blocks)

    def _column(self, tokens: Sequence[Token]) -> str:
        if not (tokens and tokens[0].kind == "name" and end_of_call(tokens, 1) == len(tokens)):
            raise InputError(
                "In --formula, a group is a column or site(). Write a:b for their combinations, "
                "and a/b for b within a."
            )
        if len(tokens) == 4 and tokens[0].text in ("C", "factor"):
            tokens = tokens[2:3]
        return (reader := FactorReader(tokens, self.derived)).read(reader.as_column)


def end_of_call(tokens: Sequence[Token], start: int) -> int:
    """Past the bracket that opens there, if one does."""
    if start == len(tokens) or tokens[start].text != "(":
        return start
    depth = 0
    for at in range(start, len(tokens)):
        depth += (tokens[at].text == "(") - (tokens[at].text == ")")
        if not depth:
            return at + 1
    if start and tokens[start - 1].kind == "name":
        raise InputError(f"--formula never closes the bracket after {tokens[start - 1].text}.")
    raise InputError("--formula opens a bracket that it never closes.")


def _places(tokens: Sequence[Token], signs: Sequence[str]) -> list[int]:
    """Of those signs outside all brackets."""
    depths = accumulate((token.text == "(") - (token.text == ")") for token in tokens)
    return [at for at, depth in enumerate(depths) if not depth and tokens[at].text in signs]


def _parts(tokens: Sequence[Token], sign: str) -> Iterator[Sequence[Token]]:
    for before, end in pairwise([-1, *_places(tokens, [sign]), len(tokens)]):
        yield tokens[before + 1 : end]


def _is_site(tokens: Sequence[Token]) -> bool:
    return [token.text for token in tokens] == _SITE
