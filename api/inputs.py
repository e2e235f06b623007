"""From what a Python program passes to a table."""

from os import PathLike
from pathlib import Path
from typing import Any

from anylag.common.errors import InputError
from anylag.shards import FileFormat, Table, read_table, table_from_arrays


def as_table(rows: Any, y: Any, name: str, file_format: FileFormat) -> Table:
    if not is_path(rows):
        return table_from_arrays(rows, y, name)
    if y is not None:
        raise InputError(f"{rows} holds its own labels. Choose them with label=, not with y.")
    return read_table(Path(rows), file_format)


def is_path(rows: object) -> bool:
    return isinstance(rows, str | PathLike)


def require_a_file(file_format: FileFormat, *inputs: object) -> None:
    """An option that could have no effect is more likely a mistake."""
    given = [name for name, value in vars(file_format).items() if value is not None]
    if given and not any(map(is_path, inputs)):
        raise InputError(f"{given[0]}= says how to read a file, but no path was given.")
