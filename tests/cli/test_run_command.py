"""`anylag run` as a user runs it."""

import json
import re
import signal
import socket

import numpy as np
import pytest
from oracles import classes_problem, pooled_classifier
from processes import ENVIRONMENT, command, is_running, read_result, wait_until
from typer.testing import CliRunner

from anylag.cli.main import app

ENDLESS = "--method", "dgd", "--step", "1e-6"


def assert_refused(done, *words, code=2):
    assert done.returncode == code, done.stderr
    assert "Traceback" not in done.stderr and done.stderr.count("error:") == 1
    assert all(word in done.stderr for word in words), done.stderr


def test_a_run_reports_and_saves_scikit_learns_model(table, tmp_path):
    done = command("run", table, "--out", tmp_path / "run")
    assert done.returncode == 0 and "converged" in done.stdout and "agent-3" in done.stdout
    result, (model, optimum) = read_result(tmp_path / "run"), pooled_classifier(*classes_problem())
    assert (result["format"], result["status"], result["method"]) == (1, "converged", "newton")
    assert result["objective"] == pytest.approx(optimum, abs=1e-8)
    np.testing.assert_allclose(result["coef"], model.coef_[0], atol=1e-4)
    assert result["intercept"] == pytest.approx(model.intercept_[0], abs=1e-4)
    assert result["classes"] == [-1, 1] and result["features"] == list("123456")
    assert [(a["rows"], a["updates"] > 0) for a in result["agents"]] == [(60, True)] * 4
    trace = np.genfromtxt(tmp_path / "run" / "trace.csv", delimiter=",", names=True)
    assert trace["objective"][-1] == result["objective"]


def test_a_mid_sized_fit_on_a_new_host_imports_only_what_it_needs(tmp_path):
    rows = np.random.default_rng(0).integers(0, 2, (9000, 31))
    header = ",".join(["y", *(f"x{n}" for n in range(30))]) + ",group"
    lines = (",".join(map(str, row)) + "," + "abc"[at % 3] for at, row in enumerate(rows))
    (tmp_path / "rows.csv").write_text("\n".join([header, *lines]))
    environment = ENVIRONMENT | {"PYTHONPROFILEIMPORTTIME": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    options = "--formula", "y ~ .", "--agents", 1
    done = command("run", "rows.csv", *options, cwd=tmp_path, env=environment)
    assert done.returncode == 0 and "odds ratio" in done.stdout
    imported = set(re.findall(r"\| +([\w.]+)$", done.stderr, re.MULTILINE))
    slow = {"numba", "networkx", "sklearn", "pandas", "rich.console", "pyarrow.compute"}
    slow |= {"scipy.special", "scipy.stats", "scipy.optimize", "scipy.interpolate"}
    assert "pyarrow.lib" in imported and not imported & slow


def test_an_early_end_of_file_is_not_taken_for_the_users_wish_to_abort(monkeypatch):
    def read(*_):
        raise EOFError("Ran out of input")

    monkeypatch.setattr("anylag.cli.run.given", read)
    done = CliRunner().invoke(app, ["run", "rows.csv"])
    assert "Aborted" not in done.output and "Ran out" in str(done.exception.__cause__)


def test_the_command_line_wins_over_a_config_file(table, tmp_path):
    config = tmp_path / "run.toml"
    config.write_text('l2 = 0.5\nagents = 3\nmax-seconds = 50\ntransport = "sim"\npositive = -1\n')
    assert command("run", table, "--config", config, "--l2", 0.2, cwd=tmp_path).returncode == 0
    (folder,) = (tmp_path / "anylag-runs").iterdir()
    model, _ = pooled_classifier(*classes_problem(), l2=0.2)
    np.testing.assert_allclose(read_result(folder)["coef"], -model.coef_[0], atol=1e-4)
    assert len(read_result(folder)["agents"]) == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--agents", 500], ["240", "--agents"]),
        (["--method", "dgd", "--step", 100], ["unsafe", "--force-step"]),
        (["--positive", 7], ["--positive names 7", "-1, 1"]),
        (["--label", 1], ["--loss squared"]),
        (["--l2", -1], ["--l2", "0 or more"]),
        (["--tol", "nan"], ["--tol", "finite"]),
        (["--scale", "unit"], ["--scale", "maxabs"]),
        (["--topology", "rign"], ["rign", "ring"]),
        (["--method", "no_such:Rule"], ["no_such"]),
        (["--slow", "agent-9=1"], ["agent-9"]),
    ],
    ids=str,
)
def test_bad_options_get_one_message_and_leave_no_folder(table, tmp_path, options, words):
    assert_refused(command("run", table, "--out", tmp_path / "run", *options), *words)
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_a_missing_file_and_a_nan_are_refused_with_their_place(tmp_path):
    assert_refused(command("run", "absent.csv", cwd=tmp_path), "absent.csv")
    (tmp_path / "t.csv").write_text("a,b,y\n1,2,0\n3,NaN,1\n4,5,1\n")
    assert_refused(command("run", "t.csv", cwd=tmp_path), "t.csv", "line 3", "--missing")


