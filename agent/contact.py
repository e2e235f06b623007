"""An agent's conversation with the coordinator: what was asked, and when it was last heard."""

from anylag.protocol.messages import Beat, Describe, Reply, Request


class Contact:
    def __init__(self, now: float) -> None:
        self.admitted = False
        self.heard_at = now
        self.beat_at, self.beat_interval = now, 0.5
        self.asked = 0
        """The serial of the newest request."""
        self.last_reply: Reply | None = None
        """Kept in case it is lost on its way."""
        self._clock_offset = 0.0

    def clock(self, now: float) -> float:
        """The coordinator's clock, estimated from its fastest message."""
        return now + self._clock_offset

    def note_beat(self, beat: Beat, now: float) -> None:
        self.beat_interval = beat.interval
        self._clock_offset = max(self._clock_offset, beat.clock - now)

    def note_request(self, request: Request, now: float) -> None:
        self.admitted, self.asked, self.last_reply = True, request.serial, None
        if isinstance(request, Describe):
            self._clock_offset = request.clock - now

    def beat_is_due(self, now: float) -> bool:
        if due := now >= self.beat_at:
            self.beat_at = now + self.beat_interval
        return due
