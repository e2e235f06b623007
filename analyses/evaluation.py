"""How well a stored model predicts the sites' rows: its discrimination and its calibration."""

import math
from dataclasses import replace
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np

from anylag.analyses.calibration import calibration_bins, calibration_line, wanted_for_bins
from anylag.analyses.design import Design, Outlines, selection_of
from anylag.analyses.histogram import Histogram
from anylag.analyses.refining import Wanted, refine
from anylag.common.errors import InputError
from anylag.models.classifier import Classifier
from anylag.runs.findings import AnalysisSettings, Evaluation, Findings
from anylag.runs.inference import LEVEL
from anylag.runs.model import Model
from anylag.runs.result import Report, why_no_model
from anylag.stats.grouping import OUTCOME, Grouping, Predictor
from anylag.stats.predictions import Concordance, PredictionSums
from anylag.stats.statistic import Analysis


def design_evaluation(settings: AnalysisSettings, report: Report, model: Model | None) -> Design:
    """The model's own criteria hold too. New derived columns come first, to mend a site's file."""
    if model is None:
        raise InputError(why_no_model(report, "That run"))
    fitted, space, family = report.settings, model.space, model.family
    if not (fitted and space and family and space.label) or report.row_arrays:
        raise InputError(
            "An evaluation needs a model of a table's columns, from a folder with its options."
        )
    if space.has_proportions or family.label_domain == "proportion":
        raise InputError("A model of shares cannot be evaluated, since its rows are no persons.")
    if space.formula and space.formula.entry:
        raise InputError("A model with late entry cannot be evaluated: its rows are no persons.")
    selection = replace(
        selection_of(fitted, space, settings), weights=None, baseline="site", analysis="evaluate"
    )
    notes = [*filter(None, [report.caveat])]
    notes += (
        ["The model was fitted with weights. Here each row counts once."] if model.weighted else []
    )
    notes += ["Each group's random effects are taken as 0."] if fitted.is_mixed else []
    predictor = Predictor(
        family, tuple(model.weights.ravel().tolist()), tuple(model.biases.tolist())
    )
    return Design(settings, selection, partial(_evaluate, predictor, notes), space)


def _evaluate(predictor: Predictor, notes: list[str], outlines: Outlines) -> Analysis[Findings]:
    space, family, notes = outlines.space, predictor.family, list(notes)
    for factor in (f for f in space.formula.factors if f.kind == "site") if space.formula else ():
        if unseen := [name for name in outlines.held_by if name not in factor.levels]:
            raise InputError(f"The model has a term for each site, and none for {unseen[0]}.")
    has_events = predictor.is_binary or family.has_baseline
    grouping = Grouping(space, outlines.min_count, has_events=has_events, predictor=predictor)
    outcome, measures = str(space.label), dict[str, Any]()
    if family.has_baseline:
        first = yield (*outlines.opening, Concordance(grouping))
        higher, not_lower, pairs = first["pairs"].tolist()
        measures["concordance"] = (higher + not_lower) / 2 / pairs if pairs else None
        measures["events"] = int(first["events"][0])
    else:
        wishes = {OUTCOME: _wanted} if family.outputs == 1 else {}
        found, first = yield from refine(
            grouping, wishes, (*outlines.opening, PredictionSums(grouping))
        )
        squared, other, hits = (first["errors"] / space.rows).tolist()
        if isinstance(family, Classifier):
            measures = {"brier": squared, "log_loss": other, "accuracy": hits}
        else:
            measures = {"rmse": math.sqrt(squared), "mae": other}
        if found:
            observed, predicted, margin = (first["means"] / space.rows).tolist()
            line = yield from calibration_line(grouping, margin)
            bins, variance = yield from calibration_bins(grouping, found[OUTCOME], observed)
            measures |= {"observed": observed, "predicted": predicted, "records": bins}
            measures |= dict(zip(("calibration_intercept", "calibration_slope"), line, strict=True))
            notes += ["The line of calibration has no finite estimate."] if None in line else []
            if predictor.is_binary and isinstance(family, Classifier):
                outcome += f" is {family.outcomes(space.classes)[1]}"
                measures |= _area(found[OUTCOME])
            elif variance:
                measures["r_squared"] = 1 - squared / variance
    formula = space.formula.text if space.formula else None
    return Evaluation(
        title=family.heading,
        formula=formula,
        outcome=outcome,
        rows=space.rows,
        **measures,
        **outlines.basics(first, notes),
    )


def _wanted(histogram: Histogram) -> Wanted:
    """The AUC needs the order only where both classes meet."""
    is_mixed = (histogram.counts > 0).sum(axis=1) > 1
    return Wanted(wanted_for_bins(histogram), is_mixed)


def _area(histogram: Histogram) -> dict[str, Any]:
    """Under the ROC curve, with DeLong's interval. Unordered rows count as tied."""
    others, cases = histogram.counts.T.astype(np.float64)
    found: dict[str, Any] = {"events": int(cases.sum())}
    if not (pairs := others.sum() * cases.sum()):
        return found
    beaten = (np.cumsum(others) - others / 2) / others.sum()
    beating = 1 - (np.cumsum(cases) - cases / 2) / cases.sum()
    auc = float(cases @ beaten / cases.sum())
    variance = sum(
        counts @ (shares - auc) ** 2 / max(counts.sum() - 1, 1) / counts.sum()
        for counts, shares in ((cases, beaten), (others, beating))
    )
    reach = NormalDist().inv_cdf((1 + LEVEL) / 2) * math.sqrt(variance)
    bound = float((others * cases)[histogram.is_unordered].sum() / 2 / pairs)
    interval = {"auc_low": max(auc - reach, 0.0), "auc_high": min(auc + reach, 1.0)}
    return found | interval | {"auc": auc, "auc_bound": bound}
