"""`compare` and the commands that draw experiments, against runs that are measured here."""

import os
import signal

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd
import psutil
import pytest
from oracles import classes_problem, pooled_classifier
from recorded import ProxAdmm, ProxBowl, bowls, recorded
from scipy.special import expit
from sklearn.metrics import log_loss
from typer.testing import CliRunner
from user_code import Diffusion, lowest_point

import anylag
from anylag.cli.main import app


def compare(*data, **options):
    return anylag.compare(*data, **{"jobs": 1, "progress": False, "seeds": 1} | options)


def test_a_row_has_what_its_run_spent_until_the_error_stayed_within_the_tolerance():
    costs, options = bowls(4), {"delay": 0.002, "delay_tail": 1.5, "tol": 1e-5}
    methods = ["gradient-tracking", "admm --sync"]
    comparison = compare(costs, methods=methods, topologies=["star"], seeds=[3, 4, 5], **options)
    optimum = sum(cost.value(lowest_point(costs)) for cost in costs)
    assert comparison.optimum == pytest.approx(optimum, abs=1e-8)
    for run in comparison.runs:
        method, _, sync = run.method.partition(" ")
        own = {"method": method, "sync": bool(sync), "topology": "star", "seed": run.seed}
        latest, reached = {}, None
        for sample in recorded(costs, **own, **options).history:
            latest[sample.agent] = sample
            mean = np.mean([each.x for each in latest.values()], axis=0)
            spent = sample.seconds, *np.sum([each[3:5] for each in latest.values()], axis=0)
            is_within = sum(cost.value(mean) for cost in costs) - optimum <= 1e-5
            reached = (reached or spent) if is_within else None
        assert (run.seconds, run.gradients, run.bytes_sent) == reached
    medians = pd.DataFrame(comparison.runs).groupby("method", sort=False).seconds.median()
    assert list(medians.items()) == [(row.method, row.seconds) for row in comparison.table]


def test_the_error_on_rows_is_in_the_terms_of_scikit_learn():
    X, y = classes_problem()
    X = X + 2  # which admm centres, and dgd does not
    comparison = compare(X, y, methods=["admm", "dgd"], l2=0.1, max_seconds=0.1)
    optimum = pooled_classifier(X, y, l2=0.1)[1]
    assert comparison.optimum == pytest.approx(optimum, abs=comparison.tol / 100)
    assert comparison.tol == pytest.approx(1e-4 * (np.log(2) - optimum), rel=0.5)
    admm, dgd = comparison.runs
    alone = recorded(X, y, method="dgd", l2=0.1, max_seconds=0.1, tol=comparison.tol)
    assert admm.error <= comparison.tol and dgd.seconds is None
    *weights, intercept = np.mean(list({s.agent: s.x for s in alone.history}.values()), axis=0)
    objective = log_loss(y, expit(X @ weights + intercept)) + 0.05 * np.dot(weights, weights)
    assert dgd.error == pytest.approx(objective - optimum, abs=comparison.tol / 100)
    assert "dgd: 1 of 1 runs ran out" in str(comparison)


def test_newton_reaches_the_tolerance_with_the_gradients_of_its_rounds():
    X, y = classes_problem()
    (run,) = compare(X, y, methods=["newton --sync"], l2=0.1, tol=1e-8).runs
    alone = recorded(X, y, sync=True, l2=0.1, tol=1e-8)
    rounds = sum(point.objective > alone.objective + 1e-8 for point in alone.trace) + 1
    assert run.error <= 1e-8 and run.gradients == 4 * rounds


@pytest.mark.slow
def test_rows_are_compared_over_sockets_too():
    (row,) = compare(*classes_problem(), methods="admm", agents=2, transport="zmq").table
    assert row.reached == 1 and row.gradients > 0


def test_a_model_that_is_no_sum_or_depends_on_the_split_is_refused():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"a": rng.normal(size=80), "e": rng.integers(2, size=80), "t": rng.random(80)}
    )
    cox = {"loss": "cox", "event": "e", "methods": ["admm"]}
    with pytest.raises(anylag.InputError, match="no sum"):
        compare(frame, **cox)
    with pytest.raises(anylag.InputError, match="splits the table anew"):
        compare(frame, baseline="site", **cox)
    with pytest.raises(anylag.InputError, match="splits the table anew"):
        compare(frame, formula="t ~ a + site()", loss="squared")
    assert compare([frame[:40], frame[40:]], baseline="site", seeds=2, **cox).table[0].reached == 2


def test_a_wrong_optimum_is_not_taken_for_success():
    comparison = compare(bowls(3), methods=["admm"], optimum=100.0, tol=1e-4)
    assert comparison.table[0].reached == 0 and "is not the optimum" in str(comparison)


def test_a_rule_that_calls_a_prox_stands_beside_admm():
    costs = [ProxBowl(**vars(cost)) for cost in bowls(3)]
    assert [row.reached for row in compare(costs, methods=[ProxAdmm, "admm"]).table] == [1, 1]


