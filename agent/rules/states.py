"""A rule's `State`: its copies, its checks, and what of it is saved."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.errors import Diverged, RunError
from anylag.optim.rules.rule import State

_STILL = 1e-15
_LARGEST_WHOLE = 2**53  # it is saved as float64
_PRIVATE = State.__dataclass_fields__["private"]


def private_of(state: State) -> Mapping[str, Any]:
    """A user's subclass may lack it, or have a field of that name for a purpose of its own."""
    return (
        getattr(state, "private", {}) if state.__dataclass_fields__["private"] is _PRIVATE else {}
    )


def copy_of(state: State) -> State:
    x, new = np.array(state.x, np.float64), copy.copy(state)
    is_x = state.shared is state.x and state.x.dtype == np.float64
    vars(new).update(x=x, shared=x if is_x else np.array(state.shared))
    if private := private_of(state):
        vars(new)["private"] = copies(private)
    return new


def copies(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: copy.copy(value) for name, value in values.items()}


def is_same(before: State, now: State) -> bool:
    """Up to rounding."""
    return (
        is_still(before.x, now.x)
        and is_still(before.shared, now.shared)
        and all(is_still(before.private[name], value) for name, value in private_of(now).items())
    )


def is_still(before: Vector, now: Vector) -> bool:
    now = np.asarray(now, np.float64)
    change = now - before
    return bool(np.vdot(change, change) <= _STILL**2 * np.vdot(now, now))


def private_shapes(state: State) -> dict[str, tuple[int, ...]]:
    return {name: np.shape(value) for name, value in private_of(state).items()}


def check_private(state: State) -> None:
    if not isinstance(private := private_of(state), Mapping):
        raise RunError("its rule's private state must be a dict of numbers and arrays")
    for name, value in private.items():
        is_numeric = isinstance(value, np.ndarray | np.generic | int | float)
        if not (is_numeric and (kind := np.asarray(value).dtype.kind) in "fiub"):
            raise RunError(
                f"its rule's private {name!r} is a {type(value).__name__}. Only numbers and "
                "NumPy arrays of them can be saved"
            )
        if not np.isfinite(value).all():
            raise Diverged(f"its rule's private {name!r} is not finite")
        if kind in "iu" and (np.abs(np.asarray(value, np.float64)) >= _LARGEST_WHOLE).any():
            raise RunError(f"its rule's private {name!r} is too large to be saved. Stay below 2^53")


def to_memory(state: State) -> dict[str, Vector]:
    """A rule without private state starts afresh from its x."""
    if not (private := private_of(state)):
        return {}
    parts = {"x": state.x, "shared": state.shared}
    parts |= {f"private {name}": value for name, value in private.items()}
    return {name: np.asarray(value, np.float64).reshape(-1) for name, value in parts.items()}


def from_memory(memory: Mapping[str, Vector], fresh: State) -> State:
    """`fresh` gives the shapes, and all that is missing, as for a new neighbour."""

    def restored(name: str, like: Any) -> Any:
        if (saved := memory.get(name)) is None or len(saved) != np.size(like):
            return like
        narrowed = saved.astype(np.asarray(like).dtype)
        value = (narrowed if np.array_equal(narrowed, saved) else saved).reshape(np.shape(like))
        return value.copy() if isinstance(like, np.ndarray) else value.tolist()

    if not private_of(fresh) or len(memory.get("x", ())) != len(fresh.x):
        return fresh
    private = {name: restored(f"private {name}", like) for name, like in fresh.private.items()}
    x, shared = restored("x", fresh.x), restored("shared", fresh.shared)
    return dataclasses.replace(fresh, x=x, shared=shared, private=private)
