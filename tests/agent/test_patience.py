"""When an agent of admm updates without waiting for all, and what that gains."""

import numpy as np
import pytest
from coupled_problems import generators
from simulated import network, run_until
from user_code import Bowl

import anylag
from anylag.agent.patience import Patience
from anylag.optim.admm.penalties import Proposals
from anylag.protocol.messages import Value

HOP = 0.01


def value(sequence, ack):
    return Value(0, 0, sequence, ack, 0, 0.0, np.zeros(1))


def after_rounds(hops, job=1e-4):
    """How long it waits after an update, if news comes at once."""
    patience, now = Patience(["b"]), 0.0
    for sequence, hop in enumerate(hops, 1):
        patience.note_sent([("b", value(sequence, 0))], now)
        now += 2 * hop + job
        patience.note_received("b", value(0, sequence), now)
        patience.note_began(now)
        now += job
        patience.note_finished(now)
    patience.note_news(now)
    return patience.ends_at - now


def test_the_wait_outlasts_an_even_round_and_shrinks_as_the_delays_scatter():
    draws = np.random.default_rng(0).uniform(size=31)
    even, slight, wide = (after_rounds(HOP * (1 + spread * draws)) for spread in (0, 0.1, 1))
    assert even == pytest.approx(1.3 * HOP, rel=0.02)
    assert slight > 1.2 * HOP and wide < HOP / 3


def test_dear_updates_wait_longer_for_full_news():
    assert after_rounds([HOP] * 31, job=0.1) == pytest.approx(0.2)


def test_rho_is_revised_as_often_in_a_round_however_many_updates_that_has():
    def revisions(updates_in_a_round):
        lane, rho = np.zeros(1, int), np.ones(1)
        proposals, rng, seen = Proposals(lane, lane, rho), np.random.default_rng(0), set()
        for _ in range(50 * updates_in_a_round):
            proposals.observe(*rng.normal(size=(2, 1)), rho, 1 / updates_in_a_round)
            seen.add(proposals.by_lane[0])
        return len(seen)

    assert revisions(4) == revisions(1) > 10


def run(**options):
    return run_until(network(generators(8, 120), topology="ring", delay=HOP, **options))


def test_a_calm_network_keeps_in_step():
    free, waiting = run(), run(sync=True)
    assert free.agents[0].updates <= 1.1 * waiting.agents[0].updates
    assert free.solve_seconds <= 1.1 * waiting.solve_seconds


@pytest.mark.parametrize("trouble", [{"slow": {"agent-3": 0.1}}, {"delay_tail": 1.5}])
def test_neither_a_slow_agent_nor_a_late_message_sets_the_pace(trouble):
    assert run(**trouble).solve_seconds < run(**trouble, sync=True).solve_seconds / 2


def test_patient_dgd_updates_once_a_round_and_reaches_the_same_point():
    costs = [Bowl(np.ones(2), np.array([at, -at], float)) for at in range(6)]
    options = {"method": "dgd", "step": 0.1, "delay": HOP, "jitter": 0.001, "transport": "sim"}
    eager, patient = (anylag.solve(costs, patient=on, **options) for on in (False, True))
    np.testing.assert_allclose(patient.coef, eager.coef, atol=1e-5)
    rates = [run.agents[0].updates / run.solve_seconds for run in (eager, patient)]
    assert 60 < rates[1] < 100 and rates[0] > 3 * rates[1]
