"""Costs of one's own that are linear, flat, not convex or without a minimum get a true status."""

import json
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.optimize
from awkward_costs import (
    KINDS,
    Case,
    CurvedRidges,
    Ridges,
    awkward_case,
    dispatch,
    double_well,
    huber,
    newton_on,
    softplus,
    square,
)
from simulated import run_until
from user_code import Bowl, Diffusion, bowl, lowest_point

import anylag
from anylag.cli.dashboard import render
from anylag.cli.live import status_line
from anylag.cli.plot import plot
from anylag.launch.simulator import Simulation
from anylag.launch.task import costs_task, make_spec
from anylag.optim.findings import NOT_CONVEX

LATE = {"slow": {"agent-1": 0.3}, "max_seconds": 600}


def solve(costs, **options):
    return anylag.solve(costs, transport="sim", **options)


def simulation(costs, **options):
    return Simulation(costs_task(make_spec(options, len(costs)), costs))


def ridges(ridge, A, b, tilt=0.0, make=Ridges):
    A = np.atleast_2d(np.array(A, dtype=float))
    cost = make(ridge, A, np.zeros(len(A)) + b, np.zeros(A.shape[1]) + tilt)
    cost.smoothness = np.linalg.norm(A, 2) ** 2
    return cost


def saddle(make=Ridges):
    """From 0, gradients lead to the saddle (1, 0). The minima are (1, ±1)."""
    return [ridges(square, [1, 0], 1, make=make), ridges(double_well, [0, 1], 0, make=make)]


def assert_true_verdict(seed, **family):
    case = awkward_case(seed, **family)
    solver, _ = newton_on(case)
    if case.least == -np.inf:
        assert solver.verdict == "unbounded", seed
    else:
        assert solver.verdict in ("proven", "estimated"), seed
        assert case.gap(solver.descent.best.x) <= 2 * max(1e-8, 1e-14 * abs(case.least)), seed
    assert case.kind == "saddle" or NOT_CONVEX not in solver.findings, seed


@pytest.mark.parametrize("seed", range(2 * len(KINDS)))
def test_an_awkward_cost_ends_at_its_least_value_or_is_found_to_have_none(seed):
    assert_true_verdict(seed)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 1000, 100))
def test_a_thousand_awkward_costs_end_at_their_least_value_or_are_found_to_have_none(first):
    for seed in range(first, first + 100):
        assert_true_verdict(seed)


@pytest.mark.parametrize("seed", [0, 1, 3, 11])
def test_scipy_finds_nothing_below_an_awkward_costs_least_value(seed):
    case = awkward_case(seed)
    box = (
        scipy.optimize.Bounds(case.options["lower"], case.options["upper"])
        if case.options
        else None
    )
    start = newton_on(case)[0].descent.best.x
    assert abs(scipy.optimize.minimize(case.gap, start, method="Powell", bounds=box).fun) < 1e-4


@pytest.mark.parametrize(("seed", "options"), [*((seed, {}) for seed in range(4)), (4, LATE)])
def test_a_dispatch_finds_its_price_beyond_a_linear_stretch(seed, options):
    generators = dispatch(seed)
    price = scipy.optimize.brentq(lambda p: sum(g.gradient([p])[0] for g in generators), 0, 1e3)
    result = solve(generators, **options)
    assert result.status == "converged" and result.coef[0] == pytest.approx(price, abs=1e-4)


@pytest.mark.parametrize(
    "method",
    [
        "newton",
        "dgd",
        "relay",
        "admm",
        *(pytest.param(m, marks=pytest.mark.slow) for m in ("atc", "pg-extra", Diffusion)),
    ],
)
def test_an_infeasible_dispatch_diverges_and_says_why(method):
    with pytest.raises(anylag.RunError, match=r"falls without bound.*x\[0\] grows"):
        solve(dispatch(0, excess=1.0), method=method, sync=True)


@pytest.mark.parametrize("options", [LATE, {"l1": 0.5}, {"lower": 0}], ids=str)
def test_a_cost_with_no_minimum_diverges_whatever_fails_to_hold_it(options):
    with pytest.raises(anylag.RunError, match="falls without bound"):
        solve(dispatch(0, excess=1.0), **options)


@pytest.mark.parametrize(("options", "price"), [({"upper": 1e9}, 1e9), ({"l2": 1e-6}, 1e6)])
def test_a_bound_or_l2_gives_an_infeasible_dispatch_a_minimum(options, price):
    result = solve(dispatch(0, excess=1.0), **options)
    assert result.status == "converged" and result.coef[0] == pytest.approx(price, rel=1e-5)


