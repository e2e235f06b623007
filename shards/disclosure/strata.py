"""Counts the rows of each stratum over all sites, though no stratum's name leaves.

Sites add their counts into a table, at places that a hash of the name gives, and beside each
count the count times the name's mark. A place's total is one stratum's alone if its marks agree.
"""

import hashlib

import numpy as np

from anylag.common.arrays import Vector
from anylag.shards.columns import TextColumn
from anylag.shards.features.spelling import stratum_keys

_PLACES, _TRIES = 256, 4


class StratumTable:
    def __init__(self, strata: TextColumn) -> None:
        held = strata.held()
        self.rows = np.array(list(held.values()), np.float64)
        digests = b"".join(hashlib.sha256(key.encode()).digest() for key in stratum_keys(held))
        hashed = np.frombuffer(digests, np.uint8).reshape(len(held), 32).astype(np.intp)
        self._places = hashed[:, :_TRIES] + _PLACES * np.arange(_TRIES)
        self._marks = hashed[:, -3:] @ [1, 1 << 8, 1 << 16]

    def terms(self) -> Vector:
        """This site's part of the table."""
        places, size = self._places.ravel(), _PLACES * _TRIES
        columns = self.rows, self.rows * self._marks
        return np.concatenate([np.bincount(places, c.repeat(_TRIES), size) for c in columns])

    def pooled_rows(self, table: Vector) -> Vector:
        """For each of this site's strata. One that shares all its places counts its own rows."""
        counts, marked = table.reshape(2, -1)[:, self._places]
        is_alone = marked == counts * self._marks[:, None]
        return np.asarray(np.where(is_alone, counts, self.rows[:, None]).max(axis=1))
