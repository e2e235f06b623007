"""Sums that compare a stored model's predictions with a site's labels."""

from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.terms import Sizes, Terms
from anylag.models.classifier import Classifier
from anylag.models.frame import Frame, Totals
from anylag.models.linear.family import RowFamily
from anylag.shards.disclosure.counts import Counts
from anylag.shards.features.events import strata_of
from anylag.shards.narrowing import Array
from anylag.stats.grouping import GroupedRows, GroupedStatistic, tied_times
from anylag.stats.statistic import Site

_HUGE = 1e25  # in place of an overflow, at a point that is then given up


@dataclass(frozen=True)
class _OfPredictions(GroupedStatistic):
    analyses = ("evaluate",)

    @property
    def family(self) -> RowFamily:
        predictor = self.grouping.predictor
        assert predictor and isinstance(predictor.family, RowFamily)
        return predictor.family

    def compared(self, rows: GroupedRows) -> tuple[Vector, Vector]:
        """What is observed, and what is predicted. Of two classes, the second."""
        assert rows.margins is not None and rows.labels is not None
        predicted = self.family.predict(rows.margins)
        if isinstance(self.family, Classifier):
            return rows.classes.astype(np.float64), predicted[:, 1]
        return rows.labels, predicted


@dataclass(frozen=True)
class PredictionSums(_OfPredictions):
    name, words = "prediction sums", "the sums of the predictions and of their errors"

    def sizes(self) -> Sizes:
        return {"errors": 3, "means": 3}

    def terms_of(self, rows: GroupedRows, site: Site) -> Terms:
        """Squared errors, and then the log loss and the hits; or absolute errors."""
        assert rows.margins is not None and rows.labels is not None
        observed, predicted = self.compared(rows)
        errors = [np.square(observed - predicted).sum(), np.abs(observed - predicted).sum(), 0.0]
        means = np.array([observed.sum(), predicted.sum(), rows.margins[:, 0].sum()])
        if isinstance(family := self.family, Classifier):
            chances, labels = family.predict(rows.margins), rows.labels.astype(np.intp)
            truth = family.outcome_of_each(self.grouping.space.classes)[labels]
            is_true = np.arange(chances.shape[1]) == truth[:, None]
            errors[1] = -np.log(np.maximum(chances[is_true], np.finfo(float).tiny)).sum()
            errors[2] = np.count_nonzero(chances.argmax(axis=1) == truth)
            if family.outputs > 1:
                errors[0], means[:] = np.square(chances - is_true).sum(), 0.0
        return {"errors": np.array(errors, np.float64), "means": means}


@dataclass(frozen=True)
class CalibrationSums(_OfPredictions):
    """For each line: the loss at intercept + slope·(margin − centre), and its derivatives."""

    name, words = "calibration", "the sums for the line of calibration"
    centre: float
    intercepts: tuple[float, ...]
    slopes: tuple[float, ...]

    def sizes(self) -> Sizes:
        return {"calibration": 6 * len(self.slopes)}

    @np.errstate(all="ignore")
    def terms_of(self, rows: GroupedRows, site: Site) -> Terms:
        assert rows.margins is not None and rows.labels is not None
        space, family, x = self.grouping.space, self.family, rows.margins[:, 0] - self.centre
        targets = family.targets(Frame(space, True, 0, Totals(space.rows)), rows.labels)[0]
        sums = []
        for intercept, slope in zip(self.intercepts, self.slopes, strict=True):
            margins = (intercept + slope * x)[:, None]
            first, second = (
                family.slopes(margins, targets)[:, 0],
                family.curvatures(margins, targets),
            )
            sums += [family.values(margins, targets).sum(), first.sum(), first @ x]
            sums += [second.sum(), second @ x, second @ x**2]
        return {"calibration": np.clip(np.nan_to_num(sums, nan=_HUGE), -_HUGE, _HUGE)}


@dataclass(frozen=True)
class BinSums(_OfPredictions):
    """By bins of the margin: the predictions, and the labels less `centre`, with their squares."""

    name, words = "bin sums", "the sums of predictions and labels in about ten bins"
    edges: tuple[float, ...]
    centre: float

    def sizes(self) -> Sizes:
        return {"bins": 3 * (len(self.edges) + 1)}

    def terms_of(self, rows: GroupedRows, site: Site) -> Terms:
        assert rows.margins is not None
        bins, size = np.searchsorted(self.edges, rows.margins[:, 0], "right"), len(self.edges) + 1
        counts = Counts(np.bincount(bins).astype(float), lambda _: "The calibration has a bin")
        site.rows.check_unpooled({"bins": counts})
        observed, predicted = self.compared(rows)
        each = predicted, observed - self.centre, (observed - self.centre) ** 2
        return {"bins": np.concatenate([np.bincount(bins, values, size) for values in each])}


@dataclass(frozen=True)
class Concordance(GroupedStatistic):
    """Of the pairs whose first has an event before the second leaves, in one site and stratum."""

    name, words, analyses = "concordance", "the counts of concordant pairs", ("evaluate",)

    def sizes(self) -> Sizes:
        return {"pairs": 3, "events": 1}

    def terms_of(self, rows: GroupedRows, site: Site) -> Terms:
        """Those whose first has the higher hazard; the same or a higher one; and all."""
        assert rows.margins is not None and rows.labels is not None
        order = 2 * _ranks(tied_times(rows.labels)) + 1 - rows.classes
        risks, bits, pairs = _ranks(rows.margins[:, 0]), int(order.max()).bit_length(), np.zeros(3)
        order += strata_of(site.rows.shard).codes.astype(np.int64) << bits
        # Each pair is counted at the highest bit in which its places in time differ.
        for bit in range(bits):
            is_later, block = (order >> bit) % 2 == 1, (order >> bit + 1) * len(risks)
            later, firsts = np.sort((block + risks)[is_later]), ~is_later & (rows.classes == 1)
            starts, ranks = block[firsts], risks[firsts]
            below = np.searchsorted(later, starts).sum()
            for at, reach in enumerate((ranks, ranks + 1, len(risks))):
                pairs[at] += np.searchsorted(later, starts + reach).sum() - below
        return {"pairs": pairs, "events": np.array([float(rows.classes.sum())])}


def _ranks(values: Vector) -> Array:
    return np.unique(values, return_inverse=True)[1].astype(np.int64)
