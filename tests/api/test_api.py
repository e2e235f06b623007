import asyncio
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import psutil
import pytest
import scipy.sparse
from oracles import classes_problem, pooled_classifier
from processes import is_running
from user_code import Bowl, Crashing, Diffusion, bowl, lowest_point

import anylag

X, Y = classes_problem()
OPTIMUM = pooled_classifier(X, Y)[1]
FRAME = pd.DataFrame(X, columns=list("abcdef"))


@pytest.mark.parametrize(
    "data",
    [
        (X.tolist(), Y.tolist()),
        (scipy.sparse.coo_matrix(X), Y > 0),
        (FRAME, pd.Series(np.where(Y > 0, "yes", "no"))),
        (FRAME.assign(label=Y),),
        ([(X[:10], Y[:10]), (scipy.sparse.csr_array(X[10:]), Y[10:])],),
        ([(FRAME[:100], Y[:100]), (FRAME[100:].iloc[:, ::-1], Y[100:])],),
    ],
    ids=["lists", "sparse", "frame", "frame with labels", "shards", "columns in another order"],
)
def test_every_form_of_the_data_gives_the_same_answer(data):
    assert anylag.solve(*data, transport="sim").objective == pytest.approx(OPTIMUM, abs=1e-8)


def test_categories_are_agreed_among_agents_that_each_see_only_some():
    frame = FRAME.assign(town=np.repeat(["bern", "oslo", "rome"], 80))
    result = anylag.solve([(frame[:80], Y[:80]), (frame[80:], Y[80:])])
    model, optimum = pooled_classifier(pd.get_dummies(frame).to_numpy(float), Y)
    assert result.objective == pytest.approx(optimum, abs=1e-8)
    assert result.features[-3:] == ["town=bern", "town=oslo", "town=rome"]
    expected = model.predict(pd.get_dummies(frame).to_numpy(float))
    np.testing.assert_array_equal(result.predict(frame[200:]), expected[200:])


