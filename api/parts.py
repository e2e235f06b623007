"""From the `data` of `solve` or `compare` to what each agent holds."""

from collections.abc import Iterator, Mapping, ValuesView
from dataclasses import replace
from typing import Any

from anylag.agent.source import Rows
from anylag.common.errors import InputError
from anylag.coordinator.spec import RunSpec
from anylag.inputs import (
    arrays_by_shard,
    as_table,
    is_cost,
    refuse_bare_cvxpy,
    require_a_file,
    take_row_arrays,
    with_row_arrays,
)
from anylag.launch.task import Partition, Parts, costs_task, make_spec
from anylag.optim.admm.subproblem import Subproblem
from anylag.runs.conflicts import check_conflicts
from anylag.runs.settings import take_file_format
from anylag.shards import FileFormat, Shard, select


def take_data_options(data: Any, options: dict[str, Any]) -> tuple[FileFormat, Mapping[str, Any]]:
    """Removes the reader's options and the arrays by row from `options`."""
    file_format = take_file_format(options)
    require_a_file(file_format, *(data if isinstance(data, list | tuple) else [data]))
    return file_format, take_row_arrays(options)


def read_parts(
    data: Any,
    y: Any,
    arrays: Mapping[str, Any],
    partition: Partition,
    options: Mapping[str, Any],
    file_format: FileFormat,
) -> tuple[RunSpec, Parts]:
    """The options are checked before any file is read."""
    _refuse_misplaced_problems(data)
    is_whole = is_one_table(data, y)
    if isinstance(data, Mapping) and not is_whole:
        if len(set(map(str, data))) < len(data):
            raise InputError("Two agents' names are written alike. Give each a name of its own.")
        data = {str(name): cost for name, cost in data.items()}
        spec = make_spec(options, list(data))
    else:
        spec = make_spec(options, None if is_whole else len(data))
    spec = replace(spec, row_arrays=tuple(arrays))
    if "exposure" in arrays:
        check_conflicts(replace(spec.settings, exposure="an array"))

    def shard(
        X: Any, own_y: Any, name: str, own_arrays: Mapping[str, Any], site: str = ""
    ) -> Shard:
        table = with_row_arrays(as_table(X, own_y, name, file_format), own_arrays)
        return select(table, spec.settings.selection.at_site(site))

    if is_whole:
        return spec, Parts(shard(data, y, "X", arrays), partition)
    if _holds_costs(data):
        if arrays:
            raise InputError("Costs of your own have no rows to weigh or to offset.")
        sources = costs_task(spec, data).sources
        return spec, Parts(sources if isinstance(data, Mapping) else list(sources.values()))
    pairs = [e if isinstance(e, tuple) and len(e) == 2 else (e, None) for e in data]
    each = enumerate(arrays_by_shard(arrays, len(data)))
    names = spec.graph.names
    shards = (shard(pairs[at][0], pairs[at][1], f"shard {at}", own, names[at]) for at, own in each)
    return spec, Parts(list(map(Rows, shards)))


def is_one_table(data: Any, y: Any) -> bool:
    return y is not None or not (isinstance(data, list | tuple) or _holds_costs(data))


def _holds_costs(data: Any) -> bool:
    """Or subproblems."""
    entries = data.values() if isinstance(data, Mapping) else data
    return isinstance(data, list | tuple | Mapping) and any(map(is_cost, entries))


def _refuse_misplaced_problems(data: Any) -> None:
    """Or they would be taken for rows, and get a message about those."""
    if isinstance(data, Subproblem | ValuesView | Iterator) or (
        isinstance(data, dict) and not data
    ):
        raise InputError("Give a list with an entry for each agent, or a dict by their names.")
    entries = data.values() if isinstance(data, Mapping) else data
    for entry in entries if isinstance(data, list | tuple | Mapping) else [data]:
        refuse_bare_cvxpy(entry)
