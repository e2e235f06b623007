"""An agent's conversation with the coordinator: what was asked, and when it was last heard."""

import math

from anylag.protocol.messages import Beat, Describe, Reply, Request

_REPEAT_SECONDS, _REPEATS = 0.25, 8


class Contact:
    def __init__(self, now: float) -> None:
        self.admitted = False
        self.heard_at = now
        self.beat_at, self.beat_interval = now, 0.5
        self.echo = 0.0
        self.asked = 0
        """The serial of the newest request."""
        self.last_reply: Reply | None = None
        """Kept in case it is lost on its way."""
        self.trouble = ""
        """Why the coordinator cannot be called, if the transport knows."""
        self._clock_offset = 0.0

    @property
    def cause(self) -> str:
        return f": {self.trouble}" if self.trouble else ""

    @property
    def working_on(self) -> int:
        return 0 if self.last_reply else self.asked

    def clock(self, now: float) -> float:
        """The coordinator's clock, estimated from its fastest message."""
        return now + self._clock_offset

    def note_beat(self, beat: Beat, now: float) -> None:
        self.admitted, self.beat_interval, self.echo = True, beat.interval, beat.clock
        self._clock_offset = max(self._clock_offset, beat.clock - now)

    def note_request(self, request: Request, now: float) -> None:
        self.admitted, self.asked, self.last_reply = True, request.serial, None
        if isinstance(request, Describe):
            self._clock_offset, self.echo = request.clock - now, request.clock


class LastWord:
    """A message that is repeated until the coordinator confirms it, for two seconds at most."""

    def __init__(self, message: object) -> None:
        self.message, self.due_at, self._left = message, -math.inf, _REPEATS

    def is_spent(self, now: float) -> bool:
        return not self._left and now >= self.due_at

    def is_due(self, now: float) -> bool:
        if due := bool(self._left) and now >= self.due_at:
            self.due_at, self._left = now + _REPEAT_SECONDS, self._left - 1
        return due
