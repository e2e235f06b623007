"""Runs a task in a fresh interpreter, or in several under mpiexec.

The caller may have threads, a running event loop or no main guard, so it cannot be forked or
imported again. The task goes to the child as pickles in a private temporary folder.
"""

import atexit
import contextlib
import logging
import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import cloudpickle

from anylag.common.errors import InputError, RunError
from anylag.coordinator.outcome import Outcome
from anylag.coordinator.saving import RunWriter
from anylag.launch import mpi
from anylag.launch.local import reserve_files, run_local
from anylag.launch.task import Observer, Task

_POLL_SECONDS = 0.02
_END_SECONDS = 3.0
_BOX_CHARACTERS = 400


def child_environment() -> dict[str, str]:
    """The child must find the modules that users' costs and rules come from."""
    search_path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    return {**os.environ, "PYTHONPATH": search_path}


def run_detached(task: Task, observer: Observer, writer: RunWriter, *, over_mpi: bool) -> Outcome:
    command, extra = mpi.mpiexec(len(task.sources)) if over_mpi else ([sys.executable], {})
    environment = extra | child_environment()
    if not over_mpi:
        reserve_files(len(task.sources))  # here, where a refusal reaches the caller as it is
    with tempfile.TemporaryDirectory(prefix="anylag-") as name:
        folder = Path(name)
        try:
            _put(folder / "spec", (task.spec, over_mpi, os.getpid(), bool(observer.show)))
            for rank, source in enumerate(task.sources.values()):
                _put(folder / str(rank), source)
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"A cost, rule or delay cannot be copied to its agent's process ({error}). Leave "
                "open files and locks out of it, or use transport='sim'."
            ) from None
        (folder / "log").touch()
        with (folder / "output").open("wb") as output:
            child = subprocess.Popen(
                [*command, "-m", __name__, name],
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=output if over_mpi else None,
                stderr=output,
                start_new_session=True,  # Ctrl-C is for the caller, which then asks for a stop
            )
        try:
            _supervise(child, folder, observer)
        finally:
            _end(child)
        if not (folder / "outcome").exists():
            raise RunError(_last_words(folder, task, child.returncode))
        outcome: Outcome = _get(folder / "outcome")
    for point in outcome.trace:
        writer.trace(point)
    return writer.save(outcome)


def _supervise(child: "subprocess.Popen[bytes]", folder: Path, observer: Observer) -> None:
    """It has no deadline of its own, since the child's coordinator keeps the run's."""
    told: set[str] = set()
    while child.poll() is None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            child.wait(_POLL_SECONDS)
        for line in (folder / "log").read_text().splitlines(keepends=True):
            if line.endswith("\n") and line not in told:  # each rank may say the same
                told.add(line)
                logging.getLogger("anylag").warning(line.rstrip())
        if observer.should_stop():
            (folder / "stop").touch()
        if observer.show and (folder / "progress").exists():
            observer.show(_get(folder / "progress"))


def _end(child: "subprocess.Popen[bytes]") -> None:
    """SIGTERM first, since only mpiexec knows where its ranks are."""
    for blow in (signal.SIGTERM, signal.SIGKILL):
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(child.pid, blow)
        with contextlib.suppress(subprocess.TimeoutExpired):
            child.wait(_END_SECONDS)


def _last_words(folder: Path, task: Task, code: int) -> str:
    lines = (folder / "output").read_text(errors="replace").splitlines()
    pids = {path.read_text(): int(path.stem) for path in folder.glob("*.pid")}
    names = list(task.sources)
    # MPICH names the process that died first.
    culprits = [names[pids[word]] for line in lines for word in line.split() if word in pids]
    # Open MPI puts each message between two lines of dashes.
    boxed = re.findall(r"^-{20,}\n(.+?)\n-{20,}$", "\n".join(lines), re.MULTILINE | re.DOTALL)
    errors = [line for line in lines if "Error" in line]
    signals = [line for line in lines if "signal" in line]
    boxes = [" ".join(box.split())[:_BOX_CHARACTERS] for box in boxed[:1]]
    causes = errors or signals or boxes or [line for line in lines if line.strip("-= ")] or ["none"]
    who = culprits[0] if culprits else "An agent or the coordinator"
    return f"{who} failed, and ended the job with code {code}. Its last words: {causes[-1].strip()}"


def _put(path: Path, value: object) -> None:
    draft = path.with_suffix(".draft")
    with draft.open("wb") as file:
        cloudpickle.dump(value, file, protocol=pickle.HIGHEST_PROTOCOL)
    draft.replace(path)


def _get(path: Path) -> Any:
    with path.open("rb") as file:
        return pickle.load(file)


def _serve(folder: Path) -> None:
    spec, over_mpi, caller, shown = _get(folder / "spec")
    logging.getLogger("anylag").addHandler(logging.FileHandler(folder / "log"))

    def should_stop() -> bool:
        try:
            os.kill(caller, 0)
        except ProcessLookupError:
            atexit.register(shutil.rmtree, folder, ignore_errors=True)  # the caller no longer can
            return True
        return (folder / "stop").exists()

    def show(progress: object) -> None:
        _put(folder / "progress", progress)

    observer = Observer(show if shown else None, should_stop)
    if not over_mpi:
        sources = {name: _get(folder / str(at)) for at, name in enumerate(spec.graph.names)}
        _put(folder / "outcome", run_local(Task(spec, sources), observer, RunWriter(None)))
        return
    from anylag.launch.mpi_mailbox import Mailbox

    mailbox = Mailbox()
    if mailbox.size != len(spec.graph.names):
        raise RunError("mpiexec and mpi4py belong to different MPI libraries.")
    (folder / f"{mailbox.rank}.pid").write_text(str(os.getpid()))
    source = _get(folder / str(mailbox.rank))
    if outcome := mpi.run_rank(mailbox, spec, source, observer, RunWriter(None)):
        _put(folder / "outcome", outcome)
    mailbox.close(spec.settings.lost_after)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
