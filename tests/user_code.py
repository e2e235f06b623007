"""Costs and a rule as a user would write them."""

import os
import signal
import time
from dataclasses import dataclass

import numpy as np

import anylag


@dataclass
class Bowl:
    """½ Σ curvature·(x − centre)²."""

    curvature: np.ndarray
    centre: np.ndarray

    @property
    def dimension(self):
        return len(self.centre)

    @property
    def smoothness(self):
        return float(self.curvature.max())

    def value(self, x):
        return float(self.curvature @ (x - self.centre) ** 2 / 2)

    def gradient(self, x):
        return self.curvature * (x - self.centre)


def bowl(name):
    rng = np.random.default_rng(list(name.encode()))
    return Bowl(rng.uniform(1, 2, size=3), rng.normal(size=3))


def lowest_point(bowls):
    return sum(b.curvature * b.centre for b in bowls) / sum(b.curvature for b in bowls)


class Ponderous(Bowl):
    """Its third gradient takes three seconds."""

    calls = 0

    def gradient(self, x):
        self.calls += 1
        time.sleep(3 * (self.calls == 3))
        return super().gradient(x)


def ponderous(name):
    return Ponderous(**vars(bowl(name)))


class Crashing(Bowl):
    def gradient(self, x):
        os.kill(os.getpid(), signal.SIGKILL)


class Diffusion(anylag.Rule):
    """Combine, then adapt at the combined point."""

    def update(self, state, latest):
        mixed = self.mix(state.x, latest)
        x = mixed - self.descent(mixed)
        return anylag.State(x, x)

    @classmethod
    def step_limit(cls, network):
        return 2 / network.smoothness.max()
