"""The cohorts that a site has served. It keeps their expressions, and nothing of its rows."""

import json
import threading
from pathlib import Path
from weakref import WeakKeyDictionary

from anylag.common.errors import InputError, RunError
from anylag.common.files import write_atomically
from anylag.common.records import from_plain, to_plain
from anylag.shards import Table
from anylag.shards.disclosure.cohorts import RowSet, row_sets
from anylag.shards.features.cohorts.deriving import derive
from anylag.shards.formula.cohort import Cohort

COHORTS_FILE = "cohorts.json"
FORMAT = 1


class ServedCohorts:
    def __init__(self, folder: Path | None = None) -> None:
        """With no folder, they are forgotten when the process ends."""
        self._path = folder / COHORTS_FILE if folder else None
        self._cohorts: list[Cohort] = []
        self._sets = WeakKeyDictionary[Table, dict[Cohort, dict[str, RowSet]]]()
        self._lock = threading.Lock()  # a dropped fit's job may still be at work

    def sets_in(self, table: Table, site: str) -> dict[str, RowSet]:
        """In the table as it is now, so that a changed file forgets nothing."""
        with self._lock:
            known = self._sets.setdefault(table, {})
            for cohort in (cohorts := self._read()):
                if cohort not in known:
                    try:
                        known[cohort] = row_sets(
                            cohort, derive(table, cohort.at_site(site), lax=True)
                        )
                    except InputError:  # the file no longer has its columns
                        known[cohort] = {}
            return {key: rows for cohort in cohorts for key, rows in known[cohort].items()}

    def add(self, cohort: Cohort) -> None:
        with self._lock:
            if cohort in (cohorts := self._read()):
                return
            self._cohorts = [*cohorts, cohort]
            stored = {"format": FORMAT, "cohorts": to_plain(self._cohorts, binary=False)}
            try:
                if self._path:
                    write_atomically(self._path, json.dumps(stored).encode(), secret=True)
            except OSError as error:
                raise RunError(f"it cannot write {COHORTS_FILE}: {error.strerror}") from None

    def _read(self) -> list[Cohort]:
        if self._path is None:
            return self._cohorts
        try:
            if (stored := json.loads(self._path.read_bytes()))["format"] <= FORMAT:
                return from_plain(list[Cohort], stored["cohorts"])
            fault = f"has format {stored['format']}. Upgrade anylag to read it"
        except FileNotFoundError:
            return []
        except (OSError, ValueError, KeyError, TypeError) as error:
            fault = f"cannot be read ({error}). Restore it; or delete it, to forget those cohorts"
        raise InputError(f"{self._path} {fault}.", shareable=f"It cannot read its {COHORTS_FILE}.")
