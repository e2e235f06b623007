"""With noisy gradients nothing is proven, and no run converges above the tolerance."""

import numpy as np
import pytest
from recorded import StrongBowl, bowls, recorded
from user_code import Bowl, lowest_point

import anylag


def noisy(kind, noise, seed):
    class Noisy(kind):
        def gradient(self, x):
            return super().gradient(x) + noise * rng.normal(size=len(x))

    rng = np.random.default_rng(seed)
    return [Noisy(**vars(cost)) for cost in bowls(3, size=1 + seed % 2, seed=seed)]


def solve(costs, method):
    with pytest.warns(anylag.FitWarning) as warned:
        result = recorded(
            costs,
            method=method,
            tol=1e-6,
            max_seconds=0.04 if method == "admm" else 0.15,
            record=False,
        )
    assert ["noisy" in str(warning.message) for warning in warned] == [True]
    assert result.gap_bound is None
    return result


@pytest.mark.slow
@pytest.mark.parametrize("method", ["newton", "admm", "relay", "atc", "gradient-tracking"])
@pytest.mark.parametrize("kind", [Bowl, StrongBowl])
def test_no_gap_is_proven_and_no_success_is_false(method, kind):
    for seed, noise in enumerate([1.0, 0.1, 1e-2, 1e-3, 1e-4]):
        result = solve(costs := noisy(kind, noise, seed), method)
        gap = sum(cost.value(result.coef) - cost.value(lowest_point(costs)) for cost in costs)
        assert result.status != "converged" or gap <= 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Bowl, StrongBowl])
def test_newtons_estimate_is_never_below_the_true_gap(kind):
    for seed in range(25):
        costs = noisy(kind, 0.1, seed)
        with pytest.warns(anylag.FitWarning, match="noisy"):
            result = recorded(costs, tol=1e-4, record=False, max_updates=60)
        gap = sum(cost.value(result.coef) - cost.value(lowest_point(costs)) for cost in costs)
        assert result.status != "converged" and gap <= (result.gap_estimate or np.inf)


@pytest.mark.parametrize("method", ["newton", "relay"])
def test_slight_noise_still_converges_by_an_estimate(method):
    result = solve(costs := noisy(StrongBowl, 1e-8, 1), method)
    assert result.status == "converged" and result.gap_estimate <= 1e-6
    np.testing.assert_allclose(result.coef, lowest_point(costs), atol=1e-3)


def test_rounding_that_differs_between_calls_is_no_noise():
    assert recorded(noisy(StrongBowl, 1e-15, 1)).gap_bound <= 1e-8
