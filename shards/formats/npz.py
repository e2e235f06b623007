"""NumPy archives: X and y, where X is an array or the parts that scipy.sparse.save_npz writes."""

import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from anylag.common.arrays import Matrix
from anylag.common.errors import InputError
from anylag.common.input_files import InputFile
from anylag.shards.formats.in_memory import table_from_arrays
from anylag.shards.formats.zip_members import member_names
from anylag.shards.options import FileFormat
from anylag.shards.table import Table

_REMEDY = "Save it with numpy.savez(path, X=X, y=y)."


def recognises(file: InputFile) -> bool:
    return any(member.endswith(".npy") for member in member_names(file))


def read(file: InputFile, _: FileFormat) -> Table:
    with file.unpacked() as path:
        try:
            with np.load(path, allow_pickle=False) as archive:
                X = _features(archive, file.name)
                y = next((archive[key] for key in ("y", "Y") if key in archive), None)
        except InputError:
            raise
        except (ValueError, TypeError, KeyError, RuntimeError, MemoryError) as error:
            pickled = "allow_pickle" in str(error)
            cause = "it holds Python objects, which are unsafe to load" if pickled else error
            raise InputError(
                f"{file.name} cannot be read: {cause}. Save plain arrays of numbers or text, "
                "or the data, indices, indptr and shape of a CSR matrix."
            ) from None
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError) as error:
            raise file.damaged(error) from None
    return replace(table_from_arrays(X, y, file.name), no_labels_remedy=_REMEDY)


def _features(archive: Mapping[str, Any], name: str) -> Matrix:
    for key in ("X", "x"):
        if key in archive:
            return archive[key]
    if not {"data", "shape"} <= set(archive):
        raise InputError(f"{name} holds {', '.join(archive)}, but no array named X. {_REMEDY}")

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
