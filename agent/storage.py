"""An agent's `--state` folder. Each file is replaced in one step, and the state has checksums."""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar, cast

import msgpack

from anylag.agent.setup import SavedPlan
from anylag.common.arrays import Vector
from anylag.common.errors import InputError
from anylag.common.files import write_atomically
from anylag.common.records import from_plain, to_plain
from anylag.protocol.codec import from_named, to_named
from anylag.runs.estimate import ESTIMATE_FILE, Estimate, estimate_to_json
from anylag.runs.folder import Folder
from anylag.runs.older_problems import migrate_problem
from anylag.runs.result import RESULT_FILE

FORMAT = 4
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
class SavedIterate:
    x: Vector
    updates: int
    seconds_left: float
    memory: dict[str, Vector] = field(default_factory=dict)
    """What else the method resumes from."""


_FILES: dict[type, str] = {
    Identity: "identity.bin",
    SavedPlan: "plan.bin",
    SavedIterate: "iterate.bin",
}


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
        self.forget(SavedPlan, SavedIterate)
        (self.path / ESTIMATE_FILE).unlink(missing_ok=True)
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
                return (
                    cast(T, _read_plan(plain, version))
                    if kind is SavedPlan
                    else from_plain(kind, plain)
                )
        except FileNotFoundError:
            return None
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from None
        except (ValueError, KeyError, TypeError) as error:
            kept = self.keep_aside(path.name)
            self._say(f"{path} is damaged ({error}). It is kept as {kept}; going on without it.")
            return None
        raise InputError(f"{path} has format {version}. Upgrade anylag to read it.")

    def save(self, record: Identity | SavedPlan | SavedIterate) -> bool:
        path = self.path / _FILES[type(record)]
        plain = (
            _plain_plan(record) if isinstance(record, SavedPlan) else to_plain(record, binary=True)
        )
        packer = msgpack.Packer(autoreset=False, default=memoryview)
        packer.pack([FORMAT, plain])
        digest = hashlib.sha256(_MAGIC)
        digest.update(body := packer.getbuffer())
        return self._write(path, [_MAGIC, body, digest.digest()], secret=True)

    def save_estimate(self, estimate: Estimate, name: str, *, is_running: bool = True) -> bool:
        content = [estimate_to_json(estimate, name, is_running=is_running)]
        return self._write(self.path / ESTIMATE_FILE, content, secret=False)

    def _write(self, path: Path, content: Iterable[bytes | memoryview], *, secret: bool) -> bool:
        """A failure, such as a full disk, leaves the last state whole and the agent running."""
        try:
            write_atomically(path, content, secret=secret)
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


def _plain_plan(saved: SavedPlan) -> dict[str, Any]:
    requests = saved.describe, saved.define, *saved.preparations, saved.plan
    named = [to_named(request) for request in requests]
    return {"fingerprint": saved.fingerprint, "rows": saved.rows, "requests": named}


def _read_plan(plain: Any, version: int) -> SavedPlan:
    named = _requests_of_version_1(plain) if version == 1 else plain["requests"]
    if version < 4:  # its fingerprint was of a message of that time
        named[1][1]["problem"] = migrate_problem(named[1][1]["problem"])
        plain["fingerprint"] = b""
    requests: list[Any] = [from_named(*request) for request in named]
    describe, define, *preparations, plan = requests
    return SavedPlan(
        plain["fingerprint"], plain["rows"], describe, define, tuple(preparations), plan
    )


def _requests_of_version_1(plain: Any) -> list[Any]:
    """It had a key for each request, and knew only update rules."""
    return [
        ["Describe", plain["describe"] | {"method": plain["describe"]["rule"]}],
        ["Define", plain["define"]],
        ["Measure", plain["safe_measure"] | {"metric": plain["define"]["metric"]}],
        ["RulePlan", plain["plan"]],
    ]
