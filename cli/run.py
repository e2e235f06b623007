"""`anylag run`."""

import contextlib
import gc
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from anylag.cli.options import (
    FILE_FORMAT,
    RECORD,
    SETTINGS,
    Options,
    QueryOption,
    given,
    repeated,
    with_options,
)
from anylag.cli.terminal import say, stop_requests
from anylag.common.errors import InputError

if TYPE_CHECKING:
    from anylag.launch.task import Partition, Task
    from anylag.runs.folder import RunFolder
    from anylag.shards import FileFormat, Table
    from anylag.shards.formats.database import Database

_SMALL_BYTES = 1 << 22
_RANK = "{rank}"


@with_options(SETTINGS, RECORD, FILE_FORMAT)
def run(
    source: Annotated[
        str,
        typer.Argument(metavar="DATA", help="A data file, - for standard input, or a database."),
    ],
    query: QueryOption = None,
    out: Annotated[
        Path | None, typer.Option(help="The run's folder. Default: a new one in anylag-runs.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace a run in --out.")] = False,
    partition: Annotated[
        str | None, typer.Option(help="shuffle (the default), contiguous or by-label.")
    ] = None,
    transport: Annotated[str | None, typer.Option(help="zmq (the default), mpi or sim.")] = None,
    **options: Any,
) -> None:
    """Split a file among agents on this machine, and fit one model."""
    # Idle BLAS threads spin for 2^28 cycles, which takes a core from the imports and the exit.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "22")
    earlier = repeated(options)
    options = given(options | {"out": out, "partition": partition, "transport": transport})
    out = Path(options.pop("out")) if "out" in options else None
    transport = str(options.pop("transport", "zmq"))
    gc.disable()  # imports make many objects and no garbage
    from anylag.shards import read_table
    from anylag.shards.formats.database import data_source

    data = data_source(source, query)
    # Arrow reads without the GIL, so a small file is read on another core during the imports.
    with ThreadPoolExecutor(1) as pool:
        is_early = transport != "mpi" and _is_small_and_plain(data, options)
        early = [pool.submit(read_table, data)] if is_early else []
        from anylag.cli.live import live_progress
        from anylag.cli.report import finish
        from anylag.coordinator.saving import RunWriter
        from anylag.launch import mpi
        from anylag.launch.task import Observer
        from anylag.launch.transports import check_transport, run_task
    gc.freeze()
    gc.enable()
    check_transport(transport)
    if transport == "mpi" and mpi.under_launcher():
        _run_as_rank(data, out, overwrite, options)
        return
    with contextlib.closing(_open_folder(out, overwrite)) as folder:
        task = _split_file(
            data, options, read=(lambda *_: early.pop().result()) if early else read_table
        )
        with stop_requests() as should_stop, live_progress() as show:
            observer = Observer(show, should_stop)
            outcome = run_task(
                task,
                transport,
                observer,
                RunWriter(folder, earlier.agents if earlier else ()),
                may_fork=True,
            )
    finish(outcome, folder.path)


def _is_small_and_plain(data: "Path | Database", options: Options) -> bool:
    with contextlib.suppress(OSError):
        is_small = isinstance(data, Path) and data.is_file() and data.stat().st_size < _SMALL_BYTES
        return is_small and options.keys().isdisjoint(FILE_FORMAT)
    return False


def _open_folder(out: Path | None, overwrite: bool) -> "RunFolder":
    from anylag.runs.folder import RunFolder

    if out is None:
        stamp = Path("anylag-runs", time.strftime("%Y%m%d-%H%M%S"))
        names = (stamp.with_name(f"{stamp.name}-{n}") if n else stamp for n in count())
        out = next(name for name in names if not name.exists())
    return RunFolder.fresh(out, overwrite=overwrite)


def _split_file(
    data: "Path | Database",
    options: Options,
    read: "Callable[[Path | Database, FileFormat], Table]",
    agents: int | None = None,
) -> "Task":
    from anylag.launch.task import make_spec, split_task
    from anylag.runs.settings import take_file_format
    from anylag.shards import select

    file_format = take_file_format(options)
    partition: Partition = options.pop("partition", "shuffle")
    spec = make_spec(options, agents)
    shard = select(read(data, file_format), spec.settings.selection, consume=True)
    return split_task(spec, shard, partition)


def _run_as_rank(
    data: "Path | Database", out: Path | None, overwrite: bool, options: Options
) -> None:
    """Under the user's own mpiexec or srun, every rank runs this command."""
    from anylag.agent.source import Rows, Source
    from anylag.cli.live import live_progress
    from anylag.cli.report import finish
    from anylag.common.input_files import STANDARD_INPUT
    from anylag.coordinator.saving import RunWriter
    from anylag.launch import mpi
    from anylag.launch.task import Observer, make_spec
    from anylag.runs.settings import take_file_format
    from anylag.shards import read_table, select

    mpi.require_mpi4py()
    from anylag.launch.mpi_mailbox import Mailbox

    mailbox, folder, complaint = Mailbox(), None, None
    source: Source
    with mailbox.aborting_on_error(), contextlib.ExitStack() as stack:
        try:
            beyond = Path(str(data).replace(_RANK, str(mailbox.size)))
            unread = _RANK in str(data) and os.path.exists(beyond)  # noqa: PTH110 (never raises)
            mpi.check_world(mailbox.size, more_shards=unread)
            if data == STANDARD_INPUT:
                raise InputError("Standard input reaches only one MPI rank. Name a file.")
            if not isinstance(data, Path):
                raise InputError("Ranks could get different rows from a database. Name a file.")
            if mailbox.rank == 0:
                if unread:
                    say(f"note: There are {mailbox.size} ranks, so none of them reads {beyond}.")
                folder = stack.enter_context(contextlib.closing(_open_folder(out, overwrite)))
            if _RANK in str(data):
                path, file_format = (
                    Path(str(data).replace(_RANK, str(mailbox.rank))),
                    take_file_format(options),
                )
                options.pop("partition", None)
                spec = make_spec(options, mailbox.size)
                shard = select(read_table(path, file_format), spec.settings.selection, consume=True)
                source = Rows(shard, path)
            else:
                task = _split_file(data, options, read_table, mailbox.size)
                spec, source = task.spec, list(task.sources.values())[mailbox.rank]
                del task
        except InputError as error:
            complaint = f"{error} (rank {mailbox.rank}, on {os.uname().nodename})"
        if (complaint := mailbox.first_complaint(complaint)) is None:
            with stop_requests() as should_stop, live_progress() as show:
                outcome = mpi.run_rank(
                    mailbox, spec, source, Observer(show, should_stop), RunWriter(folder)
                )
            mailbox.close(spec.settings.lost_after)
    if complaint and mailbox.rank:
        raise typer.Exit(2)
    if complaint:
        raise InputError(complaint)
    if outcome and folder:
        finish(outcome, folder.path)
