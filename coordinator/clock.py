"""The coordinator's time, which its transport gives it."""


class RunClock:
    def __init__(self, now: float, earlier_seconds: float) -> None:
        """`earlier_seconds` is how long the run had gone on before a restart."""
        self.now = self._born = now
        self._earlier_seconds = earlier_seconds
        self._all_joined_at: float | None = None

    def note_all_joined(self) -> None:
        self._all_joined_at = self.now

    def reading(self) -> float:
        """What the agents' clocks follow."""
        return self.now - self._born

    def run_seconds(self) -> float:
        """Since all agents first held their rows."""
        joined_at = self.now if self._all_joined_at is None else self._all_joined_at
        return self._earlier_seconds + self.now - joined_at

    def set_up_seconds(self) -> float:
        """Since all agents joined. A restarted coordinator knows them from its start."""
        return self.now - (self._born if self._all_joined_at is None else self._all_joined_at)
