"""Tests after a fit, from its result alone: joint tests, contrasts and likelihood ratios."""

import difflib
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.errors import InputError
from anylag.common.escaping import plain
from anylag.common.names import list_names
from anylag.runs.inference import MOST_COVARIED, Inference, Term, chi_squared, wald_term
from anylag.runs.model import Model
from anylag.runs.result import Report
from anylag.shards.features.cohorts.deriving import needed_for
from anylag.shards.formula.steps import Expression

_SINGULAR = 1e-12
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Hypothesis:
    """The statistic is χ², or F if it has `df_residual`."""

    statistic: float
    df: int
    p_value: float
    df_residual: int | None = None
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        spare = self.df_residual
        name, df = ("chi-squared", self.df) if spare is None else ("F", f"{self.df} and {spare}")
        line = f"{name} {self.statistic:.3f} on {df} df, p = {self.p_value:.3g}"
        return "\n".join([line, *(f"note: {plain(note)}" for note in self.notes)])


def joint_test(report: Report, model: Model, terms: str | Sequence[str]) -> Hypothesis:
    """Wald's, that all coefficients of these terms are 0."""
    from scipy.special import chdtrc, fdtrc

    inference, names = _inference(report), terms if isinstance(terms, list | tuple) else [terms]
    places = sorted({at for name in names for at in _places(str(name), inference, model)})
    places = [at for at in places if inference.terms[at].note != "aliased"]
    if not places:
        raise InputError("There is no coefficient to test: name a term that is not aliased.")
    statistic, df = chi_squared(*_estimates(inference, places), _SINGULAR), len(places)
    if statistic is None:
        raise InputError(
            f"The covariance of these {len(places)} coefficients is singular, as with too few "
            "clusters, so they cannot be tested together."
        )
    if (spare := inference.df_test) is None:
        return Hypothesis(statistic, df, float(chdtrc(df, statistic)))
    return Hypothesis(statistic / df, df, float(fdtrc(df, spare, statistic / df)), spare)


def contrast(report: Report, weights: Mapping[str, float]) -> Term:
    inference = _inference(report)
    is_sound = isinstance(weights, Mapping) and all(
        isinstance(weight, Real) and math.isfinite(weight) for weight in weights.values()
    )
    if not (is_sound and (weights := {name: w for name, w in weights.items() if w})):
        raise InputError('A contrast has a weight for some coefficients, as {"a": 1, "b": -1}.')
    names = [term.name for term in inference.terms]
    for name in (name for name in weights if name not in names):
        hint = " A reference level has none: it counts as 0." if "=" in str(name) else ""
        raise InputError(f"The fit has no coefficient {name!r}.{hint} {_known(str(name), names)}")
    estimates, covariance = _estimates(inference, [names.index(name) for name in weights])
    vector = np.array([*weights.values()], np.float64)
    words = " ".join(f"{w:+g}*{name}" for name, w in weights.items())
    error = math.sqrt(max(float(vector @ covariance @ vector), 0.0))
    return wald_term(words.removeprefix("+"), float(vector @ estimates), error, inference.df_test)


def likelihood_ratio(small: tuple[Report, Model], large: tuple[Report, Model]) -> Hypothesis:
    from scipy.special import chdtrc

    inferences = [_inference(report) for report, _ in (small, large)]
    likelihoods, counts = [], []
    for inference in inferences:
        if inference.log_likelihood is None or inference.aic is None:
            raise InputError("One of the fits has no likelihood. Use its test() instead.")
        likelihoods.append(inference.log_likelihood)
        counts.append(round(inference.aic / 2 + inference.log_likelihood))
    for reason in _differences(small, large):
        raise InputError(f"The fits have no likelihood ratio: {reason}")
    statistic, df = 2 * (likelihoods[1] - likelihoods[0]), counts[1] - counts[0]
    if df <= 0:
        raise InputError(
            f"The second fit must have more parameters than the first, and has {counts[1]} "
            f"against {counts[0]}. Give the smaller model first."
        )
    if statistic < -_ROUNDING * (1 + abs(likelihoods[0]) / 1e3):
        raise InputError("The larger model fits worse, so the smaller one does not lie within it.")
    statistic, notes = max(statistic, 0.0), tuple(_cautions(small[1], large[1], *inferences))
    return Hypothesis(statistic, df, float(chdtrc(df, statistic)), notes=notes)


def _differences(small: tuple[Report, Model], large: tuple[Report, Model]) -> Iterator[str]:
    (first, first_model), (second, second_model) = small, large
    ours, theirs = _inference(first), _inference(second)
    if not (first.rows_id and second.rows_id and first.settings and second.settings):
        yield "only the coordinator's results of fits with a formula tell which rows they had."
        return
    if first.rows_id != second.rows_id or ours.rows != theirs.rows:
        yield (
            f"they have different rows, {ours.rows:,} and {theirs.rows:,}. Fit both on the same "
            "sites and files. If one drops more gaps, give the other --where '!is.na(column)'."
        )
    if _outcome(first_model) != _outcome(second_model):
        yield "they have different losses or labels."
    for name in ("weights", "class_weight", "event", "strata", "baseline", "ties"):
        if _column(first, first_model, name) != _column(second, second_model, name):
            yield f"they differ in their {name.replace('_', ' ')}."
    if first.row_arrays or second.row_arrays:
        yield "they took arrays beside their table, which cannot be compared. Use columns."
    if ours.random and theirs.random and first.settings.quadrature != second.settings.quadrature:
        yield "they differ in --quadrature."
    small_offsets, large_offsets = _offsets(first_model), _offsets(second_model)
    freed = (_reads(first_model, name) for _, name, _ in small_offsets - large_offsets)
    if large_offsets - small_offsets or not all(c <= _reads(second_model, None) for c in freed):
        yield "they differ in an offset or an exposure, whose column is no term of the larger one."
    if not _groupings(first_model) <= _groupings(second_model):
        yield "the smaller one has random effects for groups that the larger one lacks."
    is_alike = ours.reml == theirs.reml and _fixed(first_model) == _fixed(second_model)
    if (ours.reml or theirs.reml) and not is_alike:
        yield "REML compares only mixed models with the same fixed terms. Fit with --no-reml."


