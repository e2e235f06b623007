"""A Cox model's score and information, with each event weighed by a function of its time."""

from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.errors import RunError, shareable_error
from anylag.common.terms import Sizes, Terms
from anylag.models.family import Family
from anylag.models.frame import Frame, Totals
from anylag.runs.findings import Transform
from anylag.shards import FeatureSpace
from anylag.stats.counts import ColumnCounts, behind_features
from anylag.stats.statistic import Site, Statistic


@dataclass(frozen=True)
class TimedScores(Statistic):
    """For the powers 0, 1 and 2 of the transformed time. The features are divided by `scales`."""

    name, words = "timed scores", "the sums for the test of proportional hazards"
    space: FeatureSpace
    family: Family
    coefficients: Vector
    scales: Vector
    transform: Transform

    def behind(self) -> tuple[Statistic, ...]:
        return ColumnCounts(self.space), *behind_features(self.space)

    def sizes(self) -> Sizes:
        return {"gradient": 2 * self.space.width, "curvature": 3 * self.space.width**2}

    def terms(self, site: Site) -> Terms:
        if not (shard := site.rows.shard).rows:
            return {name: np.zeros(size) for name, size in self.sizes().items()}
        encoded = site.encoded(self.space)
        if site.rows.doubted_powers:
            raise RunError("it was asked for sums before their rows' leverage was known")
        frame = Frame(self.space, False, 1, Totals(1.0), divisor=self.scales)
        cost = self.family.cost(frame, shard, encoded, None, 0.0)
        sums = cost.timed_sums(self.coefficients * self.scales, self._transformed)
        return {"gradient": sums[:2, 0].ravel(), "curvature": sums[:, 1:].ravel()}

    def read(self, terms: Terms, kept: np.ndarray) -> tuple[Vector, Vector]:
        width = self.space.width
        informations = terms["curvature"].reshape(3, width, width)
        return terms["gradient"].reshape(2, width)[:, kept], informations[:, kept][:, :, kept]

    def _transformed(self, times: Vector) -> Vector:
        if self.transform == "log" and not (times > 0).all():
            words = "An event is at time 0, which has no logarithm. Use --transform identity."
            raise shareable_error(words)
        return np.log(times) if self.transform == "log" else times
