"""Elementary functions, to a few units in the last place. Unlike math's, their loops vectorise."""

import math

import numpy as np

from anylag.models.kernels.compiling import compiled_in_order

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_UNDERFLOW, _OVERFLOW = 700.0, 709.0
_ROOT_OF_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_TAYLOR = np.array([1 / math.factorial(order) for order in range(14)])
_SUBNORMAL, _LIFT = 2.0**-1022, 54


@compiled_in_order
def _split_exp(t: float) -> tuple[float, float]:
    """A power of two and a small excess, such that exp(t) = power·(1 + excess)."""
    bounded = min(t, _OVERFLOW) if t > -_UNDERFLOW else -_UNDERFLOW
    doublings = np.int32(bounded * (1 / _LN2_HIGH) + 1023.5) - 1023
    rest = (bounded - doublings * _LN2_HIGH) - doublings * _LN2_LOW
    series = 0.0
    for order in range(13, 0, -1):
        series = _TAYLOR[order] + series * rest
    return float(np.int64(np.int64(1023 + doublings) << 52).view(np.float64)), series * rest


@compiled_in_order
def exp(t: float) -> float:
    power, excess = _split_exp(t)
    inside = 0.0 if t <= -_UNDERFLOW else power + power * excess
    return inside if t <= _OVERFLOW else t * math.inf


@compiled_in_order
def expm1(t: float) -> float:
    power, excess = _split_exp(t)
    return (power - 1.0) + power * excess if t <= _OVERFLOW else t * math.inf


@compiled_in_order
def log(positive: float) -> float:
    tiny = positive < _SUBNORMAL
    bits = np.float64(positive * 2.0**_LIFT if tiny else positive).view(np.int64)
    doublings = (bits - _ROOT_OF_HALF) >> 52
    near_one = np.int64(bits - (doublings << 52)).view(np.float64)
    count = np.float64(np.int32(doublings)) - (_LIFT if tiny else 0.0)
    return float(count * _LN2_HIGH + (count * _LN2_LOW + log1p_within_one(near_one - 1.0)))


@compiled_in_order
def log1p_within_one(small: float) -> float:
    """log(1 + small) for small from −½ to 1, as 2·atanh(small/(2 + small))."""
    ratio = small / (2.0 + small)
    series = 0.0
    for order in range(31, 0, -2):
        series = 1.0 / order + series * (ratio * ratio)
    return 2.0 * ratio * series


@compiled_in_order
def add_exactly(total: float, lost: float, part: float) -> tuple[float, float]:
    """Kahan's sum, so that the rounding in an objective does not grow with the rows."""
    part += lost
    added = total + part
    return added, part - (added - total)
