"""How long an agent that has some news waits for the rest: about one usual round.

Updating at each message takes several times the updates of lockstep, and on a calm network it is
slower. Waiting for every neighbour lets the slowest set the pace.
"""

import math
from collections import deque
from collections.abc import Iterable

from anylag.protocol.messages import Parcel, Value

_SAMPLES = 31
_UNANSWERED = 64
_JOBS_REMEMBERED = 64
_FIRST_GUESS = 0.25
_LONGEST, _SHORTEST = 1.3, 0.25
"""In usual rounds. A little more than one keeps the agents of a calm network in step."""
_WIDE_SCATTER = 0.2
"""Between the quartiles of the rounds, in usual rounds. Half as much hardly shortens the wait."""
_JOBS_WORTH, _LONGEST_AFTER_NEWS = 2, 2.5
"""The wait after the first news, in mean jobs, and its limit in usual rounds."""


class Patience:
    """A round is a job and a hop, and a value is answered after two hops and a job.

    The time between updates would not do as a measure: it includes the wait, which would then
    feed on itself.
    """

    def __init__(self, neighbours: Iterable[str]) -> None:
        self._sent: dict[str, deque[tuple[int, float]]] = {
            name: deque(maxlen=_UNANSWERED) for name in neighbours
        }
        self._rounds: deque[float] = deque(maxlen=_SAMPLES)
        self._jobs, self._mean_job, self._last_job = 0, 0.0, 0.0
        self._began_at, self._first_news_at = 0.0, math.inf
        self._earliest, self._after_news = -math.inf, _FIRST_GUESS
        self._usual_round = 0.0
        self.rounds_passed = 1.0
        """Between the starts of its last two updates, in usual rounds, and at most 1."""

    @property
    def ends_at(self) -> float:
        """When to update, though some neighbours have no news."""
        return max(self._earliest, self._first_news_at + self._after_news)

    def note_news(self, now: float) -> None:
        self._first_news_at = min(self._first_news_at, now)

    def note_began(self, now: float) -> None:
        if self._usual_round > 0:
            self.rounds_passed = min((now - self._began_at) / self._usual_round, 1.0)
        self._began_at, self._first_news_at = now, math.inf

    def note_finished(self, now: float) -> None:
        self._jobs, self._last_job = self._jobs + 1, now - self._began_at
        self._mean_job += (self._last_job - self._mean_job) / min(self._jobs, _JOBS_REMEMBERED)
        if not (rounds := sorted(self._rounds)):
            return
        usual, long = rounds[len(rounds) // 4], rounds[3 * len(rounds) // 4]
        # The more the delays scatter, the less likely it is that a wait brings what is missing.
        scatter = (long - usual) / usual
        wait = usual * max(_LONGEST - (scatter / _WIDE_SCATTER) ** 3, _SHORTEST)
        self._earliest, self._usual_round = now + wait, usual
        # The dearer an update is, stalls included, the more it pays to make it on full news.
        self._after_news = min(_JOBS_WORTH * self._mean_job, _LONGEST_AFTER_NEWS * usual)

    def note_sent(self, messages: Iterable[tuple[str, object]], now: float) -> None:
        for recipient, message in messages:
            if isinstance(message, Value | Parcel):
                self._sent[recipient].append((message.sequence, now))

    def note_received(self, sender: str, value: Value | Parcel, now: float) -> None:
        self.note_news(now)
        sent, at = self._sent[sender], None
        while sent and sent[0][0] <= value.ack:
            at = sent.popleft()[1]
        if at is not None and now > at:  # a coarse clock may show no time at all
            self._rounds.append((now - at + self._last_job) / 2)
