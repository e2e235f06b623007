import numpy as np
import pytest
from oracles import classes_problem, pooled_classifier, ring_weights, synchronous_fixed_point
from processes import command, read_result

pytestmark = [pytest.mark.slow, pytest.mark.forked_programs]

TRANSPORTS = ["zmq", "mpi", "sim"]


@pytest.mark.parametrize("transport", TRANSPORTS)
@pytest.mark.parametrize("method", ["dgd", "atc"])
def test_every_transport_reaches_the_synchronous_fixed_point(table, tmp_path, method, transport):
    options = "--l2", 0.2, "--no-intercept", "--partition", "contiguous", "--out", tmp_path
    done = command("run", table, "--method", method, "--transport", transport, *options)
    result, (X, y) = read_result(tmp_path), classes_problem()
    assert done.returncode == 0 and result["status"] == "fixed-point"
    largest = max(np.linalg.norm(part, 2) ** 2 / 960 + 0.05 for part in np.array_split(X, 4))
    assert result["step"] == pytest.approx((1 / 3 if method == "dgd" else 1) / largest)
    weights = ring_weights(4) if method == "dgd" else (ring_weights(4) + np.eye(4)) / 2
    expected = synchronous_fixed_point(method, weights, result["step"], X, y, 0.2)
    np.testing.assert_allclose(result["coef"], expected.mean(axis=0), atol=1e-6)
    bias = result["objective"] - pooled_classifier(X, y, 0.2, intercept=False)[1]
    assert 1e-8 < bias <= min(result["gap_bound"], result["theory"]["fixed_point_gap"])
    assert f"at most {result['gap_bound']:.2g} above the optimum" in done.stdout
    assert ("(I + W)/2" in done.stdout) == (method == "atc")


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_impairments_work_on_every_transport(table, tmp_path, transport):
    trouble = (
        "--slow",
        "agent-1=0.05",
        "--delay",
        0.01,
        "--message-loss",
        0.1,
        "--stall-chance",
        0.02,
    )
    command("run", table, "--transport", transport, "--l2", 0.1, *trouble, "--out", tmp_path)
    result = read_result(tmp_path)
    assert result["objective"] == pytest.approx(
        pooled_classifier(*classes_problem(), 0.1)[1], abs=1e-8
    )
    assert result["delays"]["mean_seconds"] > 0.01
    assert result["agents"][1]["updates"] <= result["solve_seconds"] / 0.05 + 2
