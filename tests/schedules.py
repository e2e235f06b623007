"""Seeded schedules of faults in the simulator, over all methods.

python tests/schedules.py 10000      runs the seeds from 0 to 9999, on all cores
python tests/schedules.py --seed 17  replays one, and prints what happens
"""

import argparse
import dataclasses
import multiprocessing
import random
import sys
import traceback
from collections import Counter
from functools import partial

import numpy as np
from oracles import (
    classes_problem,
    classification_objective,
    metropolis_weights,
    pooled_classifier,
    synchronous_fixed_point,
)
from threadpoolctl import threadpool_limits

from anylag.agent.source import Rows
from anylag.launch.simulated_links import Links
from anylag.launch.simulator import Simulation
from anylag.launch.task import make_spec, shards_task
from anylag.protocol.node import COORDINATOR
from anylag.protocol.stream import Sizes
from anylag.runs.model import Model
from anylag.shards import select, table_from_arrays

METHODS = "newton", "relay", "dgd", "atc", "pg-extra", "admm"
GOSSIP = "dgd", "atc"
SUCCESS = "converged", "fixed-point"
ROWS, BUDGET, WAIT = 20, 200.0, 60.0
"""Each agent's rows, and in seconds --max-seconds and an agent's --wait."""
MOST_EVENTS = 3_000_000


