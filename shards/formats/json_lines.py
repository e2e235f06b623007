"""JSON Lines: an object on each line, whose keys name the columns."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from anylag.common.errors import InputError
from anylag.common.input_files import InputFile
from anylag.common.text import TextFile
from anylag.shards.formats.objects import table_from_objects
from anylag.shards.narrowing import GrowingArray
from anylag.shards.options import FileFormat
from anylag.shards.table import Table

_OPENING = re.compile(rb'(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?(\s|(#|//|```)[^\n]*\n)*(\[\s*)?\{\s*"')
_SKIPPED = re.compile(r"\s*($|#|//)")
_REMEDY = "Write one object on each line, as pandas does with orient='records' and lines=True."


def recognises(file: InputFile) -> bool:
    return bool(_OPENING.match(file.head.replace(b"\0", b"")))


def read(file: InputFile, file_format: FileFormat) -> Table:
    text, lines = TextFile(file, file_format.encoding), GrowingArray(np.int64)
    table = table_from_objects(_chunks(text, lines), file.name)
    return replace(table, lines=lines.finish(), notes=text.notes)


def _chunks(text: TextFile, lines: GrowingArray) -> Iterator[dict[str, list[object]]]:
    """Also collects the line of each row."""
    keys: dict[str, None] = {}
    for first, block in text.blocks():
        numbered = enumerate(block.decode().split("\n"), first)
        rows = {n: _row(line, n, text.name) for n, line in numbered if not _SKIPPED.match(line)}
        # The fullest row sets the order, and so the default label, since others may omit a key.
        for row in sorted(rows.values(), key=len, reverse=True):
            if not row.keys() <= keys.keys():
                keys |= dict.fromkeys(row)
        if rows:
            lines.append(np.array(list(rows), np.int64))
            yield {key: [row.get(key) for row in rows.values()] for key in keys}


def _row(line: str, number: int, name: str) -> dict[str, object]:
    try:
        row = json.loads(line)
    except (ValueError, RecursionError):
        row = None
    whole_table = isinstance(row, dict) and all(isinstance(v, dict | list) for v in row.values())
    if isinstance(row, dict) and not (number == 1 and whole_table):
        return row
    if number == 1:
        raise InputError(f"{name} is JSON, but not JSON Lines. {_REMEDY}")
    raise InputError(f"{name}, line {number}: this is not a whole JSON object. {_REMEDY}")
