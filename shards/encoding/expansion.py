"""Laying a formula's terms out as features."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from anylag.common.arrays import Matrix
from anylag.common.errors import InputError
from anylag.shards.columns import TextColumn
from anylag.shards.encoding.entries import Entry, indicators, lay_out
from anylag.shards.formula.evaluation import Undefined, basis
from anylag.shards.formula.terms import Factor, Formula
from anylag.shards.narrowing import Array, narrowed


def expand(
    formula: Formula,
    rows: int,
    numbers: Mapping[str, Array],
    texts: Mapping[str, TextColumn],
    site: str | None,
) -> Matrix:
    computed = {step.column for own, step in formula.each_step() if not own.is_categorical}
    numbers = {**numbers, **{n: _levels_as_numbers(n, texts[n]) for n in computed & texts.keys()}}

    def coded(factor: Factor, full: bool) -> list[Entry]:
        if not factor.is_categorical:
            try:
                return list(enumerate(basis(factor, numbers, full=full)))
            except Undefined:  # of a centred or filled value, so no cell is to blame
                raise InputError(
                    f"{factor.name} has no finite value in some rows. Change the formula."
                ) from None
        own = TextColumn(np.zeros(rows, np.int32), (site or "",))
        column = own if factor.kind == "site" else texts[factor.steps[0].column]
        places, present = indicators(column, factor.levels[not full :])
        # An unseen level counts as the reference, which has the first place if it has any.
        return [(places, np.ones_like(present) if full else present)]

    def each_entry() -> Iterator[Entry]:
        start = 0
        for term in formula.terms:
            entries: list[tuple[Any, Array | None]] = [(start, None)]
            stride = 1
            for at, names in zip(term.factors, formula.names_by_factor(term), strict=True):
                entries = [
                    (place + stride * own, values if so_far is None else _product(so_far, values))
                    for own, values in coded(formula.factors[at], at in term.full)
                    for place, so_far in entries
                ]
                stride *= len(names)
            for place, product in entries:
                assert product is not None
                if product.dtype.kind == "f" and not np.isfinite(product).all():
                    name = formula.name_of(term)
                    raise InputError(f"The values of {name} overflow. Rescale its columns.")
                yield place, narrowed(product)
            start += stride

    return lay_out(list(each_entry()), rows, formula.width)


def _levels_as_numbers(name: str, column: TextColumn) -> Array:
    if not np.isfinite(values := column.numbers()).all():
        raise InputError(
            f"{name} is both a category and a number in the formula, so each of its cells must "
            "hold a number. Correct the others, or leave out rows with gaps by --missing drop."
        )
    return values


@np.errstate(all="ignore")
def _product(first: Array, second: Array) -> Array:
    return np.asarray(np.multiply(first, second, dtype=np.float64))
