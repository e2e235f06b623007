"""An agent as a program: on asyncio, over ZeroMQ, with its state on disk."""

import asyncio
import contextlib
import socket
import time
from collections.abc import Callable, Sequence
from functools import lru_cache

from threadpoolctl import threadpool_limits

from anylag.agent.audit import AuditLog
from anylag.agent.commentary import Commentary
from anylag.agent.core import Agent
from anylag.agent.ending import Ending
from anylag.agent.network import Network
from anylag.agent.options import AgentOptions
from anylag.agent.saving import StateSaver
from anylag.agent.source import Rows, Source
from anylag.agent.worker import Worker
from anylag.common.errors import InputError, RunError
from anylag.common.memory import return_large_blocks_promptly
from anylag.common.resources import core_pool, usable_cores
from anylag.protocol.addresses import Address
from anylag.protocol.keys import KeyPair
from anylag.protocol.locating import LOOKUP_SECONDS, SILENT_NAME_SERVER, explain, in_background
from anylag.protocol.messages import Hello
from anylag.protocol.sockets import Ready, Switchboard

_WIDE = 1 << 18
_TICK_SECONDS = 0.25
_LAST_WORDS_MILLISECONDS = 500


class Owner:
    """Whoever may change a running agent's problem, or follow its estimate."""

    def begin(self, agent: Agent, wake: Callable[[], None]) -> None:
        """`wake` makes the agent look at once for work."""

    def tick(self, now: float) -> None:
        """A few times a second."""

    def observe(self) -> None:
        """Each time that the agent may have something new."""


@lru_cache(maxsize=1)  # finding the libraries takes longer than a small fit
def limit_threads(cores: float) -> None:
    threadpool_limits(max(1, int(cores)))


def introduce(name: str, key: str = "", address: str = "") -> Hello:
    return Hello(name, key, address, core_pool(), usable_cores())


async def serve_agent(
    options: AgentOptions,
    source: Source,
    say: Callable[[str], None] = lambda _: None,
    should_stop: Callable[[], bool] = lambda: False,
    owner: Owner | None = None,
) -> Ending:
    owner = owner or Owner()
    with contextlib.ExitStack() as stack:
        saver = StateSaver(options.state, options.token.run, options.name, say)
        stack.callback(saver.close)
        board = Switchboard()
        stack.callback(board.close)
        connected = await connect(board, options, saver.keys, saver.last_port, say, should_stop)
        if connected is None:
            return Ending("stopped", f"{options.name} was stopped.")
        (network, hello), audit = connected, AuditLog(options.state, say)
        agent = Agent(
            hello,
            source,
            options.methods,
            time.monotonic(),
            run=options.token.run,
            incarnation=saver.incarnation,
            wait=options.wait,
            discreet=options.standalone or options.discreet,
            delay_function=options.delay_function,
            audit=audit,
        )
        if options.standalone:
            agent.on_cores = limit_threads
        if options.standalone and isinstance(source, Rows):
            source.preloads = True
            if source.data.layout.count >= _WIDE:
                return_large_blocks_promptly()
        port = network.listener.address.port if network.listener else 0
        saver.resume(agent, port, time.monotonic())
        commentary = Commentary(agent, network, say)
        owner.begin(agent, board.wake)
        ticks = [saver.tick, commentary.tick, owner.tick]
        await drive(
            agent, board, network, ticks, should_stop, owner.observe, owns_loop=options.owns_loop
        )
        hang_up(network)
        commentary.tick(time.monotonic())  # a short run may end between two ticks
        ending = saver.conclude(agent, agent.source.notes, time.monotonic())
        audit.end(ending.status, ending.finish, agent.counters.bytes_sent)
        return ending


async def connect(
    board: Switchboard,
    options: AgentOptions,
    keys: KeyPair,
    last_port: int,
    say: Callable[[str], None],
    should_stop: Callable[[], bool],
) -> tuple[Network, Hello] | None:
    """None if it is stopped first."""
    own_host = await _own_host(options, say, should_stop) if options.opens_port else ""
    if own_host is None:
        return None
    bind = _choose_bind(options, own_host, last_port) if options.opens_port else None
    network = Network(board, bind, keys, options)
    bound = network.listener.address if network.listener else None
    address = str(_public_address(options, own_host, bound)) if bound else ""
    place = f"listens on {address}" if address else "opens no port"
    way = f", through {options.proxy}" if options.proxy else ""
    say(f"{options.name} {place}. Its coordinator is {options.coordinator}{way}.")
    return network, introduce(options.name, keys.public.hex(), address)


