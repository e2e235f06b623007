"""Queries of SQLite and of a real PostgreSQL, against the same rows as a CSV file."""

import contextlib
import csv
import sqlite3
import traceback

import numpy as np
import psutil
import pytest
from consortium import ward
from processes import command, free_port
from servers import PASSWORD, QUOTED, Postgres

import anylag
from anylag import InputError
from anylag.agent.site.files import SiteFiles
from anylag.runs.settings import make_settings
from anylag.shards import FileFormat, inspect_columns, read_table, select
from anylag.shards.formats import database
from anylag.shards.formats.database import data_source

CSV = """id,code,dose,ratio,smoker,seen,at,place,blank,y
9007199254740993,042,1.50,0.1,true,2024-01-31,2024-01-31 10:30:00,Malmö,,1
9007199254740995,42,,0.25,false,,2024-02-01 00:00:00,"Oslo, NO",,0
3,7,2.25,,,2023-12-01,,NA,,1
4,042,100,1e-30,true,2024-02-29,2024-03-01 23:59:59,,,0
"""
COLUMNS = """id bigint, code varchar(3), dose numeric, ratio real, smoker boolean, seen date,
    at timestamp, place text, blank int, y smallint"""


@pytest.fixture(scope="module")
def postgres(tmp_path_factory):
    (path := tmp_path_factory.mktemp("rows") / "rows.csv").write_text(CSV)
    with Postgres() as server:
        server.start()
        server.load("rows", COLUMNS, path)
        yield server


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.slow)])
def query(request, tmp_path):
    if request.param == "postgres":
        url = request.getfixturevalue("postgres").url.replace("owner", f"owner:{PASSWORD}")
    else:
        url, rows = f"sqlite:///{tmp_path}/a b.db", list(csv.reader(CSV.splitlines()))[1:]
        with contextlib.closing(sqlite3.connect(tmp_path / "a b.db")) as connection, connection:
            connection.execute(f"CREATE TABLE rows ({COLUMNS})")
            cells = [[cell or None for cell in row] for row in rows]
            connection.executemany(f"INSERT INTO rows VALUES ({', '.join('?' * 10)})", cells)

    def run(text):
        (tmp_path / "rows.sql").write_text(text)
        return read_table(data_source(url, tmp_path / "rows.sql"))

    return run


@pytest.mark.parametrize("chunk", [10, 1000])
def test_types_nulls_and_dates_arrive_as_from_a_file(query, tmp_path, monkeypatch, chunk):
    monkeypatch.setattr(database, "_CHUNK_CELLS", chunk)
    (tmp_path / "rows.csv").write_text(CSV)
    tables = (
        query("-- all\nSELECT * FROM rows WHERE code NOT LIKE 'x%';\n"),
        read_table(tmp_path / "rows.csv"),
    )
    days = {"seen": "date(seen)", "at": "date(at)"}
    options = {"missing": "fill", "categorical": "id,code", "derive": days, "ignore": "blank"}
    selection = make_settings(options | {"label": "y"}).selection
    ours, theirs = (select(table, selection) for table in tables)
    np.testing.assert_array_equal(ours.numbers, theirs.numbers)
    assert ours.texts.keys() == theirs.texts.keys() == {"id", "code", "place"}
    for name, column in theirs.texts.items():
        np.testing.assert_array_equal(ours.texts[name].positions_in(column.words), column.codes)
    facts = (
        [(c.name, c.kind, c.missing) for c in inspect_columns(t, selection, 99)] for t in tables
    )
    assert next(facts) == next(facts)


@pytest.mark.parametrize(
    "text",
    [
        "DELETE FROM rows",
        "DELETE FROM rows RETURNING y",
        "WITH gone AS (DELETE FROM rows RETURNING y) SELECT * FROM gone",
        "SELECT 1; COMMIT; BEGIN READ WRITE; DELETE FROM rows; COMMIT",
        "SELECT * FROM rows FOR UPDATE",
        "VACUUM INTO '{folder}/copy.db'",
        "ATTACH '{folder}/copy.db' AS copy",
        "SELECT * FROM nowhere",
        "SELECT y, y FROM rows",
        "",
    ],
)
def test_a_query_that_is_no_plain_select_is_refused_and_changes_nothing(query, tmp_path, text):
    with pytest.raises(InputError, match=r"rows\.sql"):
        query(text.format(folder=tmp_path))
    assert query("SELECT y FROM rows").rows == 4 and not (tmp_path / "copy.db").exists()
    assert query("SELECT * FROM rows WHERE y = 2").rows == 0


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://me:hush/hush@hush@127.0.0.1:{port}/db",
        "postgresql://me:hush%zz@127.0.0.1:{port}/db",
        "postgresql://me@127.0.0.1:{port}/db?password=hush",
        "postgresql://me@127.0.0.1:{port}/db?password=hush%zz",
        "postgresql://me:hush/db",
        "postgresql://me@127.0.0.1:{port}/db&password=hush",
        "postgresql://me@127.0.0.1:{port}/db?password=a@127.0.0.1:{port}/hush",
        "jdbc:postgresql://127.0.0.1:{port}/db?password=hush",
        " postgresql://me:hush@127.0.0.1:{port}/db",
        "host=127.0.0.1 password=hush",
        "mysql://me:hush@127.0.0.1:{port}/db",
        "postgresql:/me:hush@127.0.0.1:{port}/db",
        "sqlite://me:hush@file",
    ],
)
@pytest.mark.parametrize("has_query", [True, False])
def test_no_error_quotes_a_password(url, has_query, tmp_path):
    (query := tmp_path / "rows.sql").write_text("SELECT 1")
    with pytest.raises(InputError) as error:
        read_table(data_source(url.format(port=free_port()), query if has_query else None))
    assert "hush" not in "".join(traceback.format_exception(error.value, limit=0))


