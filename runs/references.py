"""Warnings where R, which sorts levels by its locale, would take another reference."""

import unicodedata
from collections.abc import Iterator, Sequence

from anylag.common.text import quote
from anylag.runs.problem import Problem
from anylag.runs.setting_groups import Settings
from anylag.shards.cells import MISSING_CATEGORY, plain_number

_SIGNS = " _-–,;:!?.'\"()[]{}@*/\\&#%`^+±<=>|~≤≥$"  # in Unicode's collation, before all digits


def other_references(settings: Settings, problem: Problem) -> Iterator[str]:
    """For a table of estimates, which its reader may set beside R's."""
    space, family = problem.fitted.space, problem.fitted.family
    if not (space.formula or problem.errors):
        return
    if not (settings.positive or space.declared_classes) and (first := _first_in_r(space.classes)):
        remedy = "name it with --positive" if "positive" in family.options else "declare an order"
        yield (
            f"The reference class is {quote(space.classes[0])}, since classes sort by code point. "
            f"R would take {quote(first)}. To choose what is modelled, {remedy}."
        )
    asked = settings.parsed_formula
    chosen = {factor.name for factor in asked.factors if factor.levels} if asked else set()
    for name, column, levels in _with_a_reference(problem):
        is_free = name not in chosen and column not in space.declared_categories
        if is_free and (first := _first_in_r(levels)):
            remedy = f" To choose, write C({name}, ref={quote(first)})." if column else ""
            yield (
                f"The reference of {name} is {quote(levels[0])}, since levels sort by code point. "
                f"R would take {quote(first)}.{remedy}"
            )


def _with_a_reference(problem: Problem) -> Iterator[tuple[str, str, Sequence[str]]]:
    """Each such category's name, its column if it has one, and its levels."""
    assert problem.space is not None
    if not (formula := problem.space.formula):
        yield from ((name, name, levels) for name, levels in problem.space.categories.items())
        return
    contrasted = {at for term in formula.terms for at in term.factors if at not in term.full}
    for factor in (formula.factors[at] for at in sorted(contrasted)):
        if factor.is_categorical:
            yield factor.name, factor.steps[0].column if factor.steps else "", factor.levels


def _first_in_r(levels: Sequence[str]) -> str | None:
    """None if it is the same. In R's usual locales, accents and then case only break ties."""
    words = [level for level in levels if level != MISSING_CATEGORY]
    if all(plain_number(word) is not None for word in words):
        return None

    def key(word: str) -> tuple[list[int], str, str]:
        letters = unicodedata.normalize("NFKD", word.casefold())
        bare = (c for c in letters if not unicodedata.combining(c))
        ranks = [_SIGNS.index(c) - len(_SIGNS) if c in _SIGNS else ord(c) for c in bare]
        return ranks, letters, word.swapcase()

    first = min(words, key=key)
    return None if first == words[0] else first
