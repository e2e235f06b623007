"""Reads one factor of a formula, such as log(x + 1). Python's parser only gives its tree."""

import ast
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, get_args

from anylag.common.errors import InputError
from anylag.shards.cells import written_class
from anylag.shards.formula.terms import MAX_DEGREE, Expression, Factor, Operation, Step
from anylag.shards.formula.tokens import Token

T = TypeVar("T")
_SIGNS: dict[type, Operation] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "^",
}
_UNARY: dict[str, Any] = {name: name for name in get_args(Operation)[9:]} | {"centre": "center"}
_BASES = {
    "C": ("ref",),
    "factor": ("ref",),
    "poly": ("degree", "raw"),
    "bs": ("knots", "degree", "Boundary.knots"),
    "ns": ("knots", "Boundary.knots"),
}
_KNOWN = f"The functions are I, C, site, date, {', '.join(_UNARY)}, poly, bs and ns."


def read_factor(tokens: Sequence[Token]) -> Factor:
    if len(tokens) == 1:
        return Factor(tokens[0].value, "column", (Step("column", tokens[0].value),))
    return (reader := _Reader(tokens)).read(reader.factor)


def read_label(tokens: Sequence[Token]) -> tuple[Expression, Expression]:
    """With the failures, if it is a cbind()."""
    reader = _Reader(tokens)
    return reader.read(reader.label)


