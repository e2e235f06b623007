"""What newton does in few rounds, with users' costs, and while agents are late."""

import json
import math

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from oracles import (
    classes_problem,
    classification_objective,
    pooled_classifier,
    squared_objective,
    strength,
)
from processes import command, read_result
from scipy.special import expit
from simulated import HOSTILE, run_until, simulation, updating
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from user_code import bowl

import anylag
from anylag.cli.dashboard import render
from anylag.optim.blocks import CurvatureRequest
from anylag.optim.cost import UserCost
from anylag.optim.sums import Query, Sums
from anylag.protocol.codec import encode
from anylag.protocol.messages import Parcel, Value
from anylag.protocol.newton_messages import Answer, Question
from anylag.protocol.node import COORDINATOR

pytestmark = pytest.mark.forked_programs


def solve(*data, **options):
    result = anylag.solve(*data, transport="sim", **options)
    assert (result.status, result.method) == ("converged", "newton")
    return result


def many_rows(seed=0, rows=8000, width=20):
    return classes_problem(seed, rows, width)


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "newton"),
        ({"method": "auto", "sync": True}, "newton"),
        ({"step": 1.0}, "relay"),
        ({"metric": "dense"}, "relay"),
        ({"refresh": True}, "relay"),
        ({"refresh": False}, "relay"),
    ],
    ids=str,
)
def test_the_default_is_newton_unless_an_option_of_relay_is_given(options, method):
    result = anylag.solve(*classes_problem(), transport="sim", **options)
    assert result.method == result.settings.method == method
    assert (result.rounds is None) == (method == "relay")


def test_newton_refuses_a_step():
    with pytest.raises(anylag.InputError, match="newton has no --step"):
        anylag.solve(*classes_problem(), method="newton", step=1.0)


def test_unscaled_breast_cancer_takes_a_handful_of_jobs():
    X, y = load_breast_cancer(return_X_y=True)
    result = solve(X, y, topology="paper", partition="by-label")
    assert -1e-14 <= result.objective - pooled_classifier(X, y)[1] <= result.gap_bound <= 1e-8
    assert {agent.updates for agent in result.agents} == {result.rounds} and result.rounds <= 15


def test_a_synchronous_run_makes_the_same_checkpoints_whatever_the_network_does():
    calm, rough = (solve(*classes_problem(), sync=True, **trouble) for trouble in ({}, HOSTILE))
    assert [p.objective for p in calm.trace] == [p.objective for p in rough.trace]
    assert {agent.updates for agent in rough.agents} == {calm.rounds}


def test_no_curvature_reaches_the_coordinator():
    sim, sizes = simulation(*many_rows(width=100)), []
    receive = sim.coordinator.receive
    sim.coordinator.receive = lambda *call: sizes.append(len(encode(call[1]))) or receive(*call)
    assert run_until(sim).metric == "dense" and max(sizes) < 8 * 101 * 4


@pytest.mark.parametrize("slow", ["agent-0", "agent-3"], ids=["the root", "a leaf"])
@pytest.mark.parametrize("partition", ["shuffle", "by-label"])
def test_guesses_spare_a_slow_agent_jobs(slow, partition):
    X, y = many_rows()
    options = {"topology": "paper", "partition": partition, "slow": {slow: 0.3}}
    guessing, waiting = solve(X, y, **options), solve(X, y, sync=True, **options)
    assert guessing.objective == pytest.approx(pooled_classifier(X, y)[1], abs=1e-8)
    assert min(agent.updates for agent in guessing.agents) <= 5
    assert guessing.solve_seconds <= 0.75 * waiting.solve_seconds


@pytest.mark.slow
@pytest.mark.parametrize("trouble", [{}, {"delay": 0.025}, {"stall_chance": 0.05}], ids=str)
def test_guesses_cost_little_virtual_time_where_they_do_not_pay(trouble):
    def seconds(sync):
        options = {"topology": "paper", "sync": sync, **trouble}
        return sum(solve(*classes_problem(), seed=s, **options).solve_seconds for s in range(30))

    assert seconds(sync=False) <= 1.1 * seconds(sync=True)


