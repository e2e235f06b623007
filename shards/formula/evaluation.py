"""A formula's steps and bases on columns of numbers."""

from collections.abc import Callable, Mapping

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.errors import InputError
from anylag.shards.formula.steps import Expression, with_operands
from anylag.shards.formula.terms import Factor
from anylag.shards.narrowing import Array

FUNCTIONS: dict[str, Callable[..., Vector]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "negate": np.negative,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
}


class Undefined(InputError):
    """Whoever knows the table says where."""

    def __init__(self, name: str, row: int, column: str) -> None:
        super().__init__(
            f"{name} has no finite value here. Correct the cell, or change the formula."
        )
        self.row, self.column = row, column


@np.errstate(all="ignore")
def evaluate(steps: Expression, columns: Mapping[str, Array], name: str) -> Array:
    """A missing cell, or a centre that is not agreed yet, gives NaN."""
    if len(steps) == 1:
        return columns[steps[0].column]
    stack: list[tuple[Vector, str]] = []
    for step, operands in with_operands(steps, stack):
        column = next((own for _, own in reversed(operands) if own), step.column)
        values = [own for own, _ in operands]
        if step.operation in FUNCTIONS:
            result = FUNCTIONS[step.operation](*values)
            lost = ~np.isfinite(result) & np.isfinite(values[0]) & np.isfinite(values[-1])
            if lost.any():
                raise Undefined(name, int(lost.argmax()), column)
        elif operands:
            centre, divisor = step.numbers or (np.nan, 1.0)
            result = (values[0] - centre) / divisor
        else:
            result = np.asarray(columns[column] if column else step.numbers[0], np.float64)
        stack.append((result, column))
    return stack[0][0]


@np.errstate(all="ignore")
def basis(factor: Factor, columns: Mapping[str, Array], *, full: bool) -> list[Array]:
    """The columns of a factor that is stored as numbers. The splines are R's bs and ns."""
    x = evaluate(factor.steps, columns, factor.name)
    if factor.kind == "truth" and full:
        return [1 - x.astype(np.float64), x]
    if factor.kind in ("column", "truth", "number"):
        return [x]
    x = x.astype(np.float64)
    if factor.kind == "poly":
        return [x**power for power in range(1, factor.degree + 1)]
    from scipy.interpolate import BSpline

    (low, high), order = factor.boundary, factor.degree + 1
    knots = np.array([*[low] * order, *factor.knots, *[high] * order])
    splines = BSpline(knots, np.eye(len(knots) - order)[:, 1:], factor.degree)
    if factor.kind == "bs":
        return list(splines(x).T)
    inside = np.clip(x, low, high)
    straight = np.linalg.qr(splines([low, high], 2).T, mode="complete")[0][:, 2:]
    return list(((splines(inside) + (x - inside)[:, None] * splines(inside, 1)) @ straight).T)
