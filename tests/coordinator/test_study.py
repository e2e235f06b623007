"""Standing sites as real processes, with their analyst in Python and at the command line."""

import dataclasses
import json
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest
from consortium import Consortium, assert_is_pooled_logit, ward
from processes import wait_until

import anylag
from anylag.coordinator.study.attendance import Roll
from anylag.coordinator.study.folder import StudyFolder, StudyRecord
from anylag.coordinator.study.hub import Hub
from anylag.protocol import messages as wire
from anylag.protocol.invitation import read_admission
from anylag.protocol.sockets import session_of
from anylag.protocol.study_messages import Agenda, Dismissal
from anylag.protocol.watch_messages import Stop, Watch

pytestmark = [pytest.mark.slow, pytest.mark.forked_programs]

FORMULAS = ["died ~ age", "died ~ age + sex", "died ~ bmi*sex", "died ~ diagnosis + days"]
FORMULA = FORMULAS[1]


def create(cluster, sites="abc"):
    frames = {site: ward(site) for site in sites}
    for site, frame in frames.items():
        frame.to_csv(cluster.folder / f"{site}.csv", index=False)
    return StudyFolder.create(cluster.folder / "study", list(sites), cluster.address), frames


def run(cluster, action, *options):
    program = cluster.start("study", action, cluster.folder / "study", *options)
    return program.exit_code(), program.output


def test_sites_behind_nat_serve_twenty_fits_through_restarts_of_a_site_and_of_the_analyst(
    internet, cluster
):
    cluster.address = f"tcp://{internet.add_host('hub')}:7000"
    (folder, frames), sites, done = create(cluster), {}, []
    for site in frames:
        internet.add_host(site, nat=True)
        sites[site] = cluster.site(site, prefix=internet.inside(site))

    def fit_in_python(study, count):
        for _ in range(count):
            formula = FORMULAS[len(done) % 4]
            done.append(study.fit(formula=formula, secure_sums=len(done) % 3 == 0))
            assert_is_pooled_logit(done[-1], formula, frames.values())

    def start_command(*options):
        words = "study", "fit", folder.path, "--formula", FORMULA, *options
        return cluster.start(*words, prefix=internet.inside("hub"))

    def fit_by_command():
        out = cluster.folder / f"run{len(done)}"
        assert start_command("--out", out).exit_code() == 0
        done.append(anylag.load(out))
        assert_is_pooled_logit(done[-1], FORMULA, frames.values())

    with internet.entered("hub"), anylag.Study(folder.path) as study:
        fit_in_python(study, 6)
        fit_by_command()  # while the notebook is open
        sites["b"].kill()
        sites["b"] = cluster.site("b", prefix=internet.inside("b"))
        fit_in_python(study, 6)
    killed = start_command("--delay", 5)
    sites["c"].says("Fit 14 asks for the logistic loss")
    killed.kill()
    frames["c"] = ward("c", 70)
    frames["c"].to_csv(cluster.folder / "c.csv", index=False)
    fit_by_command()
    with internet.entered("hub"), anylag.Study(folder.path) as study:
        fit_in_python(study, 6)
    numbers = [*range(1, 14), *range(15, 22)]
    assert [result.fit for result in done] == numbers
    for site, program in sites.items():
        assert "LISTEN" not in internet.run(site, "ss --tcp --all")
        copies = [anylag.load(cluster.folder / site / f"fits/{n:04}") for n in numbers]
        assert [(own.study, own.fit, own.inference) for own in copies] == [
            ("study", own.fit, own.inference) for own in done
        ]
        program.terminate()
    assert [program.exit_code() for program in sites.values()] == [0] * 3


