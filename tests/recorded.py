"""Quadratic costs, a rule for them, and their recorded runs as arrays."""

import numpy as np
from user_code import Bowl

import anylag


class StrongBowl(Bowl):
    @property
    def strong_convexity(self):
        return float(self.curvature.min())


class ProxBowl(StrongBowl):
    def prox(self, v, t):
        return (v + t * self.curvature * self.centre) / (1 + t * self.curvature)


class ProxAdmm(anylag.Rule):
    exact = uses_prox = True
    step_limit = classmethod(lambda cls, network: 2.0)

    def start(self, x):
        return anylag.State(x, x, private={j: np.zeros_like(x) for j in self.weights})

    def update(self, state, latest):
        z = state.private
        for j in self.context.news:
            z[j] += (latest[j] - z[j]) / 2
        x = self.context.cost.prox(np.mean(list(z.values()), axis=0), self.step / len(z))
        self.cost.count()
        return anylag.State(x, x, private=z)

    def message(self, state, latest, to):
        return 2 * state.x - state.private[to]


def bowls(count, size=3, seed=0):
    rng = np.random.default_rng(seed)
    return [StrongBowl(rng.uniform(0.5, 1, size), rng.normal(size=size)) for _ in range(count)]


def gradients(costs, points):
    return np.array([cost.gradient(x) for cost, x in zip(costs, points, strict=True)])


def recorded(costs, *labels, **options):
    return anylag.solve(costs, *labels, **{"transport": "sim", "record": True} | options)


def of_agent(result, name):
    return [sample for sample in result.history if sample.agent == name]


def rounds(result):
    """x by round, agent and entry, for as many rounds as all agents have made."""
    each = [[sample.x for sample in of_agent(result, agent.name)] for agent in result.agents]
    return np.array(list(zip(*each, strict=False)))
