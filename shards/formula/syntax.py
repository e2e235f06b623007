"""The tree of an expression's tokens, and its constants. Python's parser only gives the tree."""

import ast
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from anylag.common.errors import InputError
from anylag.shards.formula.tokens import Token

T = TypeVar("T")
TRUTHS = {"TRUE": True, "True": True, "FALSE": False, "False": False}
# Python's signs that bind as R's do.
_SIGNS = {"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "%in%": "@"}
_WIDTH = 10


class Syntax:
    def __init__(self, tokens: Sequence[Token], option: str = "--formula") -> None:
        self._tokens, self._option = tokens, option
        self.text = _joined(tokens)

    def read(self, interpret: Callable[[ast.expr], T]) -> T:
        # Names and values are replaced by their places, so that none is read by Python's rules.
        words = (
            _SIGNS.get(token.text, token.text) if token.kind == "sign" else f"_{at}"
            for at, token in enumerate(self._tokens)
        )
        try:
            source = "".join(word.ljust(_WIDTH)[:_WIDTH] for word in words)
            return interpret(ast.parse(source, mode="eval").body)
        except (RecursionError, MemoryError):
            raise self.error("is too long, or nested too deeply.") from None
        except SyntaxError as error:
            signs = {token.text for token in self._tokens}
            if "too many nested" in error.msg:
                raise self.error("is nested too deeply.") from None
            if ":" in signs:
                raise self.error("has a : inside a function, which is not supported.") from None
            hint = " To compare, write ==." if "=" in signs else ""
            raise self.error(f"cannot be read. Check its signs and brackets.{hint}") from None

    def text_of(self, node: ast.expr) -> str:
        assert node.end_col_offset is not None
        return _joined(self._tokens[node.col_offset // _WIDTH : node.end_col_offset // _WIDTH + 1])

    def arguments(
        self, node: ast.Call, names: Sequence[str]
    ) -> tuple[ast.expr, dict[str, ast.expr]]:
        """The first one, and the others by name. A spline's second would be R's df."""
        places = 0 if "knots" in names else len(names)
        given = dict(zip(names, node.args[1:], strict=False))
        given |= {self.keyword(keyword).value: keyword.value for keyword in node.keywords}
        is_twice = len(given) != len(node.args) + len(node.keywords) - 1
        if is_twice or not 1 <= len(node.args) <= 1 + places or not given.keys() <= set(names):
            others = "".join(f", {name}=" for name in names)
            raise self.error(f"is not supported. Its form is {self.function(node)}(x{others}).")
        return node.args[0], given

    def constant(self, node: ast.expr) -> Any:
        match node:
            case ast.Name() if (token := self.token(node)).kind != "number":
                return token.value
            case ast.Name() if math.isfinite(number := float(self.token(node).text)):
                return number
            case ast.UnaryOp(op=ast.USub()):
                if isinstance(inner := self.constant(node.operand), float):
                    return -inner
                if inner == "Inf":
                    return "-Inf"
            case ast.List() | ast.Tuple():
                return [self.constant(item) for item in node.elts]
            case ast.Call() if self.function(node) == "c" and not node.keywords:
                return [self.constant(item) for item in node.args]
        raise self.error("computes an option, which is not supported. Give plain values.")

    def constants(self, node: ast.expr) -> list[Any]:
        values = self.constant(node)
        values = values if isinstance(values, list) else [values]
        if any(isinstance(value, list) for value in values):
            raise self.error("has a list within a list. Give plain values.")
        return values

    def function(self, node: ast.expr) -> str:
        is_named = isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
        return self.token(node.func).text if is_named else ""  # type: ignore[attr-defined]

    def token(self, node: ast.Name) -> Token:
        return self._tokens[int(node.id[1:])]

    def keyword(self, keyword: ast.keyword) -> Token:
        if keyword.arg is None:
            raise self.error("cannot be read. Check its signs and brackets.")
        return self._tokens[int(keyword.arg[1:])]

    def error(self, what: str) -> InputError:
        return InputError(f"In {self._option}, {self.text[:80]} {what}")


def _joined(tokens: Sequence[Token]) -> str:
    return "".join(token.value if token.kind == "name" else token.text for token in tokens)
