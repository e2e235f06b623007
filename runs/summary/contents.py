"""What the summary of a fit says, whatever its form."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from anylag.common.names import counted
from anylag.runs.inference import INTERCEPT, Inference, Term
from anylag.runs.model import Model
from anylag.runs.result import Report

MOST_SHOWN = 200
_ERRORS = {
    "model": "model-based",
    "robust": "robust (HC0)",
    "site": "clustered by site",
    "cluster": "robust, for {:,} clusters",
}


@dataclass(frozen=True)
class Contents:
    report: Report
    model: Model
    title: str
    facts: tuple[tuple[str, str], ...]
    shown: tuple[Term, ...]
    """All terms; or of a very long list without errors, the largest."""
    ratio: str | None
    """What the exponential of an estimate is called, where it means something."""
    remarks: tuple[str, ...]

    def terms(self) -> Iterator[Term]:
        inference = self.report.inference
        return iter(inference.terms) if inference else _coefficients(self.model)


def gather(report: Report, model: Model) -> Contents:
    remarks = list(report.notes)
    if report.inference:
        shown = report.inference.terms
    else:
        sizes = np.abs(model.weights)
        least = (
            np.partition(sizes, -MOST_SHOWN, None)[-MOST_SHOWN] if sizes.size > MOST_SHOWN else 0
        )
        shown = _largest(_coefficients(model), float(least), sizes.size)
        if sizes.size > MOST_SHOWN:
            remarks.append(
                f"Only the largest of {sizes.size:,} coefficients are shown. The CSV has all."
            )
        remarks.append(_why_no_errors(report))
    family = model.family
    title = family.heading if family else "A sum of costs"
    title += " with random effects" if report.inference and report.inference.random else ""
    # Without a reference class, the coefficients of several outputs are no ratios.
    ratio = family.ratio if family and (report.inference or family.outputs == 1) else None
    return Contents(
        report, model, title, tuple(_facts(report, model)), shown, ratio, tuple(remarks)
    )


def _largest(terms: Iterator[Term], least: float, count: int) -> tuple[Term, ...]:
    kept: list[Term] = []
    for term in terms:
        size = abs(term.estimate or 0.0)
        large = size > least or (size == least > 0 and len(kept) < MOST_SHOWN)
        if count <= MOST_SHOWN or large or is_intercept(term):
            kept.append(term)
    return tuple(kept)


def is_intercept(term: Term) -> bool:
    return term.name.rpartition(": ")[2] == INTERCEPT


def _coefficients(model: Model) -> Iterator[Term]:
    features = model.features
    prefixes = [f"{name}: " for name in model.classes] if len(model.biases) > 1 else [""]
    for prefix, weights, bias in zip(prefixes, model.weights, model.biases.tolist(), strict=True):
        if model.biases.any():
            yield Term(prefix + INTERCEPT, bias)
        yield from (Term(prefix + n, w) for n, w in zip(features, weights.data, strict=True))


def _why_no_errors(report: Report) -> str:
    settings = report.settings
    if settings and settings.error_kind:
        return "There are no standard errors, since the fit did not converge."
    if settings and settings.is_penalised:
        return "There are no standard errors, since a penalty or a bound biases the estimates."
    return "For standard errors, fit with --formula or --errors, and with no penalty."


def _facts(report: Report, model: Model) -> Iterator[tuple[str, str]]:
    if model.space and model.space.formula:
        yield "formula", model.space.formula.text
    yield from (
        ("derived", text) for text in (report.settings.derivations if report.settings else ())
    )
    if len(model.biases) > 1 and report.inference:
        yield "outcome", f"each class against {model.classes[0]}"
    if model.space and model.family:
        yield from model.family.facts(model.space, vars(report.settings) if report.settings else {})
    if weights := _weights(report, model):
        yield "weights", weights
    if report.settings and report.settings.cluster:
        yield "clusters", f"by {report.settings.cluster}"
    yield from model.space.offset_columns.items() if model.space else ()
    yield from ((role, "given as an array") for role in report.row_arrays if role != "weights")
    yield "status", f"{report.status}. {report.message}"
    yield from fit_facts(report)
    if not report.inference and report.agents:
        yield "rows", ", ".join(f"{agent.rows:,} at {agent.name}" for agent in report.agents)
    if report.date:
        yield "date", report.date


def _weights(report: Report, model: Model) -> str:
    """A site's own copy may lack the settings, and an older model the flag."""
    sources, settings = [], report.settings
    if settings and settings.weights:
        sources.append(f"each row by {settings.weights}")
    if "weights" in report.row_arrays:
        sources.append("each row, by an array")
    if settings and settings.class_weight:
        sources.append("balanced classes")
    return "; ".join(sources) or ("the rows are weighted" if model.weighted else "")


def fit_facts(report: Report) -> Iterator[tuple[str, str]]:
    if report.study is not None:
        yield "study", f"{report.study}, fit {report.fit}"
    if chosen := report.cross_validation:
        among = f"the best of {len(chosen.values)} values on {chosen.folds} folds"
        yield "penalty", f"{chosen.penalty} = {chosen.best:.6g}, {among}"
    if inference := report.inference:
        yield from _measures(inference)
    if inference and inference.random and report.settings:
        points = report.settings.quadrature
        how = f"adaptive quadrature on {points} points" if points > 1 else "Laplace's approximation"
        by = "maximum likelihood" + (f", by {how}" if inference.dispersion is None else "")
        yield "fitted by", "REML" if inference.reml else by


def _measures(inference: Inference) -> Iterator[tuple[str, str]]:
    dropped = sum(site.dropped_rows for site in inference.sites)
    sites = sum(site.rows > 0 for site in inference.sites)
    rows = f"{inference.rows:,} used at {counted(sites, 'site')}, {dropped:,} dropped"
    yield "rows", rows + ("" if inference.events is None else f"; {inference.events:,} events")
    test = "z" if inference.df_test is None else f"t on {inference.df_test:,} df"
    errors = _ERRORS[inference.errors].format(inference.clusters)
    yield "errors", f"{errors}; tests and intervals from {test}"
    deviance = f"{inference.deviance:.8g}"
    if inference.random:
        deviance += ", the REML criterion" if inference.reml else ", as -2 log-likelihood"
    elif inference.events is None:
        deviance += f" on {inference.df_residual:,} df"
    if inference.dispersion is not None and not inference.random:
        deviance += f"; dispersion {inference.dispersion:.6g}"
    yield "deviance", deviance
    if inference.aic is not None:
        yield "AIC", f"{inference.aic:.8g}; log-likelihood {inference.log_likelihood:.8g}"
