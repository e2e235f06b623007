"""Reads an expression, such as ifelse(age >= 65, log(x), 0), into its steps."""

import ast
import math
import sys
from itertools import pairwise
from typing import Any, get_args

from anylag.shards.cells import written_class
from anylag.shards.formula.dates import days_of
from anylag.shards.formula.steps import Expression, Function, Named, Operation, Step, is_arithmetic
from anylag.shards.formula.syntax import TRUTHS, Syntax

_SIGNS: dict[type, Operation] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="},
    **{ast.And: "&", ast.Or: "|", ast.Not: "!", ast.USub: "negate"},
}
_UNARY: dict[str, Any] = {
    name: name for name in (*get_args(Function), "is.na", "as.numeric", "floor", "ceiling")
} | {"centre": "center"}
FACTORS = ("C", "factor", "poly", "bs", "ns")
_OTHERS = ("I", "date", "ifelse", "cut", "recode", "round", "pmin", "pmax")
_KNOWN = f"The functions are {', '.join((*_OTHERS, *_UNARY))}"
_SITE = "site() only as in --derive 'x = ifelse(site() == \"north\", a, b)'."


class ExpressionReader(Syntax):
    derived: dict[str, Named] | None = None
    """In a formula: the parts that have become columns."""

    def steps(self, node: ast.expr) -> Expression:
        match node:
            case ast.Name():
                return (self._leaf(node),)
            case ast.UnaryOp(op=ast.UAdd()):
                return self.steps(node.operand)
            case ast.UnaryOp() if type(node.op) in _SIGNS:
                return self._apply(Step(_SIGNS[type(node.op)]), node.operand)
            case ast.BinOp(op=ast.MatMult()):
                return self._membership(node)
            case ast.BinOp() if type(node.op) in _SIGNS:
                return self._apply(Step(_SIGNS[type(node.op)]), node.left, node.right)
            case ast.BoolOp():
                return self._chain(_SIGNS[type(node.op)], node.values)
            case ast.Compare(ops=[sign], comparators=[right]) if type(sign) in _SIGNS:
                return self._comparison(_SIGNS[type(sign)], node.left, right)
            case ast.Compare():
                raise self.error("compares more than two values. Join two comparisons with &.")
            case ast.Call():
                return self._call(node, self.function(node))
        raise self.error("may hold only columns, constants, functions and signs.")

    def column(self, node: ast.expr, steps: Expression) -> Expression:
        """In a formula: as one column, which is derived unless the table has it."""
        if len(steps) == 1 and steps[0].operation == "column":
            return steps
        assert self.derived is not None
        name = self.text_of(node)
        self.derived[name] = self.named(name, steps, name)
        return (Step("column", name),)

    def named(self, name: str, steps: Expression, text: str) -> Named:
        if any(step.is_pending for step in steps):
            raise self.error(
                "has center() or scale(), which need all sites' rows. They can stand only in a "
                "formula, among arithmetic."
            )
        return Named(name, steps, text)

    def _apply(self, step: Step, *nodes: ast.expr) -> Expression:
        operands = [self.steps(node) for node in nodes]
        is_pooled = step.is_pending or any(s.is_pending for steps in operands for s in steps)
        if is_pooled and self.derived is not None:
            operands = [
                steps if is_arithmetic(steps) else self.column(node, steps)
                for node, steps in zip(nodes, operands, strict=True)
            ]
        return *sum(operands, ()), step

    def _chain(self, operation: Operation, nodes: list[ast.expr]) -> Expression:
        first, *others = map(self.steps, nodes)
        return *first, *(step for steps in others for step in (*steps, Step(operation)))

    def _leaf(self, node: ast.Name) -> Step:
        token = self.token(node)
        if token.kind == "number":
            return Step("number", numbers=(self.constant(node),))
        if token.kind == "string":
            return Step("text", words=(token.value,)) if token.value else Step("NA")
        if token.text in TRUTHS:
            return Step("truth", numbers=(float(TRUTHS[token.text]),))
        return Step("NA") if token.text == "NA" else Step("column", token.value)

    def _comparison(self, sign: Operation, *nodes: ast.expr) -> Expression:
        sides = [self.steps(node) for node in nodes]
        if (Step("NA"),) in sides:
            raise self.error("compares with a missing value, which is never true. Use is.na().")
        is_ordering = sign not in ("==", "!=")
        for at in (0, 1):
            constant, other = sides[at][-1], sides[1 - at][-1]
            if constant.operation == "text" and (is_ordering or other.operation == "date"):
                sides[at] = self._date_constant(constant.words[0])
                if other.operation == "column":
                    sides[1 - at] = (Step("date", other.column),)
        return *sides[0], *sides[1], Step(sign)

    def _date_constant(self, text: str, date_format: str = "") -> Expression:
        if math.isnan(days := days_of(text, date_format)):
            raise self.error(
                f"has {text!r} where a date such as 2024-01-31 or a number must stand. For "
                "categories, use == or %in%."
            )
        return (Step("number", numbers=(days,)),)

    def _membership(self, node: ast.BinOp) -> Expression:
        left = node.left
        is_product = isinstance(left, ast.BinOp) and isinstance(left.op, ast.Mult | ast.Div)
        if is_product and left.col_offset == node.col_offset:  # R would take its last factor
            raise self.error("needs brackets around the product before %in%.")
        return self._apply(Step("%in%", words=self._words(node.right)), left)

    def _words(self, node: ast.expr) -> tuple[str, ...]:
        """NA is the empty one."""
        names = (self.token(n) for n in ast.walk(node) if isinstance(n, ast.Name))
        bare = {token.text for token in names if token.kind == "name"}
        if strange := bare - {"c", "NA", *TRUTHS}:
            raise self.error(f"has {min(strange)} among constants. Put a category in quotes.")
        values = self.constants(node)
        return tuple("" if v == "NA" and "NA" in bare else written_class(v) for v in values)

    def _call(self, node: ast.Call, function: str) -> Expression:
        match function:
            case "I":
                return self.steps(self.arguments(node, ())[0])
            case "date":
                return self._date(node)
            case "as.Date":  # R drops the time of day
                return *self._date(node), Step("floor")
            case "ifelse":
                return self._ifelse(node)
            case "cut":
                return self._cut(node)
            case "recode":
                return self._recode(node)
            case "round":
                subject, given = self.arguments(node, ("digits",))
                if (digits := self.constant(given["digits"]) if given else 0) not in range(-15, 16):
                    raise self.error("needs a whole number of digits, from -15 to 15.")
                return self._apply(Step("round", numbers=(float(digits),)), subject)
            case "pmin" | "pmax" if len(node.args) > 1 and not node.keywords:
                return self._chain(function, node.args)
            case "pmin" | "pmax":
                raise self.error(f"needs two values or more in {function}(), and no option.")
            case "predict":
                raise self.error(
                    """needs a column of its own: --derive 'p = predict("RUN_DIR")'."""
                )
            case "site":
                raise self.error(f"cannot hold site() like that. Inside a term, use {_SITE}")
        if function in _UNARY:
            return self._apply(Step(_UNARY[function]), self.arguments(node, ())[0])
        if function in FACTORS:
            raise self.error(f"cannot hold {function}() like that. It is a factor of its own.")
        more = "" if self.derived is None else f"; and as factors site, {', '.join(FACTORS)}"
        raise self.error(f"uses {function}(), which is not supported. {_KNOWN}{more}.")

    def _date(self, node: ast.Call) -> Expression:
        subject, given = self.arguments(node, ("format",))
        form, (first, *rest) = self.constant(given["format"]) if given else "", self.steps(subject)
        if rest or first.operation not in ("column", "text") or not isinstance(form, str):
            raise self.error('needs a column and any format, as in date(seen, "%d/%m/%Y").')
        if first.operation == "text":
            return self._date_constant(first.words[0], form)
        return (Step("date", first.column, form),)

    def _ifelse(self, node: ast.Call) -> Expression:
        test, given = self.arguments(node, ("yes", "no"))
        if len(given) != 2:
            raise self.error("needs three values, as in ifelse(test, yes, no).")
        branches = [given["yes"], given["no"]]
        match test:
            case (
                ast.Compare(left=left, ops=[ast.Eq() | ast.NotEq() as sign], comparators=[names])
                | ast.BinOp(left=left, op=ast.MatMult() as sign, right=names)
            ) if self.function(left) == "site":
                sites = (v if isinstance(v, str) else f"{v:g}" for v in self.constants(names))
                order = -1 if isinstance(sign, ast.NotEq) else 1
                return self._apply(Step("at site", words=tuple(sites)), *branches[::order])
        return self._apply(Step("ifelse"), test, *branches)

    def _cut(self, node: ast.Call) -> Expression:
        subject, given = self.arguments(node, ("breaks", "labels", "include.lowest", "right"))
        ends = self.constants(given["breaks"]) if "breaks" in given else []
        ends = [float(end) if end in ("Inf", "-Inf") else end for end in ends]
        if not all(isinstance(end, float) for end in ends) or not 1 < len({*ends}) == len(ends):
            raise self.error("needs different numbers as its breaks, as in c(0, 65, Inf).")
        ends.sort()
        is_right = self._flag(given.get("right"), default=True)
        is_closed = self._flag(given.get("include.lowest"), default=False)
        names = _bin_names(ends, is_right, is_closed)
        labels = self._words(given["labels"]) if "labels" in given else names
        if len(labels) != len(names) or not all(labels):
            raise self.error(f"needs {len(names)} labels, one for each bin.")
        finite = (max(min(end, sys.float_info.max), -sys.float_info.max) for end in ends)
        numbers = float(is_right), float(is_closed), *finite
        return self._apply(Step("cut", numbers=numbers, words=labels), subject)

    def _flag(self, node: ast.expr | None, *, default: bool) -> bool:
        value = {**TRUTHS, "T": True, "F": False}.get(str(self.constant(node))) if node else default
        if value is None:
            raise self.error("needs TRUE or FALSE for right= and include.lowest=.")
        return value

    def _recode(self, node: ast.Call) -> Expression:
        if len(node.args) != 1 or not node.keywords:
            raise self.error('needs old and new values, as in recode(x, "old" = "new").')
        changes: dict[str, str] = {}
        are_numbers = True
        for keyword in node.keywords:
            token, (new, *others) = self.keyword(keyword), self._words(keyword.value) or ("", "")
            old = "" if token.text == ".default" else written_class(token.value)
            if others or old in changes or not (old or token.text == ".default"):
                raise self.error("needs one new value for each old one.")
            changes[old] = new
            are_numbers &= not new or isinstance(self.constant(keyword.value), float)
        words = tuple(word for pair in changes.items() for word in pair)
        step = Step("recode", numbers=(float(are_numbers and any(changes.values())),), words=words)
        return self._apply(step, node.args[0])


def _bin_names(ends: list[float], is_right: bool, is_closed: bool) -> tuple[str, ...]:
    """As R's, with all digits."""
    names, infinite = [], " Inf" if ends[0] == -math.inf else "Inf"  # R pads it to -Inf's width
    for at, pair in enumerate(pairwise(ends)):
        opening = "(" if is_right and not (is_closed and at == 0) else "["
        closing = "]" if is_right or (is_closed and at == len(ends) - 2) else ")"
        low, high = (
            infinite if end == math.inf else f"{end:.15g}".replace("inf", "Inf") for end in pair
        )
        names.append(f"{opening}{low},{high}{closing}")
    return tuple(names)
