"""`anylag demo`."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import typer

if TYPE_CHECKING:
    from anylag.common.arrays import Array, Vector
    from anylag.launch.task import Task
    from anylag.runs.result import Report

_ROBOTS = (0, 0), (4, 1), (9, 0), (10, 5), (5, 9), (1, 7)
_SLOW_SECONDS = 0.1
_MEETING_BUDGET_SECONDS = 30
_L2 = 0.1
_AGENTS = 4
_BUDGET_SECONDS = 6


@dataclass(frozen=True)
class _Distance:
    """A cost with a prox, so that the demo needs no CVXPY."""

    place: "Vector"
    dimension: int = 2

    def value(self, x: "Vector") -> float:
        return math.dist(x, self.place)

    def prox(self, v: "Vector", t: float) -> "Vector":
        return v + (self.place - v) * (t / max(self.value(v), t))


def demo() -> None:
    """Race admm against lockstep on a network with a slow agent. Then fit a model four ways."""
    _race_against_lockstep()
    print()
    _compare_fits()
    print("Next: docs/networks.md for a problem of your own, or anylag run YOUR_TABLE.csv")


def _race_against_lockstep() -> None:
    import numpy as np
    from scipy.optimize import minimize

    from anylag.launch.task import costs_task, make_spec

    costs = [_Distance(np.array(place, float)) for place in _ROBOTS]
    best = minimize(lambda x: sum(cost.value(x) for cost in costs), np.ones(2)).x
    print(
        f"{len(costs)} robots choose where to meet, with the least travel in all. Each is a\n"
        "process that knows only its own place, and talks to two neighbours over encrypted\n"
        f"sockets. One is slow: each of its updates takes {1000 * _SLOW_SECONDS:g} ms more.\n"
        f"Given all the places, SciPy finds {_point(best)}.\n"
    )
    row = "{:<13}{:<11}{:>16}{:>9}{:>22}{:>18}"
    headings = "meeting point", "seconds", "slow robot's updates", "the others' mean"
    print(row.format("method", "status", *headings), flush=True)
    options = {"method": "admm", "topology": "ring", "max_seconds": _MEETING_BUDGET_SECONDS}
    reports = []
    for name, sync in (("admm", False), ("admm --sync", True)):
        spec = make_spec(options | {"sync": sync, "slow": {"agent-0": _SLOW_SECONDS}}, len(costs))
        reports.append(report := _run(costs_task(spec, costs)))
        slow, *others = (agent.updates for agent in report.agents)
        figures = f"{report.solve_seconds:.2f}", f"{slow:,}", f"{np.mean(others):,.0f}"
        print(row.format(name, report.status, _point(report.shared["x"]), *figures), flush=True)
    print("\nWith --sync, every round waits for the slow robot.", end="")
    if all(report.status == "converged" for report in reports):
        ratio = reports[1].solve_seconds / reports[0].solve_seconds
        print(f" That took {ratio:.1f} times as long.", end="")
    print()


def _point(x: "Array") -> str:
    import numpy as np

    return "({:.3f}, {:.3f})".format(*np.ravel(x))


def _run(task: "Task") -> "Report":
    from anylag.cli.terminal import stop_requests
    from anylag.common.errors import RunError
    from anylag.coordinator.saving import RunWriter
    from anylag.launch.local import run_local
    from anylag.launch.task import Observer

    with stop_requests() as should_stop:
        report = run_local(task, Observer(should_stop=should_stop), RunWriter(None)).report
    if report.status == "stopped":
        raise typer.Exit(3)
    if report.objective is None or report.status in ("failed", "diverged"):
        raise RunError(report.message)
    return report


def _compare_fits() -> None:
    import numpy as np
    from sklearn.datasets import load_breast_cancer
    from sklearn.linear_model import LogisticRegression

    from anylag.launch.task import make_spec, split_task
    from anylag.shards import select, table_from_arrays

    X, y = load_breast_cancer(return_X_y=True)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    weights = np.full(len(y), 1 / (_L2 * len(y)))  # the penalty's own keyword differs by version
    pooled = LogisticRegression(fit_intercept=False, tol=1e-13).fit(X, y, weights)
    losses = np.logaddexp(0, -(2 * y - 1) * pooled.decision_function(X))
    optimum = losses.mean() + _L2 / 2 * np.sum(pooled.coef_**2)
    print(
        f"Logistic regression on the Wisconsin breast cancer data: {len(y)} rows, l2 = {_L2}.\n"
        f"{_AGENTS} agent processes on a ring each hold a part, split by label, and talk over\n"
        f"encrypted sockets. On the pooled rows, scikit-learn reaches {optimum:.10f}.\n"
    )
    row = "{:<8}{:<13}{:>14}{:>20}{:>9}{:>14}"
    print(
        row.format(
            "method", "status", "objective", "above scikit-learn", "seconds", "updates/agent"
        )
    )
    for method in ("newton", "relay", "atc", "dgd"):
        options = {"method": method, "agents": _AGENTS, "l2": _L2, "max_seconds": _BUDGET_SECONDS}
        spec = make_spec(options | {"intercept": False})
        shard = select(table_from_arrays(X, y), spec.settings.selection)
        report = _run(split_task(spec, shard, "by-label"))
        updates = math.ceil(sum(agent.updates for agent in report.agents) / _AGENTS)
        figures = f"{report.objective:.10f}", f"{report.objective - optimum:.1e}"
        line = row.format(
            method, report.status, *figures, f"{report.solve_seconds:.2f}", f"{updates:,}"
        )
        print(line, flush=True)
    print(
        "\nnewton, the default for rows, and relay aim at the optimum. atc and dgd, the paper's\n"
        "methods, aim at a point near it."
    )
