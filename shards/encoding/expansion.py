"""Laying a formula's terms out as features."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from anylag.common.arrays import Matrix
from anylag.common.errors import InputError
from anylag.shards.columns import TextColumn
from anylag.shards.encoding.entries import Entry, indicators, lay_out
from anylag.shards.formula.evaluation import basis
from anylag.shards.formula.terms import Factor, Formula
from anylag.shards.narrowing import Array, narrowed


def expand(
    formula: Formula,
    rows: int,
    numbers: Mapping[str, Array],
    texts: Mapping[str, TextColumn],
    site: str | None,
) -> Matrix:
    def coded(factor: Factor, full: bool) -> list[Entry]:
        if not factor.is_categorical:
            return list(enumerate(basis(factor, numbers)))
        own = TextColumn(np.zeros(rows, np.int32), (site or "",))
        column = own if factor.kind == "site" else texts[factor.steps[0].column]
        return [indicators(column, factor.levels[not full :])]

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
                    name = ":".join(formula.factors[at].name for at in term.factors)
                    raise InputError(f"The values of {name} overflow. Rescale its columns.")
                yield place, narrowed(product)
            start += stride

    return lay_out(list(each_entry()), rows, formula.width)


@np.errstate(all="ignore")
def _product(first: Array, second: Array) -> Array:
    return np.asarray(np.multiply(first, second, dtype=np.float64))
