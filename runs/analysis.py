"""What the root is to work out for a problem, and whether it can."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.errors import InputError
from anylag.optim.inference.course import Analysis
from anylag.optim.inference.errors import ErrorRequest
from anylag.optim.objective import Objective
from anylag.optim.sums import MAX_BLOCK_SIZE
from anylag.optim.survival.baseline import Baseline
from anylag.optim.survival.risk_sums import MAX_RISK_ENTRIES, moment_count
from anylag.runs.problem import Problem


def plan_analysis(problem: Problem, convexity: float) -> Analysis:
    def objective(penalty: float | None) -> Objective:
        if penalty is None or problem.path is None:
            return problem.objective(convexity)
        is_l1 = problem.path.penalty == "l1"
        return (replace(problem, l1=penalty) if is_l1 else replace(problem, l2=penalty)).objective()

    errors, shared = None, problem.totals and problem.totals.event_times
    if problem.errors:
        known = problem.scaling(), reference_levels(problem), problem.weight, problem.sites
        errors = ErrorRequest(problem.errors, *known)
    baseline = baseline_of(problem, shared) if shared else None
    return Analysis(objective, problem.dimension, problem.agents, errors, problem.path, baseline)


def baseline_of(problem: Problem, times: Mapping[str, Vector]) -> Baseline:
    """For the event times by stratum."""
    strata = np.repeat(np.arange(len(times)), [len(own) for own in times.values()])
    joined = np.concatenate(list(times.values()))
    return Baseline(strata, joined, problem.ties, problem.width, problem.weight)


def reference_levels(problem: Problem) -> np.ndarray:
    """Without a formula every level has a column, so standard errors need the first left out."""
    references = np.zeros(problem.width + problem.intercept, bool)
    if problem.space and not problem.space.formula:
        firsts = list(problem.space.offsets()[1].values())
        references[firsts[not (problem.intercept or problem.loss == "cox") :]] = True
    return references


def check_analysis(problem: Problem) -> None:
    totals, size = problem.totals, problem.dimension
    if (problem.errors or problem.loss == "cox") and size > MAX_BLOCK_SIZE:
        raise InputError(
            f"The model has {size:,} coefficients. Standard errors and --loss cox need the whole "
            f"information matrix, which allows {MAX_BLOCK_SIZE:,}. Leave out columns or categories"
            + (", or pass --errors none." if problem.loss != "cox" else ".")
        )
    if problem.errors == "site" and problem.sites < 2:
        raise InputError(
            "--errors site needs at least two sites with rows. The other kinds of errors take the "
            "rows as independent."
        )
    if totals is None:
        return
    if totals.has_offsets and problem.loss == "softmax":
        raise InputError("An offset moves all classes alike, so the softmax loss takes none.")
    if 0 in totals.fold_rows:
        raise InputError(
            f"Of the {len(totals.fold_rows)} folds, {totals.fold_rows.count(0)} would have no "
            "rows. Give --cv a smaller number."
        )
    if problem.loss == "cox" and not totals.events:
        raise InputError("No row has an event, so there is nothing to fit. Check --event.")
    if totals.event_times is None:
        formula = problem.space.formula if problem.space and problem.loss == "cox" else None
        if formula and formula.has_site_effects:
            raise InputError(
                "A site's own baseline absorbs site() as a term, so leave it out. Products such as "
                "x:site() may stay. Hazard ratios between the sites need another model, with "
                "--baseline shared."
            )
        return
    times = sum(map(len, totals.event_times.values()))
    if times * moment_count(size, 2) > MAX_RISK_ENTRIES:
        raise InputError(
            f"A shared baseline sends moments for each of {times:,} event times, and with {size:,} "
            f"coefficients the limit is {MAX_RISK_ENTRIES // moment_count(size, 2):,}. Round the "
            "times. One table can also be fitted with --agents 1 --baseline site. With more, "
            "that is another model, with a baseline for each."
        )
