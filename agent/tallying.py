"""A site's terms of the set-up's sums, under secure sums. coordinator/pooling.py asks for them."""

import numpy as np

from anylag.agent.source import Rows
from anylag.common.arrays import Matrix, Vector
from anylag.common.errors import RunError
from anylag.optim.cost import LocalCost
from anylag.optim.losses import RowLoss
from anylag.protocol.codec import digest
from anylag.protocol.secure.masks import Masks, encode_share
from anylag.protocol.secure.messages import Tallied, Tally
from anylag.runs.problem import Problem
from anylag.shards import FeatureSpace, TextColumn, align, summarise_features, take_totals
from anylag.shards.disclosure.counts import Counts
from anylag.shards.narrowing import take_columns


class Tallier:
    """No sum of values leaves before the counts of its rows have come back, and passed."""

    def __init__(self, rows: Rows, name: str) -> None:
        self.masks, self._rows, self._name = Masks(), rows, name
        self._counted: tuple[FeatureSpace, dict[str, Counts]] | None = None
        self._columns_passed: dict[str, Vector] = {}
        """The totals of the columns' counts."""
        self._terms_passed: FeatureSpace | None = None
        self._unjudged: tuple[FeatureSpace, set[int]] | None = None
        """The powers of the weights with which these features' leverage has yet to pass."""

    def answer(self, request: Tally, defined: tuple[Problem, LocalCost] | None) -> Tallied:
        figures, keys = self._figures(request, defined), request.mask_keys
        values = np.concatenate([[], *figures.values()])
        share = encode_share(values, len(keys))
        masked = self.masks.cover(share, len(values), keys, digest(request))
        sizes = {name: len(own) for name, own in figures.items()}
        return Tallied(sizes, masked, serial=request.serial)

    def require_checks(self, space: FeatureSpace) -> None:
        """Before any sum that ties the label to the features."""
        self._require_counts(space)
        if self._rows.shard.rows and self._unjudged != (space, set()):
            raise RunError("it was asked for sums before their rows' leverage was known")

    def _require_counts(self, space: FeatureSpace) -> None:
        passed = self._columns_passed and (not space.formula or space == self._terms_passed)
        if self._rows.shard.rows and not passed:
            raise RunError("it was asked for sums before their rows were counted")

    def _figures(
        self, request: Tally, defined: tuple[Problem, LocalCost] | None
    ) -> dict[str, Vector]:
        space, known, rows = request.space, request.known, self._rows
        if request.stage == "counts":
            return self._note(space, rows.count_columns(space))
        if request.stage == "totals":
            self._check(space, known)
            self._columns_passed = known
            return self._totals(space)
        if request.stage == "term counts":
            return self._note(space, rows.count_terms(space, self._name, self._columns_passed))
        if request.stage == "means" and space.formula:
            self._check(space, known)
            self._terms_passed = space
        self._require_counts(space)
        if request.stage in ("gram", "leverage"):
            return self._of_design(request)
        if request.stage in ("means", "squares"):
            return self._moments(space, known.get("means") if request.stage == "squares" else None)
        if defined is None:
            raise RunError("it was asked for its cost before that was defined")
        return _of_cost(*defined, known if request.stage == "null loss" else None)

    def _note(self, space: FeatureSpace, counts: dict[str, Counts]) -> dict[str, Vector]:
        self._counted = space, counts
        return {kind: own.terms() for kind, own in counts.items()}

    def _check(self, space: FeatureSpace, totals: dict[str, Vector]) -> None:
        if self._counted is None or self._counted[0] != space:
            raise RunError("it was asked for sums before their rows were counted")
        self._rows.check_totals(self._counted[1], totals)

    def _totals(self, space: FeatureSpace) -> dict[str, Vector]:
        shard, selection = self._rows.shard, self._rows.selection
        numbers, slots, _, labels = align(shard, space)
        figures: dict[str, Vector] = {}
        if totals := take_totals(shard, selection):
            figures["weight"], figures["events"], figures["fractions"] = np.array(
                [[totals.weight], [totals.events], [totals.has_fractions]]
            )
        if selection.weighs_classes and isinstance(labels, TextColumn):
            places, weights = labels.positions_in(space.classes), shard.annotations.weights
            by_class = np.bincount(places, weights, len(space.classes))
            figures["class weights"] = by_class.astype(np.float64)
        if space.fill_values is not None:
            count, mean, _ = _column_moments(numbers, shard.name)
            figures["fill"] = np.zeros(len(space.fill_values))
            figures["fill"][slots] = count * mean
        return figures

    def _moments(self, space: FeatureSpace, means: Vector | None) -> dict[str, Vector]:
        """Of each feature, and then of a numeric label. Each is this site's part of a mean."""
        encoded, shard = self._rows.encoded(space, self._name), self._rows.shard
        _, mean, squares = _column_moments(encoded.matrix, shard.name)
        mean, squares = mean * encoded.unit, squares * encoded.unit**2
        if not space.classes:
            _, *label = _column_moments(encoded.labels[:, None], shard.name)
            mean, squares = np.append(mean, label[0]), np.append(squares, label[1])
        share = shard.rows / space.rows
        if means is None:
            self._unjudged = space, set(self._rows.weight_powers if self._rows.in_doubt else ())
            return {"means": share * mean, "doubts": np.array([float(self._rows.in_doubt)])}
        return {
            "shifts": share * (mean - means),
            "squares": squares / space.rows + share * (mean - means) ** 2,
            "sites": np.asarray((mean != 0) | (squares > 0), np.float64),
        }

    def _of_design(self, request: Tally) -> dict[str, Vector]:
        encoded, known = self._rows.encoded(request.space, self._name), request.known
        matrix = take_columns(encoded.matrix, known["judged"].astype(np.intp))
        power, weight = int(known["power"][0]), float(known["weight"][0])
        design = self._rows.design(matrix, encoded.unit, known["centre"], power, weight)
        basis = known["basis"].reshape(matrix.shape[1] + 1, -1) if "basis" in known else None
        if request.stage == "gram":
            gram = design.gram(basis)
            return {"gram": gram[np.triu_indices(len(gram))]}
        assert basis is not None
        self._rows.check_pooled_leverages(design.leverages(basis), power)
        if self._unjudged and self._unjudged[0] == request.space:
            self._unjudged[1].discard(power)
        return {}


def _column_moments(matrix: Matrix, name: str) -> tuple[Vector, Vector, Vector]:
    """The count, the mean, and the squares around it. A constant column has them exactly."""
    summary = summarise_features(matrix, name, moments=True)
    sums, varies = summary.sums, summary.minimum < summary.maximum
    assert sums is not None
    return sums.count, np.where(varies, sums.mean, summary.minimum), sums.squares * varies


def _of_cost(
    problem: Problem, cost: LocalCost, known: dict[str, Vector] | None
) -> dict[str, Vector]:
    profile, loss = cost.profile(), problem.loss_function()
    own = profile.labels
    if known is None:
        return {
            "cells": np.array([profile.entries, profile.squared_lengths]),
            "classes": np.array(own.counts),
            "label": np.array([own.pull, own.pull * own.location]),
        }
    total = own.total
    if isinstance(loss, RowLoss) and not loss.classifies:  # its loss at the common intercept
        total += own.pull * loss.values(known["intercepts"][None], np.array([own.location]))[0]
    return {"loss": np.array([total])}
