"""`compare`: methods × graphs × seeds on one problem."""

import contextlib
import math
import pickle
import warnings
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, Unpack

import cloudpickle

from anylag.common.arrays import Vector
from anylag.common.errors import DataWarning, InputError, RunError
from anylag.common.progress import run_counter
from anylag.common.resources import usable_cores
from anylag.keywords import with_keywords
from anylag.launch.experiments.axes import (
    OF_A_RUN,
    Options,
    label_graphs,
    label_methods,
    list_seeds,
)
from anylag.launch.experiments.comparison import Comparison, Setting, gather
from anylag.launch.experiments.trials import Bench, Trial
from anylag.launch.experiments.workers import map_in_processes
from anylag.launch.experiments.yardsticks import choose_yardstick
from anylag.launch.task import Partition, Transport
from anylag.launch.transports import check_transport
from anylag.parts import read_parts, take_data_options
from anylag.runs.options import CompareOptions
from anylag.runs.settings import make_settings

_USUAL_UPDATES = 2000
_IN_THE_PLURAL = {"method": "methods", "topology": "topologies", "seed": "seeds"}


@with_keywords(CompareOptions)
def compare(
    data: Any,
    y: Any = None,
    *,
    methods: Iterable[Any] | Mapping[str, Any] | None = None,
    topologies: Iterable[Any] | Mapping[str, Any] | None = None,
    seeds: int | Iterable[int] = 5,
    with_sync: bool = False,
    optimum: float | None = None,
    error: Callable[[Vector], float] | None = None,
    transport: Transport = "sim",
    partition: Partition = "shuffle",
    jobs: int | None = None,
    progress: bool = True,
    **options: Unpack[CompareOptions],
) -> Comparison:
    """Run each method on each graph with each seed, and measure what it spends to reach `tol`.

    `data` is as for `solve`. A method is a name, a name with " --sync", a `Rule` class, or a dict
    of options with "method" among them. `with_sync` adds each one's synchronous counterpart.
    `methods` and `topologies` may be dicts, by the labels to show. `seeds` is a count or a list.

    The error is f(x̄) − f*, with f* from a run of newton unless `optimum` is given. `error`
    replaces it by a function of the iterates, which come as a row for each agent. Simulated runs
    share `jobs` processes, by default one for each core. A run that fails becomes a row.
    """
    check_transport(transport)
    shared: Options = {name: value for name, value in options.items() if value is not None}
    for name in shared.keys() & {*_IN_THE_PLURAL, "record"}:
        remedy = f"Give {_IN_THE_PLURAL[name]}=[...]" if name != "record" else "It records each run"
        raise InputError(f"compare has no {name}=. {remedy}.")
    file_format, arrays = take_data_options(data, shared)
    settings = make_settings(shared)
    if settings.cv or settings.errors not in (None, "none"):
        raise InputError("compare measures one fit's error, so it has no --cv or --errors.")
    if not (optimum is None or (isinstance(optimum, Real) and math.isfinite(optimum))):
        raise InputError(f"optimum= is the least value of f, not {optimum!r}.")
    if not (error is None or callable(error)):
        raise InputError("error= is a function of the iterates, with a row for each agent.")
    processes = _processes(jobs, transport)
    shared["errors"], tol = "none", shared.pop("tol", None)
    if not shared.keys() & {"max_seconds", "max_updates"}:
        shared["max_updates"] = _USUAL_UPDATES
    model = {name: value for name, value in shared.items() if name not in OF_A_RUN}
    parts = read_parts(data, y, arrays, partition, model, file_format)[1]
    pickled = _pickled(parts)
    graphs, seeds = label_graphs(topologies, parts, shared), list_seeds(seeds)
    variants = label_methods(methods, parts, settings, with_sync=with_sync)
    runs = {
        Setting(graph, method, seed): shared | variant | {"topology": topology, "seed": seed}
        for graph, topology in graphs.items()
        for method, variant in variants.items()
        for seed in seeds
    }
    yardstick, doubts = choose_yardstick(pickle.loads(pickled), model, tol, optimum, error)
    for doubt in doubts:
        warnings.warn(doubt, DataWarning, stacklevel=2)
    bench = Bench(pickled, yardstick, transport)
    trials = _run_all(bench, list(runs.values()), processes, progress=progress)
    return gather(dict(zip(runs, trials, strict=True)), yardstick)


def _processes(jobs: object, transport: str) -> int:
    """Real runs take turns, since they would disturb each other's times."""
    if jobs is not None and not (isinstance(jobs, Integral) and int(jobs) >= 1):
        raise InputError(f"--jobs is a number of processes, 1 or more, not {jobs!r}.")
    return 1 if transport != "sim" else usable_cores() if jobs is None else int(jobs)


def _pickled(value: object) -> bytes:
    try:
        return bytes(cloudpickle.dumps(value))
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"A cost, rule or function cannot be copied for each run ({error}). Leave open files "
            "and locks out of it."
        ) from None


def _run_all(
    bench: Bench, runs: Sequence[Options], processes: int, *, progress: bool
) -> list[Trial]:
    results: Generator[tuple[int, Trial | RunError], None, None]
    if processes == 1 or len(runs) == 1:
        results = ((at, bench.run(options)) for at, options in enumerate(runs))
    else:
        _pickled((bench.yardstick, runs))
        results = map_in_processes(bench.run, runs, processes)
    trials: dict[int, Trial] = {}
    with contextlib.closing(results), run_counter(len(runs), shown=progress) as show:
        for at, result in results:
            trials[at] = result if isinstance(result, Trial) else Trial.of_error(result)
            show(len(trials))
    return [trials[at] for at in range(len(runs))]
