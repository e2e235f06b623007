"""The stop that all methods share: proofs, units, rounding, separation and dependent columns."""

import re
import sys
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
from oracles import classes_problem, pooled_classifier, regression_problem, squared_objective
from scipy.special import expit
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso
from user_code import Bowl, Diffusion, bowl, lowest_point

import anylag

# Years, and the 0, 1, 2... of NIST's polynomials, are features here.
pytestmark = pytest.mark.filterwarnings("ignore:.*looks like an identifier:anylag.DataWarning")
each_exact_method = pytest.mark.parametrize("method", ["newton", "relay", "admm"])


def promptly(*data, **options):
    result = anylag.solve(*data, transport="sim", max_seconds=3, **options)
    assert result.status == "converged", result.message
    return result


@pytest.mark.parametrize("method", ["newton", "relay", "admm", "atc", "pg-extra"])
@pytest.mark.parametrize("loss", ["logistic", "softmax", "squared", "huber"])
def test_the_default_model_has_a_proven_gap_under_every_method(method, loss):
    X, y = classes_problem()
    y = y + (X[:, 0] > 0.5) if loss == "softmax" else y
    options = {"loss": loss, "l2": 0.1, "transport": "sim"}
    result = anylag.solve(X, y, method=method, sync=True, **options)
    optimum = promptly(X, y, loss=loss, l2=0.1, tol=1e-14).objective
    assert result.status in ("converged", "fixed-point") and result.gap_estimate is None
    assert -1e-14 <= result.objective - optimum <= result.gap_bound < 0.1


@pytest.mark.parametrize("cell", [1e6, 1e10, 1e25, -1e10])
@pytest.mark.parametrize("scale", ["none", "standard"])
@pytest.mark.filterwarnings("ignore:.*too nearly dependent")  # on the intercept, once centred
def test_a_huge_cell_is_neither_an_optimum_nor_a_separation(cell, scale):
    X, y = classes_problem()
    model, optimum = pooled_classifier(X[1:], y[1:], 0)
    X[0, 0], y[0] = cell, np.sign(cell * model.coef_[0, 0])  # its loss vanishes at the optimum
    if scale == "standard" and abs(cell) > 1e10:
        scale = "maxabs"  # centring would round the other cells away
    result = anylag.solve(X, y, l2=0, scale=scale, transport="sim", max_seconds=3)
    assert result.status == "converged" and not any("separated" in note for note in result.notes)
    assert result.objective - optimum * 239 / 240 <= result.gap_bound <= result.tol
    np.testing.assert_allclose(result.coef, model.coef_[0], atol=1e-2)


def test_relay_does_not_take_a_huge_cell_for_an_optimum():
    X, y = classes_problem()
    model, optimum = pooled_classifier(X[1:], y[1:], 0)
    X[0, 0], y[0] = 1e10, np.sign(model.coef_[0, 0])
    result = anylag.solve(X, y, l2=0, method="relay", transport="sim", max_seconds=3)
    gap = result.objective - optimum * 239 / 240
    assert gap <= result.gap_bound and (result.status == "converged") == (gap <= 1e-8)


def separated(kind):
    rng = np.random.default_rng(0)
    x, town = rng.normal(size=400), rng.choice(["bern", "oslo", "rome"], 400)
    frame, y = pd.DataFrame({"x": x, "noise": rng.normal(size=400)}), rng.random(400) < expit(x)
    if kind == "perfect":
        return frame, x > 0, "x"
    if kind == "flag":
        return frame.assign(flag=(flag := np.arange(400) < 20) * 1e-3), y | flag, "flag"
    if kind == "all but the reference":
        return (
            frame.assign(**{t: (town == t) * 1 for t in ("oslo", "rome")}),
            y | (town == "bern"),
            "oslo",
        )
    return frame.assign(flag=(flag := np.arange(400) < 40) * 1), np.where(flag, 2, y * 1), "flag"


@pytest.mark.slow
@each_exact_method
@pytest.mark.parametrize("kind", ["perfect", "flag", "all but the reference", "one class of three"])
def test_separated_classes_get_a_warning_that_names_the_columns_and_the_remedy(kind, method):
    X, y, column = separated(kind)
    with pytest.warns(anylag.FitWarning, match=f"separated by the .*{column}.*--l2") as caught:
        result = anylag.solve(X, y, l2=0, method=method, transport="sim", max_seconds=20)
    assert str(caught[0].message) in result.notes and "separated" in result.message
    assert kind == "perfect" or "noise" not in result.notes[0]
    assert not promptly(X, y, method=method).notes


