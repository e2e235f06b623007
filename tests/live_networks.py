"""Live runs in the simulator, and problems whose optimum is known for any group of agents."""

import dataclasses

import cvxpy as cp
import numpy as np

import anylag
from anylag.agent.source import Rows, source_of
from anylag.launch.simulated_links import Links
from anylag.launch.simulator import Simulation
from anylag.launch.task import Task, make_spec
from anylag.shards import table_from_arrays


class Pull:
    """weight/2 · ‖x − target‖², with a gradient."""

    def __init__(self, target, weight=1.0):
        self.target, self.weight = np.atleast_1d(np.asarray(target, float)), weight
        self.dimension = len(self.target)
        self.smoothness = self.strong_convexity = weight

    def value(self, x):
        return self.weight / 2 * np.sum((x - self.target) ** 2)

    def gradient(self, x):
        return self.weight * (x - self.target)


class ProxPull(Pull):
    def prox(self, v, t):
        return (v + t * self.weight * self.target) / (1 + t * self.weight)


def mean_of(pulls):
    return np.average([pull.target for pull in pulls], 0, [pull.weight for pull in pulls])


def plant(slope, demand, capacity=None):
    """A generator that costs slope/2 · output², beside a demand."""
    output = cp.Variable(name="output")
    limits = [] if capacity is None else [output >= 0, output <= capacity]
    problem = cp.Problem(cp.Minimize(slope / 2 * cp.square(output)), limits)
    return anylag.Subproblem(problem, balance={"power": output - demand})


def source(name, problem):
    if isinstance(problem, tuple):
        return Rows(table_from_arrays(*problem), keeps_table=True)
    return source_of(problem, name)


class LiveRun:
    def __init__(self, problems, links=None, **options):
        self.problems = {str(name): problem for name, problem in problems.items()}
        spec = make_spec({"method": "admm", "lost_after": 2.0, **options}, list(self.problems))
        settings = dataclasses.replace(spec.settings, live=True)
        spec = dataclasses.replace(spec, settings=settings, restartable=True)
        sources = {name: source(name, problem) for name, problem in self.problems.items()}
        self.sim = Simulation(Task(spec, sources), None, links or Links(0.01))
        self.lost_after, self.cuts = settings.lost_after, set()
        self.sim.reaches = lambda *ends: frozenset(ends) not in self.cuts

    @property
    def running(self):
        return {name: agent for name, agent in self.sim.agents.items() if self.sim.is_running(name)}

    @property
    def estimates(self):
        return {name: agent.estimate for name, agent in self.running.items()}

    @property
    def updates(self):
        return np.array([agent.counters.updates for agent in self.running.values()])

    @property
    def notices(self):
        return list(self.sim.coordinator.log.notices)

    def is_settled(self):
        return all(
            agent.iteration and agent.iteration.is_settled for agent in self.running.values()
        )

    def wait(self, seconds):
        is_over = []
        self.sim.at(self.sim.now + seconds, lambda: is_over.append(True))
        while not is_over:
            self.sim.step()

    def until(self, condition, limit=300.0):
        deadline = self.sim.now + limit
        while not condition():
            assert self.sim.now < deadline, f"{limit} s have passed. {self.notices}"
            self.wait(0.01)

    def settle(self, limit=300.0):
        self.until(self.is_settled, limit)
        return self.estimates

    def recover(self):
        """After a fault, which takes --lost-after to be noticed."""
        self.wait(2 * self.lost_after)
        return self.settle()

    def start(self, name, problem=None, *, with_state=False):
        self.problems[name] = self.problems[name] if problem is None else problem
        self.sim.start_agent(name, source(name, self.problems[name]), with_state=with_state)

    def change(self, name, problem):
        """Returns why it is refused, or None."""
        answers = []
        self.sim.change(name, source(name, problem), answers.append)
        while not answers:
            self.sim.step()
        if answers[0] is None:
            self.problems[name] = problem
        return answers[0]

    def cut(self, one_side, other_side):
        self.cuts |= {frozenset((one, other)) for one in one_side for other in other_side}
