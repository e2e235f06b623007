"""The statistics of all sites' features, and what each site needs to judge its rows among them."""

from dataclasses import replace

import numpy as np

from anylag.common.arrays import EPSILON, Vector
from anylag.common.errors import InputError
from anylag.common.terms import Terms
from anylag.models.frame import Totals
from anylag.shards import ColumnStatistics, FeatureSpace, rough_range
from anylag.shards.disclosure.leverage import first_basis, judged_features, refining, weight_powers
from anylag.stats.leverage import Gram, Leverage
from anylag.stats.moments import CAPPED_SQUARE, HIGHEST, LOWEST, Extremes, Moments
from anylag.stats.statistic import Analysis

_FAR = 30.0  # in deviations: squares around zero then lose three digits
_ROUNDING = 100 * EPSILON
_CONSTANT = 1e-6 * EPSILON  # the spread of a constant comes out near EPSILON^1.5 of it
_SMALLEST_MASKED = 1e-8  # its square then keeps 22 digits in the fixed point


def describe_features(
    space: FeatureSpace, totals: Totals, moments: bool, extremes: bool, masked: bool
) -> Analysis[ColumnStatistics]:
    """Where `extremes` may not leave the sites, the moments give a rough range."""
    asked = Moments(space, with_label=masked and not space.classes)
    if extremes:
        terms = yield (Extremes(space), asked) if moments else (Extremes(space),)
        low, high = -terms[LOWEST], terms[HIGHEST]
        if not moments:
            return ColumnStatistics(low, high, None, None)
        mean, deviation = yield from _mean_and_deviation(asked, terms)
        return ColumnStatistics(low, high, np.clip(mean, low, high), deviation * (low < high))
    terms = yield (asked,)
    mean, deviation = yield from _mean_and_deviation(asked, terms)
    if masked:
        _check_resolution(space, mean, deviation, terms["holders"] > 0)
    mean, deviation = mean[: space.width], deviation[: space.width]
    if terms["doubts"][0]:
        yield from _judge_leverage(space, totals, mean, deviation)
    # A constant gets a range that holds 0, since centring would leave only its rounding.
    low, high = np.where(deviation > 0, rough_range(mean, deviation), [-abs(mean), abs(mean)])
    return ColumnStatistics(low, high, mean, deviation)


def _mean_and_deviation(asked: Moments, terms: Terms) -> Analysis[tuple[Vector, Vector]]:
    """Where the squares around zero say too little, it asks for those around the mean."""
    centre, squares = np.zeros(len(terms["mean"])), terms["squares"]
    if (
        (abs(terms["mean"]) > np.sqrt(squares * (1 - _FAR**-2))) | (squares >= CAPPED_SQUARE)
    ).any():
        terms = yield (replace(asked, centre=(centre := terms["mean"])),)
    mean = centre + terms["mean"]
    deviation = np.sqrt(np.maximum(terms["squares"] - terms["mean"] ** 2, 0.0))
    return mean, np.where(deviation > _CONSTANT * abs(mean), deviation, 0.0)


def _check_resolution(
    space: FeatureSpace, mean: Vector, deviation: Vector, held: np.ndarray
) -> None:
    """Without its extremes, a column in which only rounding varies cannot be given one value."""
    size = np.where(deviation > 0, deviation, abs(mean))
    if (tiny := held & (size < np.maximum(_SMALLEST_MASKED, _ROUNDING * abs(mean)))).any():
        name = [*space.feature_names(), "the label"][tiny.argmax()]
        raise InputError(
            f"The values of {name} vary too little for secure sums, which need a spread of "
            f"{_SMALLEST_MASKED:g}, and of more than rounding. Rescale them, or leave them out."
        )


def _judge_leverage(
    space: FeatureSpace, totals: Totals, mean: Vector, deviation: Vector
) -> Analysis[None]:
    is_indicator = np.isclose(deviation**2, mean * (1 - mean), rtol=1e-9, atol=0)
    held, varying = np.where(is_indicator, mean, 1.0), np.flatnonzero(deviation)
    judged = varying[judged_features(held[varying])]
    for power in weight_powers(weighted=totals.weighted):
        design = space, tuple(judged.tolist()), mean[judged], totals.weight, power
        gram = Gram(*design)
        basis, is_rough = first_basis(gram.matrix((yield (gram,))))
        if is_rough:
            gram = Gram(*design, basis.ravel())
            basis = refining(basis, gram.matrix((yield (gram,))))
        yield (Leverage(*design, basis.ravel()),)
