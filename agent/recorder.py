"""Keeps samples of one agent's iterate and counts, and thins them out at a limit."""

from itertools import groupby
from typing import NamedTuple

import numpy as np

from anylag.common.arrays import Vector
from anylag.protocol.messages import Counters
from anylag.runs.history import NUMBERS_PER_SAMPLE, Track
from anylag.runs.problem import Problem

_MOST_DIGITS = 40


class _Sample(NamedTuple):
    seconds: float
    updates: int
    gradients: int
    bytes_sent: int
    x: Vector
    problem: Problem


class Recorder:
    """It keeps the updates whose number has few leading binary digits, and the last.

    So the samples are evenly spread on a log scale, and agents keep the same updates.
    """

    def __init__(self, most_samples: int) -> None:
        self._most = most_samples
        self._kept: list[_Sample] = []
        self._last: _Sample | None = None
        self._digits = _MOST_DIGITS
        self._counters: Counters | None = None
        self._earlier = 0, 0, 0
        """What the agent has lost from its counts, if it was restarted in the simulator."""

    def note(self, now: float, counters: Counters, x: Vector, problem: Problem) -> None:
        """After any job. Only the start and the updates give a sample."""
        last = self._last
        if last and counters is not self._counters:
            self._earlier = last.updates - counters.updates, last.gradients, last.bytes_sent
        self._counters, (updates, gradients, sent) = counters, self._earlier
        if last and counters.updates + updates == last.updates:
            return
        counts = counters.updates + updates, counters.gradients + gradients
        self._last = _Sample(now, *counts, counters.vector_bytes + sent, x.copy(), problem)
        if self._kept and not self._is_kept(self._last.updates):
            return
        self._kept.append(self._last)
        most = self._most * min(1.0, NUMBERS_PER_SAMPLE / max(1, len(x)))
        while len(self._kept) >= most and self._digits > 1:  # the last needs a place too
            self._digits -= 1
            self._kept[1:] = [sample for sample in self._kept[1:] if self._is_kept(sample.updates)]

    def amend(self, now: float, x: Vector) -> None:
        """The agent has only now learnt where its last update has led."""
        if (last := self._last) and not np.array_equal(x, last.x):
            self._last = last._replace(seconds=now, x=x.copy())
            if self._kept[-1] is last:
                self._kept[-1] = self._last

    def track(self, clock_offset: float) -> Track | None:
        """With x in the units of the user's columns, and the offset added to the times."""
        if (last := self._last) is None:
            return None
        samples = self._kept if self._kept[-1] is last else [*self._kept, last]
        # An agent that is dropped may take a category with it, and so a coefficient.
        samples = [sample for sample in samples if len(sample.x) == len(last.x)]
        entries = []
        for _, group in groupby(samples, lambda sample: id(sample.problem)):
            alike = list(group)
            iterates = np.array([sample.x for sample in alike])
            entries.append(alike[0].problem.in_users_units(iterates).ravel())
        columns = np.array([sample[:4] for sample in samples], np.float64).T.copy()
        seconds, updates, gradients, sent = columns
        is_thinned = len(samples) <= last.updates - samples[0].updates
        return Track(
            seconds + clock_offset, updates, gradients, sent, np.concatenate(entries), is_thinned
        )

    def _is_kept(self, updates: int) -> bool:
        return not updates % (1 << max(0, updates.bit_length() - self._digits))
