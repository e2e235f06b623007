"""Reads one factor of a formula, such as log(x + 1), or its label."""

import ast
from collections.abc import Sequence
from typing import Any, NamedTuple

from anylag.shards.cells import written_class
from anylag.shards.formula.expressions import ExpressionReader
from anylag.shards.formula.steps import Expression, Named, Step, is_arithmetic
from anylag.shards.formula.terms import MAX_DEGREE, Factor
from anylag.shards.formula.tokens import Token

_BASES = {
    "C": ("ref",),
    "factor": ("ref",),
    "poly": ("degree", "raw"),
    "bs": ("knots", "degree", "Boundary.knots"),
    "ns": ("knots", "Boundary.knots"),
}


class Label(NamedTuple):
    response: Expression
    failures: Expression = ()
    event: str | None = None
    entry: str | None = None


def column_factor(name: str) -> Factor:
    return Factor(name, "column", (Step("column", name),))


class FactorReader(ExpressionReader):
    def __init__(self, tokens: Sequence[Token], derived: dict[str, Named]) -> None:
        """It adds to `derived`."""
        super().__init__(tokens)
        self.derived = derived

    def label(self, node: ast.expr) -> Label:
        function = self.function(node)
        if not (isinstance(node, ast.Call) and function in ("cbind", "Surv")):
            return Label(self._term(node))
        if function == "Surv":
            return self._survival(node)
        if len(node.args) != 2 or node.keywords:
            raise self.error("needs two columns: the successes, and the failures.")
        return Label(self._term(node.args[0]), self._term(node.args[1]))

    def columns(self, node: ast.expr) -> list[str]:
        if not (isinstance(node, ast.Call) and node.args) or node.keywords:
            raise self.error("needs columns, and takes no option.")
        return [self.as_column(argument) for argument in node.args]

    def factor(self, node: ast.expr) -> Factor:
        function = self.function(node)
        if isinstance(node, ast.Call) and function == "site" and not (node.args or node.keywords):
            return Factor("site", "site")
        if not (isinstance(node, ast.Call) and function in _BASES):
            steps = self._term(node)
            is_derived = steps == (Step("column", self.text),)
            return column_factor(self.text) if is_derived else Factor(self.text, "number", steps)
        subject, given = self.arguments(node, _BASES[function])
        steps = self._term(subject)
        if function in ("C", "factor"):
            if len(steps) > 1 or steps[0].operation != "column":
                raise self.error("is not supported. A category must be a plain column.")
            chosen = [self.constant(reference) for reference in given.values()]
            if any(isinstance(reference, list) for reference in chosen):
                raise self.error("lists levels, which is not supported. Give one, as ref=.")
            return Factor(steps[0].column, "category", steps, tuple(map(written_class, chosen)))
        return self._basis(function, steps, {k: self.constant(v) for k, v in given.items()})

    def _survival(self, node: ast.Call) -> Label:
        names = [self.keyword(keyword).value for keyword in node.keywords]
        parts = [*node.args, *(keyword.value for keyword in node.keywords)]
        order = {2: ["time", "event"], 3: ["time", "time2", "event"]}.get(len(parts))
        if not order or names != order[len(node.args) :]:
            raise self.error(
                "is not supported. Its form is Surv(time, event), as in Surv(days, status == 2), "
                "or Surv(start, stop, event). Other censoring cannot be fitted."
            )
        *entry, time, event = map(self.as_column, parts)
        return Label((Step("column", time),), (), event, *entry)

    def _basis(self, function: str, steps: Expression, given: dict[str, Any]) -> Factor:
        inner = self.text[len(function) + 1 : -1]
        name = f"{function}({steps[0].column if len(steps) == 1 else inner})"
        degree: Any = given.get("degree", None if function == "poly" else 3)
        if degree not in range(1, MAX_DEGREE + 1):
            raise self.error(f"needs a degree from 1 to {MAX_DEGREE}.")
        if function == "poly":
            if given.get("raw") not in ("TRUE", "True", "T"):
                raise self.error("needs raw=TRUE, since only plain powers are offered.")
            return Factor(name, "poly", steps, degree=int(degree))
        knots, boundary = (self._rising(given.get(key, [])) for key in ("knots", "Boundary.knots"))
        if not knots or len(boundary) not in (0, 2):
            raise self.error("needs knots, as in knots=c(40, 60), and any Boundary.knots as two.")
        kind: Any = function
        return Factor(name, kind, steps, (), int(degree), knots, boundary)

    def _rising(self, values: Any) -> tuple[float, ...]:
        values = values if isinstance(values, list) else [values]
        if not all(isinstance(knot, float) for knot in values) or len(set(values)) < len(values):
            raise self.error("needs different numbers as its knots.")
        return tuple(sorted(values))

    def _term(self, node: ast.expr) -> Expression:
        steps = self._with_a_column(node)
        return steps if is_arithmetic(steps) else self.column(node, steps)

    def as_column(self, node: ast.expr) -> str:
        return self.column(node, self._with_a_column(node))[0].column

    def _with_a_column(self, node: ast.expr) -> Expression:
        steps = self.steps(node)
        if not any(step.column for step in steps):
            raise self.error("uses no column. Put a column's number in backticks.")
        return steps
