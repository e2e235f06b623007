"""The rows of a query, from PostgreSQL or SQLite. Nothing that it runs can write."""

import contextlib
import os
import re
import socket
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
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
    set_config('statement_timeout', coalesce(nullif(setting, '0'), '600000'), true),
    coalesce(nullif(setting, '0'), '600000')::float8 / 1000
FROM pg_settings WHERE name = 'statement_timeout'
"""
_GRACE_SECONDS = 10.0
_NOT_TEXT = ("bool", "int2", "int4", "int8", "float4", "float8")
_BUSY = re.compile("too many|connection slots|not currently accepting")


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
        with (self._in_sqlite if self.file else self._in_postgresql)(text) as (cursor, fetch):
            return table_from_objects(self._chunks(cursor, fetch), self.name)

    def _chunks(
        self, cursor: Any, fetch: Callable[[int], list[Any]]
    ) -> Iterator[dict[str, tuple[object, ...]]]:
        if not (names := [column[0] for column in cursor.description or ()]):
            raise InputError(f"{self.name} gives no columns. It must hold one SELECT.")
        for name in (name for name, count in Counter(names).items() if count > 1):
            raise InputError(f"{self.name} has two columns named {quote(name)}. Rename one by AS.")
        step = max(1, _CHUNK_CELLS // len(names))
        rows = fetch(step)
        yield dict(zip(names, zip(*rows, strict=True) if rows else [()] * len(names), strict=True))
        while rows := fetch(step):
            yield dict(zip(names, zip(*rows, strict=True), strict=True))

    @contextlib.contextmanager
    def _in_sqlite(self, text: str) -> Iterator[Any]:
        import sqlite3

        assert self.file is not None
        try:
            if not self.file.is_file():
                raise InputError(f"{self.file} does not exist. A whole path has four slashes.")
            uri = f"{self.file.absolute().as_uri()}?mode=ro"
            with contextlib.closing(sqlite3.connect(uri, uri=True)) as connection:
                # A read-only file alone would still let ATTACH or VACUUM INTO write others.
                connection.setlimit(sqlite3.SQLITE_LIMIT_ATTACHED, 0)
                yield (cursor := connection.execute(text)), cursor.fetchmany
        except (sqlite3.Error, OSError) as error:
            code = getattr(error, "sqlite_errorname", "")
            if code in ("SQLITE_READONLY_DIRECTORY", "SQLITE_READONLY_CANTINIT"):
                raise InputError(
                    f"{self.file} has a write-ahead log, for which even a reader must write to "
                    "its folder. Allow that, or set its journal_mode to DELETE."
                ) from None
            raise self._failure(error, is_down=code.startswith("SQLITE_BUSY")) from None

    @contextlib.contextmanager
    def _in_postgresql(self, text: str) -> Iterator[Any]:
        import psycopg
        from psycopg.types.string import TextLoader

        connection = self._connected()
        connection.read_only = True
        for kind in psycopg.postgres.types:  # so that dates and the like are as in an export
            for oid in filter(None, (kind.array_oid, kind.name not in _NOT_TEXT and kind.oid)):
                connection.adapters.register_loader(oid, TextLoader)
        # A cursor on the server takes a single SELECT, and sends its rows in pieces.
        cursor, seconds = connection.cursor("anylag"), 0.0

        def in_time(call: Callable[[Any], Any], argument: object) -> Any:
            with _hanging_up(connection.fileno(), seconds + _GRACE_SECONDS):
                return call(argument)

        try:
            seconds = in_time(connection.execute, _SESSION).fetchone()[-1]
            yield in_time(cursor.execute, text.encode()), partial(in_time, cursor.fetchmany)
        except psycopg.Error as error:
            raise self._failure(error, is_down=connection.broken) from None
        finally:
            connection.close()  # which commits nothing
            cursor.close()

    def _connected(self) -> Any:
        import psycopg
        from psycopg import pq

        options: dict[str, Any] = _PATIENT | {"client_encoding": "utf8"} | self.connection
        try:
            return psycopg.connect(**options)
        except psycopg.Error as error:
            is_down = isinstance(error, psycopg.errors.ConnectionTimeout)
            if isinstance(error, psycopg.OperationalError) and not is_down:
                # A server that answers a ping has refused this login, which no wait will mend.
                place = psycopg.conninfo.make_conninfo(**options | {"sslmode": "prefer"})
                is_silent = pq.PGconn.ping(place.encode()) in (pq.Ping.REJECT, pq.Ping.NO_RESPONSE)
                is_down = is_silent or bool(_BUSY.search(str(error)))
            raise self._failure(error, is_down=is_down) from None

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


@contextlib.contextmanager
def _hanging_up(descriptor: int, seconds: float) -> Iterator[None]:
    """A frozen server keeps to no timeout of its own, and its kernel still answers keepalives."""
    with socket.socket(fileno=os.dup(descriptor)) as line:

        def hang_up() -> None:
            with contextlib.suppress(OSError):
                line.shutdown(socket.SHUT_RDWR)

        timer = threading.Timer(seconds, hang_up)
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()


def data_source(text: str, query: Path | None) -> Path | Database:
    """A file's path, or a database's URL. No error quotes that, since it may hold a password."""
    if not (url := _URL.fullmatch(text.strip())):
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
    place, *query = re.split(r"(?=\?[a-z_]+=)", rest, maxsplit=1)
    parts = _LOGIN.fullmatch(place)
    assert parts is not None
    try:
        url = "".join(["postgresql://", parts["rest"], *(q.replace("@", "%40") for q in query)])
        options: dict[str, Any] = psycopg.conninfo.conninfo_to_dict(url)
    except (psycopg.Error, ValueError):
        options = {"port": "malformed"}
    if "=" in unquote(parts["rest"]) or not re.fullmatch(r"[\d,]*", options.get("port", "")):
        raise InputError(f"The database's URL cannot be read. Its form is {_FORMS}.")
    return options | {name: unquote(parts[name]) for name in ("user", "password") if parts[name]}
