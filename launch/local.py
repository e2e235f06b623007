"""A coordinator in this process, and each agent in a process of its own, over ZeroMQ."""

import asyncio
import gc
import multiprocessing
import os
import signal
import socket
import sys
import time
import warnings
from dataclasses import replace
from multiprocessing.process import BaseProcess
from typing import Any

import cloudpickle
from threadpoolctl import threadpool_limits

from anylag.agent.options import AgentOptions
from anylag.agent.process import serve_agent
from anylag.common.resources import ensure_open_files, usable_cores
from anylag.coordinator.core import Coordinator
from anylag.coordinator.outcome import Outcome
from anylag.coordinator.process import Server
from anylag.coordinator.saving import RunWriter
from anylag.launch.task import Observer, Task, warm_up
from anylag.protocol.addresses import Address
from anylag.protocol.keys import KeyPair, Token

_FORKS = sys.platform == "linux"  # system libraries elsewhere do not survive a fork
_EXIT_SECONDS = 0.5
_CROWD, _NICENESS = 8, 15  # agents for each core, and how far they then give way
_FILES_PER_AGENT = 3  # its connection, and two pipes to its process


def reserve_files(agents: int) -> None:
    ensure_open_files(_FILES_PER_AGENT * agents, f"A run of {agents:,} agents on one host")


def ending_in_words(code: int) -> str:
    return f"was killed by {signal.Signals(-code).name}" if code < 0 else f"exited with {code}"


def run_local(task: Task, observer: Observer, writer: RunWriter) -> Outcome:
    """Forks, so call this only in a process that runs no other Python threads."""
    reserve_files(len(task.sources))
    keys = KeyPair.generate()
    processes: dict[str, BaseProcess] = {}
    useful_cores = max(source.useful_cores for source in task.sources.values())
    # A plain socket holds the port, since ZeroMQ's would not survive the forks.
    with (
        socket.create_server(("127.0.0.1", 0), backlog=len(task.sources) + 16) as listening,
        threadpool_limits(max(1, int(min(usable_cores() / len(task.sources), useful_cores)))),
    ):
        address = Address(*listening.getsockname())
        try:
            _start_agents(task, address, Token.issue(keys), listening, processes)
            outcome = asyncio.run(_coordinate(task, observer, writer, keys, listening, processes))
            return writer.save(outcome)
        finally:
            _end(list(processes.values()))


def _start_agents(
    task: Task,
    address: Address,
    token: Token,
    listening: socket.socket,
    processes: dict[str, BaseProcess],
) -> None:
    warm_up(next(iter(task.sources.values())), task.spec)
    gc.freeze()  # or each agent's collector would touch, and so copy, every inherited page
    context = (
        multiprocessing.get_context("fork") if _FORKS else multiprocessing.get_context("spawn")
    )
    methods, delays = task.spec.methods, task.spec.delay_function
    common = AgentOptions(
        "", address, token, methods=methods, owns_loop=True, delay_function=delays
    )
    is_crowded = len(task.sources) > _CROWD * usable_cores()
    for name, source in task.sources.items():
        work = replace(common, name=name), source
        arguments = (work, listening) if _FORKS else (cloudpickle.dumps(work), None)
        process = context.Process(
            target=_agent_main, args=(*arguments, os.getpid(), is_crowded), name=name
        )
        with warnings.catch_warnings():
            # The only other threads are the idle pools of BLAS and Arrow.
            warnings.filterwarnings("ignore", ".*multi-threaded.*fork", DeprecationWarning)
            process.start()
        processes[name] = process


def _agent_main(work: Any, inherited: socket.socket | None, parent: int, is_crowded: bool) -> None:
    if is_crowded:  # or the coordinator, with one agent's share of a core, could not keep up
        os.nice(_NICENESS)
    # Ctrl-C reaches the whole group, and the coordinator needs its agents for a last look.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if inherited:
        inherited.close()
    if isinstance(work, bytes):  # a fresh interpreter, which did not inherit the limit
        work = cloudpickle.loads(work)
        threadpool_limits(1)
    options, source = work
    asyncio.run(serve_agent(options, source, should_stop=lambda: os.getppid() != parent))


async def _coordinate(
    task: Task,
    observer: Observer,
    writer: RunWriter,
    keys: KeyPair,
    listening: socket.socket,
    processes: dict[str, BaseProcess],
) -> Outcome:
    running = dict(processes)
    ended: dict[str, int] = {}

    def tick(coordinator: Coordinator) -> None:
        observer.tick(coordinator)
        # One tick late, so that an agent's own last words give the cause if there are any.
        while ended:
            name, code = ended.popitem()
            coordinator.abandon(name, f"its process {ending_in_words(code)}")
        for name, process in list(running.items()):
            if process.exitcode is not None:
                ended[name] = running.pop(name).exitcode or 0

    with Server(Address(*listening.getsockname()), keys, listening.detach()) as server:
        return await server.serve(Coordinator(task.spec, time.monotonic(), writer.trace), tick)


def _end(processes: list[BaseProcess]) -> None:
    deadline = time.monotonic() + _EXIT_SECONDS
    for process in processes:
        process.join(max(0.0, deadline - time.monotonic()))
        process.kill()
        process.join()
