"""One site's part of a mixed model. Its groups' effects are found here, and stay here."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse import issparse

from anylag.common.arrays import EPSILON, Indices, Vector
from anylag.common.errors import RunError
from anylag.common.terms import Terms, add_terms
from anylag.models.family import Family, LabelSummary, ModelCost
from anylag.models.frame import Frame
from anylag.models.linear.datafit import Datafit
from anylag.models.linear.family import RowFamily
from anylag.models.mixed.effects import BASIS, RANDOM_BASIS, RandomEffects
from anylag.models.mixed.gaussian import gaussian_terms
from anylag.models.mixed.laplace import laplace_terms
from anylag.models.mixed.nesting import Nesting
from anylag.models.mixed.slab import Slab
from anylag.optim.cost import CostProfile
from anylag.optim.sums import Query, Sums, undefined_sums
from anylag.shards import Encoded, Shard
from anylag.shards.features.groups import outermost_first

_SLAB_ROWS = 8192  # or one outermost group's, if it has more


class MixedCost(ModelCost):
    """A query without parameters is for the `plain` model, from which the fit starts."""

    def __init__(
        self, plain: ModelCost, effects: RandomEffects, rows: "GroupedRows | None"
    ) -> None:
        self._plain, self._effects, self._rows = plain, effects, rows
        self.work = plain.work * 20 * (effects.size + effects.points)

    def profile(self) -> CostProfile:
        return self._plain.profile()

    def summarise_labels(self) -> LabelSummary:
        return self._plain.summarise_labels()

    def null_loss(self, intercepts: Vector) -> float:
        return self._plain.null_loss(intercepts)

    @np.errstate(all="ignore")
    def answer(self, query: Query) -> Sums:
        if not query.parameters:
            return self._plain.answer(query)
        effects, size, theta = self._effects, len(query.x), np.array(query.parameters)
        fixed, left = divmod(len(query.known.get(BASIS, ())), size)
        shapes = left, len(theta), len(query.known.get(RANDOM_BASIS, ())), query.part_sizes
        if shapes != (0, effects.parameter_count, effects.size**2, effects.answer_sizes(fixed)):
            raise RunError("it was asked about other random effects than the model's")
        value, total = 0.0, {name: np.zeros(count) for name, count in query.part_sizes.items()}
        for slab, more in self._rows.slabs(query) if self._rows else ():
            try:
                found = (
                    gaussian_terms(slab, theta)
                    if effects.is_linear
                    else laplace_terms(slab, theta, effects.points)
                )
            except np.linalg.LinAlgError:
                found = None
            if found is None:
                return undefined_sums(size)
            value, total = value + found[0], add_terms(total, found[1] | more)
        if not all(np.isfinite(values).all() for values in (np.array(value), *total.values())):
            return undefined_sums(size)
        return Sums(value, 64 * EPSILON * abs(value), np.zeros(size), parts=total)


class GroupedRows:
    def __init__(
        self, effects: RandomEffects, family: Family, frame: Frame, shard: Shard, rows: Encoded
    ) -> None:
        groups = shard.annotations.groups
        assert groups is not None and isinstance(family, RowFamily)
        self._effects, self._matrix, self._scaling = effects, rows.matrix, frame.scaling(rows.unit)
        self._fit, levels = Datafit.of(family, frame, shard, rows.labels), outermost_first(groups)
        of_effects = np.array([b.grouping for b in effects.blocks for _ in range(b.size)])
        by_level = [np.flatnonzero(of_effects == level) for level in levels]
        self._groups, self._sizes = groups[:, levels], list(map(len, by_level))
        self._in_paths = np.concatenate(by_level)

    @cached_property
    def _pieces(self) -> list[tuple[Indices, Nesting, Datafit, float]]:
        order = np.lexsort(self._groups.T[::-1])
        starts = np.flatnonzero(np.diff(self._groups[order, 0], prepend=-1))
        cuts = starts[np.unique(starts // _SLAB_ROWS, return_index=True)[1]]
        pieces = []
        for rows in (order[start:end] for start, end in pairwise([*cuts, len(order)])):
            fit = self._fit[rows]
            constant = fit.loss.likelihood_constant(fit.targets, fit.each_weight)
            pieces.append((rows, Nesting(self._groups[rows], self._sizes), fit, constant))
        return pieces

    def slabs(self, query: Query) -> Iterator[tuple[Slab, Terms]]:
        """Each with its terms that no parameter changes."""
        effects, ranks = self._effects, np.argsort(self._in_paths)
        basis = query.known[BASIS].reshape(len(query.x), -1)
        random_basis = query.known[RANDOM_BASIS].reshape(effects.size, -1)[:, self._in_paths]
        places = ranks[effects.places[0]], ranks[effects.places[1]]
        for rows, nesting, fit, constant in self._pieces:
            features = self._features(rows)
            random, margins = self._random(features), fit.shifted((features @ query.x)[:, None])
            moments = (fit.weigh(random) if effects.is_linear else random).T @ random
            designs = features @ basis, random @ random_basis
            yield (
                Slab(nesting, fit, margins[:, 0], *designs, places),
                {"effect_moments": moments.ravel(), "likelihood_constant": np.array([constant])},
            )

    def _features(self, rows: Indices) -> Vector:
        stored, scaling = self._matrix[rows], self._scaling
        features = np.ones((len(rows), scaling.size))
        values = stored.toarray() if issparse(stored) else stored
        features[:, : len(scaling.gain)] = (values - scaling.shift) * scaling.gain
        return features

    def _random(self, features: Vector) -> Vector:
        """Only a term with an intercept of its own can take the features as they are centred."""
        centres, columns = self._scaling.shift * self._scaling.gain, []
        for block in self._effects.blocks:
            columns += [np.ones(len(features))] * block.intercept
            columns += [
                features[:, at] + centres[at] * (not block.intercept) for at in block.features
            ]
        return np.column_stack(columns)