def test_sqlite_reads_through_virtual_tables(tmp_path):
    sqlite3.connect(tmp_path / "empty.db").close()
    (query := tmp_path / "rows.sql").write_text("SELECT value FROM json_each('[4, 5]')")
    table = read_table(data_source(f"sqlite:///{tmp_path}/empty.db", query))
    assert table.column(1).tolist() == [4, 5]


@pytest.mark.slow
def test_other_types_are_the_text_of_postgresqls_own_export(postgres, tmp_path):
    text = """SELECT ARRAY[1, 2] a, 'ab'::bytea b, int4range(1, 5) c, '24:00+00'::timetz d,
        ARRAY['x y'] e, interval '1 day' f"""
    (query := tmp_path / "rows.sql").write_text(text)
    table = read_table(data_source(postgres.url.replace("owner", f"owner:{QUOTED}"), query))
    with (
        postgres.connect() as connection,
        connection.cursor().copy(f"COPY ({text}) TO STDOUT CSV") as copy,
    ):
        (cells,) = csv.reader([b"".join(copy).decode()])
    assert [table.words(number).words[0] for number in range(1, 7)] == cells


@pytest.mark.slow
def test_only_a_server_that_is_silent_or_full_counts_as_down(postgres, tmp_path, monkeypatch):
    def is_down(url, text="SELECT 1"):
        (query := tmp_path / "rows.sql").write_text(text)
        with pytest.raises(InputError) as error:
            read_table(data_source(url, query))
        return isinstance(error.value, database.DatabaseDown)

    url = postgres.url.replace("owner", f"owner:{QUOTED}")
    hasty = f"{url}?options=-cstatement_timeout%3D300"
    assert not is_down(f"{url}?sslmode=require") and not is_down(f"{url}?connect_timeout=x")
    assert not is_down(hasty, "SELECT pg_sleep(60)")
    with postgres.connect() as connection:
        connection.execute("CREATE ROLE busy LOGIN PASSWORD 'x' CONNECTION LIMIT 0")
    assert is_down(postgres.url.replace("owner", "busy:x"))

    def freezing(self, cursor, fetch):
        backend = psutil.Process(cursor.connection.info.backend_pid)
        assert backend.ppid() == postgres.process.pid
        backend.suspend()
        try:
            yield fetch(1)
        finally:
            backend.resume()

    monkeypatch.setattr(database.Database, "_chunks", freezing)
    monkeypatch.setattr(database, "_GRACE_SECONDS", 1.0)
    assert is_down(hasty)


@pytest.mark.slow
def test_a_site_starts_while_its_database_is_down_but_not_with_a_wrong_password(postgres, tmp_path):
    (query := tmp_path / "rows.sql").write_text("SELECT * FROM rows")
    said, down = [], f"postgresql://owner:{QUOTED}@127.0.0.1:{free_port()}/postgres"
    SiteFiles(data_source(down, query), FileFormat(), None, said.append)
    assert "asked again before each fit" in said[0]
    with pytest.raises(InputError, match="password authentication failed"):
        wrong = data_source(postgres.url.replace("owner", "owner:wrong"), query)
        SiteFiles(wrong, FileFormat(), None, print)


def test_a_site_asks_again_before_each_fit_and_outlives_a_failure(tmp_path):
    frames = {site: ward(site) for site in "abc"}
    (query := tmp_path / "rows.sql").write_text("SELECT age, died FROM patients")
    study, formula = anylag.Study.local(frames), "died ~ age"
    with contextlib.closing(sqlite3.connect(tmp_path / "b.db")) as connection:
        frames["b"].to_sql("patients", connection, index=False)
        files = SiteFiles(
            data_source(f"sqlite:///{tmp_path}/b.db", query), FileFormat(), None, print
        )
        study._analyst.simulation.start_site("b", files, print)
        assert study.fit(formula=formula).inference.rows == 270
        connection.execute("ALTER TABLE patients RENAME TO secret_name")
        with pytest.raises(InputError, match="b failed: It cannot read its database; its own"):
            study.fit(formula=formula)
        frames["b"][:50].to_sql("patients", connection, index=False)
        assert study.fit(formula=formula).inference.rows == 230


@pytest.mark.forked_programs
def test_check_and_run_take_a_database(tmp_path):
    rows = ward("a")[["age", "sex", "died"]]
    with contextlib.closing(sqlite3.connect(tmp_path / "ward.db")) as connection:
        rows.to_sql("patients", connection, index=False)
    (tmp_path / "rows.sql").write_text("SELECT * FROM patients")
    source = "sqlite:///ward.db", "--query", "rows.sql"
    assert "rows.sql on ward.db: 90 rows" in command("check", *source, cwd=tmp_path).stdout
    assert (
        command("run", *source, "--out", "run", "--transport", "sim", cwd=tmp_path).returncode == 0
    )
    expected = anylag.solve(rows, transport="sim")
    assert anylag.load(tmp_path / "run").objective == pytest.approx(expected.objective, abs=1e-8)
