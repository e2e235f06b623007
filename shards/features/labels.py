"""Reading a column as classes or as regression targets."""

from collections.abc import Callable, Collection

import numpy as np

from anylag.common.arrays import MAX_CLASSES, LabelDomain, Vector
from anylag.common.errors import InputError
from anylag.common.text import quote
from anylag.shards.cells import plain_number
from anylag.shards.columns import TextColumn
from anylag.shards.features.extraction import as_numbers, holds_numbers, infinity_error
from anylag.shards.narrowing import Array
from anylag.shards.table import Table

_REGRESSION = "To predict a number, pass --loss squared; to choose another column, pass --label."
_DOMAINS: dict[LabelDomain, tuple[str, Callable[[Vector], Array]]] = {
    "any": ("finite", np.isfinite),
    "non-negative": ("0 or more", lambda values: values >= 0),
    "positive": ("above 0", lambda values: values > 0),
    "proportion": ("from 0 to 1", lambda values: (values >= 0) & (values <= 1)),
}


def read_targets(table: Table, number: int | None) -> Vector:
    remedy = (
        "Correct the cell."
        if holds_numbers(table.column(number))
        else "This loss predicts a number: for classes, pass --loss logistic or --loss softmax; "
        "to choose another column, pass --label."
    )
    targets = as_numbers(table, number, remedy)
    _refuse_infinity(targets, table, number)
    return targets


def check_domain(
    table: Table, number: int | None, targets: Vector, kept: Array | None, domain: LabelDomain
) -> None:
    """The targets are those of the `kept` rows."""
    wanted, is_inside = _DOMAINS[domain]
    if (outside := ~is_inside(targets)).any():
        at = int(outside.argmax())
        remedy = "use --loss tweedie, which takes zeros" if targets[at] == 0 else "change --loss"
        raise InputError(
            f"{table.place(at if kept is None else int(kept[at]), number)}: under this loss a "
            f"label must be {wanted}, not {targets[at]:g}. Correct the cell, or {remedy}.",
            shareable=f"Under this loss a label must be {wanted}, and one is not. The site can "
            f"correct it{f' in column {quote(table.layout.name(number))}' if number else ''}.",
        )


def read_classes(
    table: Table, number: int | None, *, any_words: bool, known: Collection[str] = ()
) -> TextColumn:
    """Unless `any_words`, a word among numbered classes is taken for a slip."""
    column = table.column(number)
    if not isinstance(column, TextColumn):
        _refuse_infinity(column, table, number)
    elif not any_words and number is not None and holds_numbers(column):
        name = quote(table.layout.name(number))
        remedy = f"The other labels are: correct the cell, or pass --categorical {name}."
        _refuse_infinity(as_numbers(table, number, remedy), table, number)
    return table.words(number, known)


def check_classes(classes: Collection[str], where: str) -> None:
    numbers = [plain_number(word) for word in classes]
    if len(classes) > 2 and None not in numbers:
        for word, number in zip(classes, numbers, strict=True):
            if number is not None and not number.is_integer():
                raise InputError(
                    f"{where}: the labels are continuous, with {len(classes):,} different values "
                    f"such as {word}, but this loss needs classes. {_REGRESSION}",
                    shareable=f"The labels are continuous, and no classes. {_REGRESSION}",
                )
    if len(classes) > MAX_CLASSES:
        raise InputError(
            f"{where}: the labels have {len(classes):,} different values, and the limit is "
            f"{MAX_CLASSES:,} classes. {_REGRESSION}",
            shareable=f"The labels have over {MAX_CLASSES:,} different values. {_REGRESSION}",
        )


def _refuse_infinity(values: Vector, table: Table, number: int | None) -> None:
    if (infinite := np.isinf(values)).any():
        raise infinity_error(table, int(infinite.argmax()), number)
