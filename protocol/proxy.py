"""Calls through an HTTP or a SOCKS5 proxy, which also resolves the name.

A reply is read to its last byte and no further. A ZeroMQ server speaks first, and the usual
libraries swallow a greeting that arrives along with the proxy's reply.
"""

import base64
import ipaddress
import os
import re
import socket
from dataclasses import dataclass, field
from urllib.parse import unquote

from anylag.common.errors import InputError
from anylag.protocol.addresses import Address
from anylag.protocol.locating import explain

VARIABLE = "ANYLAG_PROXY"
CONNECT_SECONDS = 8.0
_PORTS = {"http": 80, "socks5": 1080, "socks5h": 1080}
_LONGEST_REPLY, _LONGEST_FIELD = 1 << 16, 255
# Directories lock an account after some wrong passwords, and a proxy logs each denial.
_AFTER_PASSWORD, _AFTER_DENIAL = 60.0, 10.0
_UNKNOWN, _CLOSED, _SILENT = "its name is unknown there", "its port is closed", "nothing comes back"
_SOCKS_FAULTS = {
    3: "there is no route to its network",
    4: "its host is down, or its name is unknown there",
    5: _CLOSED,
    6: _SILENT,
}


class CallFailed(Exception):
    """Its words say whether the proxy or the far end is at fault."""

    def __init__(self, words: str, pause: float = 1.0) -> None:
        super().__init__(words)
        self.pause = pause
        """The seconds until it is worth another try."""


