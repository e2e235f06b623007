"""A made-up table with numbers, categories and truth values, and its answer from scikit-learn."""

import numpy as np
import pandas as pd
from oracles import pooled_classifier
from pooling import alone, dense

from anylag.shards import (
    FileFormat,
    read_table,
)


def patients(rows=60, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": rng.integers(20, 80, rows),
            "score": rng.normal(size=rows).round(3),
            "city": rng.choice(["Malmö", "Zürich", "São Paulo"], rows),
            "smoker": rng.random(rows) < 0.4,
        }
    )
    return frame.assign(ill=np.where(frame.score + rng.normal(size=rows) > 0, "yes", "no"))


def indicators(frame):
    return pd.get_dummies(frame.drop(columns="ill"), prefix_sep="=").astype(float)


def optimum(frame):
    return pooled_classifier(indicators(frame).to_numpy(), frame.ill)[1]


def as_read(path, file_format=None, **selection):
    """A file's features and then its labels as a frame, and its notes."""
    table = read_table(path, file_format or FileFormat())
    shard, space, encoded = alone(table, moments=False, **selection)
    frame = pd.DataFrame(dense(encoded.matrix), columns=space.feature_names())
    labels = (
        np.array(space.classes)[encoded.labels.astype(int)] if space.classes else encoded.labels
    )
    return frame.astype(float).assign(label=labels), shard.notes


def assert_reads_as(path, frame, file_format=None, **selection):
    """Returns its notes."""
    read, notes = as_read(path, file_format, **selection)
    expected = indicators(frame).assign(label=frame.ill).reset_index(drop=True)
    pd.testing.assert_frame_equal(
        read, expected, check_like=True, check_dtype=False, check_exact=True
    )
    return notes
