"""A fitted model as an expression, from which each site derives its predictions."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from anylag.common.errors import InputError
from anylag.runs.model import Model
from anylag.runs.result import Report, read_result, why_no_model
from anylag.shards import FeatureSpace
from anylag.shards.features.spelling import folded
from anylag.shards.formula.cohort import Prediction, as_derivation
from anylag.shards.formula.evaluation import basis
from anylag.shards.formula.steps import Expression, Named, Operation, Step
from anylag.shards.formula.terms import Factor

_CALL = re.compile(r"""\s*(`[^`]+`|[\w.]+)\s*=\s*predict\(\s*("[^"]*"|'[^']*')\s*\)\s*""")
_HIGHEST_SPLINE = 5


def resolve_predictions(
    derive: Any, known: Sequence[Prediction]
) -> tuple[list[str], tuple[Prediction, ...]]:
    """The text of each derivation, and the columns of those that are a fit or predict()."""
    texts, found = [], {prediction.derivation: prediction.column for prediction in known}
    if isinstance(derive, Mapping):
        for name, given in derive.items():
            is_fit = isinstance(given, Report)
            texts.append(as_derivation(name, 'predict("RUN_DIR")' if is_fit else given))
            if is_fit:
                found[texts[-1]] = _predicted(str(name), given, getattr(given, "_model", None))
    else:
        texts = [derive] if isinstance(derive, str) else list(derive)
    for text in texts:
        if text not in found and (call := _CALL.fullmatch(text)):
            found[text] = _predicted(call[1].strip("`"), *read_result(Path(call[2][1:-1])))
    columns = [found[text] for text in texts if text in found]
    for at, column in enumerate(columns):
        if any(folded(column.name) in map(folded, later.columns) for later in columns[at + 1 :]):
            raise InputError(f"A later prediction reads {column.name}. Give this one a new name.")
    return texts, tuple(Prediction(text, found[text]) for text in texts if text in found)


def _predicted(name: str, report: Report, model: Model | None) -> Named:
    """A chance, a mean or a log hazard ratio. It is missing for a level that the fit never saw."""
    if model is None:
        raise InputError(why_no_model(report, f"The fit for {name}"))
    space, family = model.space, model.family
    if not (space and family and space.layout.names):
        raise InputError(f"The fit for {name} has no named columns to predict from.")
    obstacles = {
        "has several classes, and so no single prediction": family.outputs > 1,
        "has filled gaps. Fit it with --missing drop": space.fill_values is not None,
        "took its offset as an array": set(report.row_arrays) - {"weights"},
        f"is not the answer on all rows. {report.caveat}".rstrip("."): report.caveat,
    }
    for reason in filter(obstacles.get, obstacles):
        raise InputError(f"The fit for {name} {reason}.")
    steps = [*_number(model.biases[0])]
    for weight, feature in zip(model.weights[0].tolist(), _features(space), strict=True):
        steps += (*_apply("*", _number(weight), feature), Step("+"))
    for part in (*_unseen_levels(space), *_offsets(space)):
        steps += (*part, Step("+"))
    mean = _written_out(tuple(steps), space.derived)
    if family.logit_link:
        mean = _apply(
            "/", _number(1), _apply("+", _number(1), (*mean, Step("negate"), Step("exp")))
        )
    elif family.log_link:
        mean = _apply("exp", mean)
    fitted = space.formula.text if space.formula else f"{space.label} on the other columns"
    caveat = ", with its random effects at 0" if space.formula and space.formula.random else ""
    return Named(name, mean, f"predict({fitted}){caveat}")


def _features(space: FeatureSpace) -> Iterator[Expression]:
    if (formula := space.formula) is None:
        for factor in _factors(space):
            yield from _columns(factor, full=True)
        return
    for term in formula.terms:
        each = [_columns(formula.factors[at], full=at in term.full) for at in term.factors]
        for first, *others in product(*reversed(each)):
            yield *first, *(step for other in others for step in (*other, Step("*")))


def _factors(space: FeatureSpace) -> Iterator[Factor]:
    """Those that the features are made of."""
    if formula := space.formula:
        used = {at for term in formula.terms for at in term.factors}
        yield from (formula.factors[at] for at in sorted(used))
        return
    for name in space.layout.feature_columns():
        levels = space.categories.get(name, ())
        yield Factor(name, "category" if levels else "number", (Step("column", name),), levels)


