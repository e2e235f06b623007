"""How kernels are compiled and cached, and the elementary functions that they share."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

_F = TypeVar("_F", bound=Callable[..., Any])
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_UNDERFLOW = 700.0


def compiled(function: _F) -> _F:
    """Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning."""
    return _compile(function, {"reassoc", "contract"})


def _in_order(function: _F) -> _F:
    return _compile(function, {"contract"})


def _compile(function: _F, fastmath: set[str]) -> _F:
    options = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
    try:
        return cast(_F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder is writable, as in a read-only container
        return cast(_F, numba.njit(**options)(function))


class _Announcer(event.Listener):  # type: ignore[misc]
    """numba reports a compilation only if its cache does not have the kernel."""

    announced = False

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith(__package__)
        if ours and not self.announced:
            self.announced = True
            logging.getLogger("anylag").warning(
                "Compiling anylag's kernels for this host and this kind of data. That takes some "
                "seconds, and later runs reuse them."
            )

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


@_in_order
def exp_of_minus(t: float) -> float:
    """exp(−t) for t ≥ 0. Unlike math.exp, a loop over it vectorises."""
    bounded = min(t, _UNDERFLOW)
    halvings = np.int32(bounded * (1 / _LN2_HIGH) + 0.5)
    rest = (halvings * _LN2_HIGH - bounded) + halvings * _LN2_LOW
    series = 1.0
    for order in range(13, 0, -1):
        series = 1.0 + series * (rest * (1.0 / order))
    power_of_two = np.int64(np.int64(1023 - halvings) << 52).view(np.float64)
    return 0.0 if t >= _UNDERFLOW else float(series * power_of_two)


@_in_order
def log1p_within_one(small: float) -> float:
    """log(1 + small) for small from 0 to 1, as 2·atanh(small/(2 + small)). It vectorises too."""
    ratio = small / (2.0 + small)
    series = 0.0
    for order in range(31, 0, -2):
        series = 1.0 / order + series * (ratio * ratio)
    return 2.0 * ratio * series


@_in_order
def add_exactly(total: float, lost: float, part: float) -> tuple[float, float]:
    """Kahan's sum, so that the rounding in an objective does not grow with the rows."""
    part += lost
    added = total + part
    return added, part - (added - total)