def hang_up(network: Network) -> None:
    if network.line.socket and network.line.answered:
        network.line.socket.linger = _LAST_WORDS_MILLISECONDS


def _choose_bind(options: AgentOptions, own_host: str, last_port: int) -> Address:
    bind = options.bind or Address(own_host, 0)
    # Where its neighbours know it, even if no coordinator can tell them.
    last = Address(bind.host, last_port)
    return last if not bind.port and _is_free(last) else bind


def _public_address(options: AgentOptions, own_host: str, bound: Address) -> Address:
    public = options.advertise or (Address(own_host, 0) if bound.is_wildcard else bound)
    return Address(public.host, public.port or bound.port)


async def drive(
    agent: Agent,
    board: Switchboard,
    network: Network,
    ticks: Sequence[Callable[[float], None]],
    should_stop: Callable[[], bool],
    before_sending: Callable[[], None],
    *,
    owns_loop: bool = False,
) -> None:
    def advance(now: float) -> float:
        wake_at = agent.advance(now)
        before_sending()
        network.flush(agent, now)
        return wake_at

    ready: Ready = []
    tick_at = 0.0
    with contextlib.closing(Worker(agent, board.wake_from_thread)) as worker:
        while True:
            now = time.monotonic()
            network.deliver(agent, ready, now)
            worker.collect(now)
            if now >= tick_at:
                tick_at = now + _TICK_SECONDS
                for tick in ticks:
                    tick(now)
                if should_stop():
                    agent.stop(f"{agent.hello.name} was stopped.")
            forwards = agent.iteration is not None and agent.iteration.forwards
            if not forwards and worker.start(now):
                now = time.monotonic()
            wake_at = advance(now)
            if forwards and worker.start(now):
                now = time.monotonic()
                wake_at = advance(now)
            if agent.finished:
                return
            # Waking costs an idle agent more than all that it does, so its chores share one wake.
            is_resting = agent.iteration is not None and agent.iteration.is_resting
            chores_at = tick_at + _TICK_SECONDS if is_resting else min(tick_at, network.wake_at)
            may_block = owns_loop and not worker.jobs_on_threads
            ready = await board.wait(min(wake_at, chores_at) - now, may_block=may_block)


async def _own_host(
    options: AgentOptions, say: Callable[[str], None], should_stop: Callable[[], bool]
) -> str | None:
    """This host's address towards the coordinator, whose name may not be in the DNS yet."""
    coordinator = options.proxy.address if options.proxy else options.coordinator
    give_up_at, told = time.monotonic() + options.wait, ""
    if coordinator.is_numeric:
        with contextlib.suppress(OSError):
            return coordinator.local_host()
    lookup = None
    while not should_stop():
        lookup = lookup or asyncio.wrap_future(in_background(coordinator.local_host))
        await asyncio.wait([lookup], timeout=LOOKUP_SECONDS)
        trouble = SILENT_NAME_SERVER
        if lookup.done():
            try:
                return lookup.result()
            except OSError as error:
                trouble, lookup = explain(error, coordinator.host), None
        words = f"Cannot call {options.proxy or f'the coordinator at {coordinator}'}: {trouble}."
        if time.monotonic() > give_up_at:
            raise RunError(f"{words} Check {'--proxy' if options.proxy else '--coordinator'}.")
        if trouble != told:
            say(f"{words} Trying for {options.wait:g} s.")
        told = trouble
        await asyncio.sleep(0.5)
    return None


def _is_free(address: Address) -> bool:
    with contextlib.suppress(OSError, InputError):
        local = address.resolved()
        family = socket.AF_INET6 if local.is_ipv6 else socket.AF_INET
        with socket.create_server((local.host, local.port), family=family):
            return bool(address.port)
    return False
