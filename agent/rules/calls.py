"""Every call into a rule, checked. A user's rule gets copies, since it may write to them."""

import contextlib
import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from anylag.agent.method import HUGE_SQUARED
from anylag.agent.rules.states import check_private, copies, copy_of, private_shapes
from anylag.common.arrays import Vector
from anylag.common.errors import Diverged, RunError
from anylag.optim.cost import CountedCost
from anylag.optim.rules.rule import Context, Rule, State

Step = tuple[State, dict[str, Vector]]
"""A state and its flat messages, by recipient. A rule that relays makes those later."""


class RuleCalls:
    def __init__(
        self, rule: Rule, cost: CountedCost, context: Context, shares: Mapping[str, float]
    ) -> None:
        """`shares` has all that it sends to."""
        self.context, self._shares = context, shares
        self._shapes: dict[str, tuple[int, ...]] = {}
        self._received_shapes: dict[str, tuple[int, ...]] = {}
        self.adopt(rule, cost)

    def adopt(self, rule: Rule, cost: CountedCost) -> None:
        self.rule, self.cost, self.context.cost = rule, cost, cost.uncounted.users_object
        if not hasattr(rule, "context"):  # a rule may use the name for something of its own
            rule.context = self.context
        if rule.directed:
            rule.shares = self._shares
        self.is_users = not type(rule).__module__.startswith("anylag.")
        self._sends_shared = type(rule).message is Rule.message

    def start(self, x: Vector) -> Step:
        state = self._checked(self.rule.start(x.copy()), x)
        step = state, self.messages(state, {})
        for sender in self.rule.weights:
            if type(self.rule).message_size is Rule.message_size:
                shape = self._shapes.get(sender) or next(iter(self._shapes.values()))
            else:
                shape = (self.rule.message_size(state, sender),)
            self._received_shapes[sender] = shape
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
        return new, {} if self.rule.relays else self.messages(new, latest)

    def messages(
        self, state: State, latest: Mapping[str, Vector], to: Sequence[str] | None = None
    ) -> dict[str, Vector]:
        recipients = self._shares if to is None else to
        if self._shapes and not self.is_users:  # anylag's own need no checks
            if self._sends_shared:
                return dict.fromkeys(recipients, state.shared)
            return {name: self.rule.message(state, latest, name).ravel() for name in recipients}
        if self.is_users and not self._sends_shared:
            state, latest = copy_of(state), copies(latest)
        return {
            name: self._flat(name, self.rule.message(state, latest, name)) for name in recipients
        }

    def try_update(self, state: State, latest: Mapping[str, Vector]) -> Vector:
        """For the monitor: the next x, from a copy of the rule that shares only what is fixed."""
        rule, twin = self.rule, copy.copy(self.rule)
        shared = rule.metric, rule.penalty, self.context.cost, self.cost.uncounted
        replacements: dict[int, Any] = {id(part): part for part in shared} | {id(rule): twin}
        copy.deepcopy(self.context, replacements).news = frozenset(latest)
        for name, value in vars(rule).items():
            with contextlib.suppress(Exception):  # a file or a lock cannot be copied, and is shared
                vars(twin)[name] = copy.deepcopy(value, replacements)
        return self._updated(twin, state, latest).x

    def _updated(self, rule: Rule, state: State, latest: Mapping[str, Vector]) -> State:
        if not self.is_users:
            return self._checked(rule.update(state, latest), state.x)
        new = self._checked(rule.update(copy_of(state), copies(latest)), state.x)
        if (shapes := private_shapes(new)) != (first := private_shapes(state)):
            raise RunError(
                f"its rule's update gave the private state {shapes}, but its start gave {first}. "
                "Keep the names and the shapes that start gives"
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
        check_private(state)
        return copy_of(state)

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
