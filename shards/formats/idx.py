"""IDX, the format of MNIST: images in one file, and their labels in another beside it."""

import math
import re
import struct
from pathlib import Path

import numpy as np

from anylag.common.arrays import MAX_COEFFICIENTS
from anylag.common.errors import InputError
from anylag.common.input_files import BLOCK_BYTES, InputFile
from anylag.shards.column_layout import ColumnLayout
from anylag.shards.narrowing import Array, narrowed
from anylag.shards.options import FileFormat
from anylag.shards.table import Table

_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}


def recognises(file: InputFile) -> bool:
    return _is_idx(file.head)


def _is_idx(head: bytes) -> bool:
    return len(head) >= 4 and head[:2] == b"\0\0" and head[2] in _TYPES and head[3] > 0


def read(file: InputFile, _: FileFormat) -> Table:
    images = _read_array(file)
    if images.ndim == 1:
        raise InputError(f"{file.name} holds only labels. Name the file of images beside it.")
    candidates = _label_files(file.path)
    labels = None
    if found := next((path for path in candidates if path.exists()), None):
        labels = narrowed(_read_array(InputFile.at(found)))
        if labels.shape != (len(images),):
            raise InputError(
                f"{file.name} has {len(images):,} images, but {found} has the shape "
                f"{labels.shape}. Put the matching labels beside the images."
            )
    width = math.prod(images.shape[1:])
    return Table(
        file.name,
        ColumnLayout(width),
        narrowed(images.reshape(len(images), width)),
        labels=labels,
        no_labels_remedy=f"Put them beside it, as {candidates[0].name}."
        if candidates
        else "Name the two files like train-images-idx3-ubyte and train-labels-idx1-ubyte.",
        unit=1 / 255 if images.dtype == np.uint8 else 1.0,
    )


def _label_files(images: Path) -> list[Path]:
    name = re.sub(r"idx\d", "idx1", images.name.replace("images", "labels"))
    if name == images.name:
        return []
    plain = re.sub(r"\.(gz|bz2|xz|zst)$", "", name)
    packed = (f"{plain}.{suffix}" for suffix in ("gz", "bz2", "xz", "zst"))
    return [images.with_name(n) for n in (name, plain, *packed)]


def _read_array(file: InputFile) -> Array:
    with file.open() as stream:
        magic = stream.read(4)
        if not _is_idx(magic) or len(sizes := stream.read(4 * magic[3])) < 4 * magic[3]:
            raise InputError(f"{file.name} has no whole IDX header. Copy or download it again.")
        shape = struct.unpack(f">{magic[3]}I", sizes)
        if len(shape) > 32 or not 0 < math.prod(shape[1:]) <= MAX_COEFFICIENTS:
            raise InputError(
                f"{file.name} declares the shape {shape}, but a row must have from 1 to "
                f"{MAX_COEFFICIENTS:,} values. Check that the file is IDX."
            )
        dtype = np.dtype(_TYPES[magic[2]])
        expected = math.prod(shape) * dtype.itemsize
        # The header may be wrong, so memory grows only as data really arrives.
        content = bytearray()
        while len(content) <= expected and (piece := stream.read(BLOCK_BYTES)):
            content += piece
    if len(content) != expected:
        raise InputError(
            f"{file.name} is {'cut short' if len(content) < expected else 'too long'}: its header "
            f"promises {expected:,} bytes of data. Copy or download it again."
        )
    return np.frombuffer(content, dtype).reshape(shape)
