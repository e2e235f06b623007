"""A run's verdict and its warnings, in words."""

from collections.abc import Iterator, Sequence

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.names import list_names
from anylag.coordinator.method import Evaluated
from anylag.optim.findings import NOT_CONVEX, Finding
from anylag.runs.history import History
from anylag.runs.inference import CrossValidation, Inference
from anylag.runs.problem import Problem
from anylag.runs.setting_groups import Settings
from anylag.runs.unused import unused_options

_FEW_CLUSTERS = 20
_NEARLY_ALL = 0.97  # a deviation of 10 in the log odds


def gap_in_words(evaluated: Evaluated | None) -> str:
    if evaluated is None:
        return "There is no model, since no point was evaluated by all agents."
    if (
        evaluated.gap is not None
        and evaluated.problem.regression
        and evaluated.problem.fitted.mixed
    ):
        return (
            f"By a cautious estimate, the objective is at most {evaluated.gap:.2g} above a local "
            "optimum. A mixed model may have others."
        )
    if NOT_CONVEX in evaluated.findings:
        return "The cost is not convex, so nothing is known of the gap to its lowest point."
    if evaluated.gap is None:
        return "Nothing is known yet of how far the objective is above the optimum."
    if any(finding.kind == "levels-off" for finding in evaluated.findings):
        return (
            "The cost levels off. By a cautious estimate, the objective is at most "
            f"{evaluated.gap:.2g} above its limit."
        )
    if any(finding.kind == "separated" for finding in evaluated.findings):
        separated = evaluated.problem.fitted.family.separated
        return (
            f"{separated}, so no finite model is the optimum. The objective is "
            f"{'at most' if evaluated.proven else 'about'} {evaluated.gap:.2g} above its limit."
        )
    if not evaluated.proven and any(finding.kind == "dependent" for finding in evaluated.findings):
        return (
            "Some columns are linearly dependent. If they are exactly so, the objective is about "
            f"{evaluated.gap:.2g} above the optimum."
        )
    if evaluated.proven and not evaluated.gap and evaluated.problem.couplings:
        return "The objective is not above the optimum, and a violation can put it a little below."
    basis = "The" if evaluated.proven else "By a cautious estimate, the"
    return f"{basis} objective is at most {evaluated.gap:.2g} above the optimum."


def violation_in_words(evaluated: Evaluated | None) -> str:
    if not (evaluated and (violation := evaluated.violation)):
        return ""
    name = max(violation, key=violation.__getitem__)
    return f" The largest violation is {violation[name]:.2g}, of {name!r}."


def unbounded_in_words(x: Vector) -> str:
    at = int(np.abs(x).argmax())
    return (
        "The cost falls without bound, as far as rounding lets it be followed, while "
        f"x[{at}] {'grows' if x[at] > 0 else 'falls'}. Check the costs' signs and that the "
        "problem is feasible, or give bounds or --l2."
    )


def fit_warnings_of(evaluated: Evaluated | None, settings: Settings) -> tuple[str, ...]:
    if evaluated is None:
        return ()
    warnings = [_of_finding(finding, evaluated.problem) for finding in evaluated.findings]
    if evaluated.inference:
        warnings += _of_inference(evaluated.inference, evaluated.problem, settings)
    elif settings.formula and not (settings.errors or settings.error_kind or settings.cv):
        cause = "the fit is penalised or bounded" if settings.is_penalised else "those need newton"
        warnings.append(f"There are no standard errors, since {cause}. --errors none hides this.")
    if fitted := evaluated.problem.regression:
        warnings += fitted.family.at(evaluated.parameters).warnings()
    if evaluated.cross_validation:
        warnings += _of_validation(evaluated.cross_validation)
    return (*warnings, *unused_options(settings, evaluated.problem))


def remarks_on(settings: Settings, problem: Problem | None) -> Iterator[str]:
    """Notes that follow from the user's own choice, and so are no warnings."""
    if settings.secure_sums:
        yield (
            "With secure sums, the sites' units and numeric codes were not compared. Make sure "
            "that all sites record each column alike."
        )
    fitted = problem.regression if problem else None
    if fitted and fitted.sites > 1 and (groupings := [*filter(None, settings.selection.groupings)]):
        yield (
            f"Each group of {list_names([':'.join(columns) for columns in groupings])} is taken to "
            "lie within one site. The same name at two sites makes two groups."
        )
    has_surv = fitted and fitted.space.formula and fitted.space.formula.event
    if fitted and has_surv and fitted.sites > 1 and not (settings.baseline or fitted.event_times):
        yield (
            "Each site has a baseline hazard of its own, as if R's formula had strata(site) too. "
            "--baseline site says so; --baseline shared fits one for all."
        )


