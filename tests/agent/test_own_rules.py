"""A rule of one's own may have no step limit, and may round or narrow its messages."""

import numpy as np
import pytest
from user_code import Bowl

import anylag
from anylag.protocol.codec import Malformed, decode, encode
from anylag.protocol.messages import Value

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def bowls(centre):
    return [Bowl(np.ones(2), np.full(2, centre + k / 10)) for k in range(3)]


def quantised(quantise, narrow_x=False):
    class Quantised(anylag.Rule):
        def start(self, x):
            return anylag.State(x, quantise(x))

        def update(self, state, latest):
            assert all(vector.dtype == np.float64 for vector in latest.values())
            x = self.mix(state.x, latest) - self.descent(state.x)
            return anylag.State(quantise(x) if narrow_x else x, quantise(x))

        step_limit = classmethod(lambda cls, network: np.inf)

    return Quantised


def fixed_point(costs, quantise, step):
    """Of the same rule, in step, on the complete graph."""
    centres, x = np.array([cost.centre for cost in costs]), np.zeros((3, 2))
    for _ in range(800):
        sent = quantise(x).astype(float)
        x = (x + sent.sum(axis=0) - sent) / 3 - step * (x - centres)
    return x.mean(axis=0)


def solve(costs, rule, transport="sim", step=0.2, **options):
    options |= {"transport": transport, "step": step, "topology": "complete"}
    return anylag.solve(costs, method=rule, **options)


def test_a_rule_with_no_step_limit_is_saved_and_needs_a_step(tmp_path):
    solve(bowls(1), quantised(np.copy), out=tmp_path)
    saved = anylag.load(tmp_path)
    assert saved.theory.step_limit is None and saved.coef == pytest.approx(1.1, abs=1e-3)
    with pytest.raises(anylag.InputError, match=r"no step limit.*Give --step"):
        solve(bowls(1), quantised(np.copy), step=None)


@pytest.mark.parametrize("sync", [False, True])
def test_rounded_messages_reach_the_synchronous_fixed_point(sync):
    def rounded(x):
        return x.round(1)

    result = solve(bowls(3), quantised(rounded), step=0.05, sync=sync, max_seconds=0.9)
    assert result.status == "fixed-point"
    np.testing.assert_allclose(result.coef, fixed_point(bowls(3), rounded, 0.05), atol=1e-6)


@pytest.mark.parametrize(
    ("dtype", "transport"),
    [
        *((t, "sim") for t in (np.float16, np.float32, np.int16, np.uint16, int)),
        pytest.param(np.float16, "zmq", marks=pytest.mark.slow),
    ],
)
def test_narrow_messages_reach_the_synchronous_fixed_point(dtype, transport):
    def narrowed(x):
        return x.astype(dtype)

    result = solve(bowls(300), quantised(narrowed), transport)
    assert result.status in ("converged", "fixed-point")
    np.testing.assert_allclose(result.coef, fixed_point(bowls(300), narrowed, 0.2), atol=1e-3)


def test_an_iterate_may_be_narrow_too():
    result = solve(bowls(300), quantised(np.float16, narrow_x=True))
    assert result.status == "fixed-point" and result.coef == pytest.approx(300.1, abs=2)


def test_a_message_beyond_its_type_is_named():
    with pytest.raises(anylag.RunError, match="beyond the range of float16"):
        solve(bowls(1e6), quantised(np.float16))


@pytest.mark.parametrize("dtype", ["f2", "f4", ">f4", "i1", "u2", "i4", "?"])
@pytest.mark.parametrize("length", [100, 100_000])
def test_a_narrow_vector_keeps_its_size_on_the_wire(dtype, length):
    vector = (np.arange(length) % 101).astype(dtype)
    frame = encode(Value(1, 2, 3, 4, 3, 0.5, vector))
    assert len(frame) < vector.nbytes + 64
    np.testing.assert_array_equal(decode(frame).vector, vector)


def test_a_narrow_vector_must_be_finite_and_of_a_known_type():
    with pytest.raises(Malformed, match="finite"):
        decode(encode(Value(1, 2, 3, 4, 3, 0.5, np.float16([1, np.inf]))))
    with pytest.raises(Malformed):
        decode(encode(Value(1, 2, 3, 4, 3, 0.5, np.float16([1, 2]))).replace(b"f2", b"O8"))
