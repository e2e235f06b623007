"""Delays from a function of the link, and recorded ones."""

import numpy as np
import pytest
from recorded import bowls, of_agent, recorded

import anylag
from anylag.runs.delays import read_delays

LOCKSTEP = {"method": "dgd", "sync": True, "step": 1e-3, "topology": "path"}
JOB = 1e-3


def round_seconds(result):
    return np.diff([sample.seconds for sample in of_agent(result, "agent-1")])


@pytest.mark.parametrize("transport", ["sim", pytest.param("zmq", marks=pytest.mark.slow)])
def test_a_function_delays_the_links_that_it_names(transport):
    def delay(generator, sender, receiver):
        return generator.uniform(0.05, 0.06) if (sender, receiver) == ("agent-0", "agent-1") else 0

    result = recorded(bowls(2), delay=delay, max_seconds=0.5, transport=transport, **LOCKSTEP)
    # Of two rounds, one waits for the slow direction.
    rounds = round_seconds(result)
    assert len(rounds) > 3 and (rounds[1:] + rounds[:-1] >= 0.05).all()
    assert result.settings.delay_function == "delay"
    assert transport != "sim" or (rounds[1:] + rounds[:-1] < 0.06 + 3 * JOB).all()


def test_a_functions_generator_follows_the_seed():
    options = {"delay": lambda rng, *_: rng.exponential(0.01), "max_seconds": 0.1, **LOCKSTEP}
    first, again, other = (recorded(bowls(2), seed=seed, **options).delays for seed in (1, 1, 2))
    assert first == again and abs(first.max_seconds - other.max_seconds) > JOB / 2


def test_a_links_recorded_delays_are_replayed_in_turn_and_then_again(tmp_path):
    seconds = [0.004, 0.012, 0.008]
    rows = "".join(f"{a},{b},{delay}\n" for delay in seconds for a, b in ((0, 1), (1, 0)))
    (file := tmp_path / "delays.csv").write_text("sender,receiver,seconds\n" + rows)
    for given in (
        {"delay": {(0, 1): seconds, ("agent-1", "agent-0"): seconds}},
        {"delay_file": file},
    ):
        result = recorded(
            bowls(2), max_seconds=0.08, out=tmp_path / next(iter(given)), **given, **LOCKSTEP
        )
        np.testing.assert_allclose(round_seconds(result)[:6] - JOB, seconds * 2, atol=JOB)
        assert anylag.load(tmp_path / next(iter(given))).settings == result.settings


def test_a_long_delay_is_not_cut_short_by_a_copy():
    delays = {(0, 1): [0.001] * 4 + [2.0] + [0.001] * 500}
    result = recorded(bowls(2), delay=delays, max_updates=20, message_loss=0.05, **LOCKSTEP)
    assert round_seconds(result).argmax() == 4 and 2.0 < round_seconds(result).sum() < 4.5


def test_one_list_serves_every_link():
    result = recorded(bowls(2), delay=np.array([0.01, 0.01]), max_seconds=0.1, **LOCKSTEP)
    np.testing.assert_allclose(round_seconds(result), 0.01 + JOB, atol=JOB)


@pytest.mark.parametrize(
    "text", ["0.5\n0.25\n", "delay (s)\n0.5\n0.25", "items\r\n0.5\r\n0.25\r\n"]
)
def test_a_file_may_have_one_column(text, tmp_path):
    (file := tmp_path / "delays").write_text(text)
    assert [(each.link, each.seconds) for each in read_delays(file)] == [((), (0.5, 0.25))]


@pytest.mark.parametrize(
    "text",
    [
        "0,1,0.5\n0,1,0.25\n",
        "to;from;delay\n1;0;0,5\n1;0;0,25\n",
        "seconds,at,src,dst\n.5,9,0,1\n.25,9,0,1\n",
    ],
)
def test_a_header_says_which_column_is_which(text, tmp_path):
    (file := tmp_path / "delays").write_text(text)
    assert [(each.link, each.seconds) for each in read_delays(file)] == [(("0", "1"), (0.5, 0.25))]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("rtt_ms\n12\n14\n", "not to be in seconds"),
        ("seconds\n0.1\n-0.2\n", "line 3.*no delay"),
        ("seconds\n0.1\nlost\n", "only numbers"),
        ("sender,seconds\n1,0.1\n2,0.2\n", "named sender and receiver"),
        ("sender,receiver,seconds\n", "has no delays"),
        ("from,to,seconds\n0,1,0.1\n0,,0.2\n", "line 3.*missing"),
        ("from,to,seconds\n0,1,0.1\n0,7,0.2\n", "name 7, but the agents"),
    ],
)
def test_a_bad_file_is_refused(text, words, tmp_path):
    (file := tmp_path / "delays.csv").write_text(text)
    with pytest.raises(anylag.InputError, match=words):
        recorded(bowls(2), delay_file=file)


@pytest.mark.parametrize(
    ("delay", "words"),
    [
        ([], "at least one"),
        ([0.1, np.nan], "not nan"),
        ({"agent-0": [0.1]}, "sender, receiver"),
        (lambda *_: -1, "gave -1"),
        (lambda *_: None, "gave None"),
        (lambda rng: 0.1, "a generator, the sender and the receiver"),
    ],
)
def test_bad_delays_are_refused(delay, words):
    with pytest.raises(anylag.InputError, match=words):
        recorded(bowls(2), delay=delay)


async def test_a_coordinator_cannot_hand_out_a_function():
    with pytest.raises(anylag.InputError, match="Code never goes over the wire"):
        await anylag.Coordinator(delay=lambda *_: 0.1).__aenter__()
