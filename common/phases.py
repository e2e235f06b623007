"""A program's phase, which changes only as its table of transitions says."""

from collections.abc import Mapping
from enum import Enum
from typing import Generic, TypeVar

Phase = TypeVar("Phase", bound=Enum)
Event = TypeVar("Event", bound=Enum)


class Lifecycle(Generic[Phase, Event]):
    def __init__(self, transitions: Mapping[Phase, Mapping[Event, Phase]], first: Phase) -> None:
        self._transitions, self.phase = transitions, first

    def allows(self, event: Event) -> bool:
        return event in self._transitions[self.phase]

    def fire(self, event: Event) -> None:
        if not self.allows(event):
            raise AssertionError(f"{event.name} cannot happen while {self.phase.name}")
        self.phase = self._transitions[self.phase][event]
