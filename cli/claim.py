"""`anylag claim`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from anylag.cli.terminal import number
from anylag.common.columns import in_columns
from anylag.common.figures import new_figure, save_figure
from anylag.common.progress import run_counter

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from anylag.launch.experiments.claim import ClaimRun

_FLOOR = 1e-10
_SHOWN = 1
"""Of the delays, the one whose runs are drawn in full."""


def claim(
    out: Annotated[Path, typer.Option(help="A PNG, SVG or PDF file.")] = Path("anylag-claim.png"),
    seed: Annotated[int, typer.Option(help="For the problem and the simulator.", min=0)] = 0,
) -> None:
    """Draw the paper's claim in the simulator: as delays grow, only pg-extra's step must shrink."""
    from anylag.launch.experiments.claim import LINK_SECONDS, METHODS, SECONDS, Claim

    figure = new_figure(11, 7.5)
    with run_counter(len(METHODS) * len(LINK_SECONDS), shown=True) as show:
        runs = Claim(seed).run(show)
    _print_table(runs, SECONDS)
    _print_findings(runs)
    _draw(figure, runs, SECONDS)
    save_figure(figure, out)
    print(f"Saved {out}")


def _print_table(runs: "dict[str, list[ClaimRun]]", seconds: float) -> None:
    rows = [["method", "slow link", "largest delay", "step", f"f(x̄) − f* after {seconds:g} s"]]
    for method, by_delay in runs.items():
        for run in by_delay:
            delays = f"{1000 * run.link_seconds:g} ms", f"{run.largest_delay:,} updates"
            rows.append([method, *delays, number(run.step, ".3g"), number(run.curve[-1].error)])
    print(*in_columns(rows, "<>>>>"), "", sep="\n")


def _print_findings(runs: "dict[str, list[ClaimRun]]") -> None:
    baseline, papers = runs["pg-extra"], (runs["dgd"], runs["atc"])
    steps = [run.step or 0.0 for run in baseline]
    envelopes = [run.envelope for by_delay in papers for run in by_delay if run.envelope]
    findings = {
        "The steps of dgd and atc stay": all(len({r.step for r in own}) == 1 for own in papers),
        "pg-extra's proven step shrinks": steps == sorted(set(steps), reverse=True),
        "At the largest delay, pg-extra is behind both": all(
            own[-1].curve[-1].error < baseline[-1].curve[-1].error for own in papers
        ),
        "Theorem 2's bound is above the error at every update": all(
            (envelope.distances <= envelope.bounds).all() for envelope in envelopes
        ),
    }
    for words, holds in findings.items():
        print(f"{words}: {'yes' if holds else 'NO'}.")


def _draw(figure: "Figure", runs: "dict[str, list[ClaimRun]]", seconds: float) -> None:
    (steps, errors), (curves, bounds) = figure.subplots(2, 2)
    links = [1000 * run.link_seconds for run in runs["pg-extra"]]
    for at, (method, by_delay) in enumerate(runs.items()):
        colour, shown = f"C{at}", by_delay[_SHOWN]
        if shown.step:
            steps.loglog(links, [run.step for run in by_delay], "o-", color=colour)
        last = [max(run.curve[-1].error, _FLOOR) for run in by_delay]
        errors.loglog(links, last, "o-", color=colour, label=method)
        way = [max(point.error, _FLOOR) for point in shown.curve]
        curves.semilogy([point.seconds for point in shown.curve], way, colour)
        if envelope := shown.envelope:
            bounds.semilogy(envelope.distances, colour)
            words = f"{method}'s bound: B = {envelope.update_gap}, D = {envelope.delay}"
            bounds.semilogy(envelope.bounds, "--", color=colour, label=words)
    ticks = [
        f"{ms:g} ms\n{r.largest_delay:,}" for ms, r in zip(links, runs["pg-extra"], strict=True)
    ]
    for axes in (steps, errors):
        axes.set_xticks(links, ticks)
        axes.set_xticks([], minor=True)
        axes.set_xlabel("the slow link's delay, and pg-extra's largest delay in updates")
    steps.set(title="The proven step", ylabel="step, times pg-extra's relaxation")
    errors.set(title=f"The error after {seconds:g} s", ylabel="f(x̄) − f*")
    title = f"The error when the slow link takes {links[_SHOWN]:g} ms"
    curves.set(title=title, xlabel="seconds", ylabel="f(x̄) − f*")
    bounds.set(
        title="Theorem 2, in those runs",
        xlabel="updates of the network",
        ylabel="largest distance to the fixed point",
    )
    for axes in (steps, errors, curves, bounds):
        axes.grid(alpha=0.3)
    bounds.legend(loc="lower right")
    figure.legend(
        *errors.get_legend_handles_labels(),
        loc="outside upper center",
        ncols=len(runs),
        frameon=False,
    )
