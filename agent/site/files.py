"""A site's data and policy, read again when their files have changed, or from a database."""

import threading
from collections.abc import Callable
from pathlib import Path

import numpy as np

from anylag.agent.guard import GuardedRows
from anylag.agent.served import ServedCohorts
from anylag.common.errors import InputError
from anylag.common.files import Stamp, stamp_of
from anylag.common.names import counted, list_names
from anylag.protocol.messages import Request
from anylag.shards import FileFormat, Table, read_table
from anylag.shards.column_layout import ColumnLayout
from anylag.shards.disclosure.access import barred_columns, policy_in_words
from anylag.shards.disclosure.policy import STUDY_POLICY, Policy, read_policy
from anylag.shards.formats.database import Database, DatabaseDown

_NO_ROWS = Table("no table", ColumnLayout(1), np.zeros((0, 1)))


class SiteFiles:
    def __init__(
        self,
        data: Path | Database | Table,
        file_format: FileFormat,
        policy: Path | Policy | None,
        say: Callable[[str], None],
        *,
        isolated: bool = False,
    ) -> None:
        """If `isolated`, no reader's crash can end this process."""
        self._is_isolated = isolated
        self._data, self._format, self._policy_file, self._say = data, file_format, policy, say
        self._lock = threading.Lock()  # a dropped fit's job may still be reading
        self._policy: Policy | None = None
        self._stamp: Stamp | None = None
        self.table = _NO_ROWS
        try:
            barred_columns(*self.current())
        except DatabaseDown as error:
            say(f"{error} It is asked again before each fit.")

    def current(self) -> tuple[Table, Policy]:
        """A file that cannot be read is an error. Its earlier content never stands in."""
        with self._lock:
            policy = self._read_policy()
            if isinstance(self._data, Table):
                self.table = self._data
            elif isinstance(self._data, Database):
                self._read_data(self._data, None)
            elif (stamp := stamp_of(self._data)) != self._stamp or self.table is _NO_ROWS:
                self._read_data(self._data, stamp)
            if policy != self._policy:
                self._policy = policy
                self._say(policy_in_words(self.table, policy))
            return self.table, policy

    def _read_policy(self) -> Policy:
        if not isinstance(self._policy_file, Path):
            return self._policy_file or STUDY_POLICY
        if self._policy and self._policy_file.is_fifo():
            return self._policy
        try:
            may_be_empty = self._policy in (None, STUDY_POLICY)
            return read_policy(self._policy_file, STUDY_POLICY, may_be_empty=may_be_empty)
        except InputError as error:
            error.shareable = "It cannot read its policy; its own output says why."
            raise

    def _read_data(self, path: Path | Database, stamp: Stamp | None) -> None:
        self.table = _NO_ROWS  # first, to free its memory
        try:
            table = read_table(path, self._format, isolated=self._is_isolated)
        except InputError as error:
            kind = "database" if isinstance(path, Database) else "data file"
            if not isinstance(error, DatabaseDown):
                error.shareable = f"It cannot read its {kind}; its own output says why."
            raise
        if isinstance(path, Path) and stamp_of(path) != stamp:
            words = "changed while it was being read. Try again."
            raise InputError(f"{path} {words}", shareable=f"Its file {words}")
        again = "" if self._stamp is None else " again, since it has changed"
        self.table, self._stamp = table, stamp
        sizes = f"{counted(table.rows, 'row')} and {counted(table.layout.count, 'column')}"
        names = f" ({list_names(list(table.layout.names))})" if table.layout.names else ""
        self._say(f"Read {path}{again}: {sizes}{names}.")


class StandingRows(GuardedRows):
    """For one fit. The files are looked at in its first job, off the event loop."""

    def __init__(self, files: SiteFiles, served: ServedCohorts) -> None:
        super().__init__(_NO_ROWS, STUDY_POLICY, served, keeps_table=True)
        self._files: SiteFiles | None = files

    def screen(self, request: Request) -> None:
        if self._files:
            self.data, self.policy = self._files.current()
            self._files = None
        super().screen(request)
