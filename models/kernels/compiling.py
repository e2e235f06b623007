"""How kernels are compiled and cached."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

_F = TypeVar("_F", bound=Callable[..., Any])


def compiled(function: _F) -> _F:
    """Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning."""
    return _compile(function, {"reassoc", "contract"})


def compiled_in_order(function: _F) -> _F:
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