def test_bounds_that_keep_the_model_finite_are_not_a_separation():
    X, y, _ = separated("flag")
    assert promptly(X, y, l2=0, upper=5000).coef[2] == 5000


@pytest.mark.slow
@each_exact_method
@pytest.mark.parametrize("unit", [1e-12, 1e-5, 1e8])
@pytest.mark.parametrize("loss", ["huber", "lasso"])
def test_the_model_is_the_same_in_any_units_of_the_label(loss, unit, method):
    X, y = regression_problem()

    def fit(unit):
        own = {"huber_delta": 0.5 * unit} if loss == "huber" else {"l1": 0.2 * unit}
        kind = "huber" if loss == "huber" else "squared"
        return promptly(X, y * unit, loss=kind, l2=0, method=method, **own).coef / unit

    np.testing.assert_allclose(fit(unit), fit(1), atol=1e-3)


def test_the_default_tolerance_follows_the_null_model_and_a_given_one_is_absolute():
    X, y = regression_problem()
    small = promptly(X, y * 1e-3 + 7, loss="squared", partition="by-label")
    assert small.tol == small.settings.tol == pytest.approx(1e-8 * np.var(y * 1e-3) / 2)
    assert promptly(X, y * 1e-3, loss="squared", tol=1e-6).tol == 1e-6
    assert promptly(X, y * 10, loss="squared").tol == 1e-8
    rare = np.arange(200) < 10
    entropy = -(0.05 * np.log(0.05) + 0.95 * np.log(0.95))
    assert promptly(X, rare).tol == pytest.approx(1e-8 * entropy)


@each_exact_method
def test_a_tolerance_that_rounding_cannot_show_is_raised_and_the_run_says_so(method):
    result = promptly(*classes_problem(), tol=1e-300, method=method)
    assert result.gap_bound <= result.tol < 1e-13 and "Rounding cannot show" in result.notes[0]


@pytest.mark.slow
@each_exact_method
@pytest.mark.parametrize("seed", range(3))
def test_a_lasso_on_prices_with_dependent_columns_ends_promptly(seed, method):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"lot": rng.lognormal(9, 0.6, 600).round(), "up": rng.integers(0, 900, 600)}
    )
    frame = frame.assign(total=frame["lot"] + frame["up"], town=rng.choice(list("pqrs"), 600))
    y = 5e4 + 2 * frame["lot"] + 90 * frame["up"] + 2e4 * (frame["town"] == "p")
    y, X = y + rng.normal(size=600) * 3e4, pd.get_dummies(frame).to_numpy(float)
    model = Lasso(100, tol=1e-13, max_iter=10**6).fit(X, y)
    result = promptly(frame, y, loss="squared", l1=100, l2=0, method=method)
    gap = result.objective - squared_objective(X, y, model.coef_, model.intercept_, 0, 100)
    seconds = 2 if method == "admm" else 1  # it has no curvature to go by along those columns
    assert gap <= result.tol < 1e-13 * result.objective and result.solve_seconds < seconds


@pytest.mark.slow
@each_exact_method
@pytest.mark.parametrize("rows", [400, 150_000], ids=["numpy", "kernel"])
@pytest.mark.parametrize("kind", ["start and end", "nanoseconds"])
def test_timestamp_columns_end_promptly(kind, rows, method):
    rng = np.random.default_rng(0)
    u, v = rng.random((2, rows))
    y, start = rng.random(rows) < expit(8 * u - 4), np.round(1.7e12 + 3e10 * v)
    X = np.column_stack([start, start + np.round(6e4 * u)])
    tame = np.column_stack([(start - 1.7e12) / 3e10, np.round(6e4 * u) / 6e4])
    if kind == "nanoseconds":
        X, tame = 1.7e18 + np.column_stack([3e16 * u, 1e12 * v]), np.column_stack([u, v])
    result = promptly(X, y, method=method, agents=1 if rows > 400 else 4)
    assert result.objective - pooled_classifier(tame, y, 0)[1] <= result.gap_bound + 1e-9 < 2e-8


