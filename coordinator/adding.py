"""How the sites' terms of a statistic become their total: plain, or under masks."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import reduce
from typing import TypeVar

from anylag.common.errors import InputError, RunError
from anylag.common.names import list_names
from anylag.common.terms import Sizes, Terms, add_terms, sizes_of
from anylag.coordinator.dialogue import Dialogue
from anylag.protocol.codec import digest
from anylag.protocol.messages import Tallied, Tally
from anylag.protocol.secure import fixed_point
from anylag.protocol.secure.masks import FEWEST_SITES, masked_size, uncover
from anylag.protocol.secure.terms import count_numbers, decode_terms
from anylag.runs.problem import DataSummary
from anylag.stats.statistic import Analysis

T = TypeVar("T")


class Adding:
    """Each site judges its own counts, and sends its terms as they are."""

    def __init__(self, held_by: Mapping[str, DataSummary], serials: Iterator[int]) -> None:
        self._held_by, self._serials = held_by, serials
        self.rounds = 0
        self._sites = [name for name, held in held_by.items() if held.rows]

    def conduct(self, analysis: Analysis[T], *, with_all: bool = False) -> Dialogue[T]:
        """With the agents that have rows, or with all."""
        sites = list(self._held_by) if with_all else self._sites
        try:
            statistics = next(analysis)
            while True:
                total, _ = yield from self.total(dict.fromkeys(sites, Tally(statistics=statistics)))
                statistics = analysis.send(total)
        except StopIteration as finished:
            return finished.value  # type: ignore[no-any-return]

    def total(self, requests: Mapping[str, Tally]) -> Dialogue[tuple[Terms, list[Tallied]]]:
        """All the requests have the same statistics. The replies come with their total."""
        self.rounds += 1
        serial, first = next(self._serials), next(iter(requests.values()))
        replies = yield {name: replace(asked, serial=serial) for name, asked in requests.items()}
        sizes = {name: size for each in first.statistics for name, size in each.sizes().items()}
        if first.counts_only:  # only the sites know how many counts they have
            sizes = getattr(replies[next(iter(requests))], "sizes", {})
        tallies = []
        for name in requests:  # always in one order, so that delays do not change the rounding
            if not (isinstance(reply := replies[name], Tallied) and self._fits(reply, sizes)):
                raise RunError(f"{name} sent sums of other sizes than were asked for.")
            tallies.append(reply)
        return self._add(tallies, sizes), tallies

    def _fits(self, reply: Tallied, sizes: Sizes) -> bool:
        return sizes_of(reply.terms) == sizes

    def _add(self, tallies: list[Tallied], sizes: Sizes) -> Terms:
        return reduce(add_terms, (tallied.terms for tallied in tallies))


class MaskedAdding(Adding):
    """Only the total can be read. The counts behind it go first, and their total goes back."""

    def __init__(self, held_by: Mapping[str, DataSummary], serials: Iterator[int]) -> None:
        super().__init__(held_by, serials)
        self._counted: set[bytes] = set()
        if not all(held.summary and held.mask_key for held in held_by.values()):
            raise InputError("--secure-sums needs rows of data, not costs of your own.")
        if len(self._sites) < FEWEST_SITES:
            empty = list_names([name for name in held_by if name not in self._sites])
            raise InputError(
                f"Secure sums need {FEWEST_SITES} sites with usable rows, since of two each "
                f"could subtract its own terms. They are: {list_names(self._sites) or 'none'}."
                + (f" No row is left at {empty}: check --where and the gaps." if empty else "")
            )

    def total(self, requests: Mapping[str, Tally]) -> Dialogue[tuple[Terms, list[Tallied]]]:
        keys, counted = tuple(self._held_by[name].mask_key for name in requests), Terms()
        for statistic in next(iter(requests.values())).statistics:
            for behind in statistic.behind():
                if (identity := digest(behind)) not in self._counted:
                    self._counted.add(identity)
                    asked = Tally(
                        statistics=(behind,), mask_keys=keys, counts_only=True, counted=counted
                    )
                    counted, _ = yield from super().total(dict.fromkeys(requests, asked))
        masked = {
            n: replace(asked, mask_keys=keys, counted=counted) for n, asked in requests.items()
        }
        return (yield from super().total(masked))

    def _fits(self, reply: Tallied, sizes: Sizes) -> bool:
        same = list(reply.sizes.items()) == list(sizes.items())
        return same and len(reply.masked) == masked_size(count_numbers(sizes))

    def _add(self, tallies: list[Tallied], sizes: Sizes) -> Terms:
        total = uncover(reduce(fixed_point.add, (each.masked for each in tallies)), len(tallies))
        return decode_terms(total, sizes)
