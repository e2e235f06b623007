"""A run's folder: its result, its trace, and what a restarted coordinator needs."""

import contextlib
import csv
import dataclasses
import fcntl
import json
import os
import shutil
import tempfile
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

from anylag.common.errors import InputError
from anylag.common.files import write_atomically
from anylag.common.records import from_plain, to_plain
from anylag.runs.findings import Findings, findings_to_json
from anylag.runs.history import HISTORY_FILE, History, history_to_npz
from anylag.runs.model import Model
from anylag.runs.result import RESULT_FILE, Report, TracePoint, result_to_json
from anylag.runs.setting_groups import Settings

STATE_FORMAT = 2
STATE_FILE = "coordinator.json"
TRACE_FILE = "trace.csv"
VERIFIED_FILE = "verified.json"
_TRACE_COLUMNS = [column.name for column in dataclasses.fields(TracePoint)]


@dataclass(frozen=True)
class CoordinatorState:
    """What a coordinator must remember across a restart."""

    settings: Settings
    launch: int = 1
    members: dict[str, int] = field(default_factory=dict)
    """Each agent's name and rows, once all have joined."""


class Folder:
    """A folder that one process at a time writes to."""

    def __init__(self, path: Path) -> None:
        self.path, self._made = path, not path.exists()
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(path, os.O_RDONLY)
        except OSError as error:
            raise InputError(f"Cannot use {path} as a folder: {error.strerror}.") from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise InputError(
                f"Another anylag process is using {path}. Stop it, or choose another folder."
            ) from None
        except OSError:
            pass  # some network file systems cannot lock a folder
        if not os.access(path, os.W_OK):
            self.close()
            raise InputError(f"Cannot write to {path}. Choose another folder.")

    def close(self) -> None:
        os.close(self._lock)
        if self._made:
            with contextlib.suppress(OSError):
                self.path.rmdir()  # only if nothing was written

    def keep_aside(self, name: str) -> Path | None:
        """Rename a file, if it is there, to the first free name.1.suffix, name.2.suffix, …"""
        path = self.path / name
        if not path.exists():
            return None
        names = (path.with_suffix(f".{number}{path.suffix}") for number in count(1))
        return path.rename(next(free for free in names if not free.exists()))

    def write_result(self, report: Report, model: Model | None) -> None:
        _write_result(self.path / RESULT_FILE, report, model)


class RunFolder(Folder):
    @classmethod
    def fresh(cls, path: Path, *, overwrite: bool = False) -> "RunFolder":
        """A folder for a new run. Refuses one that holds a run already, unless told."""
        folder = cls(path)
        names = RESULT_FILE, TRACE_FILE, STATE_FILE, VERIFIED_FILE, HISTORY_FILE
        held = [path / name for name in names]
        if any(file.exists() for file in held) and not overwrite:
            folder.close()
            raise InputError(f"{path} holds a run already. Choose another --out, or --overwrite.")
        folder._outdated = held
        return folder

    _outdated: list[Path] | None = None

    def append_trace(self, point: TracePoint) -> None:
        self._clear()
        with (self.path / TRACE_FILE).open("a", newline="") as file:
            rows = [dataclasses.astuple(point)]
            csv.writer(file).writerows(rows if file.tell() else [_TRACE_COLUMNS, *rows])

    def write_result(self, report: Report, model: Model | None) -> None:
        self._clear()
        super().write_result(report, model)
        if not (self.path / TRACE_FILE).exists():
            write_atomically(self.path / TRACE_FILE, (",".join(_TRACE_COLUMNS) + "\r\n").encode())

    def write_findings(self, findings: Findings) -> None:
        self._clear()
        write_atomically(self.path / RESULT_FILE, findings_to_json(findings), secret=True)

    def write_verified(self, result: tuple[Report, Model] | None) -> None:
        """The best evaluated model, where the result's own is provisional."""
        self.keep_aside(VERIFIED_FILE)
        if result:
            _write_result(self.path / VERIFIED_FILE, *result)

    def write_history(self, history: History) -> None:
        """A resumed run's earlier history is of an earlier result."""
        self.keep_aside(HISTORY_FILE)
        if history:
            write_atomically(self.path / HISTORY_FILE, history_to_npz(history))

    def write_state(self, state: CoordinatorState) -> None:
        stored = {"format": STATE_FORMAT, **to_plain(state, binary=False)}
        write_atomically(self.path / STATE_FILE, json.dumps(stored, indent=1).encode())

    def read_state(self) -> CoordinatorState | None:
        path = self.path / STATE_FILE
        if not path.exists():
            return None
        try:
            stored = json.loads(path.read_bytes())
            if stored["format"] <= STATE_FORMAT:
                return from_plain(CoordinatorState, stored)
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged ({error}). Choose another --out.") from None
        raise InputError(f"{path} has format {stored['format']}. Upgrade anylag to read it.")

    def _clear(self) -> None:
        """An overwritten run goes only when the new one has something to put in its place."""
        for file in self._outdated or ():
            file.unlink(missing_ok=True)
        self._outdated = None


def _write_result(path: Path, report: Report, model: Model | None) -> None:
    """Notes may quote cells that the model does not name."""
    secret = bool(model and model.holds_words) or any("'" in note for note in report.notes)
    write_atomically(path, result_to_json(report, model), secret=secret)


def rescue_result(report: Report, model: Model | None) -> str:
    """Save a result whose own folder cannot take it. Returns a sentence on where, or none."""
    for parent in (None, Path("/var/tmp"), Path("/dev/shm")):  # the first may share the full disk
        with contextlib.suppress(OSError, InputError):
            spare = Path(tempfile.mkdtemp(prefix="anylag-", dir=parent))
            try:
                with contextlib.closing(RunFolder(spare)) as folder:
                    folder.write_result(report, model)
                return f" It is in {spare} instead."
            except OSError:
                shutil.rmtree(spare)
    return ""


def read_trace(folder: Path) -> list[TracePoint]:
    """Rows that a crash or a full disk cut short are skipped."""
    points = []
    try:
        lines = (folder / TRACE_FILE).read_text(errors="replace").splitlines(keepends=True)
    except OSError:
        return []
    for row in csv.DictReader(line for line in lines if line.endswith("\n")):
        try:
            gap = None if row["gap"] == "" else float(row["gap"])
            figures = (float(row[column]) for column in _TRACE_COLUMNS if column != "gap")
            seconds, updates, objective, disagreement = figures
            points.append(TracePoint(seconds, int(updates), objective, gap, disagreement))
        except (KeyError, TypeError, ValueError):
            continue
    return points
