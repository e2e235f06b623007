"""Rewriting the sites' summaries in one spelling, with a note for each change."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from anylag.common.names import list_names
from anylag.common.text import quote
from anylag.shards.cells import MISSING_CATEGORY
from anylag.shards.features.agreement import respelled
from anylag.shards.features.spelling import unite
from anylag.shards.features.summary import Summary, Sums

Summaries = dict[str, Summary]


def reconcile(given: Mapping[str, Summary]) -> tuple[Summaries, list[str]]:
    """Of summaries among which there is no misfit."""
    summaries = dict(given)
    notes = [*_unite_names(summaries), *_unite_types(summaries)]
    if len(summaries) > 1 and all(summary.survey.is_site for summary in summaries.values()):
        for column in (None, *next(iter(summaries.values())).categories):
            notes += _unite_words(summaries, column)
    return summaries, notes


def vocabulary(summary: Summary, column: str | None) -> tuple[str, ...]:
    """A column's categories. None stands for the label."""
    return summary.classes if column is None else summary.categories[column]


def subject(column: str | None) -> str:
    return "The label" if column is None else f"Column {quote(column)}"


def digit_words(name: str, truth_columns: tuple[str, ...]) -> tuple[str, str]:
    """What the 0 and the 1 of a numeric column are, as categories."""
    return ("False", "True") if name in truth_columns else ("0", "1")


def _unite_names(summaries: Summaries) -> Iterator[str]:
    (leader, first), *others = summaries.items()
    for agent, summary in others:
        if names := respelled(summary.layout, first.layout):
            summaries[agent] = summary.renamed(names)
            yield (
                f"The columns of {agent} were matched to those of {leader} whatever their letter "
                f"case: {pairs_in_words(names)}."
            )


def _unite_types(summaries: Summaries) -> Iterator[str]:
    owners = {name: agent for agent, s in reversed(summaries.items()) for name in s.categories}
    for name, owner in sorted(owners.items()):
        numeric = [agent for agent, summary in summaries.items() if name not in summary.categories]
        if filled := [agent for agent in numeric if not summaries[agent].is_blank(name)]:
            words = list_names([quote(word) for word in summaries[owner].categories[name]])
            yield (
                f"Column {quote(name)} is true or false at {list_names(filled)}, and has {words} "
                f"at {owner}. So it is a category at all agents."
            )
        for agent in numeric:
            summaries[agent] = _as_category(summaries[agent], name)


def _as_category(summary: Summary, name: str) -> Summary:
    at, sums, survey = summary.numeric_columns[name], summary.sums, summary.survey
    present = int(sums.count[at]) if sums else summary.rows
    ones = round(sums.mean[at] * present) if sums else 0
    false, true = digit_words(name, survey.truth_columns)
    counts = {false: present - ones, true: ones, MISSING_CATEGORY: summary.rows - present}
    held = [false] * bool(present and summary.minimum[at] == 0)
    held += [true] * bool(summary.maximum[at]) + [MISSING_CATEGORY] * (present < summary.rows)
    known = summary.category_counts
    if len(survey.lower_quartile):
        lower, upper = np.delete(survey.lower_quartile, at), np.delete(survey.upper_quartile, at)
        survey = replace(survey, lower_quartile=lower, upper_quartile=upper)
    return replace(
        summary,
        categories=summary.categories | {name: tuple(held)},
        category_counts=None if known is None else known | {name: tuple(counts[w] for w in held)},
        minimum=np.delete(summary.minimum, at),
        maximum=np.delete(summary.maximum, at),
        sums=sums and Sums(*(np.delete(v, at) for v in (sums.count, sums.mean, sums.squares))),
        survey=survey,
    )


def _unite_words(summaries: Summaries, column: str | None) -> Iterator[str]:
    held = {agent: vocabulary(summary, column) for agent, summary in summaries.items()}
    if len(set(held.values())) == 1 or not (united := unite(list(held.values()))):
        return
    changed = [agent for agent, words in held.items() if not united.keys().isdisjoint(words)]
    leaders = [agent for agent, words in held.items() if not set(united.values()).isdisjoint(words)]
    for agent in changed:
        summary, words = summaries[agent], tuple(united.get(word, word) for word in held[agent])
        summaries[agent] = (
            replace(summary, classes=words)
            if column is None
            else replace(summary, categories=summary.categories | {column: words})
        )
    yield (
        f"{subject(column)} is spelled one way at {list_names(leaders)}, and another at "
        f"{list_names(changed)}. No site has both, so {pairs_in_words(united)}."
    )


def pairs_in_words(new: Mapping[str, str]) -> str:
    return list_names(
        [f"{quote(old)} counts as {quote(word)}" for old, word in sorted(new.items())]
    )
