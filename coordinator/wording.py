"""A run's verdict and its warnings, in words."""

from anylag.common.names import list_names
from anylag.coordinator.method import Evaluated
from anylag.optim.findings import Finding
from anylag.runs.problem import Problem


def gap_in_words(evaluated: Evaluated | None) -> str:
    if evaluated is None:
        return "There is no model, since no point was evaluated by all agents."
    if any(finding.kind == "separated" for finding in evaluated.findings):
        return (
            "The classes are separated, so no finite model is the optimum. The objective is "
            f"{'at most' if evaluated.proven else 'about'} {evaluated.gap:.2g} above its limit."
        )
    if not evaluated.proven and any(finding.kind == "dependent" for finding in evaluated.findings):
        return (
            "Some columns are linearly dependent. If they are exactly so, the objective is about "
            f"{evaluated.gap:.2g} above the optimum."
        )
    basis = "The" if evaluated.proven else "By a cautious estimate, the"
    return f"{basis} objective is at most {evaluated.gap:.2g} above the optimum."


def warning_in_words(finding: Finding, problem: Problem) -> str:
    names = problem.space.feature_names() if problem.space else []
    columns = list_names([names[at] for at in finding.columns if 0 <= at < len(names)])
    named = f"column{'s' * (len(finding.columns) > 1)} {columns}" if columns else "coefficients"
    if finding.kind == "separated":
        return (
            f"The classes are separated by the {named}, so those coefficients grow without bound "
            "and their values mean nothing. Give --l2 above 0, or leave such columns out with "
            "--ignore."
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
