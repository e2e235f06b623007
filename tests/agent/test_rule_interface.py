"""Private state, messages by neighbour and the context, none of which the monitor disturbs."""

import dataclasses
import threading

import numpy as np
import pytest
from live_networks import LiveRun
from recorded import ProxAdmm, ProxBowl, bowls, of_agent, recorded, rounds
from simulated import network, run_until
from user_code import lowest_point

import anylag
from anylag.agent.source import source_of
from anylag.agent.storage import SavedIterate, StateFolder


class Descent(anylag.Rule):
    step_limit = classmethod(lambda cls, network: 0.2)

    def update(self, state, latest):
        x = self.mix(state.x, latest) - self.descent(state.x)
        return anylag.State(x, x, private=state.private)


@pytest.mark.parametrize("transport", ["sim", pytest.param("zmq", marks=pytest.mark.slow)])
def test_admm_can_be_written_as_a_rule(transport):
    costs = [ProxBowl(**vars(cost)) for cost in bowls(4)]
    result = recorded(costs, method=ProxAdmm, message_loss=0.2, jitter=0.002, transport=transport)
    assert result.status == "converged" and result.gap_bound <= 1e-8
    np.testing.assert_allclose(result.coef, lowest_point(costs), atol=1e-3)
    assert all(sample.gradients == sample.updates for sample in result.history)
    with pytest.raises(anylag.InputError, match="would ignore"):
        recorded(costs, method=Descent)


def test_the_monitor_disturbs_no_attribute_private_state_or_generator():
    class Counting(Descent):
        def start(self, x):
            self.calls, self.sent, self.lock = [], 0, threading.Lock()
            self.generator = self.context.random
            return anylag.State(x, x, private={"count": np.zeros(1)})

        def update(self, state, latest):
            self.calls.append(None)
            state.private["count"] += 1
            drawn = self.generator.random() + self.context.random.random()
            x = state.x  # written to in place, which must not reach the history
            x[:] = len(self.calls), state.private["count"][0], self.sent, drawn
            return anylag.State(x, x, private=state.private)

        def message(self, state, latest, to):
            self.sent += 1
            return state.x

    result = recorded(bowls(3, size=4), method=Counting, max_seconds=0.1, seed=7)
    assert len(result.trace) > 3
    samples = of_agent(result, "agent-1")[1:]
    counts = np.arange(1, len(samples) + 1)
    draws = np.random.default_rng((7, 0, *b"agent-1")).random((len(samples), 2)).sum(axis=1)
    np.testing.assert_array_equal([s.x for s in samples], np.c_[counts, counts, 2 * counts, draws])


@pytest.mark.parametrize("sync", [False, True])
def test_news_names_the_neighbours_whose_message_is_new(sync):
    seen = []

    class Stamping(Descent):
        def start(self, x):
            return anylag.State(x, np.zeros(1), private=dict.fromkeys(self.weights, -1.0))

        def update(self, state, latest):
            stamps, context = {j: sent[0] for j, sent in latest.items()}, self.context
            changed = {j for j in stamps if stamps[j] != state.private[j]}
            seen.append((changed, context.news, context.seconds))
            return anylag.State(state.x + 1e-3, np.array([context.updates + 1.0]), private=stamps)

    Stamping.exact = True  # so the monitor makes no updates of its own
    recorded(bowls(4), method=Stamping, sync=sync, max_seconds=0.1, slow={"agent-0": 0.01})
    assert all(changed == news for changed, news, _ in seen)
    assert {len(news) for _, news, _ in seen} == ({2} if sync else {1, 2})
    seconds = [at for *_, at in seen]
    assert seconds == pytest.approx(sorted(seconds), abs=1e-3) and 0.08 < seconds[-1] < 0.12


def test_the_generator_follows_the_seed_and_differs_by_agent():
    class Noise(Descent):
        def update(self, state, latest):
            return anylag.State(x := self.context.random.normal(size=3), x)

    first, again, other = (
        rounds(recorded(bowls(3), method=Noise, sync=True, seed=seed, max_seconds=0.02))[1:9]
        for seed in (1, 1, 2)
    )
    assert (first == again).all() and len(np.unique([first, other])) == 2 * first.size


class ByChance(Descent):
    def update(self, state, latest):
        return super().update(state, latest) if self.context.random.random() < 0.2 else state


class BySchedule(Descent):
    def update(self, state, latest):
        return super().update(state, latest) if self.context.updates % 15 == 14 else state


class ByCounter(Descent):
    def start(self, x):
        return anylag.State(x, x, private={"count": 0})

    def update(self, state, latest):
        state.private["count"] += 1
        return state if state.private["count"] % 15 else super().update(state, latest)


