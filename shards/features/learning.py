"""What a formula learns from all sites' rows: levels, references, centres and boundary knots."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from anylag.common.errors import InputError
from anylag.common.names import list_names
from anylag.common.text import quote
from anylag.shards.cells import MISSING_CATEGORY, plain_number
from anylag.shards.features.agreement import truth_columns
from anylag.shards.features.space import ColumnStatistics, FeatureSpace
from anylag.shards.features.spelling import match_words, name_in
from anylag.shards.features.summary import Summary
from anylag.shards.formula.parsing import parse_formula
from anylag.shards.formula.steps import Expression
from anylag.shards.formula.terms import Factor, Formula, Term


def with_formula(
    space: FeatureSpace, formula: Formula, sites: Mapping[str, Summary], *, has_constant: bool
) -> FeatureSpace:
    """`has_constant` says that an intercept or a baseline hazard absorbs a reference level."""
    if formula.all_but is not None:
        columns = space.layout.feature_columns()
        mentioned = [step.column for _, step in formula.each_step()]
        spelled = {name_in(space.layout, name): name for name in reversed(mentioned)}
        dotted = (*(spelled.get(name, name) for name in columns), *formula.all_but)
        formula = parse_formula(formula.text, dotted)
    truths = truth_columns(sites.values(), space.layout)
    factors = tuple(_agreed(factor, space, list(sites), truths) for factor in formula.factors)
    terms = _coded(formula.terms, factors, has_constant)
    random = tuple(
        replace(r, slopes=_coded(r.slopes, factors, r.intercept)) for r in formula.random
    )
    slopes = dict.fromkeys(slope for term in random for slope in term.slopes)
    terms += tuple(replace(slope, is_fixed=False) for slope in slopes if slope not in terms)
    return replace(space, formula=replace(formula, factors=factors, terms=terms, random=random))


def pending(formula: Formula) -> Formula | None:
    """A formula of the expressions whose statistics are needed next, if any are."""
    needed = {steps: factor.name for factor in formula.factors if (steps := _operand(factor)[0])}
    factors = tuple(Factor(name, "number", steps) for steps, name in needed.items())
    terms = tuple(Term((at,)) for at in range(len(factors)))
    return replace(formula, factors=factors, terms=terms, random=()) if factors else None


def learn(formula: Formula, asked: Formula, statistics: ColumnStatistics, rows: int) -> Formula:
    """From the statistics of the features that `pending` gave."""
    places = {factor.steps: at for at, factor in enumerate(asked.factors)}
    assert statistics.mean is not None and statistics.deviation is not None
    factors = []
    for factor in formula.factors:
        operand, at = _operand(factor)
        if operand and at < len(steps := list(factor.steps)):
            divisor = statistics.deviation[places[operand]] * math.sqrt(rows / max(rows - 1, 1))
            divisor = divisor if steps[at].operation == "scale" and divisor else 1.0
            numbers = float(statistics.mean[places[operand]]), float(divisor)
            steps[at] = replace(steps[at], numbers=numbers)
            factor = replace(factor, steps=tuple(steps))
        elif operand:
            ends = statistics.minimum[places[operand]], statistics.maximum[places[operand]]
            factor = _with_sound_knots(replace(factor, boundary=tuple(map(float, ends))))
        factors.append(factor)
    return replace(formula, factors=tuple(factors))


def _operand(factor: Factor) -> tuple[Expression, int]:
    """That of its first pending step, and the step's place. A spline's place is past the end."""
    starts: list[int] = []
    for at, step in enumerate(factor.steps):
        if step.is_pending:
            return factor.steps[starts[-1] : at], at
        starts.append([at, *(starts.pop() for _ in range(step.operands))][-1])
    return factor.steps if factor.is_pending else (), len(factor.steps)


def _with_sound_knots(factor: Factor) -> Factor:
    if (
        factor.boundary
        and not factor.boundary[0] < factor.knots[0] <= factor.knots[-1] < factor.boundary[1]
    ):
        raise InputError(
            f"The knots of {factor.name} must lie between its boundaries, "
            f"{factor.boundary[0]:.6g} and {factor.boundary[1]:.6g}."
        )
    return factor


def _agreed(
    factor: Factor, space: FeatureSpace, sites: Sequence[str], truths: Collection[str]
) -> Factor:
    if factor.kind == "site":
        return _with_levels(factor, sorted(sites), {})
    steps = (
        s if not s.column else replace(s, column=name_in(space.layout, s.column))
        for s in factor.steps
    )
    factor = replace(factor, steps=tuple(steps))
    if factor.kind in ("column", "category") and factor.steps[0].column in space.categories:
        return _with_levels(replace(factor, kind="category"), *space.words(factor.steps[0].column))
    is_plain = factor.kind in ("column", "number") and len(factor.steps) == 1
    if is_plain and factor.steps[0].column in truths:
        return replace(factor, kind="truth")
    return replace(factor, kind="number") if factor.kind == "column" else _with_sound_knots(factor)


def _with_levels(factor: Factor, words: Sequence[str], spellings: Mapping[str, str]) -> Factor:
    listed = list_names([quote(word) for word in words])
    if len(words) < 2:
        raise InputError(f"{factor.name} has only {listed} in all rows. Take it out of --formula.")
    if factor.also_bare and all(
        word == MISSING_CATEGORY or plain_number(word) is not None for word in words
    ):
        raise InputError(
            f"--formula has {factor.name} both in C() and bare, and its values are numbers. "
            f"Write C({factor.name}) for the category, and I({factor.name}) for the number."
        )
    chosen = [match_words([own], words, spellings).get(own, own) for own in factor.levels]
    if chosen and chosen[0] not in words:
        raise InputError(
            f"The reference {quote(chosen[0])} is no level of {factor.name}: {listed}."
        )
    ordered = sorted(words, key=lambda word: (word not in chosen, word == MISSING_CATEGORY))
    return replace(factor, levels=tuple(ordered))


def _coded(
    terms: Sequence[Term], factors: Sequence[Factor], has_constant: bool
) -> tuple[Term, ...]:
    """R's rule: a category drops its reference level if an earlier term covers the rest."""
    coded: list[Term] = []
    earlier: dict[int, set[int]] = defaultdict(set)
    """For each factor, the places of the terms so far that have it."""
    for place, term in enumerate(terms):
        full = []
        for at in (at for at in term.factors if factors[at].has_reference):
            rest = [earlier[other] for other in term.factors if other != at]
            if not has_constant or (rest and not set.intersection(*sorted(rest, key=len))):
                full.append(at)
            has_constant = True
        coded.append(Term(term.factors, tuple(full)))
        for at in term.factors:
            earlier[at].add(place)
    return tuple(coded)
