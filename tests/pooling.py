"""Shards put together as the agents would, with their statistics checked on the way."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from anylag.shards import (
    Selection,
    encode,
    merge_summaries,
    select,
    summarise,
)


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def pool(shards):
    summaries = {f"n{i}": summarise(shard, moments=True) for i, shard in enumerate(shards)}
    space, statistics, _ = merge_summaries(summaries)
    parts = [encode(shard, space) for shard in shards]
    matrix = np.vstack([dense(part.matrix) for part in parts]).astype(float)
    assert_array_equal(statistics.minimum, matrix.min(axis=0))
    assert_array_equal(statistics.maximum, matrix.max(axis=0))
    assert_allclose(statistics.mean, matrix.mean(axis=0), rtol=1e-10, atol=1e-14)
    assert_allclose(statistics.deviation, matrix.std(axis=0), rtol=1e-7, atol=1e-14)
    return space, matrix, np.concatenate([part.labels for part in parts])


def agree(*tables, **selection):
    return pool([select(table, Selection(**selection)) for table in tables])


def alone(table, moments=True, **selection):
    """One table as the only site: its shard, the feature space, and its encoded rows."""
    shard = select(table, Selection(**selection))
    space = merge_summaries({"a": summarise(shard, moments)}).space
    return shard, space, encode(shard, space)
