"""What must never end a standing site or alarm its data officer, and what the analyst is told."""

import contextlib
import fcntl
import json
import os
import resource
import signal
import struct
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zmq
from consortium import assert_is_pooled_logit, ward
from oversized import OVERSIZED, workbook_of
from processes import wait_until

import anylag
from anylag import InputError
from anylag.agent.site.files import SiteFiles
from anylag.common.input_files import InputFile
from anylag.coordinator.process import Server
from anylag.coordinator.study.attendance import Roll
from anylag.coordinator.study.folder import StudyFolder, StudyRecord
from anylag.coordinator.study.hub import Hub
from anylag.coordinator.study.port import PortLock
from anylag.models.linear.cost import LinearCost
from anylag.protocol import messages as wire
from anylag.protocol.addresses import Address
from anylag.protocol.dialing import CoordinatorLine
from anylag.protocol.keys import KeyPair, Token
from anylag.protocol.sockets import Switchboard, session_of
from anylag.protocol.stream import Stream
from anylag.protocol.study_messages import Agenda, Dismissal
from anylag.protocol.watch_messages import Stop, Watch
from anylag.shards import FileFormat, read_table, table_from_arrays
from anylag.shards.formats import arrow_parts

FRAMES, FORMULA = {site: ward(site) for site in "abc"}, "died ~ age + sex"


def create(cluster):
    for site, frame in FRAMES.items():
        frame.to_csv(cluster.folder / f"{site}.csv", index=False)
    return StudyFolder.create(cluster.folder / "study", list(FRAMES), cluster.address)


@pytest.mark.slow
@pytest.mark.forked_programs
def test_oversized_files_are_refused_under_a_cap_and_the_site_serves_the_next_fit(cluster):
    folder, draft = create(cluster), cluster.folder / "draft"
    capped = cluster.site("a", prefix=["prlimit", f"--as={2 << 30}"])
    cluster.site("b"), cluster.site("c")
    with anylag.Study(folder.path) as study:
        study.fit(formula=FORMULA)
        for write, words in OVERSIZED.items():
            write(draft)
            assert draft.stat().st_size < 12e6
            draft.replace(cluster.folder / "a.csv")
            before = capped.output.count(words)
            with pytest.raises(InputError, match="a failed: It cannot read its data file"):
                study.fit(formula=FORMULA)
            wait_until(lambda: capped.output.count(words) > before, write.__name__)  # noqa: B023
        FRAMES["a"].to_parquet(cluster.folder / "a.csv")
        assert_is_pooled_logit(study.fit(formula=FORMULA), FORMULA, FRAMES.values())
    assert capped.rlimit(resource.RLIMIT_AS)[0] == 2 << 30


def test_a_lack_of_memory_names_the_file_or_the_model(tmp_path, monkeypatch):
    def exhaust(*_):
        raise MemoryError

    FRAMES["a"].to_parquet(tmp_path / "ward.parquet")
    monkeypatch.setattr(arrow_parts._Columns, "add", exhaust)
    with pytest.raises(InputError, match=r"ward\.parquet does not fit in memory"):
        read_table(tmp_path / "ward.parquet")
    study = anylag.Study.local(FRAMES)
    with monkeypatch.context() as patch:
        patch.setattr(LinearCost, "answer", exhaust)
        with pytest.raises(anylag.RunError, match="the model does not fit in memory"):
            study.fit(formula=FORMULA)
    assert study.fit(formula=FORMULA).status == "converged"


@pytest.mark.parametrize(
    "stamps",
    [
        struct.pack("<HHBI", 0x5455, 5, 7, 1_700_000_001),
        struct.pack("<HHBIH", 0x5455, 7, 3, 1_700_000_001, 0),
        struct.pack("<HHBII", 0x5455, 9, 1, 1_700_000_001, 0),
        struct.pack("<HHIHHQ", 0x000A, 16, 0, 1, 8, 0),
    ],
)
def test_a_workbook_is_read_whatever_its_zip_time_stamps(tmp_path, stamps):
    row = '<row><c r="A{0}"><v>1</v></c><c r="B{0}"><v>2</v></c></row>'
    rows = [row.format(number).encode() for number in (1, 2, 3)]
    workbook_of(tmp_path / "book.xlsx", rows, lambda member: setattr(member, "extra", stamps))
    assert read_table(tmp_path / "book.xlsx").rows == 3


