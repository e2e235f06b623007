"""admm on the paper's two problems, beside the other exact methods."""

from functools import partial

from benchmarks.cases import covertype, mnist
from benchmarks.harness import in_turns, most_updates, report, spread

_METHODS = "admm", "relay", "newton"


def paper():
    """the paper's two problems, graph and split, solved to 1e-8 by each exact method"""
    for case in (covertype(), mnist()):
        _race(case.but("no intercept", intercept=False))


def _race(case, repeats=3):
    report(case.name, f"{case.X.shape[0]:,} × {case.X.shape[1]}")
    solvers = (partial(case.solve, method=method, partition="shuffle") for method in _METHODS)
    for method, results in zip(_METHODS, in_turns(*solvers, repeats=repeats), strict=True):
        updates = spread([most_updates(result) for result in results], "updates per agent")
        seconds = spread([result.solve_seconds for result in results])
        gap = max(case.error(result.coef * case.divisor, result.intercept) for result in results)
        bound = max(result.gap_bound for result in results)
        report(f"  {method}", f"{updates}, {seconds}, f − f* {gap:.1e} (proven: {bound:.1e})")
