"""`anylag.Agent` and `anylag.Coordinator` inside a user's event loop."""

import asyncio
import contextlib
import gc
import json
import logging
import signal
import threading

import cvxpy as cp
import networkx as nx
import numpy as np
import psutil
import pytest
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone
from live_networks import ProxPull, Pull, plant
from processes import free_port

import anylag


def access(coordinator):
    return {"coordinator": coordinator.address, "token_file": coordinator.token_file}


@contextlib.asynccontextmanager
async def network(problems, **options):
    async with contextlib.AsyncExitStack() as stack:
        coordinator = anylag.Coordinator(**{"live": True, "agents": len(problems)} | options)
        await stack.enter_async_context(coordinator)
        agents = [anylag.Agent(*named, **access(coordinator)) for named in problems.items()]
        for agent in agents:
            await stack.enter_async_context(agent)
        yield coordinator, *agents


def belongings():
    gc.collect()
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    return set(threading.enumerate()), psutil.Process().num_fds(), asyncio.all_tasks(), handlers


async def test_agents_share_a_loop_follow_a_change_and_leave_nothing_behind():
    before = belongings()
    async with network({"a": Pull(0), "b": ProxPull(3), "c": Pull(9)}) as (_, a, b, c):
        assert belongings()[2:] == before[2:]
        estimate = await a.settled()
        assert estimate.x == pytest.approx(4, rel=1e-4) and estimate is a.estimate
        assert set(estimate.neighbours) == {"b", "c"}
        await b.update(Pull(6))
        async for estimate in c.estimates():
            if estimate.settled and estimate.x > 4.5:
                break
        assert estimate.x == pytest.approx(5, rel=1e-4)
    assert belongings() == before


async def test_a_cancelled_task_takes_its_agent_and_its_coordinator_along():
    before, is_running = belongings(), asyncio.Event()

    async def run():
        async with network({"a": Pull(0), "b": Pull(1)}) as (_, a, _):
            await a.settled()
            is_running.set()
            await asyncio.Future()

    task = asyncio.create_task(run())
    await is_running.wait()
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    assert belongings() == before


async def test_a_cost_that_blocks_holds_up_neither_the_loop_nor_another_agent():
    class Blocking(ProxPull):
        def prox(self, v, t):
            has_begun.set()
            assert may_end.wait(60)
            return super().prox(v, t)

    has_begun, may_end = threading.Event(), threading.Event()
    async with network({"a": Pull(0), "b": Pull(2)}) as (_, a, b):
        await a.settled()
        change = asyncio.create_task(a.update(Blocking(4)))
        await asyncio.to_thread(has_begun.wait)
        await b.update(Pull(6))
        assert not change.done()
        may_end.set()
        await change
        assert (await a.settled()).x == pytest.approx(5, rel=1e-4)


async def test_new_values_of_parameters_need_no_new_compilation(monkeypatch):
    output, demand = cp.Variable(name="output"), cp.Parameter(value=4.0)
    slope = cp.Parameter(nonneg=True, value=1.0)
    problem = cp.Problem(cp.Minimize(slope * cp.square(output) / 2))
    town = anylag.Subproblem(problem, balance={"power": output - demand})
    async with network({"town": town, "mill": plant(1, 0)}) as (_, agent, _):
        assert (await agent.settled()).prices["power"] == pytest.approx(2, rel=1e-4)
        monkeypatch.setattr(Dcp2Cone, "apply", lambda *_: pytest.fail("it compiles again"))
        demand.value, slope.value = 12.0, 3.0
        await agent.update(town)
        estimate = await agent.settled()
        assert estimate.prices["power"] == pytest.approx(9, rel=1e-4)
        assert estimate.local["output"] == pytest.approx(3, rel=1e-4) and estimate.x is None


async def test_a_refused_change_raises_with_its_reason_and_the_old_problem_stands():
    output, least = cp.Variable(name="output"), cp.Parameter(value=0.0)
    problem = cp.Problem(cp.Minimize(cp.square(output) / 2), [output >= least, output <= 10])
    town = anylag.Subproblem(problem, balance={"power": output - 4})
    async with network({"town": town, "mill": plant(1, 0)}) as (_, agent, mill):
        await agent.settled()
        least.value = 11.0
        for new, reason in (
            (town, "infeasible"),
            (anylag.Subproblem(cp.Problem(cp.Minimize(0)), limit={"power": 1}), "limit 'power'"),
            (problem, "Wrap each agent's CVXPY problem"),
            ("no such file.csv", "no such file"),
        ):
            with pytest.raises(anylag.InputError, match=f"town keeps its old problem.*{reason}"):
                await agent.update(new)
        await mill.update(plant(1, 2))
        assert (await mill.settled()).prices["power"] == pytest.approx(3, rel=1e-4)


async def test_a_cost_that_is_changed_in_place_counts_only_once_it_is_accepted():
    async with network({"a": (cost := Pull(0)), "b": Pull(2)}) as (_, a, b):
        await a.settled()
        cost.target[0] = 4.0
        await a.update(cost)
        cost.target[0] = np.nan
        with pytest.raises(anylag.InputError, match="a keeps its old problem"):
            await a.update(cost)
        await b.update(Pull(6))
        assert (await b.settled()).x == pytest.approx(5, rel=1e-4)


