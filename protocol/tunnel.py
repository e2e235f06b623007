"""Carries one ZeroMQ socket's connections through a proxy, from a private Unix socket.

libzmq has no HTTP CONNECT, and its SOCKS client never says why a call has failed.
"""

import contextlib
import select
import shutil
import socket
import tempfile
import threading
import weakref
from functools import partial
from pathlib import Path

from anylag.common.errors import InputError
from anylag.common.threads import start_daemon
from anylag.protocol.addresses import Address
from anylag.protocol.locating import GREETING, Located
from anylag.protocol.proxy import CONNECT_SECONDS, CallFailed, Proxy

_PIECE_BYTES = 1 << 16
_LONGEST_FOLDER = 70  # a Unix socket's path has about 100 bytes
_POLL_SECONDS = 0.5
_LAST_WORDS_SECONDS = 0.5


class Tunnel:
    def __init__(self, proxy: Proxy, target: Address) -> None:
        self._proxy, self._target, self._closed = proxy, target, threading.Event()
        self._located = Located(None, f"{proxy} has not answered yet")
        self._sending: threading.Thread | None = None
        parent = None if len(tempfile.gettempdir().encode()) <= _LONGEST_FOLDER else "/tmp"
        try:
            folder = tempfile.mkdtemp(prefix="anylag-", dir=parent)
            self._remove = weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
            path = str(Path(folder, "proxy"))
            self._listener = socket.create_server(path, family=socket.AF_UNIX)
        except OSError as error:
            raise InputError(
                f"A proxy needs a socket in a temporary folder: {error.strerror}. Set TMPDIR."
            ) from None
        self.endpoint = f"ipc://{path}"
        start_daemon(self._accept, "anylag-proxy")

    def locate(self) -> Located:
        """As the last call went. A call only to find out would count against the password too."""
        return self._located

    def close(self) -> None:
        """After ZeroMQ's own end has closed, whose last words may still be on their way."""
        self._closed.set()
        if self._sending:
            self._sending.join(_LAST_WORDS_SECONDS)
        self._remove()

    def _accept(self) -> None:
        with self._listener:
            self._listener.settimeout(_POLL_SECONDS)
            while not self._closed.is_set():
                try:
                    near = self._listener.accept()[0]
                except TimeoutError:
                    continue
                except OSError:  # no more files may be opened
                    self._closed.wait(_POLL_SECONDS)
                    continue
                if far := self._call_for(near):
                    self._sending = start_daemon(partial(_join, near, far), "anylag-proxy")
                else:
                    near.close()

    def _call_for(self, near: socket.socket) -> socket.socket | None:
        """ZeroMQ is kept waiting, since it would take a hang-up for a refused key."""
        while not (self._closed.is_set() or _has_hung_up(near)):
            try:
                far = self._greeted(self._proxy.call(self._target))
            except CallFailed as failure:
                self._located = Located(None, str(failure))
                self._closed.wait(failure.pause)
            else:
                self._located = Located(self._target)
                return far
        return None

    def _greeted(self, far: socket.socket) -> socket.socket:
        cause = "the far end hung up, or is not anylag"
        try:
            far.settimeout(CONNECT_SECONDS / 2)
            if far.recv(1, socket.MSG_PEEK) == GREETING:
                far.settimeout(None)
                return far
        except TimeoutError:
            cause = "the far end says nothing: it is frozen or not anylag, or the proxy expects TLS"
        except OSError:
            pass
        far.close()
        raise CallFailed(f"{self._proxy} allows the call, but {cause}")


def _has_hung_up(near: socket.socket) -> bool:
    poller = select.poll()
    poller.register(near, select.POLLHUP)
    return bool(poller.poll(0))


def _join(near: socket.socket, far: socket.socket) -> None:
    with near, far:
        receiving = start_daemon(partial(_pump, far, near), "anylag-proxy")
        _pump(near, far)
        receiving.join()


def _pump(source: socket.socket, sink: socket.socket) -> None:
    """Its end also ends the pump the other way, once that has passed on what it holds."""
    with contextlib.suppress(OSError):
        while piece := source.recv(_PIECE_BYTES):
            sink.sendall(piece)
    with contextlib.suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)
