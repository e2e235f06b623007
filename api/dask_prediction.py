"""Predictions on a Dask collection, partition by partition."""

import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from anylag.common.errors import DataWarning, InputError

Predictor = Callable[[Any], tuple[np.ndarray, Sequence[str]]]
"""Gives the predictions for some rows, and the warnings about those rows."""


def predict_lazily(X: Any, predictor: Predictor, names: Sequence[Any]) -> Any:
    """An array for an array. For a frame a series, or with `names` a frame, on the same index."""
    if getattr(X, "ndim", None) != 2:
        raise InputError("X must be a Dask array or frame with two dimensions.")
    if not hasattr(X, "chunks"):
        on_partition = partial(_on_partition, predictor, names)
        return X.map_partitions(on_partition, meta=_labelled(predictor(X._meta)[0], X._meta, names))
    empty = predictor(np.empty((0, X.shape[1])))[0]  # a wrong width is refused now, not later
    return X.rechunk({1: -1}).map_blocks(
        partial(_on_block, predictor),
        chunks=(X.chunks[0], *((width,) for width in empty.shape[1:])),
        drop_axis=[1] * (empty.ndim == 1),
        meta=empty,
    )


def _on_partition(predictor: Predictor, names: Sequence[Any], frame: Any) -> Any:
    return _labelled(_on_block(predictor, frame), frame, names)


def _labelled(values: np.ndarray, frame: Any, names: Sequence[Any]) -> Any:
    import pandas

    if values.ndim == 1:
        return pandas.Series(values, frame.index, name="prediction")
    return pandas.DataFrame(values, frame.index, list(names))


def _on_block(predictor: Predictor, rows: Any) -> np.ndarray:
    values, notes = predictor(rows)
    # On a worker, Dask's own `warn` also passes each one on to the clients.
    warn = sys.modules["distributed"].warn if "distributed" in sys.modules else warnings.warn
    for note in notes:
        warn(note, DataWarning)
    return values
