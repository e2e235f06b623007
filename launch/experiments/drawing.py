"""A comparison's figure: each method's median over the seeds, in a band of their quartiles."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.figures import label, new_figure
from anylag.launch.experiments.trials import Point

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SYNC = " --sync"
_COLUMNS = ("seconds", "gradients, of all agents", "bytes sent, by all agents")
_GRID = 200
_DEPTH, _HEIGHT = 1e-2, 30.0
"""How far the axis goes below the tolerance, and above the first error."""


def draw_curves(
    curves: Mapping[str, Mapping[str, Mapping[int, Sequence[Point]]]], error_name: str, tol: float
) -> "Figure":
    """`curves` is by graph, method and seed."""
    figure = new_figure(12, 0.6 + 3.3 * len(curves))
    from matplotlib.lines import Line2D

    rows = figure.subplots(len(curves), len(_COLUMNS), squeeze=False, sharex="col", sharey=True)
    styles = _styles([method for methods in curves.values() for method in methods])
    runs = [run for by in curves.values() for seeds in by.values() for run in seeds.values()]
    floor = tol * _DEPTH
    ceiling = _HEIGHT * max([tol, *(r[0].error for r in runs if np.isfinite(r[0].error))])
    for panels, (topology, methods) in zip(rows, curves.items(), strict=True):
        for column, axes in enumerate(panels):
            for method, seeds in methods.items():
                tables = [np.array(run) for run in seeds.values()]
                # Beyond the axis, so that a curve leaves it, and does not run along its edge.
                errors = [table[:, -1].clip(floor / 10, ceiling * 10) for table in tables]
                _draw_band(axes, [table[:, column] for table in tables], errors, styles[method])
            axes.axhline(tol, color="grey", linewidth=0.8, linestyle=":")
            axes.set(xscale="log", yscale="log")
            axes.grid(alpha=0.25)
        panels[0].set_ylabel(error_name)
        panels[1].set_title(label(topology))
    highest = max([tol, *(min(point.error, ceiling) for run in runs for point in run)])
    rows[0, 0].set_ylim(floor, 2 * highest)
    for axes, name in zip(rows[-1], _COLUMNS, strict=True):
        axes.set_xlabel(name)
    handles = [Line2D([], [], **style) for style in styles.values()]
    handles.append(Line2D([], [], color="grey", linewidth=0.8, linestyle=":"))
    names = [*map(label, styles), "tolerance"]
    figure.legend(
        handles, names, loc="outside upper center", ncols=min(len(names), 8), frameon=False
    )
    return figure


def _styles(methods: Sequence[str]) -> dict[str, dict[str, Any]]:
    """A method and its synchronous counterpart have one colour."""
    bases = list(dict.fromkeys(method.removesuffix(SYNC) for method in methods))
    styles = {}
    for method in methods:
        at = bases.index(method.removesuffix(SYNC))
        line = "--" if method.endswith(SYNC) else "-" if at < 10 else "-."
        styles[method] = {"color": f"C{at % 10}", "linestyle": line}
    return styles


def _draw_band(
    axes: "Axes", spent: Sequence[Vector], errors: Sequence[Vector], style: Mapping[str, Any]
) -> None:
    """A run that has ended keeps its last error, until half of the runs have ended."""
    shown = [(x[x > 0], np.log(y[x > 0])) for x, y in zip(spent, errors, strict=True) if x[-1] > 0]
    if not shown:
        return
    ends = sorted(x[-1] for x, _ in shown)
    grid = np.geomspace(min(x[0] for x, _ in shown), ends[len(ends) // 2], _GRID)
    levels = [np.interp(np.log(grid), np.log(x), y) for x, y in shown]
    low, median, high = np.exp(np.percentile(levels, [25, 50, 75], axis=0))
    axes.plot(grid, median, linewidth=1.6, **style)
    axes.fill_between(grid, low, high, color=style["color"], alpha=0.2, linewidth=0)
