"""From what a Python program passes to a table."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from anylag.common.errors import InputError
from anylag.optim.admm.subproblem import Subproblem
from anylag.optim.cost import has_prox
from anylag.shards import FileFormat, Table, read_table, table_from_arrays


def as_table(rows: Any, y: Any, name: str, file_format: FileFormat) -> Table:
    if not is_path(rows):
        return table_from_arrays(rows, y, name)
    if y is not None:
        raise InputError(f"{rows} holds its own labels. Choose them with label=, not with y.")
    return read_table(Path(rows), file_format)


def refuse_bare_cvxpy(given: object) -> None:
    """CVXPY's own objects would be taken for rows."""
    if type(given).__module__.startswith("cvxpy."):
        raise InputError(
            "Wrap each agent's CVXPY problem in anylag.Subproblem, which names what it shares, "
            "balances or limits."
        )


def is_cost(given: object) -> bool:
    """Or a subproblem."""
    return (
        isinstance(given, Subproblem)
        or callable(getattr(given, "gradient", None))
        or has_prox(given)
    )


def is_path(rows: object) -> bool:
    return isinstance(rows, str | PathLike)


def require_a_file(file_format: FileFormat, *inputs: object) -> None:
    """An option that could have no effect is more likely a mistake."""
    given = [name for name, value in vars(file_format).items() if value is not None]
    if given and not any(map(is_path, inputs)):
        raise InputError(f"{given[0]}= says how to read a file, but no path was given.")


def take_row_arrays(options: dict[str, Any]) -> dict[str, Any]:
    """Removes from `options` what has a value for each row, and does not name a column."""
    arrays = {"weights": options.pop("sample_weight", None)}
    if arrays["weights"] is not None and options.get("weights") is not None:
        raise InputError("Give the weights once: as sample_weight=, or as a column with weights=.")
    for role in ("offset", "exposure"):
        if hasattr(given := options.get(role), "__len__") and not isinstance(given, str):
            arrays[role] = options.pop(role)
    return {role: values for role, values in arrays.items() if values is not None}


def arrays_by_shard(arrays: Mapping[str, Any], shards: int) -> list[dict[str, Any]]:
    for role, values in arrays.items():
        if not isinstance(values, list | tuple) or len(values) != shards:
            raise InputError(
                f"{_keyword(role)} needs a list of {shards} arrays, one for each shard."
            )
    return [{role: values[at] for role, values in arrays.items()} for at in range(shards)]


def with_row_arrays(table: Table, arrays: Mapping[str, Any]) -> Table:
    beside = {}
    for role, given in arrays.items():
        try:
            beside[role] = values = np.ma.filled(np.ma.array(given, np.float64, copy=True), np.nan)
        except (TypeError, ValueError):
            raise InputError(f"{_keyword(role)} must hold numbers.") from None
        if values.shape != (table.rows,):
            raise InputError(
                f"{_keyword(role)} has shape {values.shape}, but needs a number for each of the "
                f"{table.rows:,} rows of {table.name}."
            )
    return replace(table, beside=beside) if beside else table


def _keyword(role: str) -> str:
    return "sample_weight=" if role == "weights" else f"{role}="
