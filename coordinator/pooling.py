"""The set-up under secure sums. Each site sends masked terms, and only their total can be read."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import accumulate

import numpy as np

from anylag.common.arrays import EPSILON, Vector
from anylag.common.errors import InputError, RunError
from anylag.common.names import list_names
from anylag.coordinator.dialogue import Dialogue
from anylag.optim.cost import CostProfile
from anylag.optim.losses import LabelSummary
from anylag.optim.metric import mirrored
from anylag.protocol.secure import fixed_point
from anylag.protocol.secure.masks import FEWEST_SITES, masked_size, uncover
from anylag.protocol.secure.messages import Stage, Tallied, Tally
from anylag.runs.problem import DataSummary, Problem
from anylag.shards import ColumnStatistics, FeatureSpace, Totals, merge_summaries, rough_range
from anylag.shards.disclosure.leverage import judged_features, orthonormal_basis, weight_powers

Figures = dict[str, Vector]

_ROUNDING = 100 * EPSILON
_CONSTANT = 1e-6 * EPSILON  # the spread of a constant comes out near EPSILON^1.5 of it
_SMALLEST = 1e-8  # its square then keeps 22 digits in the fixed point


class Pooling:
    def __init__(self, held_by: Mapping[str, DataSummary], serial: Callable[[], int]) -> None:
        self._held_by, self._serial = held_by, serial
        self._weight: float | None = None
        """Of all rows, once it is known, if they have weights."""
        self._keys = {name: held.mask_key for name, held in held_by.items() if held.rows}
        if not all(held.summary and held.mask_key for held in held_by.values()):
            raise InputError("--secure-sums needs rows of data, not costs of your own.")
        if len(self._keys) < FEWEST_SITES:
            raise InputError(
                f"--secure-sums needs {FEWEST_SITES} sites with usable rows, since of two each "
                f"could subtract its own terms. They are: {list_names(list(self._keys)) or 'none'}."
            )

    def totals(self) -> Dialogue[tuple[Totals | None, Vector | None]]:
        """Of weights, events and folds; and the values that fill the gaps."""
        outlines = {name: held.summary for name, held in self._held_by.items() if held.summary}
        space = merge_summaries(outlines, has_formula=True).space
        counts = yield from self._tally("counts", space)
        sums = yield from self._tally("totals", space, counts)
        fill = sums["fill"] / np.maximum(counts["present"], 1) if "fill" in sums else None
        if not (kinds := self._held_by[next(iter(self._keys))].totals):
            return None, fill
        if not sums["weight"][0] > _SMALLEST:
            raise InputError("The weights are too small for secure sums. Rescale them.")
        self._weight = float(sums["weight"][0])
        by_class = sums.get("class weights", np.zeros(0))
        return replace(
            kinds,
            weight=self._weight,
            class_weights=dict(zip(space.classes, map(float, by_class), strict=False)),
            fold_rows=tuple(map(int, counts.get("folds", ()))),
            events=int(sums["events"][0]),
            has_fractions=bool(sums["fractions"][0]),
        ), fill

    def statistics(self, space: FeatureSpace) -> Dialogue[ColumnStatistics]:
        counts = (yield from self._tally("term counts", space)) if space.formula else {}
        first = yield from self._tally("means", space, counts)
        second = yield from self._tally("squares", space, first)
        mean = first["means"] + second["shifts"]
        deviation = np.sqrt(np.maximum(second["squares"] - second["shifts"] ** 2, 0.0))
        constant = deviation <= _CONSTANT * np.abs(mean)
        size = np.where(constant, np.abs(mean), deviation)
        # Without its extremes, a column in which only rounding varies cannot be given one value.
        tiny = (second["sites"] > 0) & (size < np.maximum(_SMALLEST, _ROUNDING * np.abs(mean)))
        if tiny.any():
            name = [*space.feature_names(), "the label"][tiny.argmax()]
            raise InputError(
                f"The values of {name} vary too little for secure sums, which need a spread of "
                f"{_SMALLEST:g}, and of more than rounding. Rescale them, or leave them out."
            )
        deviation[constant] = 0.0
        if first["doubts"][0]:
            yield from self._judge_leverage(space, mean[: space.width], deviation[: space.width])
        low, high = rough_range(mean, deviation)
        # A range that holds 0 is not centred, which would leave only the rounding of a constant.
        low, high = np.where(constant, -size, low), np.where(constant, size, high)
        return ColumnStatistics(*(own[: space.width] for own in (low, high, mean, deviation)))

    def null_model(
        self, problem: Problem, rows: Sequence[int]
    ) -> Dialogue[tuple[list[CostProfile], Vector, float]]:
        """A profile of the mean site for each count of `rows`, the intercepts and their loss."""
        assert problem.space is not None
        sums, loss = (yield from self._tally("profile", problem.space)), problem.loss_function()
        (pull, pulled), (entries, lengths) = sums["label"].tolist(), sums["cells"] / len(rows)
        labels = LabelSummary(tuple(sums["classes"].tolist()), pulled / (pull or 1.0), 0.0, pull)
        intercepts, total = loss.null_model([labels])
        if not loss.classifies:
            rest = yield from self._tally("null loss", problem.space, {"intercepts": intercepts})
            total = float(rest["loss"][0])
        profiles = [
            CostProfile(own, int(entries), float(lengths), has_hessian=True) for own in rows
        ]
        return profiles, intercepts, total

    def _judge_leverage(
        self, space: FeatureSpace, mean: Vector, deviation: Vector
    ) -> Dialogue[None]:
        """Gives the sites what each needs for the leverage of its rows among all rows."""
        is_indicator = np.isclose(deviation**2, mean * (1 - mean), rtol=1e-9, atol=0)
        held, varying = np.where(is_indicator, mean, 1.0), np.flatnonzero(deviation)
        judged = varying[judged_features(held[varying])]
        known = {"judged": judged.astype(np.float64), "centre": mean[judged]}
        known["weight"] = np.array([self._weight or space.rows], np.float64)
        kinds = self._held_by[next(iter(self._keys))].totals
        for power in weight_powers(weighted=bool(kinds and kinds.weighted)):
            asked = known | {"power": np.array([float(power)])}
            basis = yield from self._orthonormal_basis(space, asked)
            yield from self._tally("leverage", space, asked | {"basis": basis.ravel()})

    def _orthonormal_basis(self, space: FeatureSpace, known: Figures) -> Dialogue[Vector]:
        steps = orthonormal_basis()
        basis = next(steps)
        while True:
            asked = known if basis is None else known | {"basis": basis.ravel()}
            upper = (yield from self._tally("gram", space, asked))["gram"]
            gram = np.zeros((math.isqrt(2 * len(upper)),) * 2)
            gram[np.triu_indices(len(gram))] = upper
            try:
                basis = steps.send(mirrored(gram))
            except StopIteration as finished:
                return np.asarray(finished.value)

    def _tally(
        self, stage: Stage, space: FeatureSpace, known: Figures | None = None
    ) -> Dialogue[Figures]:
        keys = tuple(self._keys.values())
        request = Tally(stage, space, keys, known or {}, serial=self._serial())
        replies = yield dict.fromkeys(self._keys, request)
        tallies = [reply for reply in replies.values() if isinstance(reply, Tallied)]
        sizes = tallies[0].sizes if tallies else {}
        count = sum(sizes.values())
        for name, reply in replies.items():
            shape = isinstance(reply, Tallied) and (reply.sizes, len(reply.masked))
            if shape != (sizes, masked_size(count)):
                raise RunError(f"{name} sent masked sums of other sizes than the other sites.")
        total = uncover(reduce(fixed_point.add, (own.masked for own in tallies)), len(keys))
        parts = np.split(fixed_point.decode(total, count), list(accumulate(sizes.values())))
        return dict(zip(sizes, parts, strict=False))
