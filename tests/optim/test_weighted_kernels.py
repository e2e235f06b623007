"""The compiled loops with weights, offsets and the log link, against statsmodels and NumPy."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
import scipy.sparse
from scipy.special import expit
from statsmodels.genmod import families

from anylag.models.gamma import Gamma
from anylag.models.kernels import elementary
from anylag.models.linear.cost import LinearCost
from anylag.models.linear.datafit import Datafit
from anylag.models.linear.design import Design
from anylag.models.linear.gram import Gram
from anylag.models.logistic import Logistic
from anylag.models.poisson import Poisson
from anylag.models.squared import Squared
from anylag.models.tweedie import Tweedie
from anylag.optim.scaling import Scaling
from anylag.optim.sums import Move, Query

pytestmark = pytest.mark.slow

ROWS = 1003
FAMILIES = {
    "poisson": (Poisson(), families.Poisson()),
    "gamma": (Gamma(), families.Gamma(families.links.Log())),
    "tweedie": (Tweedie(1.3), families.Tweedie(var_power=1.3)),
    "squared": (Squared(), families.Gaussian()),
    "logistic": (Logistic(), families.Binomial()),
}


def compiled_design(width, sparse=False, intercept=True):
    rng = np.random.default_rng(0)
    stored = rng.integers(0, 4, (ROWS, width)).astype(np.uint8)
    scaling = Scaling(rng.uniform(0.1, 0.3, width), rng.random(width) * intercept, intercept)
    features = np.column_stack(
        [(stored - scaling.shift) * scaling.gain, np.ones((ROWS, int(intercept)))]
    )
    rows = scipy.sparse.csr_array(stored) if sparse else stored
    return Design(rows, scaling, compiled=True), features


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("name", FAMILIES)
def test_a_pass_with_weights_and_offsets_matches_statsmodels(name, sparse):
    (loss, family), (design, features) = FAMILIES[name], compiled_design(11, sparse)
    rng = np.random.default_rng(1)
    x, weights, offsets = rng.normal(size=12), rng.random(ROWS), rng.normal(size=ROWS)
    y = rng.gamma(2, size=ROWS) * (name == "gamma" or rng.random(ROWS) < 0.6)
    y = np.sign(y) if name == "logistic" else y
    fit = Datafit(loss, 2 * y - 1 if name == "logistic" else y, weights, offsets)
    summed = design.sweep(x, fit, coupled=True, with_margins=True)

    def slopes(margins):
        means = family.link.inverse(margins)
        return weights * (means - y) / (family.variance(means) * family.link.deriv(means))

    margins = features @ x + offsets
    deviance = family.deviance(y, family.link.inverse(margins), var_weights=weights)
    assert summed.total == pytest.approx(deviance / 2, rel=1e-12)
    np.testing.assert_allclose(summed.margins[:, 0], margins, atol=1e-13)
    np.testing.assert_allclose(design.margins(x)[:, 0], features @ x, atol=1e-13)
    np.testing.assert_allclose(summed.gradient, slopes(margins) @ features, rtol=1e-11)
    bends = (slopes(margins + 1e-5) - slopes(margins - 1e-5)) / 2e-5
    np.testing.assert_allclose(summed.coupling, bends @ features, rtol=1e-7)


@pytest.mark.parametrize("name", ["poisson", "gamma", "tweedie"])
def test_a_close_fit_to_huge_labels_keeps_its_digits(name):
    loss, (design, _) = FAMILIES[name][0], compiled_design(1)
    label, margin = 1e12, np.log(1e12) + 1e-4
    with localcontext(prec=60):
        excess, power = Decimal(margin) - Decimal(label).ln(), Decimal(loss.power)
        rising, falling = (
            ((r * excess).exp() - 1) / r if r else excess for r in (2 - power, 1 - power)
        )
        expected = float(Decimal(label) ** (2 - power) * (rising - falling))
    summed = design.sweep(np.array([0.0, margin]), Datafit(loss, np.full(ROWS, label)))
    assert summed.total / ROWS == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("name", ["poisson", "gamma", "tweedie"])
@pytest.mark.parametrize("offset", [1e4, np.nan])
def test_a_row_that_overflows_spoils_the_sums_unless_it_is_held_out(name, offset):
    offsets, folds = np.zeros(ROWS), np.zeros(ROWS, np.uint8)
    offsets[1], folds[1] = -offset if name == "gamma" else offset, 1
    fit = Datafit(FAMILIES[name][0], np.ones(ROWS), offsets=offsets)
    cost = LinearCost(compiled_design(1)[0], fit, 0.0, ROWS, folds)
    assert cost.answer(Query(np.zeros(2), is_trial=True)).undefined
    without = cost.answer(Query(np.zeros(2), is_trial=True, fold=1))
    assert (without.undefined, without.value) == (0, 0.0)


@pytest.mark.parametrize("size", [0.01, 0.3, 1.0])
def test_the_rows_that_a_step_takes_too_far_are_counted(size):
    (design, features), rng = compiled_design(11), np.random.default_rng(2)
    base, step = rng.normal(size=(2, 12)) * [[1], [size]]
    moves = features @ step
    falls = {Poisson(): -moves, Logistic(): expit(np.sign(moves) * (features @ base)) * abs(moves)}
    for loss, fall in falls.items():
        cost = LinearCost(design, Datafit(loss, np.ones(ROWS)), 0.0, ROWS)
        assert cost.answer(Query(base, move=Move(base, step))).parts["move"][0] == np.sum(
            fall > 0.5
        )


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("width", [1, 2, 3, 4, 5, 14, 31, 32, 33])
def test_the_gram_matrix_is_right_on_both_sides_of_narrow(width, intercept):
    design, features = compiled_design(width, intercept=intercept)
    weights = np.random.default_rng(3).random(ROWS).round(1)
    expected = features.T * weights @ features
    np.testing.assert_allclose(Gram(design).matrix(weights), expected, rtol=1e-12)
    some = np.arange(len(expected))[::-2][::-1]
    np.testing.assert_allclose(
        Gram(design).upper(weights, some), np.triu(expected[np.ix_(some, some)]), rtol=1e-12
    )


@pytest.mark.parametrize("name", ["exp", "expm1", "log"])
def test_the_elementary_functions_match_numpy_over_their_range(name):
    rng = np.random.default_rng(4)
    points = np.concatenate(
        [rng.uniform(-699, 709, 3000), *rng.normal(size=(3, 1000)) * [[1], [1e-3], [1e-20]]]
    )
    if name == "log":
        points = np.append(np.exp(points), [5e-324, 1e-310, 1.0, 1.7e308])
    ours = [getattr(elementary, name)(point) for point in points]
    np.testing.assert_allclose(ours, getattr(np, name)(points), rtol=1e-15)


def test_the_exponentials_keep_the_meaning_of_infinity_and_nan():
    points = [-np.inf, -1e300, 1e300, np.inf, np.nan]
    np.testing.assert_array_equal(list(map(elementary.exp, points)), [0, 0, np.inf, np.inf, np.nan])
    np.testing.assert_array_equal(
        list(map(elementary.expm1, points)), [-1, -1, np.inf, np.inf, np.nan]
    )
