"""Counts the rows of each stratum over all sites, though no stratum's name leaves.

A stratum goes by its mark, a hash of its name. Sites add their counts into an invertible Bloom
lookup table (Goodrich and Mitzenmacher, 2011), from whose total each mark's count can be read.
"""

import hashlib
from collections.abc import Mapping

import numpy as np

from anylag.common.arrays import Vector
from anylag.shards.columns import TextColumn
from anylag.shards.features.spelling import stratum_keys

MOST_STRATA = 1500
"""About as many as the table can tell apart."""
_PLACES, _TRIES = 512, 4


class StratumTable:
    def __init__(self, strata: TextColumn) -> None:
        held = strata.held()
        self.rows = np.array(list(held.values()), np.float64)
        self._marks = [_hashes(key)[0] for key in stratum_keys(held)]

    def terms(self) -> Vector:
        """This site's part of the table."""
        return _table(dict(zip(self._marks, self.rows.tolist(), strict=True))).ravel()

    def pooled_rows(self, total: Vector) -> Vector:
        """For each of this site's strata. NaN where the table is too full to tell."""
        table, found = total.reshape(3, -1), dict[int, float]()
        # A place that holds one stratum alone gives its count. Taking that out frees other places.
        while alone := {mark: rows for mark, rows in _alone(table).items() if mark not in found}:
            table, found = table - _table(alone), found | alone
        return np.array([found.get(mark, np.nan) for mark in self._marks])


def _table(rows_by_mark: Mapping[int, float]) -> Vector:
    """At each place: the rows, the rows times their mark, and the rows times a hash of that."""
    table = np.zeros((3, _TRIES * _PLACES))
    for mark, rows in rows_by_mark.items():
        check, *draws = _hashes(mark)
        for attempt, draw in enumerate(draws):
            table[:, attempt * _PLACES + draw % _PLACES] += rows, rows * mark, rows * check
    return table


def _alone(table: Vector) -> dict[int, float]:
    return {
        mark: rows
        for rows, marked, checked in table.T.tolist()
        if rows > 0 and checked == rows * _hashes(mark := int(marked / rows))[0]
    }


def _hashes(key: object) -> list[int]:
    """Of 30 bits, so that their products with counts of rows are exact."""
    digest = hashlib.sha256(str(key).encode()).digest()
    return [word >> 2 for word in np.frombuffer(digest, "<u4", 1 + _TRIES).tolist()]