@pytest.mark.parametrize("method", ["dgd", "relay", "admm"])
def test_a_rule_does_not_take_a_gentle_slope_behind_a_steep_one_for_a_minimum(method):
    with pytest.raises(anylag.RunError, match="falls without bound"):
        solve([ridges(square, [1, 1], 1, tilt=[1e-7, -1e-7])] * 2, method=method)


def test_the_last_look_of_a_budget_finds_that_there_is_no_minimum():
    sim = simulation(dispatch(0, excess=1.0), method="dgd", max_seconds=4e-3)
    report = run_until(sim)
    assert report.status == "diverged" and len(sim.coordinator.outcome.trace) == 1


def test_a_rule_that_runs_out_of_time_on_a_linear_stretch_reports_the_way_left():
    result = solve([ridges(huber, [1], 1e6)] * 2, method="atc", max_seconds=0.02)
    assert result.status == "budget" and result.gap_estimate >= 0.999 * result.objective > 1e6


@pytest.mark.parametrize("distance", [1e6, 1e12, 1e20])
def test_a_distant_minimum_is_not_taken_for_none(distance):
    result = solve([ridges(huber, [1], distance)])
    assert result.coef[0] == pytest.approx(distance, rel=1e-9)
    assert result.status == ("converged" if result.objective <= 1e-8 else "stopped")


def test_a_cost_that_falls_ever_more_slowly_has_no_minimum_either():
    def slow(z):
        return -np.arcsinh(z), -1 / np.hypot(1, z), z / np.hypot(1, z) ** 3

    box = {"l1": 0.0, "lower": np.zeros(1), "upper": np.full(1, np.inf)}
    assert newton_on(Case("", [ridges(slow, [1], 0)], -np.inf, box))[0].verdict == "unbounded"


def test_an_infimum_that_no_point_reaches_gets_a_warning():
    with pytest.warns(anylag.FitWarning, match="may have no minimiser"):
        result = solve([ridges(softplus, [1, 1], 0), ridges(square, [1, -1], 3)])
    assert result.objective <= 1e-8 and "above its limit" in result.message


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (Ridges, {}),
        (CurvedRidges, {}),
        (Ridges, LATE),
        (Ridges, {"lower": 0, "upper": 5}),
        (CurvedRidges, {"l2": 1e-6}),
        (Ridges, {"l1": 1e-9}),
        (Ridges, {"method": "relay"}),
        (Ridges, {"method": "admm"}),
        (CurvedRidges, {"method": "admm"}),
        (Ridges, {"method": "pg-extra", "sync": True}),
    ],
)
def test_a_saddle_is_left_and_no_gap_is_claimed(make, options):
    with pytest.warns(anylag.FitWarning, match="not convex") as caught:
        result = solve(saddle(make), **options)
    np.testing.assert_allclose(np.abs(result.coef), 1, atol=1e-3)
    assert result.status == "converged" and str(caught[0].message) in result.notes
    assert result.gap_bound is result.gap_estimate is None and "not convex" in result.message


@pytest.mark.parametrize("method", ["dgd", pytest.param(Diffusion, marks=pytest.mark.slow)])
def test_a_rule_that_settles_on_a_saddle_starts_again_below_it(method):
    with pytest.warns(anylag.FitWarning, match="not convex"):
        result = solve(saddle(), method=method)
    assert abs(result.coef[1]) > 0.9 and "stopped at a saddle" in result.notes[0]


@pytest.mark.parametrize("make", [Ridges, CurvedRidges])
def test_a_saddle_is_found_among_more_directions_than_the_probe_can_try(make):
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(200, 200)))[0]
    costs = [ridges(square, basis[1:], 1, make=make), ridges(double_well, basis[0], 0, make=make)]
    solver, _ = newton_on(Case("saddle", costs, 0.0))
    assert solver.descent.best.value <= 1e-8 and solver.findings == (NOT_CONVEX,)


def test_a_point_of_inflection_is_not_a_minimum():
    cubic = ridges(lambda z: (z**3, 3 * z**2, 6 * z), [1], 0)
    solver, _ = newton_on(Case("", [cubic], -np.inf))
    assert solver.verdict == "unbounded" and solver.findings == (NOT_CONVEX,)


