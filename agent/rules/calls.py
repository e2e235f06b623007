"""Every call into a rule, checked. A user's rule gets copies, since it may write to them."""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from anylag.agent.method import HUGE_SQUARED
from anylag.common.arrays import Vector
from anylag.common.errors import Diverged, RunError
from anylag.optim.cost import CountedCost
from anylag.optim.rules.rule import Context, Rule, State, draws_at_random

_FLOAT = np.dtype(np.float64)


class Step(NamedTuple):
    state: State
    messages: dict[str, Vector]
    """Flat, by recipient. A rule that relays makes them later, as the others' sums come."""


class RuleCalls:
    def __init__(self, rule: Rule, context: Context, recipients: Sequence[str]) -> None:
        self.context, self._recipients = context, recipients
        self._shapes: dict[str, tuple[int, ...]] = {}
        self._received_shapes: dict[str, tuple[int, ...]] = {}
        self.adopt(rule)

    def adopt(self, rule: Rule) -> None:
        self.rule, self.cost, rule.context = rule, rule.cost, self.context
        self.context.cost = rule.cost.uncounted.users_object
        self.is_users = not type(rule).__module__.startswith("anylag.")
        self._sends_shared = type(rule).message is Rule.message

    def start(self, x: Vector) -> Step:
        state = self._checked(self.rule.start(x.copy()), x)
        step = Step(state, self.messages(state, {}))
        for sender in self.rule.weights:
            size = self.rule.message_size(state, sender)
            like = self._shapes.get(sender) or next(iter(self._shapes.values()))
            self._received_shapes[sender] = like if size is None else (size,)
        return step

    def received_size(self, sender: str) -> int:
        return math.prod(self._received_shapes[sender])

    def as_inputs(self, vectors: dict[str, Vector]) -> dict[str, Vector]:
        """A rule may narrow what it sends, but arithmetic in that type would overflow or round."""
        if not self.is_users and self._sends_shared:
            return vectors
        shapes = self._received_shapes
        return {j: np.asarray(sent, np.float64).reshape(shapes[j]) for j, sent in vectors.items()}

    def update(self, state: State, latest: Mapping[str, Vector]) -> Step:
        new = self._updated(self.rule, state, latest)
        return Step(new, {} if self.rule.relays else self.messages(new, latest))

    def messages(
        self, state: State, latest: Mapping[str, Vector], to: Sequence[str] | None = None
    ) -> dict[str, Vector]:
        recipients = self._recipients if to is None else to
        if self._sends_shared and self._shapes and not self.is_users:
            return dict.fromkeys(recipients, state.shared)
        if self.is_users and not self._sends_shared:
            state, latest = _copy_of(state), _copies(latest)
        return {
            name: self._flat(name, self.rule.message(state, latest, name)) for name in recipients
        }

    def try_update(self, state: State, latest: Mapping[str, Vector]) -> tuple[Vector, bool]:
        """For the monitor, on a copy of the rule: the next x, and whether chance had a part."""
        rule, context = self.rule, dataclasses.replace(self.context, news=frozenset(latest))
        if draws_at_random(self.context):
            context.random = copy.deepcopy(self.context.random)
        shared = rule.metric, rule.penalty, context.cost, self.cost.uncounted
        twin = copy.copy(rule)
        replacements: dict[int, Any] = {id(part): part for part in shared}
        replacements |= {id(rule): twin, id(self.context): context}
        replacements[id(self.cost)] = CountedCost(self.cost.uncounted)
        if draws_at_random(context):
            replacements[id(self.context.random)] = context.random
        for name, value in vars(rule).items():
            with contextlib.suppress(Exception):  # a file or a lock cannot be copied, and is shared
                vars(twin)[name] = copy.deepcopy(value, replacements)
        return self._updated(twin, state, latest).x, draws_at_random(context)

    def _updated(self, rule: Rule, state: State, latest: Mapping[str, Vector]) -> State:
        if not self.is_users:
            return self._checked(rule.update(state, latest), state.x)
        new = self._checked(rule.update(_copy_of(state), _copies(latest)), state.x)
        if _layout(new) != _layout(state):
            raise RunError(
                f"its rule's update gave the private state {_layout(new)}, but its start gave "
                f"{_layout(state)}. Keep the names and the shapes that start gives"
            )
        return new

    def _checked(self, state: object, like: Vector) -> State:
        if not isinstance(state, State) or getattr(state.x, "shape", None) != like.shape:
            raise RunError(f"its rule must return a State whose x has shape {like.shape}")
        size = squared_length(state.x)
        if state.shared is not state.x and size < HUGE_SQUARED:
            size += squared_length(state.shared)
            if math.isinf(size) and (kind := np.asarray(state.shared).dtype) != np.float64:
                raise Diverged(f"its message grew beyond the range of {kind}")
        if not size < HUGE_SQUARED:
            raise Diverged("its iterate grew without bound")
        if not self.is_users:
            return state
        _check_private(state.private)
        return _copy_of(state)

    def _flat(self, recipient: str, message: object) -> Vector:
        vector = np.array(message) if self.is_users else np.asarray(message)
        if vector.dtype.kind not in "fiub" or not vector.size:
            raise RunError(f"its rule's message must be an array of numbers, not {message!r:.60}")
        vector = vector if vector.ndim else vector.reshape(1)
        if vector.shape != (first := self._shapes.setdefault(recipient, vector.shape)):
            raise RunError(
                f"its rule's message has shape {vector.shape}, but the first had {first}. Keep "
                "one shape for each neighbour"
            )
        if self.is_users and not squared_length(vector) < HUGE_SQUARED:
            raise Diverged(f"its message of {vector.dtype} is no longer finite")
        return vector.reshape(-1)


