"""An agent's sockets: a ROUTER for receiving, a DEALER for each neighbour and the coordinator."""

from collections.abc import Callable

from anylag.agent.core import Agent
from anylag.common.errors import InputError
from anylag.protocol.addresses import Address
from anylag.protocol.codec import Bytes, Malformed, WrongVersion, decode, encode_in_pieces
from anylag.protocol.keys import KeyPair, Token
from anylag.protocol.messages import Ack, Neighbour
from anylag.protocol.node import COORDINATOR
from anylag.protocol.sockets import CoordinatorLine, Dialer, Listener, Socket, Switchboard

_ENVELOPE_BYTES = 256
_REDIAL_CHECK_SECONDS = 0.25


class Network:
    def __init__(
        self,
        board: Switchboard,
        bind: Address,
        keys: KeyPair,
        coordinator: Address,
        token: Token,
        say: Callable[[str], None],
    ) -> None:
        self._board, self._keys, self._say = board, keys, say
        self._planned: dict[str, Neighbour] = {}
        self._names: dict[str, str] = {}
        self._dialers: dict[str, Dialer] = {}
        self._silent: set[str] = set()
        self._max_frame = _ENVELOPE_BYTES
        self._check_at = 0.0
        self.listener = Listener(board, bind, keys, lambda key: key in self._names)
        self.line = CoordinatorLine(board, coordinator, token)

    def deliver(self, agent: Agent, ready: list[Socket], now: float) -> None:
        self.listener.check_callers(ready, now)
        if self.line.socket in ready:
            for frame in self.line.receive(now):
                try:
                    agent.receive(COORDINATOR, decode(frame), now)
                except WrongVersion as error:
                    raise InputError(f"The coordinator at {self.line.address} {error}") from None
                except Malformed:
                    agent.counters.rejected += 1
        if self.listener.socket in ready:
            for _, key, frame in self.listener.receive():
                self._from_neighbour(agent, self._names.get(key), frame, now)

    def flush(self, agent: Agent, now: float) -> None:
        if agent.iteration and agent.neighbourhood.planned is not self._planned:
            self._follow(agent)
            self.listener.check_callers([], now)
        for recipient, message in agent.outbox:
            pieces = encode_in_pieces(message)
            if recipient == COORDINATOR:
                self.line.send(*pieces)
            elif dialer := self._dialers.get(recipient):
                dialer.send(*pieces)
                agent.counters.bytes_sent += sum(map(len, pieces))
        agent.outbox.clear()
        if now >= self._check_at:
            self._check_at = now + _REDIAL_CHECK_SECONDS
            for dialer in (self.line, *self._dialers.values()):
                dialer.redial_if_silent(now)
            self._report_silence(agent, now)

    def _from_neighbour(self, agent: Agent, sender: str | None, frame: Bytes, now: float) -> None:
        try:
            if sender is None:
                raise Malformed("from a neighbour of an earlier plan")
            message = decode(frame, max_bytes=self._max_frame)
        except Malformed:
            agent.counters.rejected += 1
            return
        agent.counters.bytes_received += len(frame)
        if isinstance(message, Ack) and message.hears:
            self._dialers[sender].heard(now)
        agent.receive(sender, message, now)

    def _follow(self, agent: Agent) -> None:
        assert agent.iteration is not None
        planned = agent.neighbourhood.planned
        for name, old in self._planned.items():
            new = planned.get(name)
            if new is None or (new.address, new.key) != (old.address, old.key):
                self._dialers.pop(name).close()
        for name, peer in planned.items():
            if name not in self._dialers:
                address, server = Address.parse(peer.address), bytes.fromhex(peer.key)
                self._dialers[name] = Dialer(self._board, address, server, self._keys)
        self._planned = planned
        self._names = {peer.key: name for name, peer in planned.items()}
        self._max_frame = _ENVELOPE_BYTES + agent.iteration.largest_message

    def _report_silence(self, agent: Agent, now: float) -> None:
        if agent.iteration is None:
            return
        silent = set(agent.neighbourhood.silent(now, agent.iteration.plan.lost_after))
        for name in sorted(silent - self._silent):
            self._say(f"{agent.hello.name} cannot reach {name} at {self._planned[name].address}.")
        self._silent = silent
