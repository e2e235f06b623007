"""A site's data and policy, read again when their files have changed."""

import threading
from collections.abc import Callable
from pathlib import Path

from anylag.agent.guard import GuardedRows
from anylag.common.errors import InputError
from anylag.common.files import Stamp, stamp_of
from anylag.common.names import counted, list_names
from anylag.protocol.messages import Request
from anylag.shards import FileFormat, Table, read_table
from anylag.shards.disclosure.access import barred_columns, policy_in_words
from anylag.shards.disclosure.policy import STUDY_POLICY, Policy, read_policy


class SiteFiles:
    table: Table

    def __init__(
        self, data: Path, file_format: FileFormat, policy: Path | None, say: Callable[[str], None]
    ) -> None:
        self._data, self._format, self._policy_file, self._say = data, file_format, policy, say
        self._lock = threading.Lock()  # a dropped fit's job may still be reading
        self._policy: Policy | None = None
        self._stamp: Stamp | None = None
        barred_columns(*self.current())

    def current(self) -> tuple[Table, Policy]:
        """A file that cannot be read is an error. Its earlier content never stands in."""
        with self._lock:
            policy = self._read_policy()
            if (stamp := stamp_of(self._data)) != self._stamp:
                self._read_data(stamp)
            if policy != self._policy:
                self._policy = policy
                self._say(policy_in_words(self.table, policy))
            return self.table, policy

    def _read_policy(self) -> Policy:
        if self._policy_file is None:
            return STUDY_POLICY
        if self._policy and self._policy_file.is_fifo():
            return self._policy
        try:
            may_be_empty = self._policy in (None, STUDY_POLICY)
            return read_policy(self._policy_file, STUDY_POLICY, may_be_empty=may_be_empty)
        except InputError as error:
            error.shareable = "It cannot read its policy; its own output says why."
            raise

    def _read_data(self, stamp: Stamp) -> None:
        try:
            table = read_table(self._data, self._format)
        except InputError as error:
            error.shareable = "It cannot read its data file; its own output says why."
            raise
        if stamp_of(self._data) != stamp:
            words = "changed while it was being read. Try again."
            raise InputError(f"{self._data} {words}", shareable=f"Its file {words}")
        again = " again, since it has changed" * (self._stamp is not None)
        self.table, self._stamp = table, stamp
        sizes = f"{counted(table.rows, 'row')} and {counted(table.layout.count, 'column')}"
        names = f" ({list_names(list(table.layout.names))})" * bool(table.layout.names)
        self._say(f"Read {self._data}{again}: {sizes}{names}.")


class StandingRows(GuardedRows):
    """For one fit. The files are looked at in its first job, off the event loop."""

    def __init__(self, files: SiteFiles) -> None:
        super().__init__(files.table, STUDY_POLICY, keeps_table=True)
        self._files: SiteFiles | None = files

    def screen(self, request: Request) -> None:
        if self._files:
            self.data, self.policy = self._files.current()
            self._files = None
        super().screen(request)
