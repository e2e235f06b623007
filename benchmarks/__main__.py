"""`python -m benchmarks [NAME...]` runs all benchmarks, or the named ones."""

import os
import platform
import sys

from benchmarks import (
    admm_on_rows,
    asynchrony,
    claims,
    experiments,
    footprint,
    kernels,
    live_costs,
    live_day,
    messaging,
    mixed,
    networks,
    scaling,
    speed,
    starting,
    studies,
    subproblems,
    tables,
    whole_solves,
)

BENCHMARKS = {
    "logistic": speed.logistic,
    "softmax": speed.softmax,
    "lasso": speed.lasso,
    "poisson": claims.poisson,
    "wide": speed.wide,
    "small": speed.small,
    "command": speed.whole_command,
    "start": starting.stroke_trial,
    "new-host": starting.new_host,
    "dask": speed.dask_glm,
    "relay": speed.relay,
    "admm-simulated": asynchrony.simulated,
    "admm-units": asynchrony.units,
    "admm-sockets": asynchrony.over_sockets,
    "admm-spare-cores": asynchrony.on_spare_cores,
    "admm-paper": admm_on_rows.paper,
    "admm-peers": whole_solves.beside_peers,
    "live-day": live_day.day,
    "live-changes": live_costs.changes,
    "live-idle": live_costs.idle,
    "live-soak": live_costs.soak,
    "passes": kernels.passes,
    "gram": kernels.gram,
    "subproblem": subproblems.updates,
    "messages": messaging.overhead,
    "stalls": messaging.stalls,
    "transports": messaging.transports,
    "networks": networks.slow_lines,
    "study": studies.overhead,
    "secure": studies.secure_sums,
    "tables": tables.growth,
    "mixed": mixed.stroke_trial,
    "mixed-growth": mixed.growth,
    "memory": footprint.peak_memory,
    "parquet": footprint.wide_parquet,
    "frozen": footprint.beside_a_frozen_neighbour,
    "rows": scaling.rows,
    "agents": scaling.agent_processes,
    "simulator": scaling.simulator,
    "simulator-rate": experiments.simulator_rate,
    "experiments": experiments.commands,
}

if __name__ == "__main__":
    names = sys.argv[1:] or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"There is no benchmark {unknown.pop()}. Choose from: {' '.join(BENCHMARKS)}")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    starting.form_habits()
    for name in names:
        print(f"\n{name}: {BENCHMARKS[name].__doc__}", flush=True)
        BENCHMARKS[name]()
