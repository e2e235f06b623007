"""NumPy archives: X and y, where X is an array or the parts that scipy.sparse.save_npz writes."""

import io
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from anylag.common.arrays import Matrix
from anylag.common.errors import InputError
from anylag.common.text import open_bytes
from anylag.shards.formats.in_memory import table_from_arrays
from anylag.shards.table import Table

_REMEDY = "Save it with numpy.savez(path, X=X, y=y)."


def read_npz(path: Path) -> Table:
    with open_bytes(path) as stream:
        source: Any = stream if hasattr(stream, "raw") else io.BytesIO(stream.read())
        try:
            with np.load(source, allow_pickle=False) as archive:
                _require_arrays(archive.zip.namelist(), path)
                X = _features(archive, path)
                y = next((archive[key] for key in ("y", "Y") if key in archive), None)
        except InputError:
            raise
        except (ValueError, TypeError, KeyError, RuntimeError, MemoryError) as error:
            pickled = "allow_pickle" in str(error)
            cause = "it holds Python objects, which are unsafe to load" if pickled else error
            raise InputError(
                f"{path} cannot be read: {cause}. Save plain arrays of numbers or text, or the "
                "data, indices, indptr and shape of a CSR matrix."
            ) from None
        except zipfile.BadZipFile as error:
            raise InputError(
                f"{path} is cut short or damaged ({error}). Copy or download it again."
            ) from None
    return replace(table_from_arrays(X, y, str(path)), no_labels_remedy=_REMEDY)


def _require_arrays(members: list[str], path: Path) -> None:
    if not any(member.endswith(".npy") for member in members):
        raise InputError(
            f"{path} is a spreadsheet or a zip archive. Save the sheet as CSV, or unpack the file."
        )


def _features(archive: Mapping[str, Any], path: Path) -> Matrix:
    for key in ("X", "x"):
        if key in archive:
            return archive[key]
    if not {"data", "shape"} <= set(archive):
        raise InputError(f"{path} holds {', '.join(archive)}, but no array named X. {_REMEDY}")

    from scipy import sparse

    kind = np.asarray(archive.get("format", "csr")).astype(str).item()
    shape = tuple(archive["shape"].tolist())
    if kind == "coo":
        places = archive["coords"] if "coords" in archive else (archive["row"], archive["col"])
        return sparse.coo_array((archive["data"], tuple(places)), shape=shape)
    if kind not in ("csr", "csc"):
        raise ValueError(f"its sparse format is {kind}")
    build = sparse.csr_array if kind == "csr" else sparse.csc_array
    matrix = build((archive["data"], archive["indices"], archive["indptr"]), shape=shape)
    matrix.check_format()  # compiled code will trust these indices
    return matrix
