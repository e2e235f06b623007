"""Rewriting the sites' summaries in one spelling, with a note for each change."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from anylag.common.names import list_names
from anylag.common.text import quote
from anylag.shards.cells import MISSING_CATEGORY
from anylag.shards.codes import plain_spelling, twins_among
from anylag.shards.features.agreement import respelled
from anylag.shards.features.spelling import unite
from anylag.shards.features.summary import ColumnSums, Summary


class Reconciled:
    """Of summaries among which there is no misfit."""

    def __init__(self, given: Mapping[str, Summary]) -> None:
        self.summaries = dict(given)
        self.notes: list[str] = []
        self.spellings: dict[str | None, dict[str, str]] = {}
        """By column, with None for the label: the word that stands for each other one."""
        self._unite_names()
        self._unite_types()
        are_sites = all(summary.survey.is_site for summary in given.values())
        for column in (None, *next(iter(self.summaries.values())).categories):
            self._part_codes(column, are_sites=are_sites)
            if are_sites:
                self._unite_words(column)

    def _unite_names(self) -> None:
        (leader, first), *others = self.summaries.items()
        for agent, summary in others:
            if names := respelled(summary.layout, first.layout):
                self.summaries[agent] = summary.renamed(names)
                self.notes.append(
                    f"The columns of {agent} were matched to those of {leader} whatever their "
                    f"letter case: {pairs_in_words(names)}."
                )

    def _unite_types(self) -> None:
        summaries = self.summaries
        owners = {name: agent for agent, s in reversed(summaries.items()) for name in s.categories}
        for name, owner in sorted(owners.items()):
            numeric = [agent for agent, own in summaries.items() if name not in own.categories]
            if filled := [agent for agent in numeric if not summaries[agent].is_blank(name)]:
                words = list_names([quote(word) for word in summaries[owner].categories[name]])
                self.notes.append(
                    f"Column {quote(name)} is true or false at {list_names(filled)}, and has "
                    f"{words} at {owner}. So it is a category at all agents."
                )
            for agent in numeric:
                summaries[agent] = _as_category(summaries[agent], name)

    def _part_codes(self, column: str | None, *, are_sites: bool) -> None:
        """Where one site has both 042 and 0042, each site's 42 goes by the way it is written."""
        written = {a: own.survey.levels_of(column).written for a, own in self.summaries.items()}
        if not any(written.values()):
            return
        held = {
            agent: {written[agent].get(word, word) for word in vocabulary(summary, column)}
            for agent, summary in self.summaries.items()
        }
        owners = {plain_spelling(w): a for a, own in written.items() for w in own if own[w] == w}
        apart = (
            owners.keys() if are_sites else owners.keys() | twins_among(set().union(*held.values()))
        )
        for agent, own in written.items():
            self._respell(agent, column, {word: own[word] for word in own if word in apart})
        strays = (
            (agent, word, owner)
            for agent, words in held.items()
            for word in sorted(words)
            if (owner := owners.get(plain_spelling(word))) and word not in held[owner]
        )
        if are_sites and (stray := next(strays, None)):
            agent, word, owner = stray
            self.notes.append(
                f"{subject(column)} has {quote(word)} at {agent}, and that number in other "
                f"spellings at {owner}. They all count as different codes. If some are the same, "
                "spell them alike."
            )

    def _respell(self, agent: str, column: str | None, new: Mapping[str, str]) -> None:
        summary = self.summaries[agent]
        survey, words = summary.survey, tuple(new.get(w, w) for w in vocabulary(summary, column))
        levels = survey.levels_of(column)
        levels = replace(levels, ranks={new.get(w, w): at for w, at in levels.ranks.items()})
        if column is None:
            summary = replace(summary, classes=words, survey=replace(survey, class_levels=levels))
        else:
            survey = replace(survey, category_levels=survey.category_levels | {column: levels})
            summary = replace(
                summary, categories=summary.categories | {column: words}, survey=survey
            )
        self.summaries[agent] = summary

    def _unite_words(self, column: str | None) -> None:
        held = {agent: vocabulary(summary, column) for agent, summary in self.summaries.items()}
        if len(set(held.values())) == 1 or not (
            united := unite(list(held.values()), as_written=False)
        ):
            return
        kept = set(united.values())
        changed = [agent for agent, words in held.items() if not united.keys().isdisjoint(words)]
        leaders = [agent for agent, words in held.items() if not kept.isdisjoint(words)]
        for agent in changed:
            self._respell(agent, column, united)
        self.spellings[column] = united
        self.notes.append(
            f"{subject(column)} is spelled one way at {list_names(leaders)}, and another at "
            f"{list_names(changed)}. No site has both, so {pairs_in_words(united)}."
        )


def vocabulary(summary: Summary, column: str | None) -> tuple[str, ...]:
    """A column's categories. None stands for the label."""
    return summary.classes if column is None else summary.categories[column]


def subject(column: str | None) -> str:
    return "The label" if column is None else f"Column {quote(column)}"


def digit_words(name: str, truth_columns: tuple[str, ...]) -> tuple[str, str]:
    """What the 0 and the 1 of a numeric column are, as categories."""
    return ("False", "True") if name in truth_columns else ("0", "1")


def _as_category(summary: Summary, name: str) -> Summary:
    at, sums, survey = summary.numeric_columns[name], summary.sums, summary.survey
    present = int(sums.count[at]) if sums else summary.rows
    ones = round(sums.mean[at] * present) if sums else 0
    false, true = digit_words(name, survey.truth_columns)
    counts = {false: present - ones, true: ones, MISSING_CATEGORY: summary.rows - present}
    occurs = {
        false: present > 0 and summary.minimum[at] == 0,
        true: summary.maximum[at] == 1,
        MISSING_CATEGORY: present < summary.rows,
    }
    held = [word for word in counts if occurs[word]]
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
        sums=sums
        and ColumnSums(*(np.delete(v, at) for v in (sums.count, sums.mean, sums.squares))),
        survey=survey,
    )


def pairs_in_words(new: Mapping[str, str]) -> str:
    return list_names(
        [f"{quote(old)} counts as {quote(word)}" for old, word in sorted(new.items())]
    )