@pytest.mark.parametrize("absent", ["agent-3", "agent-2"], ids=["a leaf", "an inner node"])
def test_while_an_agent_is_absent_a_provisional_model_is_offered_as_unverified(absent):
    X, y = many_rows()
    sim = simulation(X, y, topology="path", max_seconds=20)
    run_until(sim, lambda: sim.agents[absent].counters.updates == 2)
    sim.reaches = lambda *ends: absent not in ends
    run_until(sim, lambda: sim.now > 15)
    screen = render(sim.coordinator.progress(), 120, 24).plain
    assert "provisional, unverified" in screen and f"standing in for {absent}" in screen
    report, outcome = run_until(sim), sim.coordinator.outcome
    assert (report.status, report.provisional) == ("budget", True)
    assert report.objective is report.gap_bound is None and "unverified" in report.message
    checked, model = outcome.verified
    objectives = [
        classification_objective(X, y, m.coef, m.intercept, 1e-3) for m in (outcome.model, model)
    ]
    assert objectives[0] < objectives[1] == pytest.approx(checked.objective)


def test_an_agent_that_never_answers_leaves_the_others_own_model_and_sync_leaves_none():
    X, y = classes_problem()
    options = {"transport": "sim", "partition": "contiguous", "max_seconds": 5}
    result = anylag.solve(X, y, slow={"agent-3": 99}, **options)
    assert result.provisional and result.objective is None and "without agent-3" in result.message
    np.testing.assert_allclose(result.coef, pooled_classifier(X[:180], y[:180])[0].coef_[0], 1e-4)
    waiting = anylag.solve(X, y, slow={"agent-3": 99}, sync=True, **options)
    assert not waiting.provisional and "There is no model" in waiting.message


@pytest.mark.slow
def test_a_stop_during_an_absence_saves_both_models_and_predict_says_so(cluster, sites):
    coordinator = cluster.coordinator("--agents", 4, "--topology", "star", "--delay", 0.3)
    agents = {name: cluster.agent(name) for name in sites}
    cluster.progress(lambda progress: progress.objective)
    agents["d"].suspend()
    cluster.progress(lambda progress: progress.provisional)
    status = json.loads(command("coordinator", "status", "--json", *cluster.access).stdout)
    assert "standing in for d" in status["provisional"]
    command("coordinator", "stop", *cluster.access)
    assert coordinator.exit_code() == agents["a"].exit_code() == 3
    result, checked = read_result(cluster.out), anylag.load(cluster.out / "verified.json")
    assert result["provisional"] and read_result(cluster.folder / "a")["coef"] == result["coef"]
    assert not checked.provisional and checked.objective == pytest.approx(
        classification_objective(*classes_problem(), checked.coef, checked.intercept, 1e-3)
    )
    assert "unverified" in command("predict", cluster.out, cluster.folder / "a.csv").stderr


def test_the_loss_of_the_root_keeps_the_progress_that_the_coordinator_has_heard_of():
    X, y = classes_problem()
    sim = simulation(X, y, topology="star", delay=0.2, on_loss="drop")
    run_until(sim, lambda: len(sim.coordinator.log.curve) >= 4)
    sim.reaches, heard = lambda *ends: "agent-0" not in ends, len(sim.coordinator.log.curve)
    report, optimum = run_until(sim), pooled_classifier(X[60:], y[60:])[1]
    assert report.objective == pytest.approx(optimum, abs=1e-8)
    assert "60 rows of agent-0 are missing" in report.message and report.rounds > heard


def test_misshapen_questions_and_answers_are_rejected():
    X, y = classes_problem()
    sim = simulation(X, y, topology="path", agents=3, slow={"agent-2": 1.0}, sync=True)
    run_until(sim, lambda: sim.agents["agent-0"].counters.updates)
    root, leaf = sim.agents["agent-1"], sim.agents["agent-0"]
    epoch, x = root.iteration.epoch, np.zeros(7)
    for agent, sender, content in [
        (root, "agent-2", Answer(1, (Sums(0.0, 0.0, x[:3]),))),
        (root, "agent-2", Answer(1, (Sums(0.0, 0.0, x),))),
        (root, "agent-2", Answer(1)),
        (root, "agent-2", Question(9, (Query(x),), 0, 0.0)),
        (leaf, "agent-1", Question(9, (Query(x[:3]),), 0, 0.0)),
        (leaf, "agent-1", Question(9, (Query(x, CurvatureRequest(columns=(7,))),), 0, 0.0)),
        (leaf, "agent-2", Question(9, (Query(x),), 0, 0.0)),
    ]:
        agent.receive(sender, Parcel(0, epoch, 2**62, 0, 0, content), sim.now)
    leaf.receive("agent-1", Value(0, epoch, 2**62, 0, 0, 0.0, x), sim.now)
    report = run_until(sim)
    assert report.objective == pytest.approx(pooled_classifier(X, y)[1], abs=1e-8)
    assert [agent.rejected_messages for agent in report.agents] == [4, 4, 0]


