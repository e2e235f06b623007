"""How long an agent waits for its other neighbours once one has news: about one usual round."""

from collections import deque
from collections.abc import Iterable

from anylag.protocol.messages import Parcel, Value

_SAMPLES = 15
_FIRST_GUESS = 0.25
_UNANSWERED = 64


class Patience:
    """A round is a job and a hop. It takes two hops and a job until a value has been answered.

    The time between updates would not do: it includes the wait, which would then feed on itself.
    """

    def __init__(self, neighbours: Iterable[str]) -> None:
        self._sent: dict[str, deque[tuple[int, float]]] = {
            name: deque(maxlen=_UNANSWERED) for name in neighbours
        }
        self._rounds: deque[float] = deque(maxlen=_SAMPLES)
        self.job_seconds = 0.0

    @property
    def seconds(self) -> float:
        """The median, which stalls and late messages do not move."""
        return sorted(self._rounds)[(len(self._rounds) - 1) // 2] if self._rounds else _FIRST_GUESS

    def note_sent(self, messages: Iterable[tuple[str, object]], now: float) -> None:
        for recipient, message in messages:
            if isinstance(message, Value | Parcel):
                self._sent[recipient].append((message.sequence, now))

    def note_received(self, sender: str, value: Value | Parcel, now: float) -> None:
        sent, at = self._sent[sender], None
        while sent and sent[0][0] <= value.ack:
            at = sent.popleft()[1]
        if at is not None:
            self._rounds.append((now - at + self.job_seconds) / 2)
