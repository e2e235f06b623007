"""tcp://HOST:PORT, with host names and IPv6."""

import ipaddress
import socket
from dataclasses import dataclass
from urllib.parse import urlsplit

from anylag.common.errors import InputError


@dataclass(frozen=True)
class Address:
    host: str
    port: int
    """0 lets the system choose."""

    @classmethod
    def parse(cls, text: str, option: str = "An address", *, needs_port: bool = True) -> "Address":
        try:
            parts = urlsplit((text if "://" in text else f"tcp://{text}").removesuffix(":*"))
            host, port = parts.hostname, parts.port or 0
            if parts.scheme == "tcp" and host and (port or not needs_port) and not parts.path:
                host.encode("idna")
                return cls("0.0.0.0" if host == "*" else host, port)
        except ValueError:
            pass
        raise InputError(
            f"{option} must look like tcp://HOST:PORT, with an IPv6 host in brackets, not {text!r}."
        )

    def __str__(self) -> str:
        return f"tcp://{self.place}"

    @property
    def place(self) -> str:
        return f"[{self.host}]:{self.port}" if self.is_ipv6 else f"{self.host}:{self.port}"

    @property
    def is_ipv6(self) -> bool:
        return ":" in self.host

    @property
    def is_numeric(self) -> bool:
        try:
            return bool(ipaddress.ip_address(self.host))
        except ValueError:
            return False

    @property
    def is_wildcard(self) -> bool:
        return self.host in ("0.0.0.0", "::")

    def resolved(self) -> "Address":
        """With the host as a number, IPv4 if it has one. Raises OSError for an unknown name."""
        found = socket.getaddrinfo(self.host, self.port, type=socket.SOCK_STREAM)
        return Address(str(min(found, key=lambda entry: entry[0])[4][0]), self.port)

    def local_host(self) -> str:
        """This machine's own address on the route to this one. No packet is sent."""
        target = self.resolved()
        family = socket.AF_INET6 if target.is_ipv6 else socket.AF_INET
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.connect((target.host, target.port))
            return str(probe.getsockname()[0])
