"""The short report at the end of a run."""

from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

import typer

from anylag.cli.allocation import value_lines, violation_lines
from anylag.cli.terminal import duration, number, say
from anylag.common.escaping import plain
from anylag.common.names import counted
from anylag.coordinator.outcome import Outcome
from anylag.runs.coupling import Allocation
from anylag.runs.folder import VERIFIED_FILE
from anylag.runs.history import HISTORY_FILE
from anylag.runs.model import Model
from anylag.runs.result import RESULT_FILE, Report
from anylag.runs.summary.cells import term_rows
from anylag.runs.summary.contents import fit_facts, gather
from anylag.runs.summary.text import table_lines

_AGENTS_LISTED = 16


def finish(outcome: Outcome, folder: Path, say: Callable[[str], None] = say) -> NoReturn:
    if outcome.report.status in ("failed", "diverged"):
        for warning in outcome.data_warnings:  # one of them may be the cause
            say(f"note: {warning}")
        say(f"error: {outcome.report.message}")
        if outcome.model and (folder / RESULT_FILE).exists():
            say(f"The model so far is in {folder / RESULT_FILE}.")
    else:
        lines = report_lines(outcome.report, outcome.model)
        lines.append(("saved", str(folder / RESULT_FILE)))
        if outcome.history:
            lines.append(("", f"{folder / HISTORY_FILE}, the agents' iterates and counts"))
        if outcome.verified:
            lines.append(("", f"{folder / VERIFIED_FILE}, the best model that all have evaluated"))
        _print_lines(lines)
        if outcome.model and outcome.report.inference:
            print("", *table_lines(term_rows(gather(outcome.report, outcome.model))), sep="\n")
    raise typer.Exit(outcome.exit_code)


def print_allocation(allocation: Allocation, name: str, state: Path | None) -> None:
    """What an agent of a coupled run is left with."""
    lines = _block("shared", value_lines(allocation.shared))
    lines += _block("prices", value_lines(allocation.prices))
    lines += _block("variables", value_lines(allocation.local.get(name, {})))
    if lines:
        place = str(state / RESULT_FILE) if state else "nowhere, since this agent has no --state"
        _print_lines([*lines, ("saved", place)])


def _print_lines(lines: list[tuple[str, str]]) -> None:
    for heading, text in lines:
        print(f"{heading:<10} {plain(text)}")


def report_lines(report: Report, model: Model | None) -> list[tuple[str, str]]:
    gap = number(report.gap_estimate) + " (a cautious estimate)" * (report.gap_estimate is not None)
    method = [report.method + " (synchronous)" * bool(report.settings and report.settings.sync)]
    method += [f"step {report.step:.6g}"] if report.step else []
    if report.rounds is None:
        method += [f"{report.metric} metric"] if report.metric not in (None, "identity") else []
        method += [f"{report.refreshes} refreshes"] if report.refreshes else []
    else:
        method += [counted(report.rounds, "round")]
    if report.gap_bound is not None:
        gap = f"{report.gap_bound:.2e} (a proven bound)"
    lines = [("status", report.status), ("", report.message)]
    if report.status != "infeasible":
        lines += [("objective", number(report.objective, ".12g")), ("gap", gap)]
    lines += _block("shared", value_lines(report.shared))
    lines += _block("prices", value_lines(report.prices))
    lines += _block("violation", violation_lines(report.violation))
    lines += [("time", f"{report.solve_seconds:.2f} s"), ("method", ", ".join(method))]
    if model and model.space and model.family:
        classes = f", {len(model.classes):,} classes" * bool(model.classes)
        label = f", label {model.space.label}" * bool(model.space.label)
        lines.append(
            ("model", f"{model.family.name}, {model.space.width:,} features{classes}{label}")
        )
    lines += _block("flow", _flow(report))
    lines += fit_facts(report)
    lines += _block("theory", _theory(report))
    if delays := report.delays:
        mean = f"mean {duration(delays.mean_seconds)} (about {delays.mean_updates:.0f} updates)"
        most = f"largest {duration(delays.max_seconds)} ({delays.max_updates:.0f})"
        lines.append(("delays", f"{mean}, {most}"))
    return lines + _block("agents", _agents(report)) + [("note", note) for note in report.notes]


def _block(heading: str, texts: list[str]) -> list[tuple[str, str]]:
    return [("" if at else heading, text) for at, text in enumerate(texts)]


def _flow(report: Report) -> list[str]:
    first, *steps = report.flow or (None,)
    if not (first and steps):
        return []
    width = len(f"{first.rows:,}")
    after = (f"{step.rows:>{width},} after {step.step} (−{step.removed:,})" for step in steps)
    return [f"{first.rows:,} rows", *after]


def _theory(report: Report) -> list[str]:
    if (theory := report.theory) is None or theory.step_limit is None:
        return []
    unit = "" if report.step else "/L_i"
    texts = [f"safe steps < {theory.step_limit:.6g}{unit}; spectral gap {theory.spectral_gap:.3g}"]
    if theory.rate is not None:
        texts.append(f"Theorem 2: ρ = 1 − {1 - theory.rate:.3g}")
    if theory.fixed_point_gap is not None:
        texts.append(
            f"Lemma {1 if report.method == 'dgd' else 2}: at the fixed point, f − f* ≤ "
            f"{theory.fixed_point_gap:.3g} and ‖x_i − x̄‖ ≤ {theory.fixed_point_disagreement:.3g}"
        )
    return texts


def _agents(report: Report) -> list[str]:
    if len(report.agents) > _AGENTS_LISTED:
        counts = sorted(agent.updates for agent in report.agents)
        return [f"{len(counts):,}, with {counts[0]:,} to {counts[-1]:,} updates each"]
    width = max((len(agent.name) for agent in report.agents), default=0)
    return [
        f"{agent.name:<{width}} {agent.updates:>9,} updates"
        + (f" {agent.rows:>10,} rows" if agent.rows else "")
        + (f", {agent.rejected_messages:,} messages rejected" if agent.rejected_messages else "")
        for agent in report.agents
    ]