def test_a_small_workbook_whose_cells_have_no_places_is_read(tmp_path):
    workbook_of(tmp_path / "book.xlsx", [b"<row><c><v>7</v></c><c><v>2</v></c></row>"] * 3)
    assert read_table(tmp_path / "book.xlsx").column(1).tolist() == [7] * 3


@pytest.mark.slow
@pytest.mark.forked_programs
def test_an_analyst_that_was_paused_reports_no_second_agent(cluster):
    folder = create(cluster)
    sites = [cluster.site(site) for site in FRAMES]
    options = "--formula", FORMULA, "--slow", "a=0.3", "--out", cluster.out
    analyst = cluster.start("study", "fit", folder.path, *options)
    sites[0].says("Optimising")

    def calls():
        return {c.laddr for site in sites for c in site.net_connections() if c.raddr}

    first = calls()
    analyst.send_signal(signal.SIGSTOP)
    wait_until(lambda: len(now := calls()) >= 3 and not now & first, "the sites to call anew")
    analyst.send_signal(signal.SIGCONT)
    assert analyst.exit_code() == 0 and "second agent" not in analyst.output
    assert not any("is back" in note for note in anylag.load(cluster.out).notes)
    assert all(site.poll() is None for site in sites)


async def test_what_is_left_on_a_replaced_connection_comes_from_no_second_caller(monkeypatch):
    keys, served = KeyPair.generate(), mock.Mock()
    heard = served.receive.call_args_list
    with (
        Server(Address("127.0.0.1", 0), keys) as server,
        contextlib.closing(Switchboard()) as board,
    ):
        line, listener = CoordinatorLine(board, server.address, Token.issue(keys)), server._listener
        now = time.monotonic()
        for _ in range(200):
            Stream(line.send).send(Watch(), now)
        while not listener.socket.poll(0):  # it is admitted, but as in a pause nothing is read
            listener.check_callers(await server.wait(0.01), now)
        line.socket.linger = 1000
        line._dial(now)
        monitor = listener.socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED)
        Stream(line.send).send(Stop(), now)
        while not monitor.poll(0):
            listener.check_callers(await server.wait(0.01), now)
        monkeypatch.setattr("anylag.protocol.sockets._DRAIN", 1)
        while listener.socket.poll(0) or Stop not in {type(c.args[1]) for c in heard}:
            server.take_in(served, await server.wait(0.01))
    assert len({call.args[0] for call in heard}) == 1


def test_only_a_listed_revocation_dismisses_a_site():
    def record(sites, revoked=()):
        return StudyRecord("s", "", "", sites, dict(revoked))

    def answers_under(changed):
        hub.outbox.clear()
        hub.follow(changed)
        hub.receive(session_of(b"1", "aa"), wire.Hello("site1", "", "", "", 1), 0.0)
        return {type(message) for _, message in hub.outbox}

    hub = Hub(right := record({"site1": "aa", "site2": "bb"}), Roll(), 0.0)
    for slip in ({"site1": "a7", "site2": "bb"}, {"site7": "aa", "site2": "bb"}, {"site2": "aa"}):
        assert answers_under(right) == {Agenda} and answers_under(record(slip)) == set()
    assert answers_under(right) == {Agenda}
    assert answers_under(record({"site2": "bb"}, {"aa": "site1"})) == {Dismissal}


@pytest.mark.slow
@pytest.mark.forked_programs
def test_sites_outlive_a_wrong_digit_in_the_study_even_if_they_start_during_it(cluster):
    folder, sites = create(cluster), [cluster.site(site) for site in "ab"]
    right, keys = (folder.path / "study.json").read_text(), folder.read().sites
    wrong = right
    for key in (keys["a"], keys["c"]):
        wrong = wrong.replace(key, key[:-1] + "01"[key[-1] == "0"])
    with anylag.Study(folder.path) as study:
        wait_until(lambda: study.online(wait=0.1)["a"], "a")
        (folder.path / "study.json").write_text(wrong)
        sites.append(cluster.site("c"))
        calls = set()

        def has_been_refused_often():
            calls.update(c.laddr for c in sites[2].net_connections() if c.raddr)
            return len(calls) >= 4 or sites[2].poll() is not None

        wait_until(has_been_refused_often, "c's calls")
        sites[0].says("The analyst is away")
        (folder.path / "study.json").write_text(right)
        assert_is_pooled_logit(study.fit(formula=FORMULA), FORMULA, FRAMES.values())


