"""The paper's claim in the simulator: the steps of dgd and atc need no bound on the delays.

The costs are quadratics, so the optimum and the fixed points have closed forms.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from anylag.common.arrays import Vector
from anylag.coordinator.outcome import Outcome
from anylag.coordinator.rules.pg_extra import INSIDE_RANGE
from anylag.launch.experiments.trials import Point, trace_error
from anylag.launch.experiments.yardsticks import simulate
from anylag.launch.task import costs_task, make_spec
from anylag.optim.rules import theory
from anylag.runs.history import History, samples_of
from anylag.topologies.families import PAPER_AGENTS, make_graph

METHODS = ("dgd", "atc", "pg-extra", "admm")
LINK_SECONDS = (0.001, 0.004, 0.016, 0.064)
"""The delays of the one slow link. The other links take 0.1 ms, and an update about 1 ms."""
SECONDS = 0.6
_SLOW_LINK = {"agent-1", "agent-2"}
_SIZE, _ROWS, _NOISE = 5, 200, 0.5
_PILOT_SHARE = 0.6


@dataclass(frozen=True)
class _LeastSquares:
    hessian: Vector
    centre: Vector
    smoothness: float
    strong_convexity: float
    dimension: int = _SIZE

    def value(self, x: Vector) -> float:
        return float((x - self.centre) @ self.gradient(x) / 2)

    def gradient(self, x: Vector) -> Vector:
        return self.hessian @ (x - self.centre)


@dataclass(frozen=True)
class Envelope:
    """At each update: the largest distance to the fixed point, and Theorem 2's bound on it."""

    distances: Vector
    bounds: Vector
    update_gap: int
    delay: int


@dataclass(frozen=True)
class ClaimRun:
    link_seconds: float
    largest_delay: int
    """That it met, in updates of the network."""
    step: float | None
    """For pg-extra, the step times its mean relaxation."""
    curve: tuple[Point, ...]
    envelope: Envelope | None


class Claim:
    def __init__(self, seed: int) -> None:
        rng, self._seed = np.random.default_rng(seed), seed
        truth, self._costs = rng.normal(size=_SIZE), []
        for _ in range(PAPER_AGENTS):
            rows = rng.normal(size=(_ROWS, _SIZE))
            labels = rows @ truth + _NOISE * rng.normal(size=_ROWS)
            spectrum = np.linalg.eigvalsh(hessian := rows.T @ rows / _ROWS)
            centre = scipy.linalg.lstsq(rows, labels)[0]
            self._costs.append(_LeastSquares(hessian, centre, spectrum[-1], spectrum[0]))
        self._hessian = np.sum([cost.hessian for cost in self._costs], axis=0)
        pulls = np.sum([cost.hessian @ cost.centre for cost in self._costs], axis=0)
        self._optimum = np.linalg.solve(self._hessian, pulls)
        self._weights = make_graph("paper").weights

    def run(self, on_done: Callable[[int], None]) -> dict[str, list[ClaimRun]]:
        runs: dict[str, list[ClaimRun]] = {method: [] for method in METHODS}
        for link_seconds in LINK_SECONDS:
            for method in METHODS:
                runs[method].append(self._run(method, link_seconds))
                on_done(sum(map(len, runs.values())))
        return runs

    def _run(self, method: str, link_seconds: float) -> ClaimRun:
        tuning: dict[str, Any] = {}
        relaxation = 1.0
        if method == "pg-extra":  # as in the paper, a first run measures what its proof needs
            pilot = self._simulate(method, link_seconds, _PILOT_SHARE * SECONDS, max_delay=1000)
            shares = np.array([agent.updates for agent in pilot.report.agents], float)
            tuning = {"max_delay": _largest_delay(pilot), "update_shares": shares}
            relaxations = theory.pg_extra_relaxation_limits(
                self._weights, shares / shares.sum(), tuning["max_delay"]
            )
            relaxation = INSIDE_RANGE * float(relaxations.mean())
        outcome = self._simulate(method, link_seconds, SECONDS, **tuning)
        step, delay, envelope = outcome.report.step, _largest_delay(outcome), None
        if step and method in ("dgd", "atc"):
            envelope = self._envelope(
                "dgd" if method == "dgd" else "atc", outcome.history, step, delay
            )
        curve, _ = trace_error(outcome.history, self._gap, 0.0)
        return ClaimRun(link_seconds, delay, step and step * relaxation, curve, envelope)

    def _simulate(self, method: str, link_seconds: float, seconds: float, **tuning: Any) -> Outcome:
        def delay(_: object, sender: str, receiver: str) -> float:
            return link_seconds if {sender, receiver} == _SLOW_LINK else 0.0

        options = {"method": method, "topology": "paper", "seed": self._seed, "delay": delay}
        options |= {"max_seconds": seconds, "tol": 1e-10, "record": True}
        return simulate(costs_task(make_spec(options | tuning), self._costs))

    def _gap(self, iterates: Vector) -> float:
        away = iterates.mean(axis=0) - self._optimum
        return float(away @ self._hessian @ away / 2)

    def _envelope(
        self, method: theory.PaperMethod, history: History, step: float, delay: int
    ) -> Envelope:
        weights, costs = self._weights, self._costs
        if method == "atc":  # this graph's W has a negative eigenvalue
            weights = (weights + np.eye(len(costs))) / 2
        mixing = np.kron(weights, np.eye(_SIZE))
        hessian = scipy.linalg.block_diag(*(cost.hessian for cost in costs))
        pull = step * (hessian if method == "dgd" else mixing @ hessian)
        centres = np.concatenate([cost.centre for cost in costs])
        fixed = np.linalg.solve(np.eye(len(mixing)) - mixing + pull, pull @ centres)
        targets = dict(zip(history, fixed.reshape(-1, _SIZE), strict=True))

        away = {name: float(np.linalg.norm(targets[name] - history[name].x[0])) for name in history}
        distances, last_update, update_gap = [max(away.values())], dict.fromkeys(history, -1), 0
        for k, sample in enumerate(s for s in samples_of(history) if s.updates):
            update_gap = max(update_gap, k - min(last_update.values()) - 1)
            last_update[sample.agent] = k
            away[sample.agent] = float(np.linalg.norm(targets[sample.agent] - sample.x))
            distances.append(max(away.values()))
        curvatures = [c.smoothness for c in costs], [c.strong_convexity for c in costs]
        rho = theory.rate(method, weights, *curvatures, step)
        factors = [theory.error_bound(rho, k, update_gap, delay) for k in range(len(distances))]
        return Envelope(np.array(distances), distances[0] * np.array(factors), update_gap, delay)


def _largest_delay(outcome: Outcome) -> int:
    """The most updates of the network within the age of the oldest value that any update used."""
    assert outcome.report.delays is not None
    times = np.sort(np.concatenate([track.seconds[1:] for track in outcome.history.values()]))
    oldest = times.searchsorted(times - outcome.report.delays.max_seconds)
    return int((np.arange(len(times)) - oldest).max())