def _columns(factor: Factor, *, full: bool) -> list[Expression]:
    levels = factor.levels[not full :]
    if factor.kind == "site":
        return [(*_number(1), *_number(0), Step("at site", words=(name,))) for name in levels]
    x = tuple(_without_centres(factor.steps))
    if factor.kind == "category":
        return [_apply("==", x, (Step("text", words=(level,)),)) for level in levels]
    if factor.kind == "truth" and full:
        return [_apply("-", _number(1), x), x]
    if factor.kind == "poly":
        return [_apply("^", x, _number(power + 1)) for power in range(factor.degree)]
    return list(_splines(factor, x)) if factor.kind in ("bs", "ns") else [x]


def _without_centres(steps: Expression) -> Iterator[Step]:
    for step in steps:
        if step.operation in ("center", "scale"):
            yield from (*_number(step.numbers[0]), Step("-"), *_number(step.numbers[1]), Step("/"))
        else:
            yield step


def _splines(factor: Factor, x: Expression) -> Iterator[Expression]:
    """Each as the polynomial of its first piece, plus what changes beyond each knot."""
    if factor.degree > _HIGHEST_SPLINE:
        raise InputError(f"A predicted column takes splines up to degree {_HIGHEST_SPLINE}.")
    (low, high), bare = factor.boundary, replace(factor, steps=(Step("column", "x"),))
    knots = sorted({(knot - low) / (high - low) for knot in (low, *factor.knots, high)})
    scaled = _apply("/", _apply("-", x, _number(low)), _number(high - low))
    pieces = []
    for start, end in pairwise([-1.0, *knots, 2.0]):
        points = np.linspace(start, end, factor.degree + 3)[1:-1]
        values = basis(bare, {"x": low + points * (high - low)}, full=False)
        pieces.append([Polynomial.fit(points, each, factor.degree) for each in values])
    for column in zip(*pieces, strict=True):
        steps = [*_polynomial(scaled, column[0](Polynomial([0, 1])))]
        for knot, (before, after) in zip(knots, pairwise(column), strict=True):
            past, shift = _apply("-", scaled, _number(knot)), Polynomial([knot, 1])
            # By its size, since a condition would be a set of rows for the policy to judge.
            beyond = _apply("/", _apply("+", past, _apply("abs", past)), _number(2))
            steps += (*_polynomial(beyond, after(shift) - before(shift)), Step("+"))
        yield tuple(steps)


def _polynomial(x: Expression, polynomial: Polynomial) -> Expression:
    *lower, steps = map(_number, np.asarray(polynomial.coef, np.float64).tolist())
    for coefficient in reversed(lower):
        steps = _apply("+", _apply("*", steps, x), coefficient)
    return steps


def _unseen_levels(space: FeatureSpace) -> Iterator[Expression]:
    """For each category: 0, or missing at a level that would count as the reference."""
    for factor in (factor for factor in _factors(space) if factor.is_categorical):
        if factor.kind == "site":
            yield *_number(0), Step("NA"), Step("at site", words=factor.levels)
            continue
        codes = (word for at, level in enumerate(factor.levels) for word in (level, str(at)))
        recode = Step("recode", numbers=(1.0,), words=(*codes, "", ""))
        yield _apply("*", _number(0), (*factor.steps, recode))


def _offsets(space: FeatureSpace) -> Iterator[Expression]:
    for role, name in space.offset_columns.items():
        yield Step("column", name), *[Step("log")] * (role == "exposure")


def _written_out(steps: Expression, derived: Sequence[Named]) -> Expression:
    """With the fit's derived columns in place of their names."""
    for named in reversed(derived):
        name, counts_days = folded(named.name), any(s.operation == "date" for s in named.steps)
        if not counts_days and any(
            s.operation == "date" and folded(s.column) == name for s in steps
        ):
            raise InputError(f"A predicted column cannot read the derived {named.name} as a date.")
        each = (named.steps if folded(step.column) == name else (step,) for step in steps)
        steps = tuple(step for part in each for step in part)
    return steps


def _number(value: float) -> Expression:
    return (Step("number", numbers=(float(value),)),)


def _apply(operation: Operation, *operands: Expression) -> Expression:
    return *(step for operand in operands for step in operand), Step(operation)
