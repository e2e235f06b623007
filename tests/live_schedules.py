"""Seeded schedules of joins, departures, changes, cuts and restarts in a live run.

python tests/live_schedules.py 2000       runs the seeds from 0 to 1999, on all cores
python tests/live_schedules.py --seed 17  replays one, and prints what happens
"""

import random

import cvxpy as cp
import networkx as nx
import numpy as np
from grids import solve_whole
from live_networks import LiveRun, ProxPull, Pull, mean_of, plant
from schedules import run_seeds

import anylag
from anylag.launch.simulated_links import Links
from anylag.protocol.node import COORDINATOR

KINDS = "prox", "dispatch", "names", "rows", "dgd", "atc"
NAMES = "abcdefg"
TOLERANCE = 2e-3


class LiveSchedule:
    """Some of the faults last: an agent or the coordinator stays dead, or a cut stays."""

    patience = 60.0

    def __init__(self, seed, say=lambda line: None):
        self.random = r = random.Random(seed)
        self.say, self.kind = say, KINDS[seed % len(KINDS)]
        self.rng, self.ties = np.random.default_rng(seed), {}
        options = {
            "method": self.kind if self.kind in ("dgd", "atc") else "admm",
            "topology": r.choice(["ring", "ring", "path", "star", "complete"]),
            "sync": r.random() < 0.25,
            "lost_after": r.choice([1.0, 2.0]),
            "seed": seed,
        }
        if self.kind == "rows":
            options |= {"loss": "squared", "l2": 0.0}
        if r.random() < 0.3:
            options |= {"message_loss": 0.05, "duplication": 0.1, "jitter": 0.02}
        links = Links(r.choice([0.002, 0.02]), {COORDINATOR: 1e6} if r.random() < 0.3 else {})
        first = {name: self.draw_problem(name) for name in NAMES[: r.randint(2, 5)]}
        self.live = LiveRun(first, links, **options)
        self.landed = []
        say(f"{self.kind} {list(first)} {options} {links}")

    def draw_problem(self, name):
        r, rng = self.random, self.rng
        if self.kind == "dispatch":
            return plant(r.uniform(0.5, 3), r.uniform(1, 10), r.choice([None, 12.0]))
        if self.kind == "rows":
            X = rng.normal(size=(r.randint(8, 20), 2))
            return X, X @ [1.0, -2.0] + 3 + rng.normal(size=len(X))
        if self.kind == "names":
            return self.subproblem_with_some_names(name)
        pull = ProxPull if self.kind == "prox" else Pull
        return pull(rng.normal(5, 3, 2), r.uniform(0.7, 1.4))

    def subproblem_with_some_names(self, name):
        roles = {"level": "shared", "angle": "shared", "flow": "balance", "space": "limit"}
        held = self.ties.setdefault(name, self.random.sample(list(roles), 2))
        x, ties = cp.Variable(2, name="x"), {}
        for at, tie in enumerate(held):
            ties.setdefault(roles[tie], {})[tie] = x[at]
        cost = cp.sum_squares(x - self.rng.uniform(1, 5, 2)) + cp.square(x[0] - x[1]) / 2
        return anylag.Subproblem(cp.Problem(cp.Minimize(cost)), **ties)

    # The events

    def join(self, _):
        if absent := [name for name in NAMES if name not in self.live.running]:
            name = self.random.choice(absent)
            self.live.start(name, self.draw_problem(name))

    def leave(self, name):
        self.live.sim.agents[name].stop("It was stopped.")

    def die(self, name):
        self.live.sim.kill(name)

    def change(self, name):
        if not self.live.sim.agents[name].ending:
            self.live.change(name, self.draw_problem(name))

    def restart(self, name):
        self.live.sim.kill(name)
        self.live.wait(self.pause())
        problem = self.draw_problem(name) if self.random.random() < 0.3 else None
        self.live.start(name, problem, with_state=self.random.random() < 0.8)

    def freeze(self, name):
        self.live.sim.freeze(name, seconds := self.random.uniform(0.1, 5))
        self.live.wait(seconds)

    def cut(self, name):
        r, hosts = self.random, [COORDINATOR, *self.live.running]
        side = {name, *r.sample(hosts, r.randint(0, len(hosts) // 2))}
        self.live.cut(side, r.choice([set(hosts) - side, {r.choice(hosts)} - side]))

    def heal(self, _):
        self.live.cuts.clear()

    def kill_coordinator(self, _):
        self.live.sim.kill(COORDINATOR)

    def start_coordinator(self, _):
        self.live.sim.start_coordinator()

    def pause(self):
        return self.random.choice([0.0, 0.03, 0.3, 1.5, 4.0]) * self.random.uniform(0.5, 1.5)

    # The run, and what must hold of it

    def run(self):
        live, r = self.live, self.random
        events = [self.join, self.change] * 2 + [self.leave, self.die, self.restart, self.freeze]
        events += [self.cut, self.cut, self.heal, self.kill_coordinator, self.start_coordinator]
        live.until(lambda: live.sim.coordinator.definition)
        for _ in range(r.randint(3, 12)):
            live.wait(self.pause())
            if present := list(live.running):
                event, name = r.choice(events), r.choice(present)
                self.say(f"{live.sim.now:8.3f} {event.__name__} {name} {live.updates}")
                self.landed.append(event.__name__)
                event(name)
        return self

    def check(self):
        """As it stands, and then with the cuts healed and the coordinator back."""
        live = self.live
        parts = self.check_parts()
        self.heal(None)
        if not live.sim.is_running(COORDINATOR):
            self.start_coordinator(None)
        assert self.check_parts() == min(len(live.running), 1), live.notices
        assert all(live.estimates.values())
        for name, agent in live.sim.agents.items():
            assert not agent.ending or agent.ending.status == "stopped", (name, agent.ending)
        return "in one part" if parts == 1 else "in parts, and then in one"

    def check_parts(self):
        live = self.live
        live.wait(6 * live.lost_after)
        live.until(
            lambda: all(a.iteration.is_settled for a in self.planned().values()), self.patience
        )
        graph = self.working_links()
        self.say(f"{live.sim.now:8.3f} {graph.edges} {live.updates} {live.notices}")
        for part in nx.connected_components(graph):
            names = sorted(part)
            estimates = [live.sim.agents[name].estimate for name in names]
            for name, estimate in zip(names, estimates, strict=True):
                assert set(estimate.neighbours) <= set(graph[name])
            self.check_optimum(graph, names, estimates)
        return nx.number_connected_components(graph)

    def planned(self):
        return {name: agent for name, agent in self.live.running.items() if agent.iteration}

    def working_links(self):
        """Those that both ends know of, and that are not cut."""
        agents, graph = self.planned(), nx.Graph()
        graph.add_nodes_from(agents)
        plans = {name: agent.iteration.plan for name, agent in agents.items()}
        weights = {
            (name, peer.name): peer.weight
            for name, plan in plans.items()
            for peer in plan.neighbours
            if peer.name in agents and peer.key == agents[peer.name].hello.key
        }
        for (one, other), weight in weights.items():
            is_open = (other, one) in weights and frozenset((one, other)) not in self.live.cuts
            if is_open and plans[one].basis == plans[other].basis:
                graph.add_edge(one, other, weight=min(weight, weights[other, one]))
        return graph

    def check_optimum(self, graph, names, estimates):
        problems = [self.live.problems[name] for name in names]
        if self.kind in ("dispatch", "names"):
            solve_whole(problems)
            variables = [problem.problem.variables()[0] for problem in problems]
            found = [e.local[v.name()] for e, v in zip(estimates, variables, strict=True)]
            right = [variable.value for variable in variables]
        else:
            found, right = [estimate.x for estimate in estimates], self.optimum(graph, names)
        right = np.broadcast_to(right, np.shape(found))
        np.testing.assert_allclose(found, right, TOLERANCE, TOLERANCE, err_msg=str(names))

    def optimum(self, graph, names):
        problems = [self.live.problems[name] for name in names]
        if self.kind == "prox":
            return mean_of(problems)
        if self.kind == "rows":
            X, y = (np.concatenate(part) for part in zip(*problems, strict=True))
            return np.linalg.lstsq(np.column_stack([X, np.ones(len(y))]), y)[0]
        # The rules' fixed point is the optimum of the paper's penalised problem.
        laplacian = nx.laplacian_matrix(graph, names).toarray()
        steps = np.diag([self.live.sim.agents[name].iteration.plan.step for name in names])
        pulls = steps @ np.diag([problem.weight for problem in problems])
        if self.kind == "atc":
            pulls = (np.eye(len(names)) - laplacian) @ pulls
        return np.linalg.solve(laplacian + pulls, pulls @ [problem.target for problem in problems])


if __name__ == "__main__":
    run_seeds(LiveSchedule, KINDS, __doc__)
