"""Carries an agent's messages over ZeroMQ: to the coordinator, and to each planned neighbour."""

import math
from dataclasses import replace

from anylag.agent.core import Agent
from anylag.agent.options import AgentOptions
from anylag.agent.peer import Endpoint, Path, Peer
from anylag.common.errors import InputError
from anylag.common.resources import ensure_open_files
from anylag.protocol.addresses import Address
from anylag.protocol.codec import Malformed, WrongVersion
from anylag.protocol.dialing import CoordinatorLine
from anylag.protocol.frames import FORWARD, split_forwarded
from anylag.protocol.keys import KeyPair
from anylag.protocol.messages import Counters, Neighbour
from anylag.protocol.node import COORDINATOR
from anylag.protocol.sockets import FRAME_OVERHEAD, Listener, Ready, Switchboard
from anylag.protocol.stream import Stream

_ENVELOPE_BYTES = 256
_TEND_SECONDS = 0.125
_PATIENT_BEATS = 4
_FILES_PER_NEIGHBOUR = 3  # two connections, and a socket's signal


class Network:
    _counters: Counters

    def __init__(
        self,
        board: Switchboard,
        bind: Address | None,
        keys: KeyPair,
        options: AgentOptions,
    ) -> None:
        """With nothing to `bind`, it opens no port."""
        self.peers: dict[str, Peer] = {}
        self._planned: dict[str, Neighbour] = {}
        self._by_key: dict[str, Peer] = {}
        self.wake_at = -math.inf
        self.listener = Listener(board, bind, keys, self._admits) if bind else None
        self.line = CoordinatorLine(
            board, options.coordinator, options.token, options.proxy, is_invited=options.is_invited
        )
        self._calls_neighbours = bool(bind or not options.proxy)
        self._stream = Stream(self._to_coordinator)
        self._end = Endpoint(board, keys, self.listener, self._to_coordinator, self._count_sent)

    def deliver(self, agent: Agent, ready: Ready, now: float) -> None:
        self._counters = agent.counters
        if listener := self.listener:
            listener.check_callers(ready, now)
        if not ready:
            return
        if self.line.socket in ready:
            for frame in self.line.receive(now):
                self._from_coordinator(agent, frame, now)
        if listener and listener.socket in ready:
            for route, key, frame in listener.receive():
                agent.counters.bytes_received += len(frame) + FRAME_OVERHEAD
                if peer := self._by_key.get(key):
                    peer.route = route
                    _pass_on(agent, peer, peer.accepted, frame, now)
        for peer in self.peers.values():
            if peer.dialer and peer.dialer.socket in ready:
                for frame in peer.dialer.receive(now):
                    agent.counters.bytes_received += len(frame) + FRAME_OVERHEAD
                    _pass_on(agent, peer, peer.dialed, frame, now)

    def flush(self, agent: Agent, now: float) -> None:
        if agent.iteration and agent.neighbourhood.planned is not self._planned:
            self._follow(agent, now)
        if now >= self.wake_at or self.line.socket is None:
            self._tend(agent, now)
        for recipient, message in agent.outbox:
            if recipient == COORDINATOR:
                self._stream.send(message, now)
            elif peer := self.peers.get(recipient):
                peer.stream.send(message, now)
        agent.outbox.clear()

    def _admits(self, key: str) -> bool:
        return key in self._by_key

    def _tend(self, agent: Agent, now: float) -> None:
        self.wake_at = now + _TEND_SECONDS
        self.line.tend(now)
        self._stream.advance(now)
        for peer in self.peers.values():
            peer.tend(now)
        agent.contact.trouble = self.line.trouble
        agent.neighbourhood.forwarded = tuple(n for n, p in self.peers.items() if p.is_forwarded)

    def _from_coordinator(self, agent: Agent, frame: bytes, now: float) -> None:
        agent.counters.bytes_received += len(frame) + FRAME_OVERHEAD
        if frame[:3] == FORWARD:
            name, sealed = split_forwarded(frame)
            if peer := self.peers.get(name):
                _pass_on(agent, peer, None, sealed, now)
            return
        try:
            agent.receive(COORDINATOR, self._stream.receive(frame, now), now)
        except WrongVersion as error:
            raise InputError(f"The coordinator at {self.line.address} {error}") from None
        except Malformed:
            agent.counters.rejected += 1

    def _to_coordinator(self, frame: bytes) -> None:
        self.line.send(frame)
        self._count_sent(len(frame) + FRAME_OVERHEAD)

    def _count_sent(self, size: int) -> None:
        self._counters.bytes_sent += size

    def _follow(self, agent: Agent, now: float) -> None:
        assert agent.iteration is not None
        self._planned = planned = agent.neighbourhood.planned
        if not self._calls_neighbours:
            planned = {name: replace(neighbour, address="") for name, neighbour in planned.items()}
        try:
            subject = f"An agent with {len(planned):,} neighbours"
            ensure_open_files(_FILES_PER_NEIGHBOUR * len(planned), subject)
        except InputError as error:
            agent.fail(error)
            return
        for name, peer in list(self.peers.items()):
            old, new = peer.neighbour, planned.get(name)
            if new is None or (new.address, new.key) != (old.address, old.key):
                self.peers.pop(name).close()
        patience = _PATIENT_BEATS * agent.contact.beat_interval
        for name, neighbour in planned.items():
            if name not in self.peers:
                self.peers[name] = Peer(self._end, neighbour, patience, now)
            self.peers[name].stream.max_bytes = _ENVELOPE_BYTES + agent.iteration.largest_message
        self._by_key = {peer.neighbour.key: peer for peer in self.peers.values()}
        if self.listener:
            self.listener.check_callers([], now)


def _pass_on(agent: Agent, peer: Peer, path: Path | None, frame: bytes, now: float) -> None:
    """With no `path`, the frame came sealed through the coordinator."""
    try:
        message = peer.take(path, frame, now) if path else peer.from_coordinator(frame, now)
    except Malformed:
        agent.counters.rejected += 1
        return
    if message is not None:
        agent.receive(peer.neighbour.name, message, now)
