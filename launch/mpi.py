"""One agent to an MPI rank, with the coordinator beside the agent of rank 0."""

import contextlib
import importlib.util
import math
import os
import shutil
import sys
import threading
import time
from pathlib import Path
from typing import TYPE_CHECKING

from anylag.agent.core import Agent
from anylag.agent.process import introduce, limit_threads
from anylag.agent.source import Source
from anylag.agent.worker import Worker
from anylag.common.errors import InputError
from anylag.coordinator.core import Coordinator
from anylag.coordinator.outcome import Outcome
from anylag.coordinator.saving import RunWriter
from anylag.coordinator.spec import RunSpec
from anylag.launch.task import Observer, warm_up
from anylag.protocol.codec import decode, encode
from anylag.protocol.node import COORDINATOR

if TYPE_CHECKING:
    from anylag.launch.mpi_mailbox import Mailbox

_FROM_NEIGHBOUR, _FROM_COORDINATOR, _TO_COORDINATOR = range(3)
_TICK_SECONDS = 0.1
_SHORTEST_NAP, _LONGEST_NAP = 5e-5, 0.01
_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")  # innermost first


def under_launcher() -> bool:
    """Whether a user's own mpiexec or srun started this process."""
    several_tasks = os.environ.get("SLURM_STEP_NUM_TASKS", "1") != "1"
    return several_tasks or any(name in os.environ for name in _RANK_VARIABLES)


def check_world(size: int, *, more_shards: bool) -> None:
    """Under a launcher that its MPI cannot talk to, each task is rank 0 of a world of one."""
    stated = next((os.environ[name] for name in _SIZE_VARIABLES if name in os.environ), None)
    later = any(os.environ.get(name, "0") != "0" for name in _RANK_VARIABLES)
    if size == 1 and stated != "1" and (stated or later or more_shards):
        raise InputError(
            f"{stated or 'Several'} tasks were to run, but MPI has each in a world of its own. Use "
            "the mpiexec of mpi4py's own MPI, or srun with --mpi=pmix for Open MPI or --mpi=pmi2 "
            "for MPICH."
        )


def require_mpi4py() -> None:
    if importlib.util.find_spec("mpi4py") is None:
        raise InputError("Running over MPI needs the mpi extra, or: pip install mpi4py mpich")


def mpiexec(ranks: int) -> tuple[list[str], dict[str, str]]:
    """The command that starts Python on this many ranks, and what it needs in its environment."""
    require_mpi4py()
    beside_python = str(Path(sys.executable).parent)
    program = shutil.which("mpiexec", path=beside_python) or shutil.which("mpiexec")
    if program is None:
        raise InputError("There is no mpiexec. Install the mpi extra, or load your site's MPI.")
    # Open MPI refuses more ranks than cores unless told; MPICH ignores these.
    crowd = {
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    # Through `-m mpi4py`, an exception on one rank ends the job instead of hanging it.
    return [program, "-n", str(ranks), sys.executable, "-m", "mpi4py"], crowd


def run_rank(
    mailbox: "Mailbox", spec: RunSpec, source: Source, observer: Observer, writer: RunWriter
) -> Outcome | None:
    """Returns the outcome on rank 0."""
    warm_up(source, spec)
    mailbox.first_complaint(None)
    names, now = spec.graph.names, time.monotonic()
    ranks = {name: rank for rank, name in enumerate(names)}
    hello = introduce(names[mailbox.rank])
    agent = Agent(hello, source, spec.methods, now, delay_function=spec.delay_function)
    agent.on_cores = limit_threads
    coordinator = Coordinator(spec, now, writer.trace) if mailbox.rank == 0 else None
    job_done = threading.Event()
    tick_at = busy_at = now
    with contextlib.closing(Worker(agent, job_done.set)) as worker:
        while not (coordinator.finished if coordinator else agent.finished):
            now = time.monotonic()
            job_done.clear()
            for rank, tag, frame in mailbox.receive():
                busy_at = now
                if tag == _TO_COORDINATOR and coordinator:
                    coordinator.receive(names[rank], decode(frame), time.monotonic())
                else:
                    sender = names[rank] if tag == _FROM_NEIGHBOUR else COORDINATOR
                    agent.counters.bytes_received += len(frame)
                    agent.receive(sender, decode(frame), now)
            worker.collect(now)
            wake_at = math.inf if agent.finished else agent.advance(now)
            for recipient, message in agent.outbox:
                frame, busy_at = encode(message), now
                agent.counters.bytes_sent += len(frame)
                if recipient == COORDINATOR:
                    mailbox.send(0, _TO_COORDINATOR, frame)
                else:
                    mailbox.send(ranks[recipient], _FROM_NEIGHBOUR, frame)
            agent.outbox.clear()
            if coordinator:
                if now >= tick_at:
                    tick_at = now + _TICK_SECONDS
                    observer.tick(coordinator)
                wake_at = min(wake_at, coordinator.advance(time.monotonic()))
                for recipient, message in coordinator.outbox:
                    mailbox.send(ranks[recipient], _FROM_COORDINATOR, encode(message))
                coordinator.outbox.clear()
            mailbox.push()
            if not worker.start(now):
                # MPI can only be polled. The longer nothing has happened, the longer the nap.
                nap = 0.0 if mailbox.receiving else min((now - busy_at) / 4, _LONGEST_NAP)
                job_done.wait(max(_SHORTEST_NAP, min(nap, wake_at - now)))
    return writer.save(coordinator.outcome) if coordinator and coordinator.outcome else None
