"""Who is late, and whether guessing without them pays. The proof allows any choice here."""

import math
from dataclasses import dataclass

from anylag.protocol.newton_messages import Answer

_FIRST_ROLL_CALL = 0.03
_LONG_ABSENCE = 1.0
_SLOW_ROUNDS = 5.0  # a slow agent's job lasts this many rounds of the others
_FIRST_REST = 3


@dataclass(frozen=True)
class Absent:
    without: tuple[str, ...]
    cut: tuple[str, ...] = ()


class Lateness:
    def __init__(self, agents: int) -> None:
        self._agents = agents
        self.roll_call_at = math.inf
        self._opened_at = self._last_seconds = 0.0
        self._first = True
        self._called: Absent | None = None
        self._was_late: frozenset[str] = frozenset()
        self._rest, self._next_rest = 0, _FIRST_REST
        """In checkpoints without guesses."""

    def opened(self, now: float) -> None:
        """After the first checkpoint, guesses while it is open only serve a long absence."""
        self._opened_at, self._called = now, None
        patience = max(_LONG_ABSENCE, 3 * self._last_seconds)
        self.roll_call_at = now + (_FIRST_ROLL_CALL if self._first else patience)

    def called(self, answer: Answer, now: float) -> Absent | None:
        """Agents count as absent once they have missed two roll calls that all others answered."""
        waited = now - self._opened_at
        self.roll_call_at = now + min(waited / 2, _LONG_ABSENCE)
        absent = Absent(tuple(sorted(answer.late)), tuple(sorted(answer.silent)))
        steady, self._called = absent == self._called, absent
        few = 2 * answer.agents >= self._agents or waited >= _LONG_ABSENCE
        if not (steady and few and 0 < answer.agents < self._agents):
            return None
        return absent

    def completed(self, answer: Answer, now: float) -> Absent | None:
        """The agents that are steadily slow, if the others should settle without them.

        One that stalled once is not among them, since each guess is another chance to stall.
        """
        self._last_seconds = seconds = now - self._opened_at
        self._first, self.roll_call_at, self._rest = False, math.inf, max(self._rest - 1, 0)
        ranked = sorted(answer.slowest.items(), key=lambda entry: -entry[1])
        late: frozenset[str] = frozenset()
        for count in range(1, min(len(ranked), self._agents // 2 + 1)):
            others = seconds - ranked[0][1] + ranked[count][1]
            if ranked[count - 1][1] >= _SLOW_ROUNDS * others:
                late = frozenset(name for name, _ in ranked[:count])
        steady, self._was_late = late and late <= self._was_late, late
        return Absent(tuple(sorted(late))) if steady else None

    @property
    def is_resting(self) -> bool:
        return self._rest > 0

    @property
    def settling_seconds(self) -> float:
        return self._last_seconds / 2

    def note_poor_guess(self) -> None:
        """A late agent's model misleads if its rows are unlike the others', so take a rest."""
        self._rest, self._next_rest = self._next_rest, 2 * self._next_rest
