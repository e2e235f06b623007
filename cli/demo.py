"""`anylag demo`."""

import math

import typer

_L2 = 0.1
_AGENTS = 4
_BUDGET_SECONDS = 6


def demo() -> None:
    """Run newton, relay, atc and dgd side by side, on scikit-learn's breast cancer data."""
    import numpy as np
    from sklearn.datasets import load_breast_cancer
    from sklearn.linear_model import LogisticRegression

    from anylag.cli.terminal import stop_requests
    from anylag.common.errors import RunError
    from anylag.coordinator.saving import RunWriter
    from anylag.launch.local import run_local
    from anylag.launch.task import Observer, make_spec, split_task
    from anylag.shards import select, table_from_arrays

    X, y = load_breast_cancer(return_X_y=True)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    pooled = LogisticRegression(C=1 / (_L2 * len(y)), fit_intercept=False, tol=1e-13).fit(X, y)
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
        with stop_requests() as should_stop:
            task = split_task(spec, shard, "by-label")
            report = run_local(task, Observer(should_stop=should_stop), RunWriter(None)).report
        if report.status == "stopped":
            raise typer.Exit(3)
        if report.objective is None or report.status in ("failed", "diverged"):
            raise RunError(report.message)
        updates = math.ceil(sum(agent.updates for agent in report.agents) / _AGENTS)
        figures = f"{report.objective:.10f}", f"{report.objective - optimum:.1e}"
        line = row.format(
            method, report.status, *figures, f"{report.solve_seconds:.2f}", f"{updates:,}"
        )
        print(line, flush=True)
    print(
        "\nnewton, the default, and relay aim at the optimum. atc and dgd, the paper's methods,\n"
        "aim at a point near it.\n"
        "Next: anylag run YOUR_TABLE.csv"
    )
