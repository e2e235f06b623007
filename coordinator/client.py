"""Watches or stops a running coordinator from anywhere."""

import asyncio
import contextlib
import time
from collections.abc import AsyncGenerator

from anylag.common.errors import InputError, RunError
from anylag.protocol.addresses import Address
from anylag.protocol.codec import Malformed, WrongVersion
from anylag.protocol.dialing import CoordinatorLine
from anylag.protocol.keys import Token
from anylag.protocol.locating import LOOKUP_SECONDS, SILENT_NAME_SERVER, in_background
from anylag.protocol.proxy import Proxy
from anylag.protocol.sockets import Switchboard
from anylag.protocol.stream import Stream
from anylag.protocol.watch_messages import Progress, Stop, Watch

_ASK_SECONDS = 0.5


async def watch(
    address: Address,
    token: Token,
    timeout: float,
    *,
    stop: bool = False,
    wait: float | None = None,
    proxy: Proxy | None = None,
) -> AsyncGenerator[Progress, None]:
    """Yields the run's progress twice a second, until it has ended.

    `wait` replaces `timeout` until the first answer.
    """
    patience = timeout if wait is None else wait
    with contextlib.closing(Switchboard()) as board:
        line = CoordinatorLine(board, address, token, proxy)
        stream = Stream(line.send)
        heard_at = ask_at = time.monotonic()
        while True:
            now = time.monotonic()
            for frame in line.receive(now):
                heard_at, patience = now, timeout
                try:
                    progress = stream.receive(frame, now)
                except WrongVersion as error:
                    raise InputError(f"The coordinator at {address} {error}") from None
                except Malformed:
                    continue
                if isinstance(progress, Progress):
                    yield progress
                    if progress.ended:
                        return
                    heard_at = now = time.monotonic()
            line.tend(now)
            if now - heard_at > patience:
                cause = line.trouble or await _find_cause(line)
                raise RunError(
                    f"No coordinator answered at {address} for {patience:g} s{': ' * bool(cause)}"
                    f"{cause}. If its run has ended, the result is in its folder."
                )
            if now >= ask_at and line.socket:
                ask_at = now + _ASK_SECONDS
                stream.send(Stop() if stop else Watch(), now)
            await board.wait(ask_at - now if line.socket else _ASK_SECONDS)


async def _find_cause(line: CoordinatorLine) -> str:
    """For a timeout that was over before the line had found it."""
    search = asyncio.wrap_future(in_background(line.locate))
    await asyncio.wait([search], timeout=LOOKUP_SECONDS)
    return search.result().trouble if search.done() else SILENT_NAME_SERVER
