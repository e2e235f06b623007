"""A Table from columns of Python objects, as JSON and statistical packages' readers give them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from anylag.shards.cells import canonical_class
from anylag.shards.formats.arrow_parts import part_of, table_from_parts
from anylag.shards.narrowing import narrowed
from anylag.shards.table import Table


def table_from_objects(chunks: Iterable[Mapping[str, Sequence[object]]], name: str) -> Table:
    """Each chunk has some rows by column. A column that a chunk lacks is missing there."""
    import pyarrow as pa

    tables = [pa.table({key: _as_arrow(cells) for key, cells in chunk.items()}) for chunk in chunks]
    names = list(dict.fromkeys(key for table in tables for key in table.column_names))
    parts = []
    for table in tables:
        for key in set(names).difference(table.column_names):
            table = table.append_column(key, pa.nulls(len(table)))
        parts.append(part_of(table.select(names), name))
    return table_from_parts(parts, name)


def _as_arrow(cells: Sequence[object]) -> Any:
    import pyarrow as pa

    kinds = set(map(type, cells)) - {type(None)}
    if kinds <= {int, float}:
        try:
            values = narrowed(np.array(cells, np.float64))
            if float in kinds or not (np.abs(values) >= np.float64(2**53)).any():
                return pa.array(values)
            return pa.array(cells, pa.int64())
        except OverflowError:
            pass
    if kinds == {bool}:
        return pa.array(cells, pa.bool_())
    # Half of a surrogate pair is legal in JSON, but not in UTF-8.
    spelled = (canonical_class(c) if type(c) is float and c == c else c for c in cells)
    texts = [None if c is None else str(c).encode(errors="replace") for c in spelled]
    return pa.array(texts, pa.string())
