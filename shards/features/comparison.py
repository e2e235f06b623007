"""Warnings about sites that may code or measure a column differently. None of them is certain."""

import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np

from anylag.common.names import list_names
from anylag.common.text import quote
from anylag.shards.cells import MISSING_CATEGORY, sorted_words
from anylag.shards.features.codebooks import compare_codebooks
from anylag.shards.features.reconciling import subject, vocabulary
from anylag.shards.features.spelling import folded, truth_of
from anylag.shards.features.summary import Summary
from anylag.shards.features.survey import FEWEST_VALUES, TWO_CODES
from anylag.shards.features.units import Spread, compare_measures, other_scale

_MOST_CODES = 12  # beyond this many values, sites differ as a matter of course
_MOST_COMPARED = 100
_MOST_WARNINGS = 10


def compare_sites(summaries: Mapping[str, Summary]) -> list[str]:
    """Of reconciled summaries."""
    if len(summaries) < 2:
        return []
    are_sites = all(summary.survey.is_site for summary in summaries.values())
    warnings: list[str] = []
    for column in (None, *next(iter(summaries.values())).categories):
        holders: dict[frozenset[str], str] = {}
        for agent, summary in summaries.items():
            holders.setdefault(frozenset(vocabulary(summary, column)) - {MISSING_CATEGORY}, agent)
        found = _near_twins(column, holders) or (are_sites and _other_codes(column, holders))
        warnings += [found] if found else []
    warnings += compare_codebooks({a: own.survey.codebooks for a, own in summaries.items()})
    warnings += compare_measures(summaries)
    warnings += _numeric_columns(
        {a: s for a, s in summaries.items() if len(s.survey.lower_quartile)}
    )
    if (more := len(warnings) - _MOST_WARNINGS) > 1:
        warnings[_MOST_WARNINGS:] = [f"The sites differ in such ways in {more:,} more columns."]
    return warnings


def _near_twins(column: str | None, holders: Mapping[frozenset[str], str]) -> str | None:
    """A site that holds both has said so itself, or has shown that they differ."""
    if len(holders) < 2:
        return None
    seen: dict[str, tuple[str, str]] = {}
    known: set[str] = set()
    for words, agent in holders.items():
        for word in sorted(words - known):
            twin, owner = seen.setdefault(_skeleton(word), (word, agent))
            if twin != word and not any({twin, word} <= held for held in holders):
                return (
                    f"{subject(column)} has {quote(twin)} at {owner} and {quote(word)} at {agent}, "
                    "which count as different values. If they are the same, spell them alike."
                )
        known |= words
    return None


def _skeleton(word: str) -> str:
    """Without case, accents, a final stop, and what joins words. In numbers those matter."""
    letters = unicodedata.normalize("NFKD", folded(word).rstrip("."))
    joiners = " _" if any(map(str.isdigit, letters)) or letters.endswith("-") else " _-."
    return "".join(c for c in letters if c not in joiners and not unicodedata.combining(c))


def _other_codes(column: str | None, holders: Mapping[frozenset[str], str]) -> str | None:
    few = [words for words in holders if 0 < len(words) <= _MOST_CODES][:_MOST_COMPARED]
    for ours, theirs in combinations(few, 2):
        mine, yours = ours - theirs, theirs - ours
        if not (mine and yours) or any(held & mine and held & yours for held in holders):
            continue
        if _may_be_other_codes(*sorted((ours, theirs), key=len), are_classes=column is None):
            return (
                f"{subject(column)} has {_listed(ours)} at {holders[ours]}, but {_listed(theirs)} "
                f"at {holders[theirs]}. They count as {len(ours | theirs)} different values. If "
                "they are two ways to write the same ones, use one way at all sites."
            )
    return None