class _Reader:
    def __init__(self, tokens: Sequence[Token]) -> None:
        self._tokens = tokens
        self._name = "".join(t.value if t.kind == "name" else t.text for t in tokens)

    def read(self, interpret: Callable[[ast.expr], T]) -> T:
        # Names and values are replaced by their places, so that none is read by Python's rules.
        words = (
            token.text.replace("^", "**") if token.kind == "sign" else f"_{at}"
            for at, token in enumerate(self._tokens)
        )
        try:
            return interpret(ast.parse(" ".join(words), mode="eval").body)
        except (RecursionError, MemoryError):
            raise self._error("is too long, or nested too deeply.") from None
        except SyntaxError as error:
            if "too many nested" in error.msg:
                raise self._error("is nested too deeply.") from None
            if any(token.text == ":" for token in self._tokens):
                raise self._error("has a : inside a function, which is not supported.") from None
            raise self._error("cannot be read. Check its signs and brackets.") from None

    def label(self, node: ast.expr) -> tuple[Expression, Expression]:
        if not (isinstance(node, ast.Call) and self._function(node) == "cbind"):
            return self._with_a_column(node), ()
        if len(node.args) != 2 or node.keywords:
            raise self._error("needs two columns: the successes, and the failures.")
        return self._with_a_column(node.args[0]), self._with_a_column(node.args[1])

    def factor(self, node: ast.expr) -> Factor:
        function = self._function(node)
        if isinstance(node, ast.Call) and function == "site" and not (node.args or node.keywords):
            return Factor("site", "site")
        if not (isinstance(node, ast.Call) and function in _BASES):
            return Factor(self._name, "number", self._with_a_column(node))
        subject, given = self._arguments(node, _BASES[function])
        steps = self._with_a_column(subject)
        if function in ("C", "factor"):
            if len(steps) > 1 or steps[0].operation != "column":
                raise self._error("is not supported. A category must be a plain column.")
            chosen = [self._constant(reference) for reference in given.values()]
            if any(isinstance(reference, list) for reference in chosen):
                raise self._error("lists levels, which is not supported. Give one, as ref=.")
            return Factor(steps[0].column, "category", steps, tuple(map(written_class, chosen)))
        return self._basis(function, steps, {k: self._constant(v) for k, v in given.items()})

    def _basis(self, function: str, steps: Expression, given: dict[str, Any]) -> Factor:
        inner = self._name[len(function) + 1 : -1]
        name = f"{function}({steps[0].column if len(steps) == 1 else inner})"
        degree: Any = given.get("degree", None if function == "poly" else 3)
        if degree not in range(1, MAX_DEGREE + 1):
            raise self._error(f"needs a degree from 1 to {MAX_DEGREE}.")
        if function == "poly":
            if given.get("raw") not in ("TRUE", "True", "T"):
                raise self._error("needs raw=TRUE, since only plain powers are offered.")
            return Factor(name, "poly", steps, degree=int(degree))
        knots, boundary = (self._rising(given.get(key, [])) for key in ("knots", "Boundary.knots"))
        if not knots or len(boundary) not in (0, 2):
            raise self._error("needs knots, as in knots=c(40, 60), and any Boundary.knots as two.")
        kind: Any = function
        return Factor(name, kind, steps, (), int(degree), knots, boundary)

    def _rising(self, values: Any) -> tuple[float, ...]:
        values = values if isinstance(values, list) else [values]
        if not all(isinstance(own, float) for own in values) or len(set(values)) < len(values):
            raise self._error("needs different numbers as its knots.")
        return tuple(sorted(values))

    def _with_a_column(self, node: ast.expr) -> Expression:
        steps = self._steps(node)
        if not any(step.column for step in steps):
            raise self._error("uses no column. Put a column's number in backticks.")
        return steps

    def _steps(self, node: ast.expr) -> Expression:
        match node:
            case ast.Name() if (token := self._token(node)).kind == "name":
                return (Step("column", token.value),)
            case ast.Name() if isinstance(number := self._constant(node), float):
                return (Step("number", numbers=(number,)),)
            case ast.UnaryOp(op=ast.UAdd()):
                return self._steps(node.operand)
            case ast.UnaryOp(op=ast.USub()):
                return *self._steps(node.operand), Step("negate")
            case ast.BinOp() if type(node.op) in _SIGNS:
                return (
                    *self._steps(node.left),
                    *self._steps(node.right),
                    Step(_SIGNS[type(node.op)]),
                )
            case ast.Call():
                return self._call(node, self._function(node))
        raise self._error("may hold only columns, numbers, functions and + - * / ^.")

    def _call(self, node: ast.Call, function: str) -> Expression:
        if function in (*_BASES, "site"):
            raise self._error(f"cannot hold {function}() like that. It is a factor of its own.")
        if function not in (*_UNARY, "I", "date"):
            raise self._error(f"uses {function}(), which is not supported. {_KNOWN}")
        subject, given = self._arguments(node, ("format",) * (function == "date"))
        steps = self._steps(subject)
        if function != "date":
            return steps if function == "I" else (*steps, Step(_UNARY[function]))
        form = self._constant(given["format"]) if given else ""
        if len(steps) > 1 or steps[0].operation != "column" or not isinstance(form, str):
            raise self._error('needs a column and any format, as in date(seen, "%d/%m/%Y").')
        return (Step("date", steps[0].column, form),)

    def _arguments(
        self, node: ast.Call, names: Sequence[str]
    ) -> tuple[ast.expr, dict[str, ast.expr]]:
        """The first one, and the others by name. A spline's second would be R's df."""
        places = 0 if "knots" in names else len(names)
        given = dict(zip(names, node.args[1:], strict=False))
        for keyword in node.keywords:
            given[self._tokens[int(keyword.arg[1:])].value if keyword.arg else ""] = keyword.value
        if not 1 <= len(node.args) <= 1 + places or not given.keys() <= set(names):
            others = "".join(f", {name}=" for name in names)
            raise self._error(f"is not supported. Its form is {self._function(node)}(x{others}).")
        return node.args[0], given

    def _constant(self, node: ast.expr) -> Any:
        match node:
            case ast.Name() if (token := self._token(node)).kind != "number":
                return token.value
            case ast.Name() if math.isfinite(number := float(self._token(node).text)):
                return number
            case ast.UnaryOp(op=ast.USub()) if isinstance(
                own := self._constant(node.operand), float
            ):
                return -own
            case ast.List() | ast.Tuple():
                return [self._constant(item) for item in node.elts]
            case ast.Call() if self._function(node) == "c" and not node.keywords:
                return [self._constant(item) for item in node.args]
        raise self._error("computes an option, which is not supported. Give plain values.")

    def _function(self, node: ast.expr) -> str:
        named = isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
        return self._token(node.func).text if named else ""  # type: ignore[attr-defined]

    def _token(self, node: ast.Name) -> Token:
        return self._tokens[int(node.id[1:])]

    def _error(self, what: str) -> InputError:
        return InputError(f"In --formula, {self._name[:80]} {what}")