def test_labels_variants_and_an_error_of_ones_own():
    costs = bowls(3)
    comparison = compare(
        costs,
        methods=[Diffusion, {"method": "gradient-tracking", "step": 0.2}],
        topologies={"loop": nx.cycle_graph(3, nx.DiGraph), "line": "path"},
        with_sync=True,
        error=lambda iterates: np.abs(iterates - lowest_point(costs)).max(),
        tol=1e-3,
    )
    rows = {(row.topology, row.method): (row.reached, row.failed) for row in comparison.table}
    for sync in "", " --sync":
        assert rows.pop(("loop", f"Diffusion{sync}")) == (0, 1)
        assert rows.pop(("line", f"Diffusion{sync}")) == (0, 0)
        assert rows.pop(("loop", f"gradient-tracking step=0.2{sync}")) == (1, 0)
        assert rows.pop(("line", f"gradient-tracking step=0.2{sync}")) == (1, 0)
    assert not rows and comparison.optimum is None
    figure = comparison.plot()
    assert [len(axes.lines) for axes in figure.axes] == [3] * 3 + [5] * 3


def test_subproblems_are_compared_by_their_prices():
    def plant(price):
        output = cp.Variable(nonneg=True)
        cost = cp.Problem(cp.Minimize(price * output + output**2))
        return anylag.Subproblem(cost, balance={"power": output - 10})

    plants = {name: plant(at) for at, name in enumerate("abc")}
    comparison = compare(plants)
    assert [(row.method, row.reached) for row in comparison.table] == [
        ("admm", 1),
        ("admm --sync", 1),
    ]
    point = comparison.curves[10]
    history = recorded(plants, tol=1e-5).history
    prices = {sample.agent: sample.x[0] for sample in history if sample.seconds <= point.seconds}
    assert point.error == pytest.approx(max(abs(p / 21 - 1) for p in prices.values()), rel=1e-3)


class Crashing(Diffusion):
    def update(self, state, latest):
        os.kill(os.getpid(), signal.SIGKILL)


class Raising(Diffusion):
    def update(self, state, latest):
        raise KeyError("lost")


class Exploding(Diffusion):
    def update(self, state, latest):
        return anylag.State(x := 1e9 * state.x + 1, x)


@pytest.mark.slow
def test_processes_give_the_same_rows_and_survive_a_crash(capsys):
    children = psutil.Process().children()
    options = {"methods": ["admm", Raising, Exploding], "seeds": 2, "jitter": 0.001}
    alone = compare(bowls(3), **options)
    options["methods"] = [Crashing, *options["methods"]]
    shared = compare(bowls(3), jobs=2, progress=True, **options)
    assert shared.runs[2:] == alone.runs and "8 of 8 runs" in capsys.readouterr().err
    assert [run.status for run in shared.runs[::2]] == ["failed", "converged", "failed", "diverged"]
    assert "killed by SIGKILL" in str(shared) and "KeyError" in str(shared)
    assert psutil.Process().children() == children


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"methods": ["dgb"]}, "no method 'dgb'"),
        ({"methods": []}, "empty"),
        ({"methods": [{"method": "dgd", "l2": 1}]}, "l2= must be the same"),
        ({"methods": [{"step": 1}]}, "must name it"),
        ({"method": "dgd"}, r"methods=\["),
        ({"topologies": ["rings"]}, "neither a file"),
        ({"topologies": ["paper"]}, "8 nodes"),
        ({"seeds": 0}, "1 or more"),
        ({"jobs": 0}, "1 or more"),
        ({"error": len}, "give tol="),
        ({"dealy": 1}, "Did you mean 'delay'"),
        ({"slow": {"nobody": 1}}, "names nobody"),
    ],
)
def test_bad_input_is_refused_before_any_run(options, words):
    with pytest.raises(anylag.InputError, match=words):
        compare(bowls(3), **options)


@pytest.mark.slow
def test_the_command_prints_its_table_and_keeps_earlier_results(table, tmp_path):
    words = ["compare", str(table), "--methods", "admm,admm --sync", "--topologies", "ring,star"]
    words += ["--seeds", "2", "--jobs", "1", "--out", str(out := tmp_path / "out")]
    done = CliRunner().invoke(app, words)
    assert done.exit_code == 0 and done.stdout.count(" 2/2 ") == 4
    assert len(pd.read_csv(out / "runs.csv").query("status == 'converged'")) == 8
    assert (out / "figure.png").read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in str(CliRunner().invoke(app, words).exception)


@pytest.mark.slow
def test_the_papers_claim_holds(tmp_path):
    done = CliRunner().invoke(app, ["claim", "--out", str(figure := tmp_path / "claim.svg")])
    assert done.exit_code == 0 and done.stdout.count(": yes.") == 4
    assert "Theorem 2" in figure.read_text()
