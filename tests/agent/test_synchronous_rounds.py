"""`--sync` is the baseline for every gain, so it must not be slower than a barrier has to be."""

from collections import Counter

import numpy as np
import pytest
from simulated import run_until, simulation

from anylag.launch.simulated_links import Links

AGENTS, JOB, WIRE = 4, 1e-3, 1e-4
NAMES = [f"agent-{number}" for number in range(AGENTS)]
X = np.random.default_rng(0).normal(size=(80, 3))
Y = X[:, 0] > 0
TROUBLES = {
    "jitter": lambda delay: {"jitter": max(delay, 0.002)},
    "duplication": lambda delay: {"duplication": 0.2},
    "rare loss": lambda delay: {"message_loss": 0.01},
    "frequent loss": lambda delay: {"message_loss": 0.1},
}


def slow(value):
    return pytest.param(value, marks=pytest.mark.slow)


every_delay = pytest.mark.parametrize("delay", [1e-4, 0.01, slow(0.1)])
every_trouble = pytest.mark.parametrize("trouble", TROUBLES)


class Model:
    """The mean round with no protocol at all, where each loss costs `penalty` seconds."""

    def __init__(self, delay, penalty, jitter=0.0, message_loss=0.0, duplication=0.0):
        self.random = np.random.default_rng(0)
        self.delay, self.penalty, self.jitter, self.loss = delay, penalty, jitter, message_loss

    def message(self, count=None):
        losses = self.random.geometric(1 - self.loss, count) - 1
        return self.delay + self.random.exponential(self.jitter, count) + losses * self.penalty

    def job(self, count=None):
        return JOB * self.random.uniform(0.8, 1.2, count)

    def ring(self, rounds=1000):
        done = np.zeros(AGENTS)
        for _ in range(rounds):
            left, right = (np.roll(done, side) + self.message(AGENTS) for side in (1, -1))
            done = np.maximum.reduce([done, left, right]) + self.job(AGENTS)
        return done.mean() / rounds

    def path(self, rounds=1000):
        """Sums sweep along it in both directions."""
        done = np.zeros(AGENTS)
        for _ in range(rounds):
            ready = done.copy()
            for order in (range(AGENTS), range(AGENTS)[::-1]):
                arrival = 0.0
                for agent in order:
                    ready[agent] = max(ready[agent], arrival)
                    arrival = max(arrival, done[agent]) + self.message()
            done = ready + self.job(AGENTS)
        return done.mean() / rounds

    def star(self, rounds=1000):
        """A question to each leaf, their answers, and the root's job on the sum."""
        leaves = rounds, AGENTS - 1
        answers = self.message(leaves) + self.job(leaves) + self.message(leaves)
        return answers.max(axis=1).mean() + JOB


def synchronous(method, delay, **options):
    options |= {"agents": AGENTS, "delay": delay - WIRE, "max_seconds": 1e4}
    return simulation(X, Y, method=method, sync=True, **options)


def time_of_round(sim, number):
    counters = sim.agents[NAMES[0]].counters
    assert not run_until(sim, lambda: counters.updates >= number)
    return sim.now


@every_delay
@every_trouble
@pytest.mark.parametrize("method", ["dgd", "relay", slow("atc"), slow("pg-extra")])
def test_a_round_waits_for_the_slowest_message_and_a_loss_costs_two_round_trips(
    method, delay, trouble
):
    faults = TROUBLES[trouble](delay)
    options = {"topology": "path", "refresh": False} if method == "relay" else {}
    sim = synchronous(method, delay, step=1e-4, **options, **faults)
    start = time_of_round(sim, 40)
    seconds = (time_of_round(sim, 160) - start) / 120
    model = Model(delay, 4 * delay, **faults)
    expected = model.path() if method == "relay" else model.ring()
    # A link's first loss also waits for a confirmation that may have been held back.
    first_losses = 2 * AGENTS * 0.01 / 120 if trouble == "rare loss" else 0.0
    assert seconds < 1.1 * expected + first_losses
    if "message_loss" not in faults:
        assert seconds > 0.85 * expected


@every_delay
@every_trouble
def test_a_round_of_newton_waits_for_the_slowest_answer(delay, trouble):
    faults, rounds = TROUBLES[trouble](delay), []
    for seed in range(6):
        sim = synchronous("newton", delay, topology="star", seed=seed, **faults)
        start = time_of_round(sim, 1)
        rounds.append((time_of_round(sim, 7) - start) / 6)
    # In so short a run, most losses are their link's first, which takes up to 20 ms longer.
    assert np.mean(rounds) < 1.15 * Model(delay, 4 * delay + 0.02, **faults).star()


@pytest.mark.parametrize("faults", [{}, {"jitter": 0.05}, {"message_loss": 0.1}], ids=str)
def test_on_a_slow_line_a_long_value_goes_again_only_if_it_is_lost(faults):
    wide = np.random.default_rng(0).normal(size=(8, 5000))
    links = Links(0.05, dict.fromkeys(NAMES[:2], 1e5))
    options = {"method": "dgd", "sync": True, "agents": 2, "step": 1e-6, "metric": "identity"}
    sim = simulation(wide, wide[:, 0] > 0, links=links, **options, **faults)
    time_of_round(sim, 1)
    link, sends = sim.agents[NAMES[0]].iteration.links[NAMES[1]], Counter()

    def counted(now, due=link.due):
        messages = due(now)
        sends.update(message.sequence for message in messages if hasattr(message, "vector"))
        return messages

    link.due = counted
    time_of_round(sim, 60)
    assert sends.total() <= len(sends) * (1.05 + 2 * faults.get("message_loss", 0))
