"""Watches or stops a running coordinator from anywhere."""

import contextlib
import time
from collections.abc import AsyncGenerator

from anylag.common.errors import InputError, RunError
from anylag.protocol.addresses import Address
from anylag.protocol.codec import Malformed, WrongVersion, decode, encode
from anylag.protocol.keys import Token
from anylag.protocol.messages import Progress, Stop, Watch
from anylag.protocol.sockets import CoordinatorLine, Switchboard

_ASK_SECONDS = 0.5


async def watch(
    address: Address, token: Token, timeout: float, *, stop: bool = False
) -> AsyncGenerator[Progress, None]:
    """Yields the run's progress twice a second, until it has ended."""
    with contextlib.closing(Switchboard()) as board:
        line = CoordinatorLine(board, address, token)
        heard_at = ask_at = time.monotonic()
        while True:
            now = time.monotonic()
            for frame in line.receive(now):
                try:
                    progress = decode(frame)
                except WrongVersion as error:
                    raise InputError(f"The coordinator at {address} {error}") from None
                except Malformed:
                    continue
                if isinstance(progress, Progress):
                    yield progress
                    if progress.ended:
                        return
                    heard_at = now = time.monotonic()
            await line.check_token()
            if now - heard_at > timeout:
                raise RunError(
                    f"No coordinator answered at {address} for {timeout:g} s. If its run has "
                    "ended, the result is in its folder."
                )
            if now >= ask_at:
                ask_at = now + _ASK_SECONDS
                line.redial_if_silent(now)
                line.send(encode(Stop() if stop else Watch()))
            await board.wait(ask_at - now)
