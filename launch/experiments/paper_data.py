"""Covertype and MNIST, from a folder or through scikit-learn's cache."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from anylag.common.errors import InputError
from anylag.shards import Selection, Shard, read_table, select, table_from_arrays

_COVERTYPE = Path("covtype", "covtype.data.gz")
_MNIST = Path("mnist", "train-images-idx3-ubyte.gz")
_MNIST_TRAINING_ROWS = 60_000
_LAYOUT = (
    f"Put {_COVERTYPE} (from UCI), {_MNIST} and mnist/train-labels-idx1-ubyte.gz in one folder, "
    "and name it with --data."
)


@dataclass(frozen=True)
class DataSet:
    shard: Shard
    options: dict[str, Any]


def load_paper_data(folder: Path | None) -> dict[str, DataSet]:
    """The paper gives neither its scaling nor its two classes. These are anylag's choices."""
    if folder is None:
        tables = _download()
    elif absent := [name for name in (_COVERTYPE, _MNIST) if not (folder / name).exists()]:
        raise InputError(f"There is no {folder / absent[0]}. {_LAYOUT}")
    else:
        tables = [read_table(folder / name) for name in (_COVERTYPE, _MNIST)]
    covertype, mnist = (select(table, Selection()) for table in tables)
    return {
        "covertype": DataSet(covertype, {"positive": "2", "scale": "maxabs"}),
        "mnist": DataSet(mnist, {"positive": "5,6,7,8,9"}),
    }


def _download() -> list[Any]:
    from sklearn import datasets

    try:
        covertype = datasets.fetch_covtype(return_X_y=True, n_retries=1)
        pixels, digits = datasets.fetch_openml(
            "mnist_784", version=1, return_X_y=True, as_frame=False, parser="liac-arff", n_retries=1
        )
    except (OSError, ValueError) as error:
        raise InputError(f"The data could not be downloaded ({error}). {_LAYOUT}") from None
    training = slice(_MNIST_TRAINING_ROWS)
    return [
        table_from_arrays(*covertype),
        table_from_arrays(pixels[training] / 255, digits[training]),
    ]