def test_the_commands_create_invite_list_describe_refuse_and_revoke(cluster):
    assert run(cluster, "create", "--sites", "a,b", "--address", cluster.address)[0] == 0
    assert run(cluster, "invite", "c")[0] == 0
    for site in "abc":
        ward(site).to_csv(cluster.folder / f"{site}.csv", index=False)
    cluster.site("a"), cluster.site("b").says("stands by")
    code, output = run(cluster, "fit", "--formula", FORMULA, "--wait", 0)
    assert code == 1 and "not online" in output
    c = cluster.site("c")
    assert run(cluster, "list", "--wait", 60)[1].split()[2:] == [
        "a",
        "online",
        "b",
        "online",
        "c",
        "online",
    ]
    assert "asthma, copd, flu" in run(cluster, "describe")[1]
    code, output = run(cluster, "fit", "--out", cluster.out)
    assert code == 2 and "refused, by its rule min_count = 3. Column 'name'" in output
    assert run(cluster, "fit", "--formula", FORMULA, "--out", cluster.out)[0] == 0
    assert {path.name for path in cluster.out.iterdir()} >= {"result.json", "trace.csv"}
    assert run(cluster, "revoke", "c")[0] == 0
    with anylag.Study(cluster.folder / "study") as study:
        assert study.online(wait=60) == {"a": True, "b": True}
        assert c.exit_code() == 2 and "has revoked the invitation of c" in c.output
        with pytest.raises(anylag.InputError, match="by its rule min_sites = 3"):
            study.fit(formula=FORMULA)
        assert run(cluster, "invite", "c")[0] == 0
        cluster.site("c")
        assert study.online(wait=60)["c"]
        assert study.fit(formula=FORMULA, out=cluster.out, overwrite=True).status == "converged"


def test_an_invitation_admits_one_site_under_its_own_name_and_cannot_watch_or_stop(cluster):
    folder, frames = create(cluster)
    for site in frames:
        cluster.site(site)
    own = read_admission(folder.invitation_of("a"))
    (forged := cluster.folder / "forged.token").write_text(
        dataclasses.replace(own, site="b").text()
    )
    (as_token := cluster.folder / "as.token").write_text(own.token.text())
    data = "--data", cluster.folder / "a.csv"
    with anylag.Study(folder.path) as study, ThreadPoolExecutor(1) as pool:
        assert all(study.online(wait=60).values())
        fitting = pool.submit(study.fit, formula=FORMULA, delay=0.15)
        wait_until((cluster.folder / "a/audit.jsonl").exists, "the fit")
        attempts = [
            cluster.start(
                "agent",
                "start",
                "--token-file",
                file,
                *data,
                "--state",
                cluster.folder / state,
                *name,
            )
            for file, state, name in [
                (folder.invitation_of("a"), "x", ()),
                (folder.invitation_of("a"), "y", ("--name", "b")),
            ]
        ] + [
            cluster.start(
                "coordinator",
                "stop",
                "--coordinator",
                cluster.address,
                "--token-file",
                file,
                "--timeout",
                1,
            )
            for file in (folder.invitation_of("a"), as_token)
        ]
        assert [program.exit_code() for program in attempts] == [2, 2, 2, 1]
        assert "Another agent is online with the invitation of a" in attempts[0].output
        assert_is_pooled_logit(fitting.result(), FORMULA, frames.values())
        cluster.programs[0].terminate()
        assert cluster.programs[0].exit_code() == 0
        impostor = cluster.start(
            "agent", "start", "--token-file", forged, *data, "--state", cluster.folder / "z"
        )
        assert impostor.exit_code() == 2 and "admits no other name" in impostor.output


@pytest.mark.parametrize("secure", [False, True])
def test_a_site_that_is_killed_in_mid_fit_rejoins_it(cluster, secure, caplog):
    folder, frames = create(cluster)
    victim, *_ = (cluster.site(site) for site in ("abc" if secure else "bac"))
    with anylag.Study(folder.path) as study, ThreadPoolExecutor(1) as pool:
        fitting = pool.submit(
            study.fit, formula=FORMULA, delay=0.1, secure_sums=secure, lost_after=2
        )
        victim.says("Optimising")
        victim.kill()
        if not secure:
            wait_until(lambda: "The fit is waiting for b." in caplog.text, "the warning")
        cluster.site("a" if secure else "b")
        assert_is_pooled_logit(fitting.result(), FORMULA, frames.values())


def test_a_site_that_is_revoked_in_mid_fit_fails_it_and_the_others_stay(tmp_path):
    frames = {site: ward(site) for site in "abcd"}
    with Consortium(tmp_path, frames) as consortium, ThreadPoolExecutor(1) as pool:
        fitting = pool.submit(consortium.study.fit, formula=FORMULA, delay=5)
        wait_until((tmp_path / "d/audit.jsonl").exists, "the fit")
        consortium.analyst.revoke("d")
        with pytest.raises(anylag.RunError, match="d failed: its invitation was revoked"):
            fitting.result()
        assert "revoked" in str(consortium.serving.pop("d").exception(90))
        del frames["d"]
        assert_is_pooled_logit(consortium.study.fit(formula=FORMULA), FORMULA, frames.values())


