"""The test of proportional hazards: the score test for each term's product with time."""

from functools import partial

import numpy as np
from scipy.special import chdtrc

from anylag.analyses.design import Design, Outlines, selection_of
from anylag.analyses.features import describe_features
from anylag.common.errors import InputError
from anylag.runs.findings import AnalysisSettings, Findings, HazardRecord, Hazards
from anylag.runs.inference import chi_squared
from anylag.runs.model import Model
from anylag.runs.result import Report, why_no_model
from anylag.stats.hazards import TimedScores
from anylag.stats.statistic import Analysis
from anylag.stats.totals import RowTotals, read_totals

_MOST_COEFFICIENTS = 512
_MOVED = 1e-4  # the score statistic of the fit's own coefficients, which is 0 on its own rows
_SINGULAR = 1e-10


def design_hazards(settings: AnalysisSettings, report: Report, model: Model | None) -> Design:
    """It reads the rows as the fit did, and so a site judges it as a fit."""
    if model is None:
        raise InputError(why_no_model(report, "That run"))
    fitted, space, inference = report.settings, model.space, report.inference
    has_hazards = model.family and model.family.has_baseline
    if not (has_hazards and space and space.formula and inference and fitted):
        raise InputError(
            "The hazards are checked for a Cox model with a formula and errors, from the "
            "analyst's own folder."
        )
    obstacles = {
        "has no terms": not space.width,
        f"has over {_MOST_COEFFICIENTS} coefficients": space.width > _MOST_COEFFICIENTS,
        "has a shared baseline": fitted.baseline == "shared",
        "has site() among its terms": space.formula.has_site,
        "has separated terms": any(term.note == "separated" for term in inference.terms),
        "took an array beside its table": report.row_arrays,
    }
    for reason in filter(obstacles.get, obstacles):
        raise InputError(f"That model {reason}, so its hazards cannot be checked.")
    selection = selection_of(fitted, space, settings)
    sites = tuple(agent.name for agent in report.agents) if report.study else ()
    return Design(settings, selection, partial(_check, report, model), space, sites)


def _check(report: Report, model: Model, outlines: Outlines) -> Analysis[Findings]:
    space, inference, family = outlines.space, report.inference, model.family
    assert space.formula and inference and family
    first = yield (*outlines.opening, RowTotals(space, 0, False, False))
    is_masked = all(held.mask_key for held in outlines.held_by.values())
    columns = yield from describe_features(space, read_totals(first), True, False, is_masked)
    assert columns.deviation is not None
    scales = np.where(columns.deviation > 0, columns.deviation, 1.0)
    asked = TimedScores(space, family, model.weights[0], scales, outlines.settings.transform)
    free = np.array([term.note is None for term in inference.terms])
    scores, informations = asked.read((yield (asked,)), free)
    plain = chi_squared(scores[0], informations[0], _SINGULAR)
    if space.rows != inference.rows or plain is None or plain > _MOVED:
        raise InputError("The sites' rows are not those of that fit. Fit the model again.")
    # What is left of the products with time, once the terms themselves are accounted for.
    explained = np.linalg.solve(informations[0], informations[1]).T
    score, information = (
        scores[1] - explained @ scores[0],
        informations[2] - explained @ informations[1],
    )
    names = np.array(space.formula.term_of_each_feature())[free]

    def tested(name: str, chosen: np.ndarray) -> HazardRecord:
        sizes = informations[2].diagonal()[chosen]
        found = chi_squared(score[chosen], information[np.ix_(chosen, chosen)], _SINGULAR, sizes)
        if found is None:
            raise InputError(f"The events have too few different times to test {name}.")
        return HazardRecord(name, found, df := int(chosen.sum()), float(chdtrc(df, found)))

    records = tuple(tested(name, names == name) for name in dict.fromkeys(names.tolist()))
    whole = tested("all terms", np.ones(len(names), bool))
    is_robust = inference.errors != "model"
    notes = ["The tests take the rows as independent, as R's do."] if is_robust else []
    return Hazards(
        formula=space.formula.text,
        statistic=whole.statistic,
        df=whole.df,
        p_value=whole.p_value,
        records=records,
        **outlines.basics(first, notes),
    )