class Schedule:
    """The faults stop, except that one schedule in three ends with one that lasts."""

    def __init__(self, seed, say=lambda line: None, method=None):
        self.random = r = random.Random(seed)
        self.say, self.method = say, method or METHODS[seed % len(METHODS)]
        self.names = [f"agent-{number}" for number in range(r.randint(2, 5))]
        self.lasting = r.choice([None] * 8 + ["agent", "cut", "coordinator", "coordinator"])
        self.options = self.draw_options(seed)
        self.X, self.y = classes_problem(seed, ROWS * len(self.names), r.choice([2, 3, 6, 40]))
        self.y[::ROWS], self.y[1::ROWS] = 1, -1  # so that any agents that are left have both
        if self.options["l2"] >= 0.1:
            self.X /= np.sqrt(self.X.shape[1])
        links = self.draw_links()
        spec = dataclasses.replace(make_spec(self.options), restartable=True)
        self.settings = spec.settings
        self.sim = Simulation(
            shards_task(spec, list(map(self.shard, self.names))), None, links, WAIT
        )
        self.cuts, self.loss, self.landed = [], 0.0, Counter()
        self.sim.reaches = self.reaches
        self.gone, self.calm_at, self.verdict_at = set(), 0.0, None
        self.pace = links.latency * (20 if self.method == "newton" else 60)
        self.faults_left = r.randint(1, 6)
        self.sim.at(self.pace * r.random(), self.strike)
        say(f"{self.options}\n{links}\n{self.X.shape[1]} columns, lasting fault: {self.lasting}")

    def draw_options(self, seed):
        r, quick = self.random, self.method in ("newton", "relay", "admm")
        options = {
            "method": self.method,
            "agents": len(self.names),
            "topology": r.choice(["ring", "path", "star", "complete"]),
            "sync": r.random() < 0.35,
            "l2": r.choice([0.1, 0.01]) if quick else 0.5,
            "intercept": quick,
            "on_loss": r.choice(["wait", "wait", "drop"]),
            "lost_after": r.choice([2.0, 3.0, 10.0]),
            "max_seconds": BUDGET,
            "seed": seed,
        }
        if self.method == "relay" and self.lasting == "coordinator":
            options["l2"] = 0.1  # its safe steps are short, and must get there within the budget
        if self.method == "pg-extra" and not options["sync"]:
            options["max_delay"] = len(self.names)  # a measured one can make it very slow
        if r.random() < 0.3:
            options |= {"message_loss": 0.1, "duplication": 0.1, "jitter": 0.02}
        return options

    def draw_links(self):
        r = self.random
        latency = r.choice([0.002, 0.02, 0.08])
        if r.random() < 0.3:
            return Links(latency)
        hosts = [COORDINATOR, *self.names]
        bandwidth = {host: r.choice([1e4, 1e5, 1e6]) for host in hosts}
        if "max_delay" in self.options:  # which must hold, once the faults have stopped
            bandwidth = dict.fromkeys(hosts, r.choice([1e5, 1e6]))
        return Links(latency, bandwidth, Sizes(512, 1024, 2048, 16384))

    def rows(self, names):
        return np.concatenate([ROWS * self.names.index(name) + np.arange(ROWS) for name in names])

    def shard(self, name):
        rows = self.rows([name])
        return select(table_from_arrays(self.X[rows], self.y[rows]), self.settings.selection)

    def reaches(self, *ends):
        if any(
            len(side.intersection(ends)) == 1 and within >= set(ends) for side, within in self.cuts
        ):
            return False
        return not self.loss or self.random.random() > self.loss

    def start(self, name, *, with_state=True):
        if name == COORDINATOR:
            self.sim.start_coordinator()
        else:
            self.sim.start_agent(name, Rows(self.shard(name)), with_state=with_state)

    # The faults

    def strike(self):
        sim, r = self.sim, self.random
        self.faults_left -= 1
        seconds = r.choice([0.05, 1.0, 4.0, 12.0]) * r.uniform(0.5, 1.5)
        hosts = [n for n in (COORDINATOR, *self.names) if sim.is_running(n)]
        if (
            self.lasting
            and self.faults_left <= 1
            and not self.gone
            and sim.coordinator.roster.closed
        ):
            self.lasting_fault()
        elif hosts:
            fault = r.choice(
                [self.crash] * 3 + [self.stop, self.freeze, self.cut, self.drop_frames]
            )
            name = r.choice(hosts)
            self.say(f"{sim.now:8.3f} {fault.__name__} {name or 'coordinator'}, {seconds:.2f} s")
            self.landed[fault.__name__] += self.verdict_at is None
            fault(name, seconds)
        self.calm_at = max(self.calm_at, sim.now + seconds)
        if self.faults_left:
            # During this fault, or while the run recovers from it.
            after = r.choice([0.0, seconds * r.random(), seconds, seconds + 2.0])
            sim.at(sim.now + after + self.pace * r.random() / 2, self.strike)
        elif self.method in ("relay", "admm") and COORDINATOR in self.gone:
            sim.at(self.calm_at + 2 * self.options["lost_after"], self.skip_to_the_budget)

    def skip_to_the_budget(self, enough=None):
        """Unwatched, relay and admm in lockstep never rest, which would take most of the time."""
        agents = self.sim.agents
        enough = enough or {name: a.counters.updates + 400 for name, a in agents.items()}
        if all(agent.counters.updates > enough[name] for name, agent in agents.items()):
            for name in agents:
                self.sim.freeze(name, BUDGET)
        elif any(map(self.sim.is_running, agents)):
            self.sim.at(self.sim.now + 0.5, lambda: self.skip_to_the_budget(enough))

    def lasting_fault(self):
        name = COORDINATOR if self.lasting == "coordinator" else self.random.choice(self.names)
        self.say(f"{self.sim.now:8.3f} for good: {self.lasting} {name}")
        self.gone.add(name)
        self.landed["lasting"] += self.verdict_at is None
        if self.lasting == "cut":
            self.cuts.append(({name}, {COORDINATOR, *self.names}))
        else:
            self.sim.kill(name)

    def restart_later(self, name, seconds):
        with_state = self.random.random() < 0.8

        def restart():
            ended = name == COORDINATOR and self.sim.coordinator.outcome
            if not (name in self.gone or ended):
                self.say(f"{self.sim.now:8.3f} start {name or 'coordinator'}, state: {with_state}")
                self.start(name, with_state=with_state)

        self.sim.at(self.sim.now + seconds, restart)

    def crash(self, name, seconds):
        self.sim.kill(name)
        self.restart_later(name, seconds)

    def stop(self, name, seconds):
        if name == COORDINATOR:
            self.sim.kill(name)  # it leaves without a word
        else:
            self.sim.agents[name].stop("It was stopped.")
        self.restart_later(name, seconds)

    def freeze(self, name, seconds):
        self.sim.freeze(name, seconds)

    def cut(self, name, seconds):
        """A partition, or one link."""
        r, hosts = self.random, [COORDINATOR, *self.names]
        other = r.choice([host for host in hosts if host != name])
        cut = ({name}, {name, other}) if r.random() < 0.4 else ({name, r.choice(hosts)}, {*hosts})
        self.cuts.append(cut)
        self.sim.at(self.sim.now + seconds, lambda: self.cuts.remove(cut))

    def drop_frames(self, _, seconds):
        self.loss = 0.3
        self.sim.at(self.sim.now + seconds, lambda: setattr(self, "loss", 0.0))

    # The run, and what must hold of it

    def run(self):
        sim, told, coordinator = self.sim, 0, None
        for _ in range(MOST_EVENTS):
            if sim.idle:
                return self
            sim.step()
            if sim.coordinator is not coordinator:
                coordinator, told = sim.coordinator, 0
            if (log := coordinator.log).notice_count > told:
                for notice in list(log.notices)[told - log.notice_count :]:
                    self.say(f"{sim.now:8.3f}     {notice}")
                told = log.notice_count
            if self.verdict_at is None and coordinator.verdict:
                self.verdict_at = sim.now
                self.say(f"{sim.now:8.3f}     {coordinator.verdict}")
            assert sim.now < self.calm_at + 3 * BUDGET, "it does not end"
        raise AssertionError("it is still busy")

    def check(self):
        """Returns how it ended, in a word or two."""
        sim, outcome = self.sim, self.sim.coordinator.outcome
        for name, agent in sim.agents.items():
            self.say(f"{name}: {agent.ending and (agent.ending.status, agent.ending.message)}")
            assert agent.ending or name in self.gone, f"{name} has not ended"
            if agent.ending and agent.ending.status in SUCCESS:
                problem = agent.saved_plan.define.problem
                self.check_agents_model(agent, Model.at(problem, agent.ending.finish.x))
        if COORDINATOR in self.gone and not outcome:
            return self.check_without_coordinator()
        report = outcome.report
        assert report.status in (*SUCCESS, "budget"), report.message
        if report.objective is not None:
            self.check_result(report, outcome.model)
        assert report.status in SUCCESS or self.gone, report.message
        if report.status in SUCCESS and not self.gone and self.calm_at < self.verdict_at:
            # One that was restarted at the last moment may have no plan to read the model by.
            for own in (a for a in report.agents if sim.agents[a.name].iteration):
                finish = sim.agents[own.name].ending.finish
                assert sim.agents[own.name].ending.status == report.status, f"{own.name} missed it"
                assert finish.objective == report.objective
        return report.status + " without some" * bool(report.missing_agents)

    def optimum(self, names):
        X, y = self.X[rows := self.rows(names)], self.y[rows]
        return pooled_classifier(X, y, self.options["l2"], self.options["intercept"])[1]

    def objective(self, names, model):
        X, y = self.X[rows := self.rows(names)], self.y[rows]
        return classification_objective(X, y, model.coef, model.intercept, self.options["l2"])

    def check_result(self, report, model):
        names = [agent.name for agent in report.agents]
        missing = [agent.name for agent in report.missing_agents]
        assert sorted(names + missing) == self.names and all(n in report.message for n in missing)
        assert not missing or self.options["on_loss"] == "drop"
        value = self.objective(names, model)
        assert abs(value - report.objective) < 1e-12
        gap = value - self.optimum(names)
        assert report.gap_bound is None or gap <= report.gap_bound + 1e-13
        assert report.status != "converged" or gap <= 1e-8
        if report.status == "fixed-point":
            layout = self.sim.coordinator._planner.layout
            weights = metropolis_weights(len(names), layout.graph.edges)
            weights = (weights + np.eye(len(names))) / 2 if layout.lazy else weights
            X, y = self.X[rows := self.rows(layout.names)], self.y[rows]
            fixed = synchronous_fixed_point(self.method, weights, report.step, X, y, 0.5)
            np.testing.assert_allclose(np.ravel(model.coef), fixed.mean(axis=0), atol=1e-4)

    def check_agents_model(self, agent, model):
        ending = agent.ending
        names = [n for n in self.names if n not in ending.message]
        value = self.objective(names, model)
        assert abs(value - ending.finish.objective) < 1e-12
        assert ending.status != "converged" or value - self.optimum(names) <= 1e-8

    def check_without_coordinator(self):
        """Agents that all have a plan for the same problem and graph get there by themselves."""
        agents = self.sim.agents.values()
        if self.verdict_at is not None or not all(agent.iteration for agent in agents):
            return "no coordinator, and no plan for all"
        keys = {agent.hello.name: agent.hello.key for agent in agents}
        plans = [agent.iteration.plan for agent in agents]
        strangers = any(keys[peer.name] != peer.key for plan in plans for peer in plan.neighbours)
        if strangers or len({plan.basis for plan in plans}) > 1:
            return "no coordinator, and no plan for all"
        assert all(agent.ending.status == "budget" for agent in agents)
        points = np.array([agent.iteration.x for agent in agents])
        if self.method in GOSSIP:
            weights = np.zeros((len(plans), len(plans)))
            for row, plan in zip(weights, plans, strict=True):
                for peer in plan.neighbours:
                    row[self.names.index(peer.name)] = peer.weight
            weights += np.diag(1 - weights.sum(axis=1))
            fixed = synchronous_fixed_point(
                self.method, weights, plans[0].step, self.X, self.y, 0.5
            )
            np.testing.assert_allclose(points, fixed, atol=1e-6)
        else:
            for agent, x in zip(agents, points, strict=True):
                model = Model.at(agent.saved_plan.define.problem, x)
                assert self.objective(self.names, model) - self.optimum(self.names) <= 1e-8
        return "no coordinator, and the right models"