def test_a_root_that_finishes_while_the_coordinator_is_away_reports_when_it_is_back():
    sim = simulation(*classes_problem(), lost_after=60)
    run_until(sim, updating(sim))
    sim.reaches = lambda *ends: COORDINATOR not in ends or sim.now > 20
    report = run_until(sim)
    assert report.status == "converged" and report.agents[0].updates == report.rounds < 10


@pytest.mark.parametrize("width", [2100, 5000])
@pytest.mark.parametrize("model", [Lasso(0.1, tol=1e-13, max_iter=10**6), Ridge(1.0)], ids=str)
def test_more_columns_than_rows_take_few_rounds(model, width):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, width))
    y = X[:, :5] @ [3, 2, -2, 1, 1] + rng.normal(size=80)
    l1, l2 = (0.1, 0) if isinstance(model, Lasso) else (0, 1 / 80)
    result, model = solve(X, y, loss="squared", l1=l1, l2=l2), model.fit(X, y)
    gap = result.objective - squared_objective(X, y, model.coef_, model.intercept_, l2, l1)
    assert -1e-12 <= gap <= result.gap_bound and result.rounds <= 40


def sparse_text(rows=3000, width=6000, classes=2):
    rng = np.random.default_rng(0)
    columns = (width * rng.random((rows, 60)) ** 4).astype(int)
    places = np.repeat(np.arange(rows), 60), columns.ravel()
    X = scipy.sparse.csr_matrix((np.ones(rows * 60), places), (rows, width))
    scores = X @ (rng.normal(size=(width, classes)) * (rng.random((width, 1)) < 0.05))
    return X, (scores - scores.mean(axis=0) + rng.gumbel(size=scores.shape)).argmax(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "classes"), [(3000, 2), (12_000, 2), (3000, 3)])
def test_wide_sparse_rows_match_scikit_learn(rows, classes):
    X, y = sparse_text(rows, classes=classes)
    result = solve(X, y)
    model = LogisticRegression(**strength(1e3 / rows), solver="newton-cg", tol=1e-10).fit(X, y)
    gap = result.objective - classification_objective(X, y, model.coef_, model.intercept_, 1e-3)
    assert -1e-12 <= gap <= result.gap_bound and result.rounds <= 80
    assert result.metric == ("dense" if rows > 10_000 else "diagonal")


@pytest.mark.slow
@pytest.mark.parametrize("l1", [1e-3, 2e-5], ids=["few columns", "nearly separable"])
def test_a_working_set_gives_liblinears_answer(l1):
    X, y = sparse_text(600)
    result = solve(X, y, l1=l1, l2=0, intercept=False)
    model = LogisticRegression(
        **strength(1 / (l1 * 600)), l1_ratio=1, solver="liblinear", fit_intercept=False, tol=1e-9
    ).fit(X, y)
    gap = result.objective - classification_objective(X, y, model.coef_, 0, 0, l1)
    assert -1e-7 <= gap <= result.gap_bound <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("classes", [2, 4])
def test_a_sampled_hessian_finds_rare_columns(classes):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120_000, 60)).astype(np.float32)
    X[:, 40:] = rng.random((len(X), 20)) < 3e-4
    y = (X @ rng.normal(size=(60, classes)) / 4 + rng.gumbel(size=(len(X), classes))).argmax(axis=1)
    result = solve(X, y, l2=1e-7, agents=2)
    gap = result.objective - pooled_classifier(X.astype(float), y, 1e-7)[1]
    assert -1e-13 <= gap <= result.gap_bound and result.rounds <= 20


class Counts:
    """A Poisson regression, which has no bound on its curvature."""

    dimension = 4

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.X = np.column_stack([rng.normal(size=(50, 3)) * [1, 300, 0.1], np.ones(50)])
        self.y = rng.poisson(np.exp(self.X @ [0.5, 0.003, 2, 3]))

    def value(self, x):
        return np.mean(np.exp(self.X @ x) - self.y * (self.X @ x))

    def gradient(self, x):
        return self.X.T @ (np.exp(self.X @ x) - self.y) / 50