def _outcome(model: Model) -> object:
    space, family = model.space, model.family
    assert space and space.formula and family
    formula, fixed = space.formula, family.at((1.0,) * len(family.parameters))
    columns = _made_of(model, [*formula.label_columns, formula.entry or ""])
    return fixed, formula.response, formula.failures, formula.entry, columns


def _offsets(model: Model) -> set[tuple[str, str, tuple[Expression, ...]]]:
    named = model.space.offset_columns.items() if model.space else ()
    return {(role, name, tuple(_made_of(model, [name]))) for role, name in named}


def _reads(model: Model, name: str | None) -> set[str]:
    """The table's columns behind this one, or with None behind the fixed terms."""
    names = [name] if name else _term_columns(model)
    derived = needed_for(model.space.derived if model.space else (), names)
    read = {column for named in derived for column in named.columns}
    return read | set(names) - {named.name for named in derived}


def _term_columns(model: Model) -> list[str]:
    formula = model.space.formula if model.space else None
    assert formula is not None
    factors = (formula.factors[at] for term in formula.terms for at in term.factors)
    return [step.column for factor in factors for step in factor.steps if step.column]


def _groupings(model: Model) -> set[tuple[str, ...]]:
    return set(model.space.formula.groupings if model.space and model.space.formula else ())


def _fixed(model: Model) -> object:
    features = {tuple(_key(name)) for name in model.features}
    has_intercept = model.space and model.space.formula and model.space.formula.intercept
    return features, has_intercept, set(_made_of(model, _term_columns(model)))


def _column(report: Report, model: Model, option: str) -> object:
    value = getattr(report.settings, option)
    return value, _made_of(model, value if isinstance(value, tuple) else [value or ""])


def _made_of(model: Model, names: Sequence[str]) -> list[Expression]:
    return [named.steps for named in needed_for(model.space.derived if model.space else (), names)]


def _cautions(small: Model, large: Model, ours: Inference, theirs: Inference) -> Iterator[str]:
    effects = [{f"{e.term} | {e.group}" for e in each.random} for each in (ours, theirs)]
    known = {tuple(_key(name)) for name in large.features}
    apart = [name for name in small.features if tuple(_key(name)) not in known]
    if apart := apart + sorted(effects[0] - effects[1]):
        yield f"The larger model lacks {list_names(apart)}. The test holds only if it spans them."
    if len(ours.random) != len(theirs.random):
        yield "A variance of 0 lies on the edge of its range, so this p-value is too large."
    if theirs.errors != "model":
        yield "A likelihood ratio takes the rows as independent. test() uses the robust errors."


def _inference(report: Report) -> Inference:
    if report.inference is None:
        raise InputError("This fit has no standard errors. Fit it with a formula, and no penalty.")
    return report.inference


def _places(name: str, inference: Inference, model: Model) -> list[int]:
    """Of a term's coefficients, for all classes; or of one coefficient."""
    space, names = model.space, [term.name for term in inference.terms]
    assert space is not None
    if space.formula:
        owners = dict(zip(model.features, space.formula.term_of_each_feature(), strict=True))
    else:
        owners = {f"{c}={word}": c for c, words in space.categories.items() for word in words}
    prefixes = [f"{word}: " for word in model.classes] if len(model.biases) > 1 else []
    bare = [n.removeprefix(max(filter(n.startswith, prefixes), key=len, default="")) for n in names]
    terms = [owners.get(feature, feature) for feature in bare]
    places = [at for at, term in enumerate(terms) if _key(term) == _key(name)]
    if not (places := places or [at for at, each in enumerate(names) if name in (each, bare[at])]):
        raise InputError(f"The fit has no term {name!r}. {_known(name, [*dict.fromkeys(terms)])}")
    return places


def _key(term: str) -> list[str]:
    """The same however a formula would write it."""
    factors = re.sub(r"[\s`]", "", term).split(":")
    return sorted(re.sub(r"^(?:C|factor)\(([^,]*)(?:,.*)?\)$", r"\1", each) for each in factors)


def _known(name: str, names: list[str]) -> str:
    close = difflib.get_close_matches(name, names, 1, 0.8)
    return f"Did you mean {close[0]!r}?" if close else f"It has {list_names(names)}."


def _estimates(inference: Inference, places: list[int]) -> tuple[Vector, Vector]:
    if inference.covariance is None:
        raise InputError(
            f"This result has no covariance. It is kept for up to {MOST_COVARIED} coefficients, "
            "in the coordinator's copy. One from an earlier release must be fitted again."
        )
    for at in (at for at in places if inference.covariance[at][at] is None):
        term = inference.terms[at]
        raise InputError(f"{term.name} is {term.note or 'without an error'}, and cannot be tested.")
    covariance = np.array([[inference.covariance[i][j] for j in places] for i in places])
    return np.array([inference.terms[at].estimate for at in places]), covariance