def test_a_port_in_use_is_refused(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as holder:
        address = f"tcp://127.0.0.1:{holder.getsockname()[1]}"
        done = command("coordinator", "start", "--bind", address, "--out", tmp_path / "run")
    assert_refused(done, address, "in use")
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_a_runs_folder_is_overwritten_only_on_request_and_never_by_a_refused_run(table, tmp_path):
    run = "run", table, "--transport", "sim", "--out", tmp_path
    assert command(*run).returncode == 0
    first = read_result(tmp_path)
    assert_refused(command(*run), "--overwrite")
    assert_refused(
        command("coordinator", "start", "--bind", "127.0.0.1", "--out", tmp_path), "--out"
    )
    assert_refused(command(*run, "--overwrite", "--positive", 7))
    assert read_result(tmp_path) == first
    assert command(*run, "--overwrite", "--l2", 1).returncode == 0
    assert read_result(tmp_path)["objective"] > first["objective"]


@pytest.mark.slow
def test_out_of_time_is_exit_code_3_with_a_model(table, tmp_path):
    assert command("run", table, *ENDLESS, "--max-seconds", 0.3, "--out", tmp_path).returncode == 3
    assert read_result(tmp_path)["status"] == "budget" and any(read_result(tmp_path)["coef"])


def start_endless_run(cluster, table, *options):
    run = cluster.start("run", table, *ENDLESS, "--out", cluster.out, *options)
    run.says("objective")
    return run, run.children(recursive=True)


@pytest.mark.slow
@pytest.mark.parametrize("transport", ["zmq", "mpi"])
def test_ctrl_c_saves_the_model_so_far_and_leaves_no_process(cluster, table, transport):
    run, children = start_endless_run(cluster, table, "--transport", transport)
    for process in [run, *children] if transport == "zmq" else [run]:
        process.send_signal(signal.SIGINT)
    assert run.exit_code() == 3
    result = read_result(cluster.out)
    assert result["status"] == "stopped" and result["objective"] < np.log(2)
    assert len(children) >= 4 and not any(map(is_running, children))


@pytest.mark.slow
@pytest.mark.parametrize("transport", ["zmq", "mpi"])
def test_an_agent_that_crashes_ends_the_run_with_its_name(cluster, table, transport):
    run, children = start_endless_run(cluster, table, "--transport", transport)
    next(child for child in children if not child.children()).kill()  # an agent, not mpiexec
    assert run.exit_code() == 1
    assert run.says(r"error: agent-\d failed") and "Traceback" not in run.output
    wait_until(lambda: not any(map(is_running, children)), "the other agents to end")


@pytest.mark.slow
@pytest.mark.parametrize("transport", ["zmq", "mpi"])
def test_agents_do_not_outlive_a_killed_run(cluster, table, transport):
    run, children = start_endless_run(cluster, table, "--transport", transport)
    run.kill()
    run.wait()
    assert wait_until(lambda: not any(map(is_running, children)), "the agents to end")


@pytest.mark.slow
def test_the_demo_races_admm_and_shows_four_methods_and_the_exact_ones_match_the_references(
    tmp_path,
):
    done = command("demo", cwd=tmp_path)
    race, fits = done.stdout.split("Logistic regression")
    point = r" +\(([\d.]+), ([\d.]+)\)"
    best = list(map(float, re.search(f"SciPy finds{point}", race).groups()))
    for method in ("admm", "admm --sync"):
        found = re.search(f"^{method} +converged{point}", race, re.MULTILINE).groups()
        assert list(map(float, found)) == pytest.approx(best, abs=0.005)
    assert re.search(r"That took [\d.]+ times as long", race)
    rows = {line.split()[0]: line.split() for line in fits.splitlines()[4:9]}
    assert done.returncode == 0 and list(rows) == ["method", "newton", "relay", "atc", "dgd"]
    for method in ("newton", "relay"):
        assert rows[method][1] == "converged" and abs(float(rows[method][3])) < 1e-8
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_users_rule_runs_from_one_file(table, tmp_path):
    done = command("run", table, "--method", "user_code:Diffusion", "--l2", 1, "--out", tmp_path)
    result = json.loads((tmp_path / "result.json").read_text())
    assert done.returncode == 0 and result["status"] == "fixed-point"
    assert result["objective"] == pytest.approx(
        pooled_classifier(*classes_problem(), 1)[1], abs=1e-3
    )
