"""A formula as data: its factors and its terms."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Literal

from anylag.shards.formula.steps import Expression, Named, Step, check_expression, is_arithmetic

MAX_DEGREE = 20


@dataclass(frozen=True)
class Factor:
    name: str
    kind: Literal["column", "category", "site", "truth", "number", "poly", "bs", "ns"]
    """A bare column becomes a category, a truth value or a number once the sites have shown which.

    A truth value is stored as 0 or 1, and coded as a category whose reference is false.
    """
    steps: Expression = ()
    levels: tuple[str, ...] = ()
    """The reference comes first. Until they are agreed, this holds only a chosen reference."""
    degree: int = 1
    knots: tuple[float, ...] = ()
    boundary: tuple[float, ...] = ()
    also_bare: bool = False
    """Whether a C()'s column is named without it too, where a number would give another model."""

    def __post_init__(self) -> None:
        if self.kind != "site":
            _check_expression(self.steps)
        if not 1 <= self.degree <= MAX_DEGREE or len(self.boundary) not in (0, 2):
            raise ValueError("a basis is malformed")

    @property
    def is_categorical(self) -> bool:
        return self.kind in ("category", "site")

    @property
    def has_reference(self) -> bool:
        return self.is_categorical or self.kind == "truth"

    @property
    def is_pending(self) -> bool:
        return self.kind in ("bs", "ns") and not self.boundary

    def names(self, *, full: bool) -> list[str]:
        if self.is_categorical:
            return [f"{self.name}={level}" for level in self.levels[not full :]]
        if self.kind == "truth" and full:
            return [f"{self.name}=False", f"{self.name}=True"]
        if self.kind in ("column", "truth", "number"):
            return [self.name]
        count = len(self.knots) + (1 if self.kind == "ns" else self.degree)
        return [f"{self.name}[{number}]" for number in range(1, count + 1)]


@dataclass(frozen=True)
class Term:
    factors: tuple[int, ...]
    full: tuple[int, ...] = ()
    """Those of them that keep their reference level."""
    is_fixed: bool = field(default=True, compare=False)
    """One that is only a random slope comes last, and its coefficients stay at 0."""


@dataclass(frozen=True)
class RandomTerm:
    """Effects that vary together between groups, as (1 + x | g) has them."""

    group: str
    """As it is shown."""
    columns: tuple[str, ...]
    """A group is a combination of their values within a site. With none it is the site."""
    intercept: bool
    slopes: tuple[Term, ...]


@dataclass(frozen=True)
class Formula:
    text: str
    response: Expression
    factors: tuple[Factor, ...]
    terms: tuple[Term, ...]
    intercept: bool = True
    all_but: tuple[str, ...] | None = None
    """While it has a dot, which stands for all columns: the ones that it takes out again."""
    failures: Expression = ()
    """Of cbind(), whose successes are the response."""
    derived: tuple[Named, ...] = ()
    """Its parts that are more than arithmetic. It reads each as a column, named by its text."""
    event: str | None = None
    strata: tuple[str, ...] = ()
    cluster: str | None = None
    offset: str | None = None
    """The columns in Surv(), strata() and the like. They go to the options of these names."""
    entry: str | None = None
    """The start of Surv(start, stop, event)."""
    random: tuple[RandomTerm, ...] = ()

    def __post_init__(self) -> None:
        for expression in (self.response, self.failures or self.response):
            _check_expression(expression)
        terms = (*self.terms, *(slope for random in self.random for slope in random.slopes))
        if any(not 0 <= at < len(self.factors) for term in terms for at in term.factors):
            raise ValueError("a term names no factor")

    @property
    def label(self) -> str:
        return self.label_columns[0]

    @property
    def label_columns(self) -> list[str]:
        return [*dict.fromkeys(s.column for s in (*self.response, *self.failures) if s.column)]

    @property
    def groupings(self) -> tuple[tuple[str, ...], ...]:
        return tuple(dict.fromkeys(term.columns for term in self.random))

    @property
    def has_site(self) -> bool:
        return any(factor.kind == "site" for factor in self.factors)

    @property
    def has_site_effects(self) -> bool:
        """Whether site() is a term by itself."""
        return any([self.factors[at].kind for at in t.factors] == ["site"] for t in self.terms)

    @property
    def width(self) -> int:
        return sum(map(self.width_of, self.terms))

    def with_fixed_terms(self) -> "Formula":
        return replace(self, terms=tuple(term for term in self.terms if term.is_fixed))

    def features_of(self, term: Term) -> range:
        start = sum(map(self.width_of, self.terms[: self.terms.index(term)]))
        return range(start, start + self.width_of(term))

    def width_of(self, term: Term) -> int:
        return math.prod(map(len, self.names_by_factor(term)))

    def belongs_to_one_site(self, term: Term) -> bool:
        """Whether each of its coefficients is some site's own. `Term(())` is the intercept.

        Beside x:site(), that holds for x too: it is then the first site's slope.
        """

        def numbers(other: Term) -> set[int]:
            return {at for at in other.factors if not self.factors[at].has_reference}

        by_site = (
            t for t in self.terms if any(self.factors[at].kind == "site" for at in t.factors)
        )
        return any(
            numbers(term) == numbers(other) and set(term.factors) <= {*other.factors, *term.full}
            for other in by_site
        )

    def each_step(self) -> Iterator[tuple[Factor, Step]]:
        """Those that read a column."""
        return ((own, step) for own in self.factors for step in own.steps if step.column)

    def names_by_factor(self, term: Term) -> list[list[str]]:
        return [self.factors[at].names(full=at in term.full) for at in term.factors]

    def name_of(self, term: Term) -> str:
        """Without levels, which may be rare."""
        return ":".join(self.factors[at].name for at in term.factors)

    def term_of_each_feature(self) -> list[str]:
        return [self.name_of(term) for term in self.terms for _ in range(self.width_of(term))]

    def each_feature_name(self) -> Iterator[str]:
        """As in R, a term's first factor varies fastest."""
        for term in self.terms:
            for names in product(*reversed(self.names_by_factor(term))):
                yield ":".join(reversed(names))


def _check_expression(steps: Expression) -> None:
    check_expression(steps)
    if not (is_arithmetic(steps) and any(step.column for step in steps)):
        raise ValueError("an expression is malformed")
