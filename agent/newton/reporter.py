"""What the root tells the coordinator, and when."""

import math
from collections import deque

from anylag.optim.newton.solver import Verdict
from anylag.protocol.messages import Inquiry
from anylag.protocol.newton_messages import Checkpoint, Follow, Guess, Standing
from anylag.runs.result import TracePoint

_MOST_POINTS = 10_000


class Reporter:
    def __init__(self) -> None:
        self.best: Checkpoint | None = None
        self._guess: Guess | None = None
        self._verdict: Verdict | None = None
        self._points: deque[TracePoint] = deque(maxlen=_MOST_POINTS)
        self._counts = (0, 0, False)
        self._news = False
        self._follow: tuple[Follow, float] | None = None

    def note_round(
        self,
        best: Checkpoint | None,
        point: TracePoint | None,
        verdict: Verdict | None,
        counts: tuple[int, int, bool],
    ) -> None:
        """`counts` are Standing's rounds, renewals and dense."""
        self.best, self._verdict, self._counts = best, verdict, counts
        self._points += [point] if point else []
        self.note_guess(None)

    def note_guess(self, guess: Guess | None) -> None:
        self._guess, self._news = guess, True

    def inquire(self, inquiry: Inquiry, now: float) -> None:
        self._follow = (inquiry, now + inquiry.wait) if isinstance(inquiry, Follow) else None

    @property
    def wake_at(self) -> float:
        if self._follow is None:
            return math.inf
        if self._verdict or self._follow[0].at_once:
            return -math.inf
        return self._follow[1] if self._news else math.inf

    def reply(self, now: float) -> Standing | None:
        if self._follow is None or now < self.wake_at:
            return None
        serial, points = self._follow[0].serial, tuple(self._points)
        self._follow, self._news = None, False
        self._points.clear()
        return Standing(self.best, self._guess, self._verdict, points, *self._counts, serial=serial)
