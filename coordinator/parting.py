"""The end of a run: the verdict is out, and each agent is to confirm that it has it."""

import math
from collections.abc import Container, Iterable

from anylag.common.names import list_names
from anylag.coordinator.outcome import Verdict
from anylag.coordinator.roster import Member
from anylag.protocol.messages import Failure, Finish, Goodbye, Hello, Leaving
from anylag.runs.result import EXIT_CODES
from anylag.topologies.graph import natural_order

_HURRIED_SECONDS = 2.0
_SLOWEST_BYTES_PER_SECOND = 1e4


class Parting:
    def __init__(
        self,
        verdict: Verdict,
        finish: Finish,
        members: Iterable[Member],
        lost_after: float,
        now: float,
    ) -> None:
        self.verdict, self.finish = verdict, finish
        self._unconfirmed = {member.name: member for member in members}
        # After a success, one that seems lost has just done its part, and may be about to call.
        succeeded = EXIT_CODES[verdict.status] == 0
        self._heard_since = now if succeeded else -math.inf
        self._awaited = {
            name: member
            for name, member in self._unconfirmed.items()
            if member.session and (succeeded or not member.lost)
        }
        self._unsaved: set[str] = set()
        self._silence = lost_after
        self._transfer = 0 if finish.x is None else finish.x.nbytes / _SLOWEST_BYTES_PER_SECOND
        self._until = now + 3 * self._silence + self._transfer
        self._told: dict[str, str] = {}
        """The sessions that called too late and were only told the verdict, with their names."""
        if verdict.status in ("stopped", "failed", "diverged"):
            self.hurry(now)

    def hurry(self, now: float) -> None:
        self._silence = min(self._silence, _HURRIED_SECONDS)
        self._until = min(self._until, now + 3 * self._silence + self._transfer)

    def from_member(self, member: Member, message: object) -> None:
        if isinstance(message, Goodbye):
            member.counters, member.variables = message.counters, message.variables
            member.track = message.track
            self._unsaved |= {member.name} if message.is_unsaved else set()
            if message.has_model:
                self._unconfirmed.pop(member.name, None)
        if isinstance(message, Goodbye | Leaving | Failure):
            self.give_up(member.name)

    def from_latecomer(self, session: str, message: object, names: Container[str]) -> Finish | None:
        """It is not admitted. If it has one of the run's names, it is told the verdict, once."""
        if isinstance(message, Hello) and session not in self._told and message.name in names:
            self._told[session] = message.name
            return self.finish
        if isinstance(message, Goodbye) and message.has_model and session in self._told:
            self._unconfirmed.pop(self._told[session], None)
            self.give_up(self._told[session])
        return None

    def give_up(self, name: str) -> None:
        self._awaited.pop(name, None)

    def is_over(self, now: float) -> bool:
        """An agent is awaited while it is heard, since the model may be on its way to it."""
        heard = (max(member.heard_at, self._heard_since) for member in self._awaited.values())
        return now >= self._until or not any(now - at <= self._silence for at in heard)

    @property
    def note(self) -> str | None:
        notes = []
        if self.finish.x is not None and (names := natural_order(self._unconfirmed)):
            notes.append(f"The model may not have reached {list_names(names)}.")
        if names := natural_order(self._unsaved):
            notes.append(f"The copy of the result could not be saved at {list_names(names)}.")
        return " ".join(notes) or None