def test_the_hub_passes_on_no_stop_and_nothing_from_a_site_that_is_not_in_the_fit():
    class Recorded:
        sites, agenda, heard = ("a",), Agenda(7), []

        def receive(self, site, session, message, now):
            self.heard.append((site, type(message)))

    hub = Hub(StudyRecord("s", "", "", {"a": "aa", "b": "bb"}), Roll(), 0.0)
    hub.begin(Recorded())
    for name in "ab":
        hello = wire.Hello(name, "", "", "", 1, run=7)
        for message in (hello, Stop(), Watch(), wire.Failure("failed", "")):
            hub.receive(session_of(b"1", 2 * name), message, 0.0)
    assert Recorded.heard == [("a", wire.Hello), ("a", wire.Failure)]


def test_a_name_stays_with_its_first_caller_from_one_short_command_to_the_next():
    record, roll = StudyRecord("s", "", "", {"a": "aa"}), Roll()
    first, second, third = (session_of(route, "aa") for route in (b"1", b"2", b"3"))

    def command(*calls):
        """Who is served, and who is dismissed."""
        nonlocal roll
        hub = Hub(record, roll, 0.0)
        for session, now in calls:
            hub.receive(session, wire.Hello("a", "", "", "", 1), now)
        roll = hub.attendance.roll(now)
        return tuple(
            [to for to, own in hub.outbox if isinstance(own, kind)] for kind in (Agenda, Dismissal)
        )

    assert command((first, 0.1)) == ([first], [])
    assert command((second, 0.1), (first, 0.2)) == ([first], [])
    assert command((second, 0.1), (first, 0.2)) == ([first], [second])
    assert command((third, 0.1), (third, 1.9)) == ([], [])
    assert command((third, 0.1), (third, 2.1)) == ([third], [])


def test_a_frozen_analyst_is_named_and_its_roll_is_not_believed(cluster, monkeypatch):
    folder, _ = create(cluster)
    cluster.site("a")
    frozen = cluster.start("study", "fit", folder.path, "--formula", FORMULA)
    frozen.says("Waiting for b, c")
    with anylag.Study(folder.path) as study:
        wait_until(lambda: study.online(wait=1)["a"], "the roll")
        frozen.suspend()
        monkeypatch.setattr("anylag.coordinator.study.port._FROZEN_SECONDS", 2)
        for call in (study.describe, lambda: study.online(wait=0)):
            with pytest.raises(anylag.RunError, match=f"Process {frozen.pid} holds.*is frozen"):
                call()


@pytest.mark.parametrize(
    ("sites", "address", "words"),
    [
        (["a", "A"], "tcp://host:7000", "has a site A already"),
        (["../a"], "tcp://host:7000", "no slash"),
        ([""], "tcp://host:7000", "name"),
        (["a"], "tcp://0.0.0.0:7000", "where sites call"),
        (["a"], "tcp://host", "--address"),
    ],
)
def test_a_bad_study_is_not_created(tmp_path, sites, address, words):
    with pytest.raises(anylag.InputError, match=words):
        StudyFolder.create(tmp_path / "study", sites, address)
    assert not (tmp_path / "study").exists()


def test_a_study_keeps_its_secrets_and_is_never_created_over_another(tmp_path):
    folder = StudyFolder.create(tmp_path, ["a"], "tcp://host:7000")
    for path in (folder.invitation_of("a"), tmp_path / "study.key"):
        assert stat.S_IMODE(path.stat().st_mode) == 0o600
    with pytest.raises(anylag.InputError, match="holds a study already"):
        StudyFolder.create(tmp_path, ["b"], "tcp://host:7000")
    stored = json.loads((tmp_path / "study.json").read_text())
    (tmp_path / "study.json").write_text(json.dumps(stored | {"format": 2}))
    with pytest.raises(anylag.InputError, match="Upgrade anylag"):
        anylag.Study(tmp_path)
