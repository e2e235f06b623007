"""Finds the address at which a server answers, or why none does.

This blocks, so it runs on a thread. libzmq would resolve names on the one thread that serves all
sockets, and try only one of their addresses.
"""

import contextlib
import errno
import os
import selectors
import socket
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import TypeVar

from anylag.common.threads import start_daemon
from anylag.protocol.addresses import Address

T = TypeVar("T")

_CONNECT_SECONDS = 2.5
LOOKUP_SECONDS = 3.0
"""A look-up that takes longer is waiting for the name server."""
GREETING = b"\xff"  # a ZeroMQ server sends this first, unasked
# From the least telling to the most, for a name with several addresses.
_NO_ROUTE, _DROPPED, _CLOSED, _MUTE, _FOREIGN = _CAUSES = (
    "there is no route to its host, or a firewall rejects the call",
    "nothing comes back, so a firewall drops the call or its host is down",
    "its port is closed, so nothing listens there or a firewall rejects the call",
    "its port takes the call but says nothing, so it is frozen or another program has the port",
    "its port is open, but not to anylag",
)
SILENT_NAME_SERVER = "the name server does not answer"


@dataclass(frozen=True)
class Located:
    address: Address | None
    """With its host as a number. None if no server answers."""
    trouble: str = ""


def in_background(work: Callable[[], T]) -> Future[T]:
    """On a daemon thread, since a name server can be silent for longer than a program waits."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    start_daemon(run, "anylag-lookup")
    return future


def explain(error: OSError, host: str) -> str:
    if isinstance(error, socket.gaierror):
        silent = error.errno == socket.EAI_AGAIN
        return SILENT_NAME_SERVER if silent else f"the name {host} is unknown"
    if error.errno in (errno.EMFILE, errno.ENFILE):
        return "this process may open no more files (ulimit -n)"
    if isinstance(error, TimeoutError):
        return _DROPPED
    if error.errno == errno.ECONNRESET:
        return _FOREIGN
    return _CLOSED if error.errno == errno.ECONNREFUSED else _NO_ROUTE


def locate(address: Address) -> Located:
    """Calls all of the host's addresses at once. The first to greet as ZeroMQ wins."""
    try:
        found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
        with selectors.DefaultSelector() as selector, contextlib.ExitStack() as stack:
            causes: dict[str, str] = {}
            for host, family in {str(entry[4][0]): entry[0] for entry in found}.items():
                causes[host] = _DROPPED
                try:
                    call = stack.enter_context(socket.socket(family))
                    call.setblocking(False)
                    with contextlib.suppress(BlockingIOError):
                        call.connect((host, address.port))
                    selector.register(call, selectors.EVENT_WRITE, host)
                except OSError as error:
                    causes[host] = explain(error, host)
            if host := _first_to_greet(selector, causes):
                return Located(Address(host, address.port))
    except OSError as error:
        return Located(None, explain(error, address.host))
    return Located(
        None, max(causes.values(), key=lambda c: _CAUSES.index(c) if c in _CAUSES else 9)
    )


def _first_to_greet(selector: selectors.BaseSelector, causes: dict[str, str]) -> str:
    give_up_at = time.monotonic() + _CONNECT_SECONDS
    while selector.get_map() and (left := give_up_at - time.monotonic()) > 0:
        for (call, _, awaited, host), _ in selector.select(left):
            assert isinstance(call, socket.socket)
            try:
                if code := call.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                    raise OSError(code, os.strerror(code))
                if awaited == selectors.EVENT_WRITE:
                    causes[host] = _MUTE
                    selector.modify(call, selectors.EVENT_READ, host)
                    continue
                if call.recv(1) == GREETING:
                    return str(host)
                causes[host] = _FOREIGN
            except OSError as error:
                causes[host] = explain(error, host)
            selector.unregister(call)
    return ""