def test_a_new_plan_remembers_that_the_cost_is_not_convex():
    sim = simulation(saddle(), delay=0.2, lower=-5, upper=5)
    run_until(sim, lambda: (p := sim.coordinator.progress()).objective and p.objective < 1e-3)
    sim.coordinator.roster.needs_plan = True
    report = run_until(sim)
    assert report.status == "converged" and report.gap_bound is None
    assert "not convex" in report.message


@pytest.mark.parametrize("seed", [0, 1, 3, 6])
def test_a_convex_cost_in_single_precision_is_not_called_anything_else(seed):
    solver, _ = newton_on(awkward_case(seed, np.float32, sizes=(2, 3)), tol=1e-5)
    assert NOT_CONVEX not in solver.findings and solver.verdict != "unbounded"


def test_a_kink_where_the_gradient_is_plainly_not_zero_does_not_pass():
    def kink(z):
        return np.abs(z), np.where(z > 0, 1.0, -1.0), 0 * z

    assert solve([ridges(kink, [1], np.pi)]).status == "stopped"


def test_the_probe_costs_an_ordinary_cost_two_rounds():
    costs = [bowl(name) for name in "abc"]
    solver, rounds = newton_on(Case("", costs, 0.0))
    np.testing.assert_allclose(solver.descent.best.x, lowest_point(costs), atol=1e-8)
    assert rounds == solver.rounds + 2


@dataclass
class Fenced(Bowl):
    def gradient(self, x):
        assert ((x >= 0) & (x <= 1)).all()
        return super().gradient(x)


def test_the_probe_stays_within_the_bounds():
    result = solve([Fenced(np.ones(3), np.array([0.0, 1.0, 2.0]))], lower=0, upper=1)
    np.testing.assert_allclose(result.coef, [0, 1, 1], atol=1e-6)


def test_a_gradient_that_overflows_at_a_trial_point_only_shortens_the_step():
    def naive(z):
        return np.logaddexp(0, z), np.exp(z) / (1 + np.exp(z)), 0 * z

    result = solve([ridges(naive, [1], 1e5, tilt=-0.5)])
    assert result.status == "converged" and result.coef[0] == pytest.approx(1e5, abs=1e-3)


def test_an_unknown_gap_is_shown_and_saved_as_unknown(tmp_path):
    costs, options = [ridges(huber, [1], 1e9)] * 2, {"delay": 0.1, "max_seconds": 1.5}
    sim = simulation(costs, **options)
    run_until(sim)
    progress = sim.coordinator.progress()
    assert (
        "gap unknown" in status_line(progress) and "gap unknown" in render(progress, 99, 30).plain
    )
    result = solve(costs, out=tmp_path, **options)
    saved = json.loads((tmp_path / "result.json").read_text())
    assert saved["status"] == "budget" and saved["gap_estimate"] is None is result.trace[-1].gap
    assert "Nothing is known yet" in saved["message"]
    assert (tmp_path / "trace.csv").read_text().splitlines()[-1].split(",")[3] == ""


@pytest.mark.slow
def test_a_run_with_unknown_gaps_can_be_plotted(tmp_path):
    solve([ridges(huber, [1], 1e9)] * 2, out=tmp_path, delay=0.1, max_seconds=1.5)
    plot([tmp_path])
    assert (tmp_path / "plot.png").stat().st_size


def test_the_stand_in_for_a_gap_in_older_files_reads_as_unknown(tmp_path):
    solve([bowl("a")], out=tmp_path)
    saved = json.loads((tmp_path / "result.json").read_text())
    (tmp_path / "result.json").write_text(json.dumps(saved | {"gap_estimate": 1e300}))
    (tmp_path / "trace.csv").write_text(
        "seconds,updates,objective,gap,disagreement\n0,1,2,1e+300,0\n"
    )
    loaded = anylag.load(tmp_path)
    assert loaded.gap_estimate is loaded.trace[0].gap is None


def test_a_held_out_loss_that_overflows_is_named_and_not_shown_as_a_figure():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 1))
    y = rng.poisson(np.exp(X[:, 0]))
    X[0], y[0] = 2000.0, 1
    with pytest.warns(anylag.FitWarning, match="overflowed at l1 = 0.001, which"):
        result = anylag.solve(X, y, loss="poisson", cv=3, l1=[1e3, 1e-3], l2=0, transport="sim")
    curve = result.cross_validation
    assert (curve.values, curve.overflowed) == ((1e3,), (1e-3,)) and max(curve.mean) < 10