async def test_an_overload_raises_in_settled_and_the_next_demand_is_met():
    async with network({"town": plant(1, 4, 5), "mill": plant(1, 0, 5)}) as (_, town, _):
        await town.update(plant(1, 11, 5))
        with pytest.raises(anylag.RunError, match="seem to have no solution"):
            await town.settled()
        await town.update(plant(1, 6, 5))
        assert (await town.settled()).prices["power"] == pytest.approx(3, rel=1e-4)


async def test_a_run_that_is_not_live_ends_with_a_result_and_takes_no_change():
    async with network({"a": Pull(0), "b": Pull(3)}, live=False) as (coordinator, a, _):
        result = await coordinator.result()
        last = [estimate async for estimate in a.estimates()][-1]
        assert result.status == "converged" and last.settled
        assert last.x == pytest.approx(1.5) and result.coef == pytest.approx(1.5)
        with pytest.raises(anylag.RunError, match="a has ended"):
            await a.update(Pull(1))


async def test_stopping_a_live_run_ends_its_agents_and_each_keeps_its_estimate(tmp_path, caplog):
    caplog.set_level(logging.INFO, "anylag")
    async with (
        anylag.Coordinator(live=True) as coordinator,
        anylag.Agent("a", plant(2, 5), state=tmp_path, **access(coordinator)) as agent,
    ):
        await agent.settled()
        assert (await coordinator.stop()).status == "stopped"
        assert [estimate async for estimate in agent.estimates()]
    saved = json.loads((tmp_path / "estimate.json").read_text())
    assert saved["prices"] == {"power": pytest.approx(10, rel=1e-4)} and saved["settled"]
    assert not saved["running"]
    assert (saved["format"], saved["name"], saved["neighbours"]) == (1, "a", [])
    assert "coordinator: Listening on" in caplog.text and "a: a listens on" in caplog.text


async def test_a_coordinator_that_returns_to_its_folder_admits_a_newcomer(tmp_path):
    X = np.array([[0.0], [1.0]])
    rows = {"a": (X, np.array([1.0, 3.0])), "b": (X.copy(), np.array([3.0, 7.0]))}
    options = {"bind": f"tcp://127.0.0.1:{free_port()}", "out": tmp_path}
    async with contextlib.AsyncExitStack() as stack:
        async with anylag.Coordinator(live=True, loss="squared", l2=0, **options) as first:
            a = await stack.enter_async_context(anylag.Agent("a", rows["a"], **access(first)))
            np.testing.assert_allclose((await a.settled()).x, [2, 1], rtol=1e-3)
        X *= 7  # the agent has its own copy
        async with (
            anylag.Coordinator(**options) as second,
            anylag.Agent("b", rows["b"], **access(second)) as b,
        ):
            np.testing.assert_allclose((await b.settled()).x, [3, 2], rtol=1e-3)


class Diffusion(anylag.Rule):
    def update(self, state, latest):
        x = self.mix(state.x, latest) - self.descent(state.x)
        return anylag.State(x=x, shared=x)

    @classmethod
    def step_limit(cls, network):
        return 0.5 / network.smoothness.max()


async def test_a_rule_of_the_users_runs_live_on_a_graph_of_theirs():
    options = {"method": Diffusion, "topology": nx.path_graph("abc"), "agents": 2}
    async with anylag.Coordinator(live=True, **options) as coordinator:
        own = {"rule": Diffusion, **access(coordinator)}
        async with anylag.Agent("a", Pull(0), **own) as a, anylag.Agent("b", Pull(10), **own):
            # With a weight of 1/2 and a step of 1/4: (x_b − x_a)/2 = x_a/4, and x_a + x_b = 10.
            assert (await a.settled()).x == pytest.approx(4, rel=1e-6)


async def test_an_agent_that_is_refused_raises_at_its_next_use():
    async with network({"a": Pull(0)}) as (coordinator, a):
        await a.settled()
        async with anylag.Agent("b", Pull([1, 2]), **access(coordinator)) as b:
            with pytest.raises(anylag.InputError, match="dimension"):
                await b.settled()


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"method": "newton"}, "newton waits at its root .* cannot run with --live"),
        ({"method": "relay"}, "relay passes its sums along one tree"),
        ({"method": "pg-extra"}, "pg-extra keeps a sum over all its past"),
        ({"max_seconds": 5}, "A live run has no end"),
        ({"secure_sums": True}, "no --secure-sums"),
        ({"toplogy": "ring"}, "toplogy"),
    ],
)
async def test_what_cannot_run_live_is_refused_with_the_reason(options, reason):
    before = belongings()
    with pytest.raises(anylag.InputError, match=reason):
        async with anylag.Coordinator(live=True, **options):
            pass
    assert belongings() == before


def test_solve_refuses_a_run_that_has_no_end():
    with pytest.raises(anylag.InputError, match=r"anylag\.Coordinator"):
        anylag.solve([Pull(0), Pull(1)], live=True)
