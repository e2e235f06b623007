"""An agent's `--state` folder. Each file is replaced in one step, and carries a checksum."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import msgpack

from anylag.agent.workbench import Orders
from anylag.common.arrays import Vector
from anylag.common.errors import InputError
from anylag.common.files import write_atomically
from anylag.common.records import from_plain, to_plain
from anylag.runs.folder import Folder
from anylag.runs.result import RESULT_FILE

FORMAT = 1
_MAGIC = b"anylag"
T = TypeVar("T")


@dataclass(frozen=True)
class Identity:
    run: int
    name: str
    secret: bytes
    port: int
    incarnation: int


@dataclass(frozen=True)
class Iterate:
    x: Vector
    updates: int
    seconds_left: float


_FILES: dict[type, str] = {Identity: "identity.bin", Orders: "plan.bin", Iterate: "iterate.bin"}


class StateFolder(Folder):
    def __init__(self, path: Path, say: Callable[[str], None]) -> None:
        super().__init__(path)
        self._say = say
        self._failing = False

    def identity(self, run: int, name: str) -> Identity | None:
        """The saved identity, if it is of this run. Another run's model is kept aside."""
        saved = self.load(Identity)
        if saved and saved.run == run:
            if saved.name != name:
                raise InputError(
                    f"{self.path} holds the state of {saved.name}, not of {name}. Give each agent "
                    "its own --state."
                )
            return saved
        if kept := self.keep_aside(RESULT_FILE):
            self._say(f"The model of an earlier run is kept as {kept}.")
        self.forget(Orders, Iterate)
        return None

    def load(self, kind: type[T]) -> T | None:
        path = self.path / _FILES[kind]
        try:
            stored = path.read_bytes()
            body, digest = stored[:-32], stored[-32:]
            if not body.startswith(_MAGIC) or hashlib.sha256(body).digest() != digest:
                raise ValueError("its checksum is wrong")
            version, plain = msgpack.unpackb(body[len(_MAGIC) :])
            if version <= FORMAT:
                return from_plain(kind, plain)
        except FileNotFoundError:
            return None
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from None
        except ValueError as error:
            kept = self.keep_aside(path.name)
            self._say(f"{path} is damaged ({error}). It is kept as {kept}; going on without it.")
            return None
        raise InputError(f"{path} has format {version}. Upgrade anylag to read it.")

    def save(self, record: Identity | Orders | Iterate) -> bool:
        """A failure, such as a full disk, leaves the last state whole and the agent running."""
        path = self.path / _FILES[type(record)]
        body = _MAGIC + msgpack.packb([FORMAT, to_plain(record, binary=True)])
        try:
            write_atomically(path, body + hashlib.sha256(body).digest(), secret=True)
        except OSError as error:
            if not self._failing:
                self._say(f"Cannot save {path}: {error.strerror}. The last saved state is kept.")
            self._failing = True
            return False
        self._failing = False
        return True

    def forget(self, *kinds: type) -> None:
        for kind in kinds:
            (self.path / _FILES[kind]).unlink(missing_ok=True)