def exact_least_squares(X, y):
    """The least mean of half the squared residuals, in rational arithmetic."""
    table = np.array([[Fraction(1), *map(Fraction, row)] for row in np.column_stack([X, y])])
    square = table.T @ table
    for at in range(len(square) - 1):
        square = square - np.outer(square[:, at], square[at]) / square[at, at]
    return float(square[-1, -1] / (2 * len(y)))


@pytest.mark.filterwarnings("ignore::anylag.FitWarning")
@pytest.mark.parametrize("degree", range(2, 9))
@pytest.mark.parametrize("agents", [1, 4])
def test_powers_of_a_year_give_the_optimum_or_a_note_and_never_a_false_bound(degree, agents):
    year = np.arange(1981.0, 2021)
    X = year[:, None] ** np.arange(1, degree + 1)
    y = 0.01 * np.sin(year / 5) + np.random.default_rng(0).normal(size=40) * 0.003
    result = promptly(X, y, loss="squared", l2=0, agents=agents)
    gap, noted = result.objective - exact_least_squares(X, y), "dependent" in " ".join(result.notes)
    assert result.gap_bound is None or gap <= result.gap_bound
    assert gap <= result.settings.tol or (noted and degree > 4)


def test_dependent_columns_are_named_and_constant_ones_are_not():
    X, y = classes_problem()
    frame = pd.DataFrame(X, columns=list("abcdef")).assign(twin=X[:, 1], one=1.0, zero=0.0)
    with pytest.warns(anylag.FitWarning, match="columns b, twin are linearly dependent"):
        result = promptly(frame, y, l2=0)
    assert result.gap_bound is None
    assert result.objective == pytest.approx(pooled_classifier(X, y, 0)[1], abs=1e-8)
    assert promptly(frame.drop(columns="twin"), y, l2=0).gap_bound <= 1e-8


def test_a_column_too_small_to_square_is_refused_where_it_would_count():
    X, y = classes_problem()
    X[:, 2] *= 1e-170
    with pytest.raises(anylag.InputError, match="column 3 are too small"):
        promptly(X, y, l2=0)
    expected = pooled_classifier(X / np.abs(X).max(axis=0), y, 0)[1]
    assert promptly(X, y, l2=0, scale="maxabs").objective == pytest.approx(expected, abs=1e-8)


def test_huber_with_labels_far_above_its_delta_is_least_absolute_deviations():
    X, y = regression_problem()
    result = promptly(X, y * 1e9, loss="huber", l2=0)
    A = np.column_stack([X, np.ones(200), np.eye(200), -np.eye(200)])
    costs, bounds = np.r_[np.zeros(13), np.ones(400)], [(None, None)] * 13 + [(0, None)] * 400
    best = scipy.optimize.linprog(costs / 200, A_eq=A, b_eq=y, bounds=bounds)
    assert result.objective == pytest.approx(best.fun * 1e9, rel=1e-8)


@pytest.mark.parametrize("sync", [False, True])
@pytest.mark.parametrize(("l2", "tol"), [(0.1, 1e-6), (0.1, None), (0.01, 1e-14)])
def test_a_rule_at_its_fixed_point_ends_promptly(l2, tol, sync):
    options = {"loss": "squared", "intercept": False, "method": Diffusion, "transport": "sim"}
    result = anylag.solve(*load_diabetes(return_X_y=True), l2=l2, tol=tol, sync=sync, **options)
    assert result.status == "fixed-point" and result.solve_seconds < 3


class Quitting(Bowl):
    def gradient(self, x):
        return sys.exit("the sensor's file is missing") if x.any() else super().gradient(x)


@pytest.mark.slow
@each_exact_method
@pytest.mark.parametrize("transport", ["zmq", "sim"])
def test_a_cost_that_exits_fails_the_run_at_once_and_names_its_agent(transport, method):
    costs = [bowl("a"), Quitting(**vars(bowl("b")))]
    with pytest.raises(anylag.RunError, match=r"agent-1 failed: .*the sensor's file is missing"):
        anylag.solve(costs, method=method, transport=transport)


NIST = "Norris Pontius NoInt1 NoInt2 Filip Longley Wampler1 Wampler2 Wampler3 Wampler4 Wampler5"


