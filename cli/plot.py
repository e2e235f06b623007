"""`anylag plot`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from anylag.common.errors import InputError
from anylag.common.figures import label, new_figure, save_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from anylag.runs.inference import CrossValidation


def plot(
    run_dirs: Annotated[list[Path], typer.Argument(help="The folders of one or more runs.")],
    out: Annotated[
        Path | None,
        typer.Option(help="A PNG, SVG or PDF file. Default: plot.png in the first run."),
    ] = None,
    optimum: Annotated[
        float | None, typer.Option(help="f*, to show the true error instead of each run's gap.")
    ] = None,
) -> None:
    """Draw the error against time and updates, the disagreement, the delays, and any --cv."""
    import numpy as np

    from anylag.runs.folder import read_trace
    from anylag.runs.result import read_result

    reports = [read_result(folder)[0] for folder in run_dirs]
    panels = [["time", "updates"], ["disagreement", "delays"]]
    panels = [["cv", "cv"]] * any(report.cross_validation for report in reports) + panels
    figure = new_figure(10, 3.5 * len(panels))
    panel = figure.subplot_mosaic(panels)  # type: ignore[arg-type]
    by_time, by_updates, disagreement, delays = list(panel.values())[-4:]
    names, lines = [], []
    for at, (folder, report) in enumerate(zip(run_dirs, reports, strict=True)):
        if not (trace := read_trace(folder)):
            words = f"{folder} has no rows in trace.csv, so there is nothing to draw."
            if report.settings is None:
                words += " An agent keeps no trace, so give the coordinator's folder."
            raise InputError(words)
        seconds = [point.seconds for point in trace]
        gaps = [p.gap if optimum is None else p.objective - optimum for p in trace]
        errors = np.array(gaps, dtype=float)  # an unknown gap is NaN, and is not drawn
        if report.is_coupled:
            errors = abs(errors)  # while names are violated, the cost can be below the optimum
        style: dict[str, Any] = {"color": f"C{at % 10}", "marker": ".", "markersize": 4}
        lines += by_time.plot(seconds, errors, **style)
        by_updates.plot([point.updates for point in trace], errors, **style)
        disagreement.plot(seconds, [point.disagreement for point in trace], **style)
        if report.cross_validation:
            _draw_validation(panel["cv"], report.cross_validation, f"C{at % 10}")
        if report.delays:
            used = np.flatnonzero(report.delays.counts)
            span = slice(used[0], used[-1] + 1)
            counts, edges = np.array(report.delays.counts[span]), report.delays.bin_seconds[span]
            delays.stairs(counts / counts.sum(), [edges[0] / 2, *edges], color=style["color"])
        names.append(label(f"{folder.resolve().name}: {report.method}, {report.status}"))
    error = "bound or estimate of f(x̄) − f*" if optimum is None else "f(x̄) − f*"
    apart = "disagreement, max ‖xᵢ − x̄‖"
    if all(report.is_coupled for report in reports):
        error = "estimate of |f − f*|" if optimum is None else "|f − f*|"
        apart = "largest violation"
    elif any(report.is_coupled for report in reports):
        apart = "disagreement, or largest violation"
    by_time.set(xlabel="seconds", ylabel=error)
    by_updates.set(xlabel="updates of all agents", ylabel=error, xscale="log")
    disagreement.set(xlabel="seconds", ylabel=apart)
    delays.set(xlabel="age of the values used (seconds)", ylabel="share", xscale="log")
    for axes in (by_time, by_updates, disagreement):
        if any((np.asarray(line.get_ydata()) > 0).any() for line in axes.lines):
            axes.set_yscale("log", nonpositive="mask")
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    figure.legend(lines, names, loc="outside upper center", ncols=min(3, len(names)))
    save_figure(figure, out := out or run_dirs[0] / "plot.png")
    print(f"Saved {out}")


def _draw_validation(axes: "Axes", curve: "CrossValidation", colour: str) -> None:
    axes.errorbar(curve.values, curve.mean, curve.std_error, color=colour, marker=".")
    axes.axvline(
        curve.best, color=colour, linestyle=":", label=f"{curve.penalty} = {curve.best:.3g}"
    )
    if min(curve.values) > 0:
        axes.set_xscale("log")
    else:
        axes.set_xscale("symlog", linthresh=min(filter(None, curve.values), default=1.0))
    axes.set(xlabel="penalty", ylabel="mean held-out loss ± std. error")
    axes.legend()