def squared_length(vector: Vector) -> float:
    vector = np.asarray(vector, np.float64)
    return float(np.vdot(vector, vector))


def to_memory(state: State) -> dict[str, Vector]:
    """A rule without private state starts afresh from its x."""
    if not state.private:
        return {}
    parts = {"x": state.x, "shared": state.shared}
    parts |= {f"private {name}": value for name, value in state.private.items()}
    return {name: np.asarray(value, np.float64).reshape(-1) for name, value in parts.items()}


def from_memory(memory: Mapping[str, Vector], fresh: State) -> State:
    """`fresh` gives the shapes, and all that is missing, as for a new neighbour."""

    def restored(name: str, like: Any) -> Any:
        if (saved := memory.get(name)) is None or len(saved) != np.size(like):
            return like
        narrowed = saved.astype(np.asarray(like).dtype)
        value = (narrowed if np.array_equal(narrowed, saved) else saved).reshape(np.shape(like))
        return value.copy() if isinstance(like, np.ndarray) else value.tolist()

    if not fresh.private or len(memory.get("x", ())) != len(fresh.x):
        return fresh
    private = {name: restored(f"private {name}", like) for name, like in fresh.private.items()}
    x, shared = restored("x", fresh.x), restored("shared", fresh.shared)
    return dataclasses.replace(fresh, x=x, shared=shared, private=private)


def _copy_of(state: State) -> State:
    x, new = np.array(state.x, np.float64), copy.copy(state)  # a subclass may have more fields
    is_x = state.shared is state.x and state.x.dtype is _FLOAT
    vars(new).update(
        x=x, shared=x if is_x else np.array(state.shared), private=_copies(state.private)
    )
    return new


def _copies(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: copy.copy(value) for name, value in values.items()}


def _layout(state: State) -> dict[str, tuple[int, ...]]:
    return {name: np.shape(value) for name, value in state.private.items()}


def _check_private(private: object) -> None:
    if not isinstance(private, Mapping):
        raise RunError("its rule's private state must be a dict of numbers and arrays")
    for name, value in private.items():
        is_numeric = isinstance(value, np.ndarray | np.generic | int | float)
        if not (is_numeric and np.asarray(value).dtype.kind in "fiub"):
            raise RunError(
                f"its rule's private {name!r} is a {type(value).__name__}. Only numbers and "
                "NumPy arrays of them can be saved"
            )
        if not np.isfinite(value).all():
            raise Diverged(f"its rule's private {name!r} is not finite")