@pytest.mark.parametrize("name", NIST.split())
@pytest.mark.parametrize("agents", [1, 3])
def test_nists_regressions_get_nearly_the_digits_of_a_qr_solver(data, name, agents):
    text = (data / "nist" / f"{name}.dat").read_text()
    certified = {k: float(v) for k, v in re.findall(r"^\s+(B\d+)\s+(\S+)\s+\S+\s*$", text, re.M)}
    table, intercept = np.loadtxt(text.splitlines()[60:]), "B0" in certified
    y, X = table[:, 0], table[:, 1:]
    X = X if X.shape[1] > 1 else X ** np.arange(1, len(certified) + 1 - intercept)
    q, r = scipy.linalg.qr(np.column_stack([np.ones((len(y), int(intercept))), X]), mode="economic")
    result = promptly(X, y, loss="squared", l2=0, intercept=intercept, agents=agents)

    def digits(coef):
        errors = np.abs(coef / np.array(list(certified.values())) - 1)
        return -np.log10(max(errors.max(), 1e-15))

    ours = np.r_[[result.intercept] * intercept, result.coef]
    assert digits(ours) >= digits(scipy.linalg.solve_triangular(r, q.T @ y)) - 2


def padded(X):
    """Too wide for an exact Hessian."""
    return scipy.sparse.hstack([X, scipy.sparse.csr_array((len(X), 2100))]).tocsr()


@pytest.mark.slow
@pytest.mark.parametrize("apart", [1e-4, 1e-6, 1e-7])
@pytest.mark.parametrize("loss", ["logistic", "squared", "huber"])
def test_without_a_hessian_nearly_equal_columns_hide_no_gap(loss, apart):
    X, y = classes_problem()
    twins = np.column_stack([X[:, 0], X[:, 0] + apart * X[:, 1], X[:, 2:]])
    optimum = promptly(X, y, loss=loss, l2=0).objective
    assert promptly(padded(twins), y, loss=loss, l2=0).objective <= optimum + 1e-8


@pytest.mark.parametrize("options", [{}, {"lower": -10}], ids=str)
def test_without_a_hessian_a_huge_cell_is_not_an_optimum(options):
    X, y = classes_problem()
    model, optimum = pooled_classifier(X[1:], y[1:], 0)
    X[0, 0], y[0] = 1e12, np.sign(model.coef_[0, 0])
    assert promptly(padded(X), y, l2=0, **options).objective <= optimum * 239 / 240 + 1e-8


def test_without_a_hessian_separation_is_found():
    X, y, _ = separated("flag")
    with pytest.warns(anylag.FitWarning, match="separated by the column 3,"):
        promptly(padded(X.to_numpy()), y, l2=0)


@pytest.mark.slow
@each_exact_method
def test_independent_columns_are_not_blamed_for_a_singular_hessian(method):
    X, y = load_diabetes(return_X_y=True)
    assert promptly(X, y, loss="huber", l2=0, lower=0, method=method).gap_bound <= 1e-8
    X, y = classes_problem()
    assert not promptly(
        X, y + (X[:, 0] * X[:, 1] > 0) * (y > 0), l2=0, lower=0, method=method
    ).notes


@pytest.mark.parametrize("seed", range(4))
def test_huber_does_not_crawl_along_correlated_columns_where_it_is_linear(seed):
    X, y = regression_problem(seed, width=6)
    twins = np.column_stack([X[:, 0], X[:, 0] + 1e-4 * X[:, 1], X[:, 2:]])
    result, plain = (promptly(rows, 1e3 * y, loss="huber", l2=0) for rows in (twins, X))
    assert result.objective == pytest.approx(plain.objective, abs=1e-7) and result.rounds < 200


class Noisy(Bowl):
    strong_convexity = 1.0

    def value(self, x):
        return np.float32(1e3 + super().value(x))


@each_exact_method
def test_noise_in_a_costs_values_does_not_enter_its_bound(method):
    rng = np.random.default_rng(0)
    costs = [Noisy(10 ** rng.uniform(0, 1.5, 12), rng.normal(size=12)) for _ in range(3)]
    result, curvature = promptly(costs, method=method), sum(cost.curvature for cost in costs)
    assert curvature @ (result.coef - lowest_point(costs)) ** 2 / 2 <= result.gap_bound <= 1e-8
