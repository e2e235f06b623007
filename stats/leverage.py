"""The steps by which a site learns the leverage of its rows among all sites' rows."""

from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.terms import Sizes, Terms
from anylag.shards import FeatureSpace
from anylag.shards.disclosure.leverage import WeightedDesign, design_of
from anylag.shards.narrowing import take_columns
from anylag.stats.counts import behind_features
from anylag.stats.statistic import Site, Statistic


@dataclass(frozen=True)
class Gram(Statistic):
    name, words = "gram", "the products of the model's terms"
    space: FeatureSpace
    judged: tuple[int, ...]
    centre: Vector
    weight: float
    """Of all rows."""
    power: int
    basis: Vector | None = None
    """Combinations of the judged features and the constant, in place of those themselves."""

    def behind(self) -> tuple[Statistic, ...]:
        return behind_features(self.space)

    @property
    def size(self) -> int:
        return len(self.judged) + 1 if self._basis is None else self._basis.shape[1]

    def sizes(self) -> Sizes:
        return {"triangles": self.size * (self.size + 1) // 2}

    def terms(self, site: Site) -> Terms:
        return {"triangles": self._design(site).gram(self._basis)[np.triu_indices(self.size)]}

    def matrix(self, terms: Terms) -> Vector:
        upper = np.zeros((self.size, self.size))
        upper[np.triu_indices(self.size)] = terms["triangles"]
        return upper + np.triu(upper, 1).T

    @property
    def _basis(self) -> Vector | None:
        return None if self.basis is None else self.basis.reshape(len(self.judged) + 1, -1)

    def _design(self, site: Site) -> WeightedDesign:
        encoded = site.encoded(self.space)
        matrix = take_columns(encoded.matrix, np.array(self.judged, np.intp))
        return design_of(
            site.rows.shard, matrix, encoded.unit, self.centre, self.power, self.weight
        )


@dataclass(frozen=True)
class Leverage(Gram):
    """Its basis is orthonormal. The site judges its rows by that, and sends nothing."""

    name, words = "leverage", "a check of the rows' leverage"

    def sizes(self) -> Sizes:
        return {}

    def terms(self, site: Site) -> Terms:
        assert self._basis is not None
        site.rows.check_pooled_leverages(self._design(site).leverages(self._basis), self.power)
        return {}