def _may_be_other_codes(fewer: frozenset[str], more: frozenset[str], *, are_classes: bool) -> bool:
    """A site may well have its own town, or lack a rare category. Classes differ less often."""
    if len(fewer) > 1:
        share = len(fewer - more) / len(fewer), len(more - fewer) / len(more)
        return min(share) >= (1 / 3 if are_classes else 1 / 2) or _is_shifted(fewer, more)
    (word,) = fewer
    if len(more) == 1:
        return {truth_of(own) for own in fewer | more} in ({True}, {False})
    is_code = len(word) <= 2 or truth_of(word) is not None
    beside_codes = all(len(own) <= 2 or truth_of(own) is not None for own in more)
    return len(more) <= 3 and (are_classes or is_code or beside_codes)


def _is_shifted(ours: frozenset[str], theirs: frozenset[str]) -> bool:
    """Whether one counts from 0 and the other from 1."""
    count = len(ours)
    return {ours, theirs} == {frozenset(map(str, range(n, count + n))) for n in (0, 1)}


def _listed(words: frozenset[str]) -> str:
    return list_names([quote(word) for word in sorted_words(words)])


def _numeric_columns(summaries: Mapping[str, Summary]) -> Iterator[str]:
    if len(summaries) < 2:
        return
    first = next(iter(summaries.values()))
    two_valued = {agent: set(summary.survey.two_valued) for agent, summary in summaries.items()}
    is_time = any(own.measure == "time" for s in summaries.values() for own in s.survey.sizes)
    is_share = any(summary.survey.has_proportions for summary in summaries.values())
    numeric_label = () if first.classes or is_time or is_share else (None,)
    for name in (*first.numeric_columns, *numeric_label):
        sites = [
            _Column(agent, summary, name, name in two_valued[agent])
            for agent, summary in summaries.items()
            if name is None or (name in summary.numeric_columns and not summary.is_blank(name))
        ]
        if found := _other_scale(sites) or _other_pair(sites) or _only_zeros(sites):
            yield f"{subject(name)} {found}"


class _Column:
    """One site's numeric column, or with no name its label."""

    def __init__(self, agent: str, summary: Summary, name: str | None, two_valued: bool) -> None:
        at = -1 if name is None else summary.numeric_columns[name]
        self.agent, self.rows, self.two_valued = agent, summary.rows, two_valued
        self.is_exact = summary.survey.ranges == "exact"
        lower, upper = summary.survey.lower_quartile[at], summary.survey.upper_quartile[at]
        self.spread = Spread(agent, summary.rows, float(lower), float(upper))
        self.range = (
            (-np.inf, np.inf)
            if name is None
            else (float(summary.minimum[at]), float(summary.maximum[at]))
        )


def _other_scale(sites: Sequence[_Column]) -> str | None:
    known = [site for site in sites if site.spread.lower > 0]
    if all(site.range[0] == site.range[1] for site in known):
        return None
    return other_scale([site.spread for site in known])


def _other_pair(sites: Sequence[_Column]) -> str | None:
    codes = {s.range: s.agent for s in reversed(sites) if s.two_valued and s.range in TWO_CODES}
    if len(codes) < 2:
        return None
    low, high = min(own[0] for own in codes), max(own[1] for own in codes)
    if any(not s.two_valued and s.range[0] <= low and high <= s.range[1] for s in sites):
        return None  # a site that has all these values shows that they differ
    (theirs, other), (ours, agent), *_ = ((TWO_CODES[own], at) for own, at in codes.items())
    return (
        f"has {ours} at {agent}, but {theirs} at {other}. If they are two ways to write the same "
        "values, use one way at all sites."
    )


def _only_zeros(sites: Sequence[_Column]) -> str | None:
    many = [site for site in sites if site.rows >= FEWEST_VALUES]
    zero = next((site for site in many if site.range == (0, 0)), None)
    positive = (site for site in many if 0 < site.range[0] < site.range[1] < np.inf)
    other = next((site for site in positive if site.is_exact), None)
    if zero is None or other is None:
        return None
    return (
        f"is 0 in every row at {zero.agent}, and in none at {other.agent}. If 0 stands for a "
        "missing value there, leave those cells empty, or leave the column out with --ignore."
    )
