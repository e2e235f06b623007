"""When an agent updates and sends. The theorems allow any choice; it decides only the speed."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Sequence
from itertools import count

from anylag.agent.patience import Patience
from anylag.agent.rules.states import is_same
from anylag.optim.rules.rule import State
from anylag.protocol.messages import Value

_IDLE_SECONDS = 1.0
_IDLE_GRADIENTS = 300  # so that an agent with nothing new to do uses next to no CPU
_MESSAGE_SECONDS = 0.002
_SKIPPED_TURNS = 10
_LONGEST_REST = 0.25  # of the time that the agent's last update took


class Pacing(ABC):
    is_restless = False
    """Whether an update that changed nothing may be followed by one that does."""

    def __init__(self, neighbours: Iterable[str], recipients: Iterable[str]) -> None:
        """It hears the `neighbours`. On an undirected graph they are its `recipients` too."""
        self.neighbours, self._recipients = tuple(neighbours), tuple(recipients)
        self.latest: dict[str, Value] = {}
        self._finished_at = self._cpu_seconds = 0.0

    @abstractmethod
    def received(self, sender: str, value: Value, now: float) -> None: ...

    def sent(self, messages: list[tuple[str, object]], now: float) -> None:  # noqa: B027 (optional)
        pass

    def began(self, now: float) -> None:  # noqa: B027 (optional)
        """An update starts from `latest`."""

    def note_new_cost(self) -> None:  # noqa: B027 (optional)
        pass

    def computed(self, state: State, now: float, cpu_seconds: float) -> None:
        self._finished_at, self._cpu_seconds = now, cpu_seconds

    @abstractmethod
    def recipients(self) -> list[tuple[str, bool]]:
        """Who is due a new value, and whether all of its terms are new. Each is told once."""

    def update_at(self) -> float:
        """The first update waits for one value from every neighbour."""
        return self._next_update() if len(self.latest) == len(self.neighbours) else math.inf

    def _next_update(self) -> float:
        return -math.inf

    @property
    def _idle(self) -> float:
        return max(_IDLE_SECONDS, _IDLE_GRADIENTS * self._cpu_seconds)


class OnNews(Pacing):
    """The paper's rule: any new value activates the agent.

    An agent whose state moved by no more than rounding sends nothing, so a settled network falls
    quiet. Its x counts too, since a rounded message stays the same while x is on its way.
    """

    def __init__(self, neighbours: Iterable[str], recipients: Iterable[str]) -> None:
        super().__init__(neighbours, recipients)
        self._news = self._unsent = False
        self._published: State | None = None

    def received(self, sender: str, value: Value, now: float) -> None:
        self.latest[sender], self._news = value, True

    def began(self, now: float) -> None:
        self._news = False

    def note_new_cost(self) -> None:
        self._news = True

    def computed(self, state: State, now: float, cpu_seconds: float) -> None:
        super().computed(state, now, cpu_seconds)
        if self._published and not self.is_restless and is_same(self._published, state):
            return
        self._published, self._unsent = state, True
        self._news |= not self.neighbours

    def recipients(self) -> list[tuple[str, bool]]:
        unsent, self._unsent = self._unsent, False
        return [(name, True) for name in self._recipients] if unsent else []

    def _next_update(self) -> float:
        return -math.inf if self._news else self._finished_at + self._idle


class Patient(OnNews):
    """Waits a moment for the other neighbours' news, as admm does."""

    def __init__(self, neighbours: Iterable[str], recipients: Iterable[str]) -> None:
        super().__init__(neighbours, recipients)
        self._patience, self._awaited = Patience(self.neighbours), set(self.neighbours)
        self._is_updating = False

    def received(self, sender: str, value: Value, now: float) -> None:
        super().received(sender, value, now)
        self._awaited.discard(sender)
        self._patience.note_received(sender, value, now)

    def sent(self, messages: list[tuple[str, object]], now: float) -> None:
        self._patience.note_sent(messages, now)

    def began(self, now: float) -> None:
        super().began(now)
        self._awaited, self._is_updating = set(self.neighbours), True
        self._patience.note_began(now)

    def note_new_cost(self) -> None:
        super().note_new_cost()
        self._patience.note_news(self._finished_at)

    def computed(self, state: State, now: float, cpu_seconds: float) -> None:
        super().computed(state, now, cpu_seconds)
        if self._is_updating:  # the start is no update
            self._patience.note_finished(now)

    def _next_update(self) -> float:
        return self._patience.ends_at if self._news and self._awaited else super()._next_update()


