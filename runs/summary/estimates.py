"""A fit's terms under their categories, with the reference levels and each level's rows."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from anylag.runs.inference import Term
from anylag.runs.summary.contents import Contents, is_intercept
from anylag.runs.summary.rounding import decimals_for

REFERENCE = "reference"
_MOST_DECIMALS, _MOST_SHARED_DECIMALS = 7, 4


@dataclass(frozen=True)
class Entry:
    """A line of the table, and of the forest plot."""

    label: str
    term: Term | None = None
    """None in a category's heading."""
    factor: str | None = None
    """The category of which `label` is a level."""
    rows: int | None = None

    @property
    def is_reference(self) -> bool:
        return self.term is not None and self.term.note == REFERENCE


def entries(contents: Contents) -> Iterator[Entry]:
    levels, references = _main_effects(contents)
    rows = {(level.factor, level.level): level.rows for level in contents.report.levels}
    model = contents.model
    prefixes = [f"{name}: " for name in model.classes] if len(model.biases) > 1 else []
    heading = None
    for term in contents.shown:
        prefix = max(filter(term.name.startswith, prefixes), key=len, default="")
        if (place := levels.get(term.name.removeprefix(prefix))) is None:
            heading = None
            yield Entry(term.name, term)
            continue
        factor, level = place
        if heading != prefix + factor:
            yield Entry(heading := prefix + factor)
            if (first := references.get(factor)) is not None:
                reference = Term(f"{heading}={first}", note=REFERENCE)
                yield Entry(first, reference, factor, rows.get((factor, first)))
        yield Entry(level, term, factor, rows.get(place))


def _main_effects(contents: Contents) -> tuple[dict[str, tuple[str, str]], dict[str, str]]:
    """The category and level of each feature that is one level, and the categories' references."""
    levels: dict[str, tuple[str, str]] = {}
    references: dict[str, str] = {}
    space = contents.model.space
    if space and (formula := space.formula):
        for term in (term for term in formula.terms if len(term.factors) == 1):
            if (factor := formula.factors[term.factors[0]]).has_reference:
                words = factor.levels if factor.is_categorical else ("False", "True")
                names = zip(factor.names(full=bool(term.full)), words[not term.full :], strict=True)
                levels |= {name: (factor.name, word) for name, word in names}
                references |= {} if term.full else {factor.name: words[0]}
    elif space and contents.report.inference:
        shown = {term.name for term in contents.shown}
        for column, words in space.categories.items():
            levels |= {f"{column}={word}": (column, word) for word in words}
            first = f"{column}={words[0]}"
            if not any(name == first or name.endswith(f": {first}") for name in shown):
                references[column] = words[0]
    return levels, references


def exp(value: float | None) -> float | None:
    return None if value is None else math.exp(value) if value < 709 else math.inf


def estimate_form(terms: Sequence[Term]) -> str:
    """Decimals that line up, and give the least error three digits."""
    estimates, errors = [t.estimate for t in terms], [t.std_error for t in terms]
    sizes = [abs(value) for value in (errors if any(errors) else estimates) if value]
    decimals = max(decimals_for(min(sizes, default=1.0), 3), 0 if any(errors) else 4)
    fits = decimals <= _MOST_DECIMALS and max(map(abs, filter(None, estimates)), default=0) < 1e9
    return f".{decimals}f" if fits else ".4e"


def ratio_form(terms: Sequence[Term], least: int) -> Callable[[Term, float], str]:
    """Writes the exponential of a term's figure, with the decimals that all terms share.

    Only a ratio that they would not tell from its interval's ends, or from 0, gets more.
    """

    def to_tell_apart(term: Term) -> int:
        ratio, high = exp(term.estimate), exp(term.high)
        return min(decimals_for(high - ratio, 1), 10) if ratio and high else 0

    terms = [term for term in terms if not is_intercept(term)]
    needs = [need for need in map(to_tell_apart, terms) if need <= _MOST_SHARED_DECIMALS]
    has_small = any(term.low is not None and term.low < math.log(0.1) for term in terms)
    shared = max([least, *needs, 3 if has_small else 0])

    def form(term: Term, logarithm: float) -> str:
        ratio = exp(logarithm) or 0.0
        if not 10.0**-shared <= ratio < 1e6:
            return f"{ratio:.2e}"
        return f"{ratio:.{max(shared, to_tell_apart(term))}f}"

    return form