@dataclass(frozen=True)
class Proxy:
    is_socks: bool
    address: Address
    user: str = field(default="", repr=False)
    password: str = field(default="", repr=False)

    @classmethod
    def chosen(cls, given: str | None) -> "Proxy | None":
        """Without one, that of the environment. An empty one is none. No error quotes it."""
        if not (text := os.environ.get(VARIABLE, "") if given is None else given).strip():
            return None
        option = VARIABLE if given is None else "--proxy"
        scheme, _, rest = text.strip().partition("://")
        login, _, place = rest.rpartition("@")
        try:
            address = Address.parse(place.removesuffix("/"), needs_port=False)
            address = Address(address.host, address.port or _PORTS[scheme.lower()])
        except (InputError, KeyError):
            address = None
        if address is None or scheme.lower() not in _PORTS:
            raise InputError(
                f"{option} must look like http://HOST:PORT or socks5://HOST:PORT, with any "
                "USER:PASSWORD@ before the host."
            )
        user, _, password = map(unquote, login.partition(":"))
        is_socks = scheme.lower() != "http"
        if is_socks and max(len(_encoded(user)), len(_encoded(password))) > _LONGEST_FIELD:
            raise InputError(f"In {option}, the user and the password may have 255 bytes each.")
        return cls(is_socks, address, user, password)

    def __str__(self) -> str:
        return f"the proxy {self.address.place}"

    def call(self, target: Address) -> socket.socket:
        """A connection to the target. This blocks."""
        try:
            call = socket.create_connection((self.address.host, self.address.port), CONNECT_SECONDS)
        except OSError as error:
            cause = explain(error, self.address.host)
            raise CallFailed(f"{self} cannot be reached: {cause}") from None
        try:
            call.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            (self._ask_by_socks if self.is_socks else self._ask_by_http)(call, target)
            return call
        except (OSError, CallFailed) as error:
            call.close()
            if isinstance(error, TimeoutError):
                words = "it is frozen or of the other kind, or a firewall drops its own call"
                raise CallFailed(f"{self} takes the call but gives no answer: {words}") from None
            raise (error if isinstance(error, CallFailed) else self._not_understood()) from None

    def _ask_by_http(self, call: socket.socket, target: Address) -> None:
        place = target.place.encode("idna").decode()
        lines = [f"CONNECT {place} HTTP/1.1", f"Host: {place}", "User-Agent: anylag"]
        if self.user or self.password:
            login = base64.b64encode(_encoded(f"{self.user}:{self.password}")).decode()
            lines.append(f"Proxy-Authorization: Basic {login}")
        call.sendall("\r\n".join([*lines, "", ""]).encode())
        reply = bytearray()
        while not reply.endswith((b"\n\r\n", b"\n\n")):
            reply += _read(call, 1)
            if len(reply) > _LONGEST_REPLY or reply[:5] != b"HTTP/"[: len(reply)]:
                raise self._not_understood()
        if not (found := re.match(rb"HTTP/\S+ +(\d{3})", reply)):
            raise self._not_understood()
        status = int(found[1])
        if status in (401, 407):
            schemes = re.findall(rb"(?im)^proxy-authenticate: *(\w+)", reply)
            raise self._wants_password(
                is_offered=b"basic" in map(bytes.lower, schemes or [b"basic"])
            )
        if status in (502, 503, 504):
            # Squid says more, in a header of its own.
            known = {b"ERR_DNS_FAIL": _UNKNOWN, b"ERR_CONNECT_FAIL 111": _CLOSED}
            cause = next((words for mark, words in known.items() if mark in reply), "")
            raise self._far_end(cause or (_SILENT if status == 504 else f"status {status}"))
        if not 200 <= status < 300:
            raise self._denies(target, f"status {status}")

    def _ask_by_socks(self, call: socket.socket, target: Address) -> None:
        """RFC 1928, with the password of RFC 1929."""
        call.sendall(b"\5\2\0\2" if self.user else b"\5\1\0")
        version, method = _read(call, 2)
        if version != 5:
            raise self._not_understood()
        if method == 2 and self.user:
            call.sendall(
                b"\1" + b"".join(_counted(_encoded(s)) for s in (self.user, self.password))
            )
            if _read(call, 2)[1]:
                raise self._wants_password(is_offered=True)
        elif method:
            raise self._wants_password(is_offered=not self.user)
        if target.is_numeric:
            host = (b"\4" if target.is_ipv6 else b"\1") + ipaddress.ip_address(target.host).packed
        else:
            host = b"\3" + _counted(target.host.encode("idna")[:_LONGEST_FIELD])
        call.sendall(b"\5\1\0" + host + target.port.to_bytes(2))
        _, code, _, kind = _read(call, 4)
        if code in _SOCKS_FAULTS or code == 1:
            raise self._far_end(_SOCKS_FAULTS.get(code, "it gives no reason"))
        if code:
            raise self._denies(target, f"SOCKS reply {code}")
        _read(call, 2 + ({1: 4, 4: 16}.get(kind) or _read(call, 1)[0]))

    def _wants_password(self, *, is_offered: bool) -> CallFailed:
        """`is_offered` says that the proxy takes plain passwords."""
        if not is_offered:
            words = "wants a kind of login that anylag lacks, such as NTLM or Kerberos"
        else:
            words = (
                "refused the user or the password" if self.user else "wants a user and a password"
            )
        return CallFailed(f"{self} {words}", _AFTER_PASSWORD)

    def _denies(self, target: Address, reply: str) -> CallFailed:
        hint = "" if target.port == 443 else "; many allow only port 443"
        words = f"{self} refused the call ({reply}), so its rules do not allow {target.place}"
        return CallFailed(words + hint, _AFTER_DENIAL)

    def _far_end(self, cause: str) -> CallFailed:
        return CallFailed(f"{self} allows the call, but cannot reach the far end: {cause}")

    def _not_understood(self) -> CallFailed:
        kind = "a SOCKS5" if self.is_socks else "an HTTP"
        return CallFailed(f"{self} hung up, or does not answer as {kind} proxy")


def _read(call: socket.socket, size: int) -> bytes:
    received = b""
    while len(received) < size:
        if not (more := call.recv(size - len(received))):
            raise ConnectionResetError
        received += more
    return received


def _encoded(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def _counted(field: bytes) -> bytes:
    return bytes([len(field)]) + field