class Sweeps(Pacing):
    """For rules that relay: act at once when every term is new, and otherwise after a moment.

    A gradient from mostly old terms gains little, and takes a core from the agents whose terms
    are missing. Passing every sum on would also cost n messages for each update. The moment is
    about two rounds of this host's gradients, and grows while a term stays missing.

    An agent that the others keep overtaking skips a few turns after each gradient. They settle on
    its new term meanwhile, so that its next gradient does not start from its old one.
    """

    def __init__(self, neighbours: Sequence[str], cores: float) -> None:
        super().__init__(neighbours, neighbours)
        self._crowding = max(1.0, 1 / cores)
        self._ticks = count(1)
        # Ticks for each source of terms, with None for this agent's own: its last complete
        # value, its last value, and the value before that.
        self._renewed: dict[str | None, int] = dict.fromkeys((None, *self.neighbours), 0)
        self._last, self._before = dict(self._renewed), dict(self._renewed)
        self._completed = dict.fromkeys(self.neighbours, 0)
        self._offered = dict(self._completed)
        self._began = 0
        self._ripe_at = math.inf
        self._began_at = self._rest_until = 0.0
        self._turns_to_skip = 0
        self._changed = self._overtaken = False

    def received(self, sender: str, value: Value, now: float) -> None:
        known = self.latest.get(sender)
        self.latest[sender] = value
        self._note(sender, complete=known is None or value.complete > known.complete)
        if self._turns_to_skip and self._ripe():
            self._turns_to_skip -= 1
            self._began = next(self._ticks)
            self._note(None, complete=True)

    def began(self, now: float) -> None:
        if self._ripe():
            self._ripe_at = now
        self._began, self._began_at, self._turns_to_skip = next(self._ticks), now, 0

    def computed(self, state: State, now: float, cpu_seconds: float) -> None:
        super().computed(state, now, cpu_seconds)
        overtaken = max(self._before.values()) > self._began > 0
        self._turns_to_skip = _SKIPPED_TURNS if overtaken and self._overtaken else 0
        self._rest_until = now + _LONGEST_REST * (now - self._began_at)
        self._overtaken = overtaken
        self._note(None, complete=True)

    def recipients(self) -> list[tuple[str, bool]]:
        if not (self._changed and self.neighbours):
            return []
        self._changed = False
        # For each recipient, only the extremes among the other sources matter.
        stalest = sorted(self._renewed, key=self._renewed.__getitem__)[:2]
        busiest = sorted(self._before, key=self._before.__getitem__, reverse=True)[:2]
        due = []
        for name in self.neighbours:
            complete = self._renewed[stalest[stalest[0] == name]] > self._completed[name]
            # A source that has sent twice has stopped waiting, so its news is passed on.
            overtaken = self._before[busiest[busiest[0] == name]] > self._offered[name]
            if complete or (overtaken and self._completed[name]):
                self._offered[name] = next(self._ticks)
                if complete:
                    self._completed[name] = self._offered[name]
                due.append((name, complete))
        return due

    def _note(self, source: str | None, *, complete: bool) -> None:
        self._before[source], self._last[source] = self._last[source], next(self._ticks)
        if complete:
            self._renewed[source] = self._last[source]
        self._changed = True

    def _ripe(self) -> bool:
        return min(self._renewed.values()) > self._began

    def _next_update(self) -> float:
        if self._turns_to_skip:
            return self._rest_until
        if self._ripe():
            return -math.inf
        moment = self._crowding * (2 * self._cpu_seconds + _MESSAGE_SECONDS)
        waited = self._finished_at - self._ripe_at - self._cpu_seconds
        return self._finished_at + min(max(moment, waited / 4), self._idle)


class Lockstep(Pacing):
    """The synchronous counterpart: each round uses every neighbour's value of that round."""

    def __init__(
        self, neighbours: Iterable[str], recipients: Iterable[str], agents: int, *, relays: bool
    ) -> None:
        super().__init__(neighbours, recipients)
        self._relays = relays
        # A neighbour is ahead by at most the hops that this agent's values take to reach it.
        self._rounds: dict[str, deque[Value]] = {
            name: deque(maxlen=2 if name in self._recipients else agents)
            for name in self.neighbours
        }
        self._owed: list[str] = []

    def received(self, sender: str, value: Value, now: float) -> None:
        self._rounds[sender].append(value)
        self.latest.setdefault(sender, value)

    def began(self, now: float) -> None:
        for values in self._rounds.values():
            values.popleft()
        self.latest = {name: values[0] for name, values in self._rounds.items() if values}

    def computed(self, state: State, now: float, cpu_seconds: float) -> None:
        self._owed = list(self._recipients)

    def recipients(self) -> list[tuple[str, bool]]:
        missing = set(self.neighbours) - set(self.latest) if self._relays else set()
        due = [name for name in self._owed if missing <= {name}]
        self._owed = [name for name in self._owed if not missing <= {name}]
        return [(name, True) for name in due]

    def _next_update(self) -> float:
        return math.inf if self._owed else -math.inf
