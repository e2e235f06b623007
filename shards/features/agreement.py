"""Whether the sites' summaries describe the same table, and if not, who must mend theirs."""

import difflib
from collections.abc import Iterable, Mapping

import numpy as np

from anylag.common.names import list_names
from anylag.common.text import quote
from anylag.shards.column_layout import ColumnLayout
from anylag.shards.features.codebooks import find_clashes
from anylag.shards.features.soundness import is_sound
from anylag.shards.features.spelling import match_names, truth_words
from anylag.shards.features.summary import Summary

_Site = tuple[str, Summary]
_UNLIKE = "Its columns are not those of the other agents. Compare the files with anylag check."


def find_misfits(summaries: Mapping[str, Summary]) -> dict[str, str]:
    """What to mend, for each agent outside the largest group that agrees, or the first such."""
    if unsound := [agent for agent, summary in summaries.items() if not is_sound(summary)]:
        return {
            agent: f"Agent {agent} sent a summary of its data that contradicts itself. "
            "Check that all agents run the same version of anylag."
            for agent in unsound
        }
    groups: list[list[_Site]] = []
    for site in sorted(summaries.items(), key=lambda site: not site[1].rows):
        group = next((g for g in groups if not _difference(g[0], site)), None)
        if group is None:
            groups.append(group := [])
        group.append(site)
    largest = max(groups, key=lambda group: sum(bool(summary.rows) for _, summary in group))
    others = (site for group in groups if group is not largest for site in group)
    misfits = {site[0]: _difference(largest[0], site) or _UNLIKE for site in others}
    leading = largest[0][1].layout
    alike = {a: own.renamed(respelled(own.layout, leading)) for a, own in largest if own.rows}
    clashes = find_clashes({agent: own.survey.codebooks for agent, own in alike.items()})
    wrong_types: dict[str, str] = {}
    for name in sorted({name for summary in alike.values() for name in summary.categories}):
        wrong_types = _wrong_type(alike, name) | wrong_types
    return misfits | clashes | wrong_types


def respelled(layout: ColumnLayout, leading: ColumnLayout) -> dict[str, str]:
    """The leading spelling of each of a layout's columns that has another."""
    if not (layout.names and leading.names) or layout.names == leading.names:
        return {}
    return match_names(layout.used_columns(), leading.used_columns())


def truth_columns(summaries: Iterable[Summary], layout: ColumnLayout) -> set[str]:
    """Those that some site writes as true and false, and in which no site has other numbers."""
    alike = [summary.renamed(respelled(summary.layout, layout)) for summary in summaries]
    return {
        name
        for name in {name for summary in alike for name in summary.survey.truth_columns}
        if all(
            name in summary.numeric_columns
            and (summary.is_blank(name) or _is_true_or_false(summary, name, True))
            for summary in alike
        )
    }


def _difference(leading: _Site, other: _Site) -> str | None:
    (leader, first), (agent, summary) = leading, other
    if _kind(summary) != _kind(first):
        return (
            f"Agent {leader} has {_kind(first)}, but agent {agent} has {_kind(summary)}. "
            "Give all agents the same kind of file; --header and --no-header settle a header."
        )
    if summary.rows and _settings(summary) != _settings(first):
        return (
            f"Agents {leader} and {agent} read their data with different options. "
            "Restart them, so that both take the coordinator's."
        )
    ours, theirs = first.layout, summary.layout
    if ours.open_ended or ours == theirs:
        return None
    if ours.names:
        return _difference_in_names(leader, ours, agent, theirs.renamed(respelled(theirs, ours)))
    if np.array_equal(ours.feature_numbers(), theirs.feature_numbers()):
        return None
    return (
        f"Agent {leader} has {ours.count:,} columns and agent {agent} has {theirs.count:,}, and "
        "their features do not line up. Without names, columns are matched by position: give all "
        "agents the same ones, or add a header."
    )


def _kind(summary: Summary) -> str:
    if summary.layout.open_ended:
        return "LIBSVM rows"
    if summary.unit != 1:
        return "IDX images"
    return "named columns" if summary.layout.names else "columns without names"


def _settings(summary: Summary) -> tuple[object, ...]:
    ignored = summary.layout.skipped if summary.layout.open_ended else ()
    moments = summary.category_counts is not None
    survey = summary.survey
    classifies = (
        None if survey.ranges == "none" else bool(summary.classes or survey.has_proportions)
    )
    return classifies, summary.fill, moments, summary.unit, ignored


def _difference_in_names(
    leader: str, ours: ColumnLayout, agent: str, theirs: ColumnLayout
) -> str | None:
    if ours.label and theirs.label and ours.label != theirs.label:
        return (
            f"The label is {quote(ours.label)} at agent {leader}, but {quote(theirs.label)} at "
            f"agent {agent}. Give --label the name of the column, and use that name in every file."
        )
    wanted, held = dict.fromkeys(ours.feature_columns()), dict.fromkeys(theirs.feature_columns())
    lacking = [name for name in wanted if name not in held]
    extra = [name for name in held if name not in wanted]
    facts = [
        f"Agent {owner} has the column{'s' * (len(names) > 1)} "
        f"{list_names([quote(name) for name in names])}, which agent {other} lacks."
        for owner, other, names in ((leader, agent, lacking), (agent, leader, extra))
        if names
    ]
    if not facts:
        return None
    for name in lacking[:8]:
        if close := difflib.get_close_matches(name, extra[:100], 1):
            facts.append(f"Is {quote(close[0])} meant to be {quote(name)}?")
    return " ".join([*facts, "Give all agents the same columns, with the same names."])


def _wrong_type(summaries: Mapping[str, Summary], name: str) -> dict[str, str]:
    """Where a column is text at some sites and numbers at others, the fewer must mend it."""
    text = [agent for agent, summary in summaries.items() if name in summary.categories]
    if len(text) == len(summaries):
        return {}
    has_truths = any(truth_words(summaries[agent].categories[name]) for agent in text)
    numeric = [
        agent
        for agent, summary in summaries.items()
        if name not in summary.categories
        and not (summary.is_blank(name) or _is_true_or_false(summary, name, has_truths))
    ]
    if not numeric:
        return {}

    def reason(with_numbers: str, with_text: str) -> str:
        return (
            f"Column {quote(name)} holds numbers at agent {with_numbers}, but text at agent "
            f"{with_text}. Correct the cells, or pass --categorical {quote(name)} to make its "
            "values categories everywhere. Codes that all have value labels count as text."
        )

    order = list(summaries)
    numbers_came_later = order.index(numeric[0]) > order.index(text[0])
    if len(numeric) < len(text) or (len(numeric) == len(text) and numbers_came_later):
        return {agent: reason(agent, text[0]) for agent in numeric}
    return {agent: reason(numeric[0], agent) for agent in text}


def _is_true_or_false(summary: Summary, name: str, spelled_so_elsewhere: bool) -> bool:
    at, survey = summary.numeric_columns[name], summary.survey
    if not {float(summary.minimum[at]), float(summary.maximum[at])} <= {0.0, 1.0}:
        return False
    return name in survey.truth_columns or (spelled_so_elsewhere and name in survey.two_valued)
