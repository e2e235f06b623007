"""What an analyst does with the sites: a fit, a listing of their columns, or a roll call."""

import math
import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from typing import Any

from anylag.common.errors import RunError
from anylag.common.names import list_names
from anylag.coordinator.core import Coordinator
from anylag.protocol import messages as wire
from anylag.protocol.study_messages import Agenda, ColumnList, ListColumns
from anylag.shards.disclosure.listing import ColumnDescription

_TICK_SECONDS = 0.1


class Activity(ABC):
    def __init__(self, sites: Sequence[str], agenda: Agenda) -> None:
        self.sites, self.agenda = sites, replace(agenda, run=secrets.randbits(55) + 1)
        self.outbox: list[tuple[str, object]] = []
        self.done: Future[Any] = Future()

    @abstractmethod
    def advance(self, online: Collection[str], now: float) -> float:
        """Returns when to be called again."""

    def receive(self, site: str, session: str, message: object, now: float) -> None:  # noqa: B027
        pass

    def exclude(self, site: str, reason: str) -> None:  # noqa: B027 (optional)
        pass

    def note(self, notice: str) -> None:  # noqa: B027 (optional)
        pass

    def route(self, session: str, name: str) -> tuple[str, str] | None:
        return None


class RollCall(Activity):
    """Ends with the names of those online. It asks the sites nothing."""

    def __init__(self, invited: Collection[str], until: float) -> None:
        super().__init__((), Agenda())
        self._invited, self._until = invited, until

    def advance(self, online: Collection[str], now: float) -> float:
        if now >= self._until or set(self._invited) <= set(online):
            self.done.set_result(set(online))
        return math.inf


@dataclass
class Listed:
    columns: list[ColumnDescription] = field(default_factory=list)
    absences: list[str] = field(default_factory=list)
    """Why each of the other sites gave none."""


class Listing(Activity):
    def __init__(self, sites: Sequence[str], until: float) -> None:
        super().__init__(sites, Agenda())
        self._until = until
        self._answers: dict[str, ColumnList | str] = {}

    def receive(self, site: str, session: str, message: object, now: float) -> None:
        if isinstance(message, ColumnList):
            self._answers[site] = message
        elif isinstance(message, wire.Failure):
            self.exclude(site, message.reason)
            self.outbox.append((session, wire.Noted()))
        elif isinstance(message, wire.Hello | wire.Heartbeat):
            is_due = site not in self._answers
            self.outbox.append((session, ListColumns(serial=1) if is_due else self.agenda))

    def exclude(self, site: str, reason: str) -> None:
        self._answers.setdefault(site, reason)

    def advance(self, online: Collection[str], now: float) -> float:
        awaited = [site for site in self.sites if site not in self._answers]
        if not awaited or (now >= self._until and not set(awaited) & set(online)):
            listed = Listed()
            for site in self.sites:
                if isinstance(answer := self._answers.get(site, "it is not online"), str):
                    listed.absences.append(f"{site} described no columns: {answer.rstrip('.')}.")
                else:
                    listed.columns += (replace(own, site=site) for own in answer.columns)
            self.done.set_result(listed)
        return math.inf


class Fit(Activity):
    """Ends with the coordinator's Outcome, or with an error if a site never came."""

    def __init__(
        self,
        coordinator: Coordinator,
        number: int,
        join_by: float,
        tick: Callable[[Coordinator], None],
    ) -> None:
        spec = coordinator.spec
        super().__init__(spec.graph.names, Agenda(fit=number, settings=spec.settings))
        self._coordinator, self.outbox, self._tick = coordinator, coordinator.outbox, tick
        self._join_by, self._tick_at = join_by, -math.inf

    def receive(self, site: str, session: str, message: object, now: float) -> None:
        roster = self._coordinator.roster
        known = roster.members.get(site)
        if isinstance(message, wire.Hello) and known and known.session not in (None, session):
            roster.release(known)  # the hub has seen that one go
        self._coordinator.receive(session, message, now)

    def exclude(self, site: str, reason: str) -> None:
        self._coordinator.abandon(site, reason)

    def note(self, notice: str) -> None:
        self._coordinator.note_stranger(notice)

    def route(self, session: str, name: str) -> tuple[str, str] | None:
        return self._coordinator.route(session, name)

    def advance(self, online: Collection[str], now: float) -> float:
        coordinator = self._coordinator
        if now >= self._tick_at:
            self._tick_at = now + _TICK_SECONDS
            self._tick(coordinator)
        wake_at, roster = coordinator.advance(now), coordinator.roster
        absent = [site for site in self.sites if site not in online and site not in roster.members]
        if coordinator.outcome:
            self.done.set_result(coordinator.outcome)
        elif absent and now >= self._join_by and not coordinator.verdict:
            self.done.set_exception(not_online(absent, coordinator.log.notices))
        return wake_at


def not_online(sites: list[str], notices: Sequence[str] = ()) -> RunError:
    words = f"These sites are not online: {list_names(sites)}."
    remedy = "Start them, wait longer with --wait, or choose others with --sites."
    return RunError(" ".join([words, *notices, remedy]))
