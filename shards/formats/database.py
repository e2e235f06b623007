"""The rows of a query, from PostgreSQL or SQLite. Nothing that it runs can write."""

import contextlib
import re
import sqlite3
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from anylag.common.errors import InputError
from anylag.common.text import TextFile, quote
from anylag.shards.formats.objects import table_from_objects
from anylag.shards.table import Table

_URL = re.compile(r"(?s)(?P<scheme>[A-Za-z][\w+]+)://(?P<rest>.*)")
_LOGIN = re.compile(r"(?s)(?:(?P<user>[^:/?]*)(?::(?P<password>.*))?@)?(?P<rest>.*)")
_FORMS = "postgresql://USER@HOST/DATABASE or sqlite:///FILE"
_CHUNK_CELLS = 1 << 19
_PATIENT = {"connect_timeout": 10, "keepalives_idle": 30, "tcp_user_timeout": 60_000}
_SESSION = """
SELECT set_config('DateStyle', 'ISO', true), set_config('extra_float_digits', '3', true),
    set_config('statement_timeout', CASE current_setting('statement_timeout')
        WHEN '0' THEN '600s' ELSE current_setting('statement_timeout') END, true)
"""
_AS_WRITTEN = ("numeric", "date", "time", "timestamp", "timestamptz", "interval", "json", "jsonb")
_READS = (
    sqlite3.SQLITE_SELECT,
    sqlite3.SQLITE_READ,
    sqlite3.SQLITE_FUNCTION,
    sqlite3.SQLITE_RECURSIVE,
)


class DatabaseDown(InputError):
    """It may well be back for the next fit."""


@dataclass(frozen=True)
class Database:
    name: str
    """What messages call its rows. It has no user, host or password."""
    query: Path
    file: Path | None = None
    connection: dict[str, Any] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        return self.name

    def read(self) -> Table:
        text = TextFile(self.query, remedy="save it as UTF-8").read().strip().rstrip(";")
        with (self._in_sqlite if self.file else self._in_postgresql)(text) as cursor:
            return table_from_objects(self._chunks(cursor), self.name)

    def _chunks(self, cursor: Any) -> Iterator[dict[str, tuple[object, ...]]]:
        if not (names := [column[0] for column in cursor.description or ()]):
            raise InputError(f"{self.name} gives no columns. It must hold one SELECT.")
        for name in (name for name, count in Counter(names).items() if count > 1):
            raise InputError(f"{self.name} has two columns named {quote(name)}. Rename one by AS.")
        step = max(1, _CHUNK_CELLS // len(names))
        rows = cursor.fetchmany(step)
        yield dict(zip(names, zip(*rows, strict=True) if rows else [()] * len(names), strict=True))
        while rows := cursor.fetchmany(step):
            yield dict(zip(names, zip(*rows, strict=True), strict=True))

    @contextlib.contextmanager
    def _in_sqlite(self, text: str) -> Iterator[Any]:
        assert self.file is not None
        try:
            if not self.file.is_file():
                raise InputError(f"{self.file} does not exist. A whole path has four slashes.")
            uri = f"{self.file.absolute().as_uri()}?mode=ro"
            with contextlib.closing(sqlite3.connect(uri, uri=True)) as connection:
                # A read-only file alone would still let ATTACH or VACUUM INTO write others.
                connection.set_authorizer(
                    lambda action, *_: (
                        sqlite3.SQLITE_OK if action in _READS else sqlite3.SQLITE_DENY
                    )
                )
                yield connection.execute(text)
        except (sqlite3.Error, OSError) as error:
            is_locked = getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY")
            raise self._failure(error, is_down=is_locked) from None

    @contextlib.contextmanager
    def _in_postgresql(self, text: str) -> Iterator[Any]:
        import psycopg
        from psycopg.types.string import TextLoader

        options: dict[str, Any] = _PATIENT | {"client_encoding": "utf8"} | self.connection
        try:
            connection = psycopg.connect(**options)
        except psycopg.Error as error:
            # A server that answers a ping has refused this login, which no wait will mend.
            pinged = psycopg.conninfo.make_conninfo(**options).encode()
            is_down = isinstance(error, psycopg.errors.ConnectionTimeout) or (
                psycopg.pq.PGconn.ping(pinged)
                in (psycopg.pq.Ping.REJECT, psycopg.pq.Ping.NO_RESPONSE)
            )
            raise self._failure(error, is_down=is_down) from None
        try:
            with contextlib.closing(connection):  # which commits nothing
                connection.read_only = True
                for kind in _AS_WRITTEN:
                    connection.adapters.register_loader(kind, TextLoader)
                connection.execute(_SESSION)
                # A cursor on the server takes a single SELECT, and sends its rows in pieces.
                with connection.cursor("anylag") as cursor:
                    yield cursor.execute(text.encode())
        except psycopg.Error as error:
            raise self._failure(
                error, is_down=isinstance(error, psycopg.OperationalError)
            ) from None

    def _failure(self, error: Exception, *, is_down: bool) -> InputError:
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        for secret in filter(None, map(self.connection.get, ("password", "sslpassword"))):
            cause = cause.replace(secret, "***")
        if is_down:
            words = f"{self.name} cannot be read, since the database does not answer: {cause}."
            return DatabaseDown(words, shareable="Its database does not answer.")
        return InputError(
            f"{self.name} cannot be read: {cause}. Check the login, and that the query is one "
            "SELECT that only reads."
        )


def data_source(text: str, query: Path | None) -> Path | Database:
    """A file's path, or a database's URL. No error quotes that, since it may hold a password."""
    if not (url := _URL.fullmatch(text)):
        if query:
            raise InputError(f"--query is for a database, whose data is {_FORMS}.")
        return Path(text)
    scheme = url["scheme"].lower().partition("+")[0]
    if scheme not in ("sqlite", "postgresql", "postgres"):
        raise InputError(f"The data is a file, or a database as {_FORMS}.")
    if query is None:
        raise InputError("A database needs --query: a file with the SELECT that gives the rows.")
    if scheme == "sqlite":
        if not url["rest"].startswith("/"):
            raise InputError("SQLite is named as sqlite:///FILE, with three slashes or four.")
        file = Path(unquote(url["rest"][1:]))
        return Database(f"{query.name} on {file.name}", query, file)
    connection = _postgresql_options(url["rest"])
    return Database(
        f"{query.name} on {connection.get('dbname', 'PostgreSQL')}", query, None, connection
    )


def _postgresql_options(rest: str) -> dict[str, Any]:
    """libpq would take the part of a password after an @ or a slash for a host, and quote it."""
    try:
        import psycopg
    except ImportError:
        raise InputError('PostgreSQL needs the extra sql: pip install ".[sql]".') from None
    parts = _LOGIN.fullmatch(rest)
    assert parts is not None
    try:
        options: dict[str, Any] = psycopg.conninfo.conninfo_to_dict(f"postgresql://{parts['rest']}")
    except (psycopg.Error, ValueError):
        options = {"port": "malformed"}
    if not re.fullmatch(r"[\d,]*", options.get("port", "")):
        raise InputError(f"The database's URL cannot be read. Its form is {_FORMS}.")
    return options | {name: unquote(parts[name]) for name in ("user", "password") if parts[name]}
