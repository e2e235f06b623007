"""Table 1: each column by group, with standardised differences and on request tests."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from anylag.analyses import significance
from anylag.analyses.design import Design, Outlines
from anylag.analyses.histogram import Histogram
from anylag.analyses.numeric_columns import (
    QUANTILES,
    by_group,
    find_moments,
    mean_and_deviation,
    quantiles,
    wanted_for_table,
)
from anylag.analyses.refining import refine
from anylag.analyses.significance import Moments, Tested
from anylag.analyses.suppression import cells_to_withhold
from anylag.common.arrays import Vector
from anylag.common.errors import InputError
from anylag.common.names import list_names
from anylag.common.text import quote
from anylag.runs.findings import ALL, AnalysisSettings, Findings, Group, TableOne, TableRecord
from anylag.shards import Selection, Summary, name_in
from anylag.shards.features.agreement import respelled, truth_columns
from anylag.shards.narrowing import Array
from anylag.stats.grouping import Grouping
from anylag.stats.statistic import Analysis
from anylag.stats.tables import CrossTable

MOST_GROUPS, MOST_LEVELS = 200, 500
OTHER = "(other)"
_LEAST_WEIGHT = 1e-12
_OF_CATEGORIES = ("chi-squared", "fisher")
_OF_RANKS = ("rank", "mann-whitney", "kruskal-wallis")
_OF_NUMBERS = ("welch", "anova", *_OF_RANKS)


def design_table(settings: AnalysisSettings) -> Design:
    if not settings.columns:
        raise InputError("Name the table's columns, as in --columns age,sex.")
    if (settings.tests or settings.test) and not settings.by:
        raise InputError("Tests compare groups. Name their column with --by.")
    if settings.by == "site()":
        raise InputError("A table by site would show each site's own sums. See study describe.")
    if (settings.tests or settings.test) and settings.weights:
        raise InputError("A weighted table has no tests. Judge the balance by its SMDs.")
    _chosen_tests(settings)
    by = (settings.by,) if settings.by else ()
    selection = Selection(
        categorical=(*settings.categorical, *by),
        weights=settings.weights,
        missing="fill",
        classify=False,
        cohort=settings.cohort_with(),
        analysis="table",
        columns=tuple(dict.fromkeys((*settings.columns, *by))),
        needed=by,
    )
    return Design(settings, selection, _tabulate)


def _chosen_tests(settings: AnalysisSettings) -> dict[str, str]:
    chosen = {}
    for column, _, test in (entry.rpartition("=") for entry in settings.test):
        if not column or test.strip() not in (known := (*_OF_CATEGORIES, *_OF_NUMBERS)):
            raise InputError(f"--test takes COLUMN=TEST, and the tests are {', '.join(known)}.")
        chosen[column.strip()] = test.strip()
    return chosen


def _tabulate(outlines: Outlines) -> Analysis[Findings]:
    settings, space = outlines.settings, outlines.space
    by = (name_in(space.layout, settings.by),) if settings.by else ()
    grouping = Grouping(space, outlines.min_count, by, is_weighted=bool(settings.weights))
    columns = list(dict.fromkeys(name_in(space.layout, name) for name in settings.columns))
    levels = {c: found for c in columns if (found := _levels(c, grouping, outlines)) is not None}
    chosen = {name_in(space.layout, name): test for name, test in _chosen_tests(settings).items()}
    _check(grouping, columns, levels, chosen)
    wishes = {
        column: partial(
            wanted_for_table,
            ranks=chosen.get(column) in _OF_RANKS,
            has_quantiles=not settings.weights,
        )
        for column in columns
        if column not in levels
    }
    crossed = CrossTable(grouping, tuple(levels))
    histograms, first = yield from refine(grouping, wishes, (*outlines.opening, crossed))
    (sizes, tables), weighed = crossed.read(first), None
    names = [*(grouping.levels(by[0]) if by else [ALL]), ALL]
    groups = list(map(Group, names, [*sizes.tolist(), int(sizes.sum())]))
    if settings.weights:
        weights, squares, weighed = crossed.read_weights(first)
        _check_weights(weights[sizes > 0], squares[sizes > 0], grouping.min_count)
        totals = [*weights.tolist(), float(weights.sum())]
        groups = [replace(g, weight=total) for g, total in zip(groups, totals, strict=True)]
    moments = yield from find_moments(grouping, histograms)
    records: list[TableRecord] = []
    for column in columns:
        test = chosen.get(column, "usual" if settings.tests else None)
        each = (
            _of_categories(
                column,
                levels[column],
                tables[column],
                (weighed or tables)[column],
                groups,
                grouping.min_count,
                test,
            )
            if column in levels
            else _of_numbers(column, histograms[column], moments[column], groups, test)
        )
        records += (record for at, record in enumerate(each) if by or at % 2)
    notes = list(_notes(records, grouping.min_count))
    return TableOne(
        groups=tuple(groups[not by :]), records=tuple(records), **outlines.basics(first, notes)
    )


def _levels(column: str, grouping: Grouping, outlines: Outlines) -> tuple[str, ...] | None:
    """None for numbers. A column of 0 and 1 is counted as a category."""
    layout = grouping.space.layout
    if column in grouping.space.categories:
        return grouping.levels(column)
    if column in truth_columns(outlines.summaries, layout):
        return "False", "True"

    def is_binary(summary: Summary) -> bool:
        return summary.is_blank(column) or column in summary.survey.two_valued

    alike = (summary.renamed(respelled(summary.layout, layout)) for summary in outlines.summaries)
    return ("0", "1") if all(map(is_binary, alike)) else None


def _check(
    grouping: Grouping,
    columns: list[str],
    levels: Mapping[str, tuple[str, ...]],
    tests: Mapping[str, str],
) -> None:
    if not 0 < grouping.classes <= MOST_GROUPS:
        raise InputError(
            f"--by gives {grouping.classes:,} groups that enough rows hold, and a table takes 1 to "
            f"{MOST_GROUPS}. Make wider ones with --derive, as by cut() or recode()."
        )
    for column in (column for column, words in levels.items() if len(words) > MOST_LEVELS):
        raise InputError(
            f"{quote(column)} has over {MOST_LEVELS} levels. Merge some with --derive."
        )
    for column, test in tests.items():
        if column not in columns:
            raise InputError(f"--test names {quote(column)}, which is not among the columns.")
        if test not in (suitable := _OF_CATEGORIES if column in levels else _OF_NUMBERS):
            kind = "categories" if column in levels else "numbers"
            raise InputError(
                f"{quote(column)} holds {kind}, whose tests are {', '.join(suitable)}."
            )


def _check_weights(weights: Vector, squares: Vector, min_count: int) -> None:
    if (squares < _LEAST_WEIGHT**2).any():
        raise InputError("The weights are too small to be added up. Rescale them.")
    if (weights**2 / squares < min_count - 1).any():
        raise InputError(
            f"In some group, under {min_count} rows carry nearly all the weight, so its figures "
            "would be theirs. Cap the weights, as by --derive 'w = pmin(w, 20)'."
        )


def _of_categories(
    column: str,
    levels: tuple[str, ...],
    table: Array,
    weights: Array,
    groups: list[Group],
    min_count: int,
    test: str | None,
) -> Iterator[TableRecord]:
    if table[-2].any():
        levels = (*levels, OTHER)
    else:
        table, weights = (np.delete(each, -2, axis=0) for each in (table, weights))
    withheld = cells_to_withhold(table, min_count)
    cells, weighed = (np.column_stack([each, each.sum(axis=1)]) for each in (table, weights))
    held = weights[:-1][np.ix_(table[:-1].any(axis=1), table[:-1].any(axis=0))]
    compared: dict[str, Any] = {}
    # A test or a difference would be one more equation for the withheld cells.
    if held.shape[1] > 1 and not withheld.any():
        tested = _test_categories(column, held, test) if test and len(held) > 1 else None
        compared = _comparison(significance.difference_of_shares(held), tested)
    for row, level in enumerate(levels):
        for at, group in enumerate(groups):
            count, missing = (None if withheld[r, at] else int(cells[r, at]) for r in (row, -1))
            present, is_withheld = weighed[:-1, at].sum(), None in (count, missing)
            share = float(weighed[row, at] / present) if present and not is_withheld else None
            yield TableRecord(
                column, level, group.name, count, missing, share, withheld=is_withheld, **compared
            )


def _test_categories(column: str, table: Array, test: str) -> Tested:
    is_square = table.shape == (2, 2)
    if test == "fisher" and not is_square:
        raise InputError(f"Fisher's test is for two by two, and {quote(column)} has more cells.")
    is_small = is_square and significance.expected_counts(table).min() < 5
    is_exact = test == "fisher" or (test == "usual" and is_small)
    return significance.fisher(table) if is_exact else significance.chi_squared(table)


def _of_numbers(
    column: str, histogram: Histogram, moments: Moments, groups: list[Group], test: str | None
) -> Iterator[TableRecord]:
    held = Moments(*(each[moments.rows > 0] for each in moments))
    compared: dict[str, Any] = {}
    if len(held.rows) > 1 and not np.isnan(held.means).any():
        tested = None
        if test in _OF_RANKS:
            tested = significance.rank_test(histogram)
        elif test:
            is_welch = test == "welch" or (test == "usual" and len(held.rows) == 2)
            tested = significance.welch(held) if is_welch else significance.anova(held)
        compared = _comparison(significance.difference_of_means(held), tested)
    members = [*np.eye(len(moments.rows), dtype=bool), np.ones(len(moments.rows), bool)]
    for group, counts, chosen in zip(groups, by_group(histogram), members, strict=True):
        figures = mean_and_deviation(moments, chosen)
        figures |= quantiles(histogram, counts) if group.weight is None else {}
        count = int(counts.sum())
        withheld = count > 0 and any(figures.get(name, 0) is None for name in ("mean", *QUANTILES))
        yield TableRecord(
            column,
            None,
            group.name,
            count,
            group.rows - count,
            withheld=withheld,
            **figures,
            **compared,
        )


def _comparison(smd: float | None, tested: Tested | None) -> dict[str, Any]:
    return {"smd": smd, **(tested._asdict() if tested else {})}


def _notes(records: list[TableRecord], min_count: int) -> Iterator[str]:
    def columns(chosen: Iterator[TableRecord]) -> str:
        return list_names(list(dict.fromkeys(record.column for record in chosen)))

    if names := columns(r for r in records if r.withheld and r.level is not None):
        yield (
            f"Cells of under {min_count} rows are withheld in {names}, with those that would give "
            "them away, and any test. To see more, merge levels with --derive and recode()."
        )
    if names := columns(r for r in records if r.withheld and r.level is None):
        yield (
            f"Figures of {names} are withheld where they would rest on a few rows. A quantile "
            f"needs {min_count} rows on each side, and a mean {min_count} that differ from "
            "the usual value."
        )
    if names := columns(r for r in records if r.level == OTHER):
        yield f"In {names}, {OTHER} holds the levels that are too rare at each site to be named."
