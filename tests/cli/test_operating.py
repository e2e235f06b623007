"""Logs, signals and what a watcher sees, with real processes."""

import json
import signal
from datetime import UTC, datetime

import numpy as np
import pytest
from oracles import classes_problem, pooled_classifier
from processes import PATIENCE, command, read_result

import anylag

pytestmark = [pytest.mark.slow, pytest.mark.forked_programs]

X, Y = classes_problem()


def start_agents(cluster, *options):
    return [cluster.agent(name, *options) for name in "abcd"]


def test_both_programs_keep_a_log_with_wall_clock_times(cluster, sites):
    began, own, shared = datetime.now(UTC), cluster.out / "hub.jsonl", cluster.folder / "all.txt"
    shared.write_text(f"{began.isoformat()} a notice: from an earlier start\n")
    cluster.coordinator("--agents", 4, "--log", own, "--log-format", "json")
    start_agents(cluster, "--log", shared)
    assert [program.exit_code() for program in cluster.programs] == [0] * 5
    records = [json.loads(line) for line in own.read_text().splitlines()]
    lines = [line.split(" ", 3) for line in shared.read_text().splitlines()]
    for stamp in [record["time"] for record in records] + [words[0] for words in lines]:
        assert began <= datetime.fromisoformat(stamp) <= datetime.now(UTC)
    assert {(record["format"], record["source"]) for record in records} == {(1, "coordinator")}
    assert {record["event"] for record in records} == {"notice", "progress", "ending"}
    ending = records[-1]["status"], records[-1]["objective"]
    assert ending == ("converged", read_result(cluster.out)["objective"])
    assert lines[0][3] == "from an earlier start"
    assert sorted(name for _, name, event, _ in lines if event == "ending:") == list("abcd")
    assert cluster.token.read_text().strip() not in own.read_text() + shared.read_text()


@pytest.mark.parametrize(
    "arguments",
    [
        ("coordinator", "start", "--bind", "udp://x", "--out", "run"),
        ("agent", "start", "--coordinator", "udp://x", "--name", "a"),
    ],
)
def test_a_json_log_on_stderr_holds_nothing_else_and_ends_with_the_error(tmp_path, arguments):
    done = command(*arguments, "--log-format", "json", cwd=tmp_path)
    (record,) = map(json.loads, done.stderr.splitlines())
    assert done.returncode == 2 and record["event"] == "error" and "udp://x" in record["message"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--log", "."), "Cannot write the log .: Is a directory"),
        (("--log-format", "xml"), "text or json"),
        (("--on-sigterm", "wait"), "stop or leave"),
    ],
)
def test_a_bad_option_is_refused_before_a_run_begins(tmp_path, options, words):
    place = "--bind", "tcp://127.0.0.1", "--out", "run"
    done = command("coordinator", "start", *place, *options, cwd=tmp_path)
    assert done.returncode == 2 and words in done.stderr and not (tmp_path / "run").exists()


def test_a_log_on_a_full_disk_does_not_end_the_run(cluster, sites):
    cluster.coordinator("--agents", 2, "--log", "/dev/full")
    for name in "ad":
        cluster.agent(name, "--log", "/dev/full")
    assert [program.exit_code() for program in cluster.programs] == [0] * 3


def test_a_coordinator_can_leave_on_sigterm_and_a_watcher_says_that_its_data_is_stale(
    cluster, sites
):
    options = "--agents", 4, "--delay", 0.25, "--on-sigterm", "leave"
    evicted, agents = cluster.coordinator(*options), start_agents(cluster)
    cluster.saved("a")
    watcher = cluster.start("coordinator", "dashboard", *cluster.access, "--timeout", PATIENCE)
    watcher.says("running")
    evicted.terminate()
    assert evicted.exit_code() == 75 and not (cluster.out / "result.json").exists()
    watcher.says(r"Stale: the coordinator has not answered for \d+ s")
    programs = cluster.coordinator(*options), *agents, watcher
    assert [program.exit_code() for program in programs] == [0] * 6
    optimum = pooled_classifier(X, Y)[1]
    assert read_result(cluster.out)["objective"] == pytest.approx(optimum, abs=1e-8)


def test_a_dashboard_waits_for_the_token_and_then_for_the_coordinator(cluster):
    first = cluster.start("coordinator", "dashboard", *cluster.access)
    first.says("Waiting up to 600 s for the token file")
    options = "--agents", 2, "--on-sigterm", "leave"
    evicted = cluster.coordinator(*options)
    first.says("Waiting for 2 more")
    first.send_signal(signal.SIGINT)
    evicted.terminate()
    assert (first.exit_code(), evicted.exit_code()) == (0, 75)
    for flag in ("--timeout", "--wait"):
        done = command("coordinator", "dashboard", *cluster.access, flag, 0.2)
        assert done.returncode == 1 and "for 0.2 s" in done.stderr
    patience = "--wait", PATIENCE, "--timeout", 0.9
    second = cluster.start("coordinator", "dashboard", *cluster.access, *patience)
    second.says(f"Waiting up to {PATIENCE} s for the coordinator at {cluster.address}")
    cluster.coordinator(*options)
    second.says("Waiting for 2 more")


def test_ctrl_c_still_stops_a_coordinator_that_would_leave(cluster, sites):
    coordinator = cluster.coordinator("--agents", 2, "--delay", 1, "--on-sigterm", "leave")
    agents = cluster.agent("a"), cluster.agent("d")
    cluster.progress(lambda progress: progress.status == "running")
    coordinator.send_signal(signal.SIGINT)
    assert [program.exit_code() for program in (coordinator, *agents)] == [3] * 3
    assert read_result(cluster.out)["status"] == "stopped"


def test_predict_warns_of_a_model_that_never_took_a_step(table, tmp_path):
    out = tmp_path / "run"
    command("run", table, "--transport", "sim", "--delay", 1, "--max-seconds", 5, "--out", out)
    assert not np.any(read_result(out)["coef"])
    done = command("predict", out, table)
    assert done.returncode == 0 and "warning: The run ended as budget before any" in done.stderr
    with pytest.warns(anylag.FitWarning, match="every coefficient is 0"):
        anylag.load(out).predict(X)
