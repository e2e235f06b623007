"""What an agent is started with."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from anylag.common.errors import InputError
from anylag.optim.methods import METHODS, Method, find_method
from anylag.protocol.addresses import Address
from anylag.protocol.keys import Token
from anylag.protocol.proxy import Proxy
from anylag.runs.delays import DelayFunction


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
    outbound_only: bool = False
    """Opens no port."""
    discreet: bool = False
    """It has a user of its own, who alone hears what is wrong with its input."""
    owns_loop: bool = False
    """No other agent or program runs on its event loop."""
    delay_function: DelayFunction | None = None
    proxy: Proxy | None = None
    """For the coordinator. An agent that opens no port then calls nobody else."""
    is_invited: bool = False

    @property
    def opens_port(self) -> bool:
        """A study's site and an agent behind a proxy open one only if they are given its place."""
        is_closed = (self.is_invited or self.proxy) and not (self.bind or self.advertise)
        return not (self.outbound_only or is_closed)


def parse_listening(
    bind: str | None, advertise: str | None, *, outbound_only: bool
) -> tuple[Address | None, Address | None]:
    if outbound_only and (bind or advertise):
        raise InputError("--outbound-only opens no port, so leave out --bind and --advertise.")
    local = Address.parse(bind, "--bind", needs_port=False) if bind else None
    public = Address.parse(advertise, "--advertise", needs_port=False) if advertise else None
    if public and public.is_wildcard:
        raise InputError(f"--advertise needs an address that others can call, not {public.host}.")
    return local, public


def known_methods(rule: object) -> dict[str, Method]:
    """The built-in ones, and any rule of the user's."""
    return METHODS | {own.name: own for own in map(find_method, [rule] if rule else [])}
