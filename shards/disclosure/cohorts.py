"""Two sets of rows that differ by one person give that person's values as a difference of sums.

So each set that a cohort makes is compared with no rows, with all rows, with its other sets, and
with those of the cohorts that the site has served. A set is an integer with a bit for each row.
"""

import hashlib
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from anylag.shards.disclosure.counts import Counts
from anylag.shards.features.cohorts.deriving import Derivation
from anylag.shards.features.gaps import find_gaps, needed_numbers
from anylag.shards.features.groups import count_groups, people_in
from anylag.shards.features.roles import assign_roles
from anylag.shards.formula.cohort import Cohort
from anylag.shards.narrowing import Array
from anylag.shards.options import Selection

_NONE, _ALL, _USED = "no rows", "all rows", "used rows"
_REMEDY = (
    " Use a wider or a rounder criterion, repeat an earlier one exactly, or merge levels. A few "
    "wrong cells can only be corrected by the site, in its file."
)


class RowSet(NamedTuple):
    subject: str
    rows: int


@dataclass(frozen=True)
class Nearness:
    """The keys of sets that lie too near each other at some site, and among which rows."""

    sets: tuple[str, ...] = ()
    others: tuple[str, ...] = ()
    among: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.sets)

    @classmethod
    def union(cls, each: Iterable["Nearness"]) -> "Nearness":
        parts = zip(*((one.sets, one.others, one.among) for one in each), strict=True)
        return cls(*(tuple(sorted(set[str]().union(*part))) for part in parts))


def row_sets(cohort: Cohort, derivation: Derivation) -> dict[str, RowSet]:
    """By keys that are the same at each site."""
    found = [
        (f"{at}", f"The criterion {criterion.name}", derivation.left[at])
        for at, criterion in enumerate(cohort.criteria, 1)
    ]
    found += [("rest", "The cohort", ~derivation.left[-1])] if cohort.criteria else []
    found += [
        (split.key, f"The expression {name}", split.rows) for name, split in derivation.splits
    ]
    sets, seen, name = {}, Counter[str](), _hashed(repr(cohort))
    for key, subject, rows in found:
        seen[key] += 1
        sets[_hashed(f"{name} {key} {seen[key]}")] = RowSet(subject, _as_bits(rows))
    return sets


class CohortCheck:
    def __init__(
        self, selection: Selection, derivation: Derivation, served: Mapping[str, RowSet]
    ) -> None:
        self._sets, table = row_sets(selection.cohort, derivation), derivation.table
        self._people = people_in(table, selection)
        everyone = (1 << table.rows) - 1
        self._others = {_NONE: RowSet("", 0), _ALL: RowSet("", everyone), **self._sets, **served}
        self._earlier = served.keys() - self._sets.keys()
        # Rows with a gap add nothing to a sum, so they hide nobody.
        roles, used = assign_roles(table, selection), everyone
        for rows in find_gaps(table, needed_numbers(roles, selection)).values():
            used &= ~_as_bits(np.bincount(rows, minlength=table.rows) > 0)
        self._among = {_ALL: everyone, _USED: used}
        if selection.analysis == "table":
            for name, rows in find_gaps(table, roles.variables.values()).items():
                lacking = _as_bits(np.bincount(rows, minlength=table.rows) > 0)
                self._among[f"column {name}"] = used & ~lacking

    def nearness(self, min_count: int) -> Nearness:
        among = {
            name: (rows, (self._among[_ALL] ^ rows).bit_count())
            for name, rows in self._among.items()
        }
        near = []
        for (key, ours), (other, theirs) in product(self._sets.items(), self._others.items()):
            apart = (difference := ours.rows ^ theirs.rows).bit_count()
            for name, (rows, left_out) in among.items():
                may_be_near = 0 < apart < min_count + left_out or self._people is not None
                if may_be_near and 0 < self._size(difference & rows) < min_count:
                    near.append(Nearness((key,), (other,), (name,)))
        return Nearness.union(near)

    def counts(self, asked: Nearness, min_count: int) -> Counts:
        """The rows by which each pair differs, up to `min_count`. An unknown pair counts none."""
        shape = len(asked.sets), len(asked.others), len(asked.among)
        apart = np.zeros(shape)
        among = [self._among.get(name, self._among[_USED]) for name in asked.among]
        for (at, key), (other_at, other) in product(enumerate(asked.sets), enumerate(asked.others)):
            if key in self._sets and other in self._others:
                difference = self._sets[key].rows ^ self._others[other].rows
                apart[at, other_at] = [self._size(difference & rows) for rows in among]

        def subject(place: int) -> str:
            at, other_at, among_at = map(int, np.unravel_index(place, shape))
            is_earlier = asked.others[other_at] in self._earlier
            fault = "differs from an earlier request by" if is_earlier else "keeps or sets apart"
            gaps = "" if asked.among[among_at] == _ALL else "Among the rows without gaps, "
            words = f"{self._sets[asked.sets[at]].subject} {fault} a group"
            return gaps + (words[0].lower() + words[1:] if gaps else words)

        return Counts(np.minimum(apart.ravel(), min_count), subject, remedy=_REMEDY)

    def _size(self, rows: int) -> int:
        """In people, if a column groups the rows."""
        if (people := self._people) is None or not rows:
            return rows.bit_count()
        packed = np.frombuffer(rows.to_bytes((len(people) + 7) // 8, "little"), np.uint8)
        return count_groups(people[np.unpackbits(packed, None, len(people), "little") > 0])


def _as_bits(rows: Array) -> int:
    return int.from_bytes(np.packbits(rows, bitorder="little").tobytes(), "little")


def _hashed(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
