"""The means, spreads and ranges of the features."""

from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import Matrix, Vector
from anylag.common.terms import LARGEST, Sizes, Terms
from anylag.shards import FeatureSpace, summarise_features
from anylag.stats.counts import behind_features
from anylag.stats.statistic import Site, Statistic

CAPPED_SQUARE = 1e30
"""Around zero, a site sends no larger mean square than this, lest it overflow a secure sum."""
HIGHEST, LOWEST = f"{LARGEST}value", f"{LARGEST}negated value"


@dataclass(frozen=True)
class Moments(Statistic):
    """Each term is the site's part of a mean over all rows."""

    name, words = "moments", "the features' means and variances"
    space: FeatureSpace
    with_label: bool
    centre: Vector | None = None

    def behind(self) -> tuple[Statistic, ...]:
        return behind_features(self.space)

    def sizes(self) -> Sizes:
        width = self.space.width + self.with_label
        return {"mean": width, "squares": width, "holders": width, "doubts": 1}

    @np.errstate(over="ignore")
    def terms(self, site: Site) -> Terms:
        encoded, shard = site.encoded(self.space), site.rows.shard
        _, mean, squares = column_moments(encoded.matrix, shard.name)
        mean, squares = mean * encoded.unit, squares * encoded.unit**2
        if self.with_label:
            _, *label = column_moments(encoded.labels[:, None], shard.name)
            mean, squares = np.append(mean, label[0]), np.append(squares, label[1])
        holders = np.asarray((mean != 0) | (squares > 0), np.float64)
        share, shift = (
            shard.rows / self.space.rows,
            mean if self.centre is None else mean - self.centre,
        )
        squares = squares / self.space.rows + share * shift**2
        return {
            "mean": share * shift,
            "squares": np.minimum(squares, CAPPED_SQUARE) if self.centre is None else squares,
            "holders": holders,
            "doubts": np.array([float(bool(site.rows.doubted_powers))]),
        }


@dataclass(frozen=True)
class Extremes(Statistic):
    name, words, shows_cells = "extremes", "each feature's least and greatest value", True
    space: FeatureSpace

    def sizes(self) -> Sizes:
        return dict.fromkeys((HIGHEST, LOWEST), self.space.width)

    def terms(self, site: Site) -> Terms:
        summary = summarise_features(site.encoded(self.space).matrix, site.name, moments=False)
        return {HIGHEST: summary.maximum, LOWEST: -summary.minimum}


def column_moments(matrix: Matrix, name: str) -> tuple[Vector, Vector, Vector]:
    """The count, the mean, and the squares around it. A constant column has them exactly."""
    summary = summarise_features(matrix, name, moments=True)
    sums, varies = summary.sums, summary.minimum < summary.maximum
    assert sums is not None
    return sums.count, np.where(varies, sums.mean, summary.minimum), sums.squares * varies