@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize("shift", [0, 1])
def test_a_site_that_returns_with_as_many_other_rows_gets_a_note(secure, shift):
    study = anylag.Study.local(FRAMES)
    study.online()
    simulation, rows = study._analyst.simulation, FRAMES["b"].assign(age=FRAMES["b"].age + shift)
    files = SiteFiles(table_from_arrays(rows), FileFormat(), None, print)
    simulation.at(simulation.now + 0.1, lambda: simulation.start_site("b", files, print))
    result = study.fit(formula=FORMULA, secure_sums=secure, slow={"a": 0.05})
    assert "b is back." in result.notes
    assert any("b came back with other rows" in note for note in result.notes) == bool(shift)


def test_a_fits_number_never_repeats(tmp_path):
    study, numbers = anylag.Study.local(FRAMES, folder=tmp_path / "study"), []
    for lost in ("", "fits.jsonl", "last-fit.json", "fits.jsonl"):
        numbers.append(study.fit(formula=FORMULA, out=tmp_path / f"{len(numbers)}").fit)
        if lost:
            (tmp_path / "study" / lost).write_text("")
    numbers.append(study.fit(formula=FORMULA).fit)
    for lost in ("fits.jsonl", "last-fit.json"):
        (tmp_path / "study" / lost).unlink()
    assert [*numbers, study.fit(formula=FORMULA).fit] == [1, 2, 3, 4, 5, 6]
    assert json.loads((tmp_path / "study/last-fit.json").read_text()) == {"format": 1, "fit": 6}


def test_the_analyst_is_told_when_a_site_cannot_keep_its_copy(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    study = anylag.Study.local(FRAMES, folder=tmp_path / "study")
    (blocker := tmp_path / "study/sites/b/fits").touch()
    assert "The copy of the result could not be saved at b." in study.fit(formula=FORMULA).notes
    blocker.unlink()
    assert not any("could not be saved" in note for note in study.fit(formula=FORMULA).notes)


def test_a_columns_escape_codes_reach_no_exception_warning_or_log(caplog):
    caplog.set_level("INFO", "anylag")
    name = "dose\x1b[2J\x07"
    frames = {site: rows.assign(**{name: rows.age}) for site, rows in FRAMES.items()}
    study, shown = anylag.Study.local(frames), [caplog.text]
    with pytest.warns(anylag.FitWarning) as warned:
        result = study.fit(formula=f"died ~ age + `{name}`")
    shown += [str(warning.message) for warning in warned]
    for call in (
        lambda: study.fit(formula=f"died ~ log(-`{name}`)"),
        lambda: study.fit(formula=f"`{name}` ~ `{name}`"),
        lambda: result.test("weight"),
        lambda: result.contrast({name: 1}),
    ):
        with pytest.raises(InputError) as error:
            call()
        shown.append(str(error.value))
    assert all(text.replace("\n", "").isprintable() for text in shown)
    assert sum("dose\\x1b" in text for text in shown) >= 5


def test_the_ports_locks_hold_where_the_mode_of_a_file_must_match_as_on_nfs(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", fcntl.lockf)  # which is what NFSv4 makes of it
    lock = PortLock(tmp_path)
    lock.acquire(print, lambda: False)
    assert lock.holder == f"Process {os.getpid()}" and not lock.is_wanted()
    lock.close()


def test_a_descriptors_path_and_a_table_of_rare_flags_pass_through_the_readers_process(tmp_path):
    flags = pa.table({f"code{at}": np.zeros(100_000, bool) for at in range(3)})
    pq.write_table(flags, tmp_path / "flags.parquet")
    with (tmp_path / "flags.parquet").open() as file:
        assert read_table(Path(f"/dev/fd/{file.fileno()}"), isolated=True).rows == 100_000
    InputFile.at(tmp_path / "flags.parquet").check_cells(100_000, 700, text_columns=700)
    with pytest.raises(InputError, match="over 1,000 MB"):
        InputFile.at(tmp_path / "flags.parquet").check_cells(1_000_000, 700, text_columns=700)
