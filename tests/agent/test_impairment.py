import math
import random

import pytest
from scipy import stats

from anylag.agent.impairment import Impairment
from anylag.common.errors import InputError
from anylag.protocol.messages import Plan
from anylag.runs.settings import make_settings


def impaired(**options):
    impairment = Impairment("a")
    impairment.follow(Plan((), False, None, 1.0, 1.0, make_settings(options).impairments, 0))
    return impairment


def delays(count, **options):
    impairment, arrivals = impaired(**options), []
    impairment.carry([("b", number) for number in range(count)], 0.0, 0.0)
    while (now := impairment.wake_at) < math.inf:
        arrivals += [now] * len(impairment.carry([], now, 0.0))
    return arrivals


@pytest.mark.parametrize("shape", [0.5, 1.5, 4.0])
def test_a_delay_with_a_tail_has_the_pareto_distribution(shape):
    drawn = delays(4000, delay=0.01, delay_tail=shape)
    assert len(drawn) == 4000 and min(drawn) >= 0.01
    assert stats.kstest(drawn, stats.pareto(shape, scale=0.01).cdf).pvalue > 0.01


def test_without_a_tail_a_message_draws_only_its_duplication_loss_and_jitter():
    draw, expected = random.Random("0/a"), []
    for _ in range(20):
        draw.random(), draw.random()
        expected.append(0.01 + 0.5 * draw.expovariate(1.0))
    assert delays(20, delay=0.01, jitter=0.5) == sorted(expected)


def test_messages_that_never_arrive_leave_room_for_the_others():
    impairment = impaired(delay=0.01, delay_tail=0.005)
    arrived = [len(impairment.carry([("b", None)] * 100, now, 0.0)) for now in range(200)]
    assert sum(arrived[100:]) > 10_000 * stats.pareto(0.005, scale=0.01).cdf(1.0) * 0.8


@pytest.mark.parametrize("shape", [0, -1.5])
def test_the_shape_is_above_zero(shape):
    with pytest.raises(InputError, match="--delay-tail must be above 0"):
        make_settings({"delay": 0.01, "delay_tail": shape})
