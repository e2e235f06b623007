"""Labels that are shares of each row's trials."""

from collections.abc import Mapping

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.errors import InputError, shareable_error
from anylag.shards.columns import TextColumn
from anylag.shards.features.extraction import as_numbers, holds_numbers
from anylag.shards.features.variables import transformed
from anylag.shards.formula.terms import Formula
from anylag.shards.table import Table

_ROUNDING = 0.05  # of the successes, as a share with three decimals leaves it at 100 trials


def count_successes(shares: Vector, trials: Vector) -> bool:
    """Whether the trials and the successes are whole numbers."""
    successes = shares * trials
    return not ((trials % 1).any() or (abs(successes - successes.round()) > _ROUNDING).any())


def holds_proportions(table: Table, label: int | None, weights: tuple[int, ...] | None) -> bool:
    """Whether a label that was expected to hold classes has shares of its weights instead.

    Two values stay classes, whatever they are.
    """
    if not (weights or "weights" in table.beside):
        return False
    if not all(holds_numbers(table.column(number)) for number in (label, *(weights or ()))):
        return False
    column = table.column(label)
    shares = column.numbers() if isinstance(column, TextColumn) else column.astype(np.float64)
    trials = (
        as_numbers(table, weights[0], "Correct the cell.") if weights else table.beside["weights"]
    )
    known = np.isfinite(shares + trials) & (trials > 0)
    shares, trials = shares[known], trials[known]
    are_shares = ((shares >= 0) & (shares <= 1)).all() and len(np.unique(shares)) > 2
    return bool(are_shares and (trials > 1).any() and count_successes(shares, trials))


def read_trials(
    table: Table, formula: Formula, columns: Mapping[str, int | None], weights: Vector | None
) -> tuple[Vector, Vector]:
    """The share of successes and the number of trials, from a cbind(). Gaps are NaN."""
    if weights is not None:
        words = (
            "cbind() weighs each row by its trials, so it takes no weights. Multiply the counts."
        )
        raise shareable_error(words)
    sides = formula.response, formula.failures
    counts = np.array([transformed(table, steps, "the label", columns, None) for steps in sides])
    if (wrong := ((counts < 0) | np.isinf(counts)).any(axis=0)).any():
        rule = "the successes and the failures of cbind() must be finite, and 0 or more"
        place = table.place(int(wrong.argmax()), columns[formula.label])
        raise InputError(f"{place}: {rule}.", shareable=f"In some rows {rule}, and are not.")
    trials = counts.sum(axis=0)
    return counts[0] / np.where(trials == 0, 1.0, trials), trials
