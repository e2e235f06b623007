"""An agent as a program: on asyncio, over ZeroMQ, with its state on disk."""

import asyncio
import contextlib
import hashlib
import os
import socket
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from threadpoolctl import threadpool_limits

from anylag.agent.core import Agent, Ending
from anylag.agent.network import Network
from anylag.agent.saving import StateSaver
from anylag.agent.source import Rows, Source
from anylag.agent.worker import Worker
from anylag.common.errors import InputError, RunError
from anylag.common.memory import return_large_blocks_promptly
from anylag.optim.methods import METHODS, Method
from anylag.protocol.addresses import Address
from anylag.protocol.keys import Token
from anylag.protocol.messages import Hello
from anylag.protocol.sockets import Socket, Switchboard

_WIDE = 1 << 18
_TICK_SECONDS = 0.25
_LAST_WORDS_MILLISECONDS = 500


@dataclass(frozen=True)
class AgentOptions:
    name: str
    coordinator: Address
    token: Token
    bind: Address | None = None
    advertise: Address | None = None
    state: Path | None = None
    wait: float = 600.0
    methods: Mapping[str, Method] = field(default_factory=lambda: METHODS)
    standalone: bool = False
    """Started as a command of its own. It limits its own BLAS threads, and is discreet."""


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def limit_threads(cores: float) -> None:
    threadpool_limits(max(1, int(cores)))


def introduce(name: str, key: str = "", address: str = "") -> Hello:
    # The coordinator needs to know only which agents share their cores.
    host = hashlib.sha256(socket.gethostname().encode()).hexdigest()[:16]
    return Hello(name, key, address, host, usable_cores())


async def serve_agent(
    options: AgentOptions,
    source: Source,
    say: Callable[[str], None] = lambda _: None,
    should_stop: Callable[[], bool] = lambda: False,
) -> Ending:
    with contextlib.ExitStack() as stack:
        saver = StateSaver(options.state, options.token.run, options.name, say)
        stack.callback(saver.close)
        board = Switchboard()
        stack.callback(board.close)
        own_host = await _own_host(options, say, should_stop)
        if own_host is None:
            return Ending("stopped", f"{options.name} was stopped.")
        bind = options.bind or Address(own_host, 0)
        if not bind.port and _is_free(last := Address(bind.host, saver.last_port)):
            bind = last  # where its neighbours know it, even if no coordinator can tell them
        network = Network(board, bind, saver.keys, options.coordinator, options.token, say)
        bound = network.listener.address
        public = options.advertise or (Address(own_host, 0) if bound.is_wildcard else bound)
        address = Address(public.host, public.port or bound.port)
        hello = introduce(options.name, saver.keys.public.hex(), str(address))
        agent = Agent(
            hello,
            source,
            options.methods,
            time.monotonic(),
            run=options.token.run,
            incarnation=saver.incarnation,
            wait=options.wait,
            discreet=options.standalone,
        )
        if options.standalone:
            agent.on_cores = limit_threads
            if isinstance(source, Rows) and source.data.layout.count >= _WIDE:
                return_large_blocks_promptly()
        saver.resume(agent, bound.port, time.monotonic())
        say(f"{options.name} listens on {address}. Its coordinator is {options.coordinator}.")
        commentary = _Commentary(agent, source, say)
        await _drive(agent, board, network, [saver.tick, commentary.tick], should_stop)
        network.line.socket.linger = _LAST_WORDS_MILLISECONDS
        return saver.conclude(agent, time.monotonic())


async def _drive(
    agent: Agent,
    board: Switchboard,
    network: Network,
    ticks: list[Callable[[float], None]],
    should_stop: Callable[[], bool],
) -> None:
    loop = asyncio.get_running_loop()

    def wake() -> None:
        with contextlib.suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(board.wake)

    ready: list[Socket] = []
    tick_at = 0.0
    with contextlib.closing(Worker(agent, wake)) as worker:
        while True:
            now = time.monotonic()
            network.deliver(agent, ready, now)
            worker.collect(now)
            forwards = agent.iteration is not None and agent.iteration.forwards
            if not forwards and worker.start(now):
                now = time.monotonic()
            wake_at = agent.advance(now)
            network.flush(agent, now)
            if forwards and worker.start(now):
                now = time.monotonic()
                wake_at = agent.advance(now)
                network.flush(agent, now)
            if now >= tick_at:
                tick_at = now + _TICK_SECONDS
                await network.line.check_token()
                for tick in ticks:
                    tick(now)
                if should_stop():
                    agent.stop(f"{agent.hello.name} was stopped.")
            if agent.finished:
                return
            ready = await board.wait(min(wake_at, tick_at) - now)


async def _own_host(
    options: AgentOptions, say: Callable[[str], None], should_stop: Callable[[], bool]
) -> str | None:
    """This host's address towards the coordinator, whose name may not be in the DNS yet."""
    give_up_at, told = time.monotonic() + options.wait, False
    while not should_stop():
        try:
            return await asyncio.to_thread(options.coordinator.local_host)
        except OSError as error:
            trouble = f"There is no route to {options.coordinator} ({error.strerror})."
        if time.monotonic() > give_up_at:
            raise RunError(f"{trouble} Check --coordinator.")
        if not told:
            say(f"{trouble} Trying for {options.wait:g} s.")
            told = True
        await asyncio.sleep(0.5)
    return None


def _is_free(address: Address) -> bool:
    with contextlib.suppress(OSError, InputError):
        local = address.resolved()
        family = socket.AF_INET6 if local.is_ipv6 else socket.AF_INET
        with socket.create_server((local.host, local.port), family=family):
            return bool(address.port)
    return False


class _Commentary:
    """Tells the agent's own user what it is doing, so that no wait goes unexplained."""

    def __init__(self, agent: Agent, source: Source, say: Callable[[str], None]) -> None:
        self._agent, self._source, self._say = agent, source, say
        self._lines: list[str] = []

    def tick(self, now: float) -> None:
        iteration, silence = self._agent.iteration, now - self._agent.contact.heard_at
        lines = list(self._source.notes) if isinstance(self._source, Rows) else []
        if iteration is None or (saved := self._agent.saved_plan) is None:
            lines += ["No coordinator has answered yet. Still calling."] * (silence > 3)
        else:
            peers = ", ".join(iteration.links) or "no neighbours"
            lines.append(f"Optimising by {saved.describe.method}, with {peers}.")
            if silence > iteration.plan.lost_after:
                lines.append("The coordinator is silent. Going on without it.")
        for line in lines:
            if line not in self._lines:
                self._say(line)
        self._lines = lines
