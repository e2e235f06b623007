"""What has happened in a run: recent notices, and a curve that is thinned as it grows."""

from collections import deque
from collections.abc import Callable

from anylag.runs.result import TracePoint

_CURVE_POINTS = 256


class RunLog:
    def __init__(self, on_point: Callable[[TracePoint], None]) -> None:
        self._on_point = on_point
        self.notices: deque[str] = deque(maxlen=100)
        self.notice_count = 0
        self.curve: list[TracePoint] = []

    def say(self, notice: str) -> None:
        self.notices.append(notice)
        self.notice_count += 1

    def say_once(self, notice: str) -> None:
        """Unless it is among the recent ones."""
        if notice not in self.notices:
            self.say(notice)

    def note(self, point: TracePoint) -> None:
        self._on_point(point)
        if len(self.curve) >= _CURVE_POINTS:
            spacing = 2 * point.seconds / _CURVE_POINTS or 1.0
            self.curve = list({int(p.seconds / spacing): p for p in self.curve}.values())
        self.curve.append(point)