def attempt(kind, seed):
    """The seed, how it ended or why it failed, and the faults that came before the verdict."""
    try:
        schedule = kind(seed).run()
        return seed, schedule.check(), Counter(schedule.landed)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        words = " ".join(str(error).split())[:150]
        return seed, f"FAILED in {place.name}:{place.lineno}: {words}", Counter()


def run_seeds(kind, labels, description):
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("count", type=int, nargs="?", default=10_000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--seed", type=int)
    arguments = parser.parse_args()
    threadpool_limits(1)  # threads would add in an order of their own
    if arguments.seed is not None:
        print(kind(arguments.seed, print).run().check())
        return
    endings, faults = Counter(), Counter()
    seeds = range(arguments.first, arguments.first + arguments.count)
    with multiprocessing.Pool() as pool:
        for seed, ending, landed in pool.imap_unordered(partial(attempt, kind), seeds, 5):
            if ending.startswith("FAILED"):
                print(f"--seed {seed} ({labels[seed % len(labels)]}) {ending}", flush=True)
            endings[ending.split(" in ")[0]] += 1
            faults += landed
    print(f"endings: {dict(endings.most_common())}\nfaults: {dict(faults.most_common())}")
    sys.exit("FAILED" in endings)


if __name__ == "__main__":
    run_seeds(Schedule, METHODS, __doc__)
