"""Kaplan and Meier's curves by group, with the log-rank test."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np

from anylag.analyses.design import Design, Outlines
from anylag.analyses.histogram import Histogram
from anylag.analyses.kaplan_meier import Curve, last_cell
from anylag.analyses.log_rank import log_rank
from anylag.analyses.refining import Wanted, cut_at, refine
from anylag.common.arrays import Vector
from anylag.common.errors import InputError
from anylag.runs.findings import ALL, AnalysisSettings, Findings, Survival
from anylag.shards import Formula, Selection, name_in, parse_formula
from anylag.stats.grouping import OUTCOME, Grouping, tied_times
from anylag.stats.statistic import Analysis

MOST_CLASSES = 2000
_FORM = "as in 'Surv(days, status == 2) ~ arm + strata(stage)', or ~ 1 for one curve"


def design_survival(settings: AnalysisSettings) -> Design:
    formula = parse_formula(settings.formula) if settings.formula else None
    if not (formula and formula.event):
        raise InputError(f"Survival curves need a --formula with Surv(), {_FORM}.")
    if formula.all_but is not None or any(
        f.kind not in ("column", "category") for f in formula.factors
    ):
        raise InputError(f"The terms of a survival curve are its groups' columns, {_FORM}.")
    if formula.entry or formula.offset or formula.cluster or formula.random:
        raise InputError(
            f"A survival curve takes no late entry, offset, cluster or random term, {_FORM}."
        )
    if min(settings.times, default=0) < 0:
        raise InputError("Each of --times must be 0 or more.")
    columns = tuple(dict.fromkeys((*_groups(formula), *formula.strata)))
    selection = Selection(
        label=formula.label,
        categorical=columns,
        missing="drop",
        classify=False,
        label_domain="non-negative",
        event=formula.event,
        cohort=settings.cohort_with(formula.derived),
        analysis="survival",
        columns=columns,
    )
    return Design(settings, selection, partial(_follow, formula))


def _groups(formula: Formula) -> list[str]:
    return [factor.steps[0].column for factor in formula.factors]


def _follow(formula: Formula, outlines: Outlines) -> Analysis[Findings]:
    by, strata = (
        tuple(dict.fromkeys(name_in(outlines.space.layout, name) for name in names))
        for names in (_groups(formula), formula.strata)
    )
    grouping = Grouping(outlines.space, outlines.min_count, by, strata, has_events=True)
    if not 0 < grouping.classes <= MOST_CLASSES:
        raise InputError(
            f"The groups and strata have {grouping.classes // 2:,} combinations that enough rows "
            f"hold, and 1 to {MOST_CLASSES // 2:,} can be counted. Make wider ones, as by cut()."
        )
    found, first = yield from refine(
        grouping, {OUTCOME: partial(_wanted, grouping)}, outlines.opening
    )
    asked = tied_times(np.unique(outlines.settings.times))
    times = np.union1d(0.0, asked) if len(asked) else _round_times(found[OUTCOME])
    histogram = yield from cut_at(grouping, OUTCOME, found[OUTCOME], times)
    counts = histogram.counts.reshape(-1, *grouping.shape)
    curves = [
        Curve(name, histogram, *group.T)
        for name, group in zip(_names(grouping), np.moveaxis(counts.sum(axis=1), 1, 0), strict=True)
        if group.any()
    ]
    steps = tuple(step for curve in curves for step in curve.steps())
    table = tuple(curve.at(time) for curve in curves for time in times.tolist())
    notes = list(_notes(histogram, counts[..., 1].sum(axis=(1, 2)) > 0))
    if any(curve.is_withheld for curve in curves):
        notes.append(f"A curve of under {histogram.min_count} events is withheld. Merge groups.")
    return Survival(
        groups=tuple(curve.summary() for curve in curves),
        records=tuple(record for record in table if record.time in asked) or steps,
        curve=steps,
        risk_table=table,
        log_rank=log_rank(counts, histogram.is_unordered) if len(curves) > 1 else None,
        **outlines.basics(first, notes),
    )


def _wanted(grouping: Grouping, histogram: Histogram) -> Wanted:
    """The times of events, and where each curve begins and ends. Other censorings stay merged."""
    counts = histogram.counts.reshape(-1, *grouping.shape).sum(axis=1)
    has_events = counts[:, :, 1].any(axis=1)
    values, merged = has_events.copy(), int(histogram.is_lowest.sum())
    values[merged : merged + 1] = True
    for rows in counts.sum(axis=2).T:
        values[last_cell(histogram, rows)] = True
    return Wanted(values, has_events)


def _names(grouping: Grouping) -> list[str]:
    if len(grouping.by) < 2:
        return list(grouping.levels(grouping.by[0])) if grouping.by else [ALL]
    each = ([f"{column}={level}" for level in grouping.levels(column)] for column in grouping.by)
    return [", ".join(names) for names in product(*each)]


def _round_times(histogram: Histogram) -> Vector:
    """At most seven, from 0 on."""
    end = float(histogram.least[~histogram.is_highest].max(initial=0.0))
    if not end:
        return np.zeros(1)
    decade = 10.0 ** math.floor(math.log10(end / 7))
    step = next(size * decade for size in (1, 2, 5, 10, 20) if end / (size * decade) < 7)
    return tied_times(step * np.arange(end // step + 1))


def _notes(histogram: Histogram, has_events: np.ndarray) -> Iterator[str]:
    if (rows := histogram.protected) and has_events[histogram.is_lowest].any():
        yield f"The first {rows} times are not shown. Their events count at the next time."
    if rows:
        yield f"A curve ends where under {rows} are at risk, and before the last {rows} times."
    inner = ~(histogram.is_lowest | histogram.is_highest)
    if (has_events & inner & ~histogram.is_point).any():
        yield "Some events lie too close together for the grid, and count at the end of their cell."