def history_in_words(history: History, agents: Sequence[str]) -> list[str]:
    notes = []
    if any(track.is_thinned for track in history.values()):
        kept = sum(len(track.seconds) for track in history.values())
        made = sum(int(track.updates[-1]) for track in history.values())
        notes.append(
            f"The history is thinned to {kept:,} samples of {made:,} updates. --max-samples "
            "raises the limit."
        )
    if absent := [name for name in agents if name not in history]:
        notes.append(f"The history lacks {list_names(absent)}, whose samples did not arrive.")
    return notes


def _of_inference(inference: Inference, problem: Problem, settings: Settings) -> Iterator[str]:
    if aliased := [term.name for term in inference.terms if term.note == "aliased"]:
        yield (
            f"Aliased, and so without an estimate: {list_names(aliased)}. Earlier terms span each "
            "of them, and the others are fitted without them."
        )
    if sites_own := [term.name for term in inference.terms if term.is_sites_own]:
        yield (
            "The sites' own terms have no errors, since one site alone determines each: "
            f"{list_names(sites_own)}."
        )
    if sites_own and aliased:
        yield "If an earlier term is constant within each site, its clustered error means nothing."
    if problem.fitted.totals.has_fractions and settings.errors is None:
        yield problem.fitted.family.on_fractions
    others = (term for term in inference.terms if not term.is_sites_own)
    if any(term.estimate is not None and term.std_error is None for term in others):
        yield "There are as many coefficients as rows, so nothing is left to estimate errors from."
    if inference.clusters and inference.clusters < _FEW_CLUSTERS:
        units = "sites" if inference.errors == "site" else "clusters"
        yield (
            f"Errors clustered by {inference.clusters} {units} are rough, and too small for terms "
            f"that vary mostly between {units}."
        )
    if singular := list(dict.fromkeys(e.group for e in inference.random if e.singular)):
        yield (
            f"The fit is singular: for {list_names(singular)}, a variance is 0 or the effects are "
            "perfectly correlated. The estimates stand, and a simpler random term fits as well."
        )
    if inference.dispersion is None and (inference.icc or 0) > _NEARLY_ALL:
        yield (
            "The label hardly varies within groups, so the random effects' variance may have no "
            "finite optimum, and the estimates mean little. Fit one row for each group instead."
        )
    if settings.missing == "fill":
        yield "Any filled cells count as observed, which makes the standard errors too small."


def _of_validation(curve: CrossValidation) -> Iterator[str]:
    if curve.best == curve.values[-1] and curve.best and len(curve.values) > 1:
        yield f"The best {curve.penalty} is the least that was tried, so a lesser may do better."
    if curve.overflowed:
        values = ", ".join(f"{value:g}" for value in curve.overflowed)
        yield (
            f"The loss of held-out rows overflowed at {curve.penalty} = {values}, which the curve "
            "leaves out. Look for an extreme cell."
        )
    if curve.unconverged:
        yield f"{curve.unconverged} of the folds' fits stopped short, so their losses may be off."


def _of_finding(finding: Finding, problem: Problem) -> str:
    if finding.kind == "not-convex":
        return (
            "The cost is not convex: it lies below one of its tangents. Any minimum that the run "
            "finds may be only a local one."
        )
    if finding.kind == "unidentified":
        return (
            "The rows do not tell the random effects' variances apart, so these are one choice of "
            "many. Leave out a grouping that repeats another, or a slope that varies in no group."
        )
    if finding.kind == "noisy":
        return (
            "The gradients are noisy: a cost gave two different ones at the same point. So no gap "
            "is proven, and none below the noise can be estimated."
        )
    if finding.kind == "levels-off":
        return (
            "The cost levels off along a direction, and was not seen to rise again. It may have no "
            "minimiser or many, so x means little along it. Give bounds or --l2."
        )
    names = problem.space.feature_names() if problem.space else []
    columns = list_names([names[at] for at in finding.columns if 0 <= at < len(names)])
    named = f"column{'s' * (len(finding.columns) > 1)} {columns}" if columns else "coefficients"
    if finding.kind == "separated":
        return (
            f"{problem.fitted.family.separated} by the {named}, so those coefficients grow "
            "without bound and their values mean nothing. Give --l2 above 0, or leave such columns "
            "out with --ignore."
        )
    subject = f"The {named} {'is' if len(finding.columns) == 1 else 'are'}"
    partner = " with the intercept" * (len(finding.columns) == 1)
    if finding.kind == "dependent":
        return (
            f"{subject} linearly dependent{partner}, or too nearly so for rounding to tell. The "
            "coefficients are one choice of many, and the gap is not proven. Leave a column out "
            "with --ignore, or give a larger --l2."
        )
    return (
        f"{subject} too nearly dependent{partner} for the usual accuracy, so the coefficients have "
        "few correct digits. Centre the columns, leave one out, or give a larger --l2."
    )


def rounding_in_words(asked: float, attained: float) -> str:
    return (
        f"Rounding cannot show a gap of {asked:.2g} at this objective, so the tolerance was "
        f"{attained:.2g}."
    )