class CountsWithHessian(Counts):
    def hessian(self, x):
        return self.X.T * np.exp(self.X @ x) @ self.X / 50


@pytest.mark.parametrize("upper", [None, 1.0])
def test_a_cost_needs_no_smoothness_and_a_hessian_spares_rounds(upper):
    costs = [CountsWithHessian(seed) for seed in range(3)]
    unit = np.array([1, 1 / 300, 10, 1])
    best = scipy.optimize.minimize(
        lambda v: sum(cost.value(v * unit) for cost in costs),
        np.zeros(4),
        jac=lambda v: sum(cost.gradient(v * unit) for cost in costs) * unit,
        bounds=[(None, upper and upper / own) for own in unit],
        options={"ftol": 0, "gtol": 1e-10},
    )
    plain, curved = solve(list(map(Counts, range(3))), upper=upper), solve(costs, upper=upper)
    assert [plain.objective, curved.objective] == pytest.approx([best.fun] * 2, abs=1e-8)
    assert plain.gap_bound is None and curved.rounds < plain.rounds
    with pytest.raises(anylag.InputError, match="agent-0 has no smoothness"):
        anylag.solve(costs, method="relay", transport="sim")


def test_a_cost_that_is_linear_for_a_long_way_and_one_with_noisy_values():
    class Far:
        dimension = 1

        def value(self, x):
            return np.float32(np.logaddexp(x[0] - 1e4, 1e4 - x[0]))

        def gradient(self, x):
            return 2 * expit(2 * (x - 1e4)) - 1

    result = solve([Far(), Far()])
    assert result.coef[0] == pytest.approx(1e4, abs=1e-4) and result.rounds < 60


def test_a_gradient_that_does_not_match_its_value_is_not_taken_for_convergence():
    wrong = bowl("a")
    wrong.gradient = lambda x: np.array([1.0, -1.0, 1.0]) * np.sign(1e-30 - np.abs(x).sum())
    result = anylag.solve([wrong], transport="sim")
    assert result.status == "stopped" and "each gradient matches its value" in result.message


@pytest.mark.parametrize(
    ("hessian", "cause"),
    [(np.eye(2), r"hessian has shape \(2, 2\)"), (np.eye(3) * np.nan, "hessian is not finite")],
    ids=["shape", "nan"],
)
def test_a_bad_hessian_stops_the_run_with_the_agents_name(hessian, cause):
    cost = bowl("a")
    cost.hessian = lambda x: hessian
    with pytest.raises(anylag.RunError, match=f"agent-0 failed: .*{cause}"):
        anylag.solve([cost], transport="sim")


def test_a_hessian_that_takes_no_point_is_left_alone():
    cost = bowl("a")
    cost.hessian = lambda: np.diag(cost.curvature)
    np.testing.assert_allclose(solve([cost]).coef, cost.centre, atol=1e-6)


def test_an_overflow_shortens_a_trial_step_even_in_a_fresh_process_but_fails_the_start():
    cost = bowl("a")
    cost.value = lambda x: math.exp(1e3 + x[0])
    assert UserCost(cost).answer(Query(np.zeros(3), is_trial=True)).undefined
    with pytest.raises(anylag.RunError, match="agent-0 failed: its cost's value is not one finite"):
        anylag.solve([cost], transport="sim")


def test_a_root_that_wakes_after_its_deadline_does_not_spin():
    sim = simulation(*classes_problem(), topology="star", slow={"agent-1": 9.0}, max_seconds=0.5)
    run_until(sim, lambda: sim.now > 0.1)
    root = sim.agents["agent-0"]
    root.advance(0.6)
    assert root.advance(0.61) > 0.61


@pytest.mark.slow
def test_a_hundred_classes_match_scikit_learn():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 4))
    y = (X @ rng.normal(size=(4, 100)) + rng.gumbel(size=(2000, 100))).argmax(axis=1)
    with pytest.warns(anylag.DataWarning, match="100 classes"):
        result = solve(X, y, agents=2)
    assert -1e-13 <= result.objective - pooled_classifier(X, y)[1] <= result.gap_bound
    assert result.rounds <= 40