@pytest.mark.slow
def test_a_script_needs_no_main_guard_even_with_a_cost_of_its_own(tmp_path):
    (tmp_path / "agent.py").write_text("""
import anylag
print("once")
class Near:
    dimension, smoothness, strong_convexity = 1, 1.0, 1.0
    def __init__(self, c): self.c = c
    def value(self, x): return (x[0] - self.c) ** 2 / 2
    def gradient(self, x): return x - self.c
result = anylag.solve([Near(1), Near(2), Near(6)])
print(result.status, result.gap_bound is not None, round(result.coef[0], 6))
""")
    done = subprocess.run(
        [sys.executable, "agent.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.stdout, done.stderr) == ("once\nconverged True 3.0\n", "")


async def test_both_twins_work_inside_a_running_event_loop():
    running = asyncio.create_task(anylag.solve_async(X, Y))
    await asyncio.sleep(0)
    assert not running.done()
    assert anylag.solve(X, Y).objective == pytest.approx(OPTIMUM, abs=1e-8)
    assert (await running).objective == pytest.approx(OPTIMUM, abs=1e-8)


async def test_cancelling_saves_the_run_and_leaves_no_process(tmp_path):
    before = set(psutil.Process().children(recursive=True))
    running = asyncio.create_task(anylag.solve_async(X, Y, method="dgd", step=1e-6, out=tmp_path))
    while len(started := set(psutil.Process().children(recursive=True)) - before) < 5:
        await asyncio.wait([running], timeout=0.02)
    running.cancel()
    with pytest.raises(asyncio.CancelledError):
        await running
    assert not any(map(is_running, started)) and anylag.load(tmp_path).status == "stopped"


@pytest.mark.slow
@pytest.mark.parametrize("transport", ["zmq", "mpi", "sim"])
def test_a_users_rule_and_costs_get_every_transport(transport):
    costs = [Bowl(np.ones(2), np.array([c, 1.0])) for c in (0.0, 1.0, 5.0)]
    result = anylag.solve(costs, method=Diffusion, step=0.5, transport=transport)
    # On a triangle W averages, so x_i = (x̄ + c_i)/2 at the fixed point.
    assert result.status == "fixed-point"
    np.testing.assert_allclose(result.coef, [2, 1], atol=1e-6)
    assert result.disagreement == pytest.approx(1.5, abs=1e-6)


def test_costs_take_l1_and_bounds():
    costs = [bowl(name) for name in "abc"]
    centre, curvature = lowest_point(costs), sum(cost.curvature for cost in costs)
    shrunk = np.sign(centre) * np.maximum(abs(centre) - 1.5 / curvature, 0)
    result = anylag.solve(costs, l1=1.5, upper=0.05, transport="sim")
    np.testing.assert_allclose(result.coef, np.minimum(shrunk, 0.05), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gradient", "cause"),
    [
        (lambda x: x[:1], r"shape \(1,\), not \(3,\)"),
        (lambda x: x * np.nan, "not finite"),
        (lambda x: 1 / 0, "ZeroDivisionError"),
    ],
    ids=["shape", "nan", "exception"],
)
def test_a_bad_gradient_stops_the_run_with_the_agents_name(gradient, cause):
    bad = bowl("b")
    bad.gradient = gradient
    with pytest.raises(anylag.RunError, match=f"agent-1 failed: .*{cause}"):
        anylag.solve([bowl("a"), bad])


def test_a_crash_in_a_cost_names_the_agent():
    with pytest.raises(anylag.RunError, match="agent-0 failed: its process was killed by SIGKILL"):
        anylag.solve([Crashing(**vars(bowl("a"))), bowl("b")])


def locked_bowl():
    cost = bowl("a")
    cost.lock = threading.Lock()
    return cost


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        ((X, Y), {"agent": 3}, "Did you mean 'agents'"),
        ((X, Y), {"agents": 2.5}, "--agents cannot be 2.5"),
        ((X, Y), {"transport": "smoke"}, "zmq, mpi, sim"),
        ((X, Y), {"lower": [0, 1]}, "one for each of the 6 features"),
        ((X, Y[:-1]), {}, "239"),
        ((X, Y * 0), {}, "one class"),
        ((X * 1e200, Y), {}, "too large"),
        ((X * 1e200, Y), {"method": "dgd"}, "too large"),
        (([],), {}, "from 1 to"),
        (([(X, Y)],), {"agents": 2}, "comes in 1 part"),
        (([bowl("a"), Bowl(np.ones(2), np.ones(2))],), {}, "agent-1 has a cost of dimension 2"),
        (([bowl("a"), Bowl(np.zeros(3), np.ones(3))],), {}, "agent-1 has smoothness 0"),
        (([locked_bowl()],), {"transport": "zmq"}, "cannot be copied"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_raises_an_input_error(data, options, words):
    with pytest.raises(anylag.InputError, match=words):
        anylag.solve(*data, **{"transport": "sim"} | options)


def test_the_public_names_are_these_and_all_resolve():
    assert set(anylag.__all__) == {
        *("solve", "solve_async", "load", "Result", "AnylagClassifier", "AnylagRegressor"),
        *("Cost", "Rule", "State", "Network", "InputError", "RunError", "theory"),
        *("DataWarning", "FitWarning", "Study", "Subproblem"),
        *("Agent", "Coordinator", "Estimate", "compare", "Comparison"),
        *("likelihood_ratio", "side_by_side"),
    }
    assert all(getattr(anylag, name) for name in anylag.__all__)


@pytest.mark.parametrize(
    "labels", [(False, True), ("01", "02"), (0.5, 2.5), ("Oslo, NO", "Paris, FR")]
)
def test_predictions_have_the_labels_own_type(labels):
    y = np.array(labels)[(Y > 0) * 1]
    result = anylag.solve(X, y, transport="sim", positive=f'"{labels[0]}"')
    assert result.classes == list(labels)
    assert (
        result.predict(X).tolist()
        == np.array(labels)[(pooled_classifier(X, Y)[0].predict(X) > 0) * 1].tolist()
    )


def test_a_count_that_is_taken_for_classes_is_pointed_out():
    with pytest.warns(anylag.DataWarning, match="30 classes"):
        result = anylag.solve(X, np.arange(240) // 8, l2=1, transport="sim")
    assert "30 classes. If it is a quantity, use --loss squared" in result.notes[0]