@pytest.mark.slow
@pytest.mark.parametrize("rule", [ByChance, BySchedule, ByCounter])
def test_a_live_rule_that_skips_updates_settles_where_the_plain_one_does(rule):
    estimates = []
    for method in rule, Descent:
        run = LiveRun(dict(zip("ab", bowls(2), strict=True)), method=method, tol=1e-2)
        run.settle()
        estimates.append(run.sim.agents["a"].estimate.x)
    np.testing.assert_allclose(*estimates, atol=1e-2)


@pytest.mark.parametrize("skipping", [ByChance, BySchedule, ByCounter])
def test_a_rule_that_skips_updates_is_not_taken_to_have_settled(skipping):
    seldom, always = (recorded(bowls(2), method=rule, tol=1e-5) for rule in (skipping, Descent))
    assert seldom.status == always.status == "fixed-point"
    np.testing.assert_allclose(seldom.coef, always.coef, atol=1e-4)


def test_private_state_survives_a_restart_with_its_types(tmp_path):
    seen = []

    class Keeping(Descent):
        exact = True

        def start(self, x):
            return anylag.State(x, x, private={"count": 0, "sum": np.zeros((2, 3)), "half": 0})

        def update(self, state, latest):
            count, total, half = state.private.values()
            seen.append((self.name, count, total[1, 2], half, self.context.updates))
            state.private.update(count=count + 1, sum=total + 2, half=half + 0.5)
            return super().update(state, latest)

    sim = network(costs := bowls(3), method=Keeping, delay=0.02)
    run_until(sim, lambda: sim.now > 1.2)
    _, iterate = sim._processes["agent-1"].saved
    (folder := StateFolder(tmp_path, print)).save(iterate)
    assert repr(folder.load(SavedIterate)) == repr(iterate) and iterate.updates > 20
    folder.close()
    sim.start_agent("agent-1", source_of(costs[1], "agent-1"), with_state=True)
    seen.clear()
    run_until(sim, lambda: sim.now > 5)
    assert any("is back" in notice for notice in sim.coordinator.log.notices)
    assert next(count for name, count, *_ in seen if name == "agent-1") == iterate.updates
    for _, count, total, half, updates in seen:
        assert type(count) is int and count == total / 2 == 2 * half == updates


def test_a_rule_may_use_the_interfaces_names_for_things_of_its_own():
    @dataclasses.dataclass(frozen=True)
    class OwnState(anylag.State):
        private: list

    class Wrapper:
        def __init__(self, cost):
            self.gradient = cost.gradient

    class Own(Descent):
        shares = property(lambda self: "its own")

        def __init__(self, name, weights, agents, cost, step, metric, penalty, relaxation):
            vars(self).update(name=name, weights=weights, agents=agents, step=step, metric=metric)
            self.cost, self.penalty, self.context = Wrapper(cost), penalty, "its own"

        def update(self, state, latest):
            assert self.shares == self.context == "its own"
            x = self.mix(state.x, {j: sent[:3] for j, sent in latest.items()}) - self.descent(
                state.x
            )
            return OwnState(x, x, private=["anything"])

        def message(self, state, latest, to):
            return np.tile(state.x, 2)

        def message_size(self, state, sender):
            return 2 * super().message_size(state, sender)

    own, plain = (recorded(bowls(3), method=rule, sync=True) for rule in (Own, Descent))
    assert own.status == "fixed-point" and (rounds(own)[:50] == rounds(plain)[:50]).all()
    assert all(sample.gradients == sample.updates for sample in own.history)


def test_a_message_keeps_its_shape():
    class Stacked(Descent):
        def message(self, state, latest, to):
            return np.array([state.x, -state.x])

        def update(self, state, latest):
            return super().update(state, {j: -sent[1] for j, sent in latest.items()})

    stacked, plain = (recorded(bowls(3), method=rule, sync=True) for rule in (Stacked, Descent))
    np.testing.assert_array_equal(rounds(stacked)[:50], rounds(plain)[:50])


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"update": lambda _, s, __: anylag.State(s.x, s.x, private={"k": 1})}, "start gave {}"),
        ({"start": lambda _, x: anylag.State(x, x, private={"k": [1]})}, "'k' is a list"),
        ({"start": lambda _, x: anylag.State(x, x, private={"k": np.inf})}, "'k' is not finite"),
        ({"start": lambda _, x: anylag.State(x, x, private={"k": 2**62 + 1})}, "too large"),
        ({"message": lambda _, s, latest, to: np.ones(3 + len(latest))}, "the first had"),
        ({"update": lambda _, s, latest: latest["x"]}, r"'x' \(in <lambda>, test_rule_\w+.py line"),
        ({"message": lambda _, s, latest, to: None}, "array of numbers, not None"),
        ({"message": lambda _, s, latest, to: s.x + np.nan}, "no longer finite"),
    ],
)
def test_a_slip_in_a_rule_is_named(members, words):
    with pytest.raises(anylag.RunError, match=words):
        recorded(bowls(3), method=type("Slip", (Descent,), members))
