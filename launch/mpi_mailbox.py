"""Frames over MPI, with bounded queues. Importing this starts MPI."""

import contextlib
import sys
import time
from collections import deque
from collections.abc import Iterator

import msgpack
from mpi4py import MPI

_QUEUE = 16
_DRAIN = 64
_SAVE_SECONDS = 600.0


class Mailbox:
    """MPI queues unexpected messages without bound, so each route has one Issend at a time."""

    def __init__(self) -> None:
        self._world = MPI.COMM_WORLD
        self.rank, self.size = self._world.rank, self._world.size
        self._waiting: dict[tuple[int, int], deque[bytes]] = {}
        self._sending: dict[tuple[int, int], tuple[MPI.Request, bytes]] = {}
        self._arriving: deque[tuple[MPI.Request, int, int, bytearray]] = deque()
        self._status = MPI.Status()

    @property
    def receiving(self) -> bool:
        return bool(self._arriving)

    def send(self, rank: int, tag: int, frame: bytes) -> None:
        """A full queue drops its oldest frame."""
        self._waiting.setdefault((rank, tag), deque(maxlen=_QUEUE)).append(frame)

    def push(self) -> None:
        self._sending = {route: sent for route, sent in self._sending.items() if not sent[0].Test()}
        for route, frames in self._waiting.items():
            if frames and route not in self._sending:
                # All at once, or the newest value would queue behind those it replaces.
                parcel = msgpack.packb(list(frames), buf_size=512)
                frames.clear()
                self._sending[route] = self._world.Issend(parcel, *route), parcel

    def receive(self) -> Iterator[tuple[int, int, bytes]]:
        """Yields the sender's rank, the tag and the frame."""
        while len(self._arriving) < _DRAIN and (found := self._world.Improbe(status=self._status)):
            buffer = bytearray(self._status.Get_count(MPI.BYTE))
            self._arriving.append(
                (found.Irecv(buffer), self._status.source, self._status.tag, buffer)
            )
        while self._arriving and self._arriving[0][0].Test():
            _, rank, tag, buffer = self._arriving.popleft()
            yield from ((rank, tag, frame) for frame in msgpack.unpackb(buffer))

    def close(self, patience: float) -> None:
        """Sends cannot be cancelled, so every rank receives until all have sent their last."""
        # Rank 0 comes here only when it has saved the result, and then it judges the others.
        barrier, give_up_at = None, time.monotonic() + patience + _SAVE_SECONDS * bool(self.rank)
        # A request is falsy once it has finished, so it is compared with None.
        while barrier is None or not barrier.Test() or self._arriving:
            deque(self.receive(), maxlen=0)
            self.push()
            if barrier is None and not self._sending:
                barrier = self._world.Ibarrier()
            if time.monotonic() > give_up_at:
                words = f"error: rank {self.rank} gave up waiting for the others to end."
                print(words, file=sys.stderr, flush=True)
                self._world.Abort(1)
            time.sleep(0.001)

    @contextlib.contextmanager
    def aborting_on_error(self) -> Iterator[None]:
        """Otherwise the other ranks would wait for this one for ever."""
        try:
            yield
        except BaseException as error:
            print(f"error: rank {self.rank} failed: {error!r}", file=sys.stderr, flush=True)
            self._world.Abort(1)

    def first_complaint(self, complaint: str | None) -> str | None:
        """All ranks call this, and all learn whether any of them cannot start.

        It has no deadline: a file may take any time to read, and a rank that dies ends the job.
        """
        barrier = self._world.Ibarrier()
        while not barrier.Test():  # a blocking call would spin on a core that others need
            time.sleep(0.002)
        return next(filter(None, self._world.allgather(complaint)), None)
