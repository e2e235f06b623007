"""An expression as data. This is all that sites get of it, so nothing in it can be run as code."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, TypeAlias, TypeVar, get_args

T = TypeVar("T")
Function: TypeAlias = Literal[
    "log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "center", "scale"
]
Arithmetic: TypeAlias = Literal[
    "column", "date", "number", "+", "-", "*", "/", "^", "negate", Function
]
Operation: TypeAlias = Literal[
    Arithmetic, "text", "truth", "NA", "<", "<=", ">", ">=", "==", "!=", "&", "|", "!", "%in%",
    "is.na", "ifelse", "at site", "cut", "recode", "as.numeric", "floor", "ceiling", "round",
    "pmin", "pmax",
]  # fmt: skip
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_ARITHMETIC = frozenset(get_args(Arithmetic))
_OPERANDS = {
    **dict.fromkeys(("column", "date", "number", "text", "truth", "NA"), 0),
    **dict.fromkeys(("+", "-", "*", "/", "^", "&", "|", "pmin", "pmax", "at site"), 2),
    **dict.fromkeys(COMPARISONS, 2),
    "ifelse": 3,
}


@dataclass(frozen=True)
class Step:
    """What `numbers` and `words` hold:

    number, truth, text: the constant. round: the decimals.
    center, scale: once the sites have agreed on them, a mean and a divisor.
    %in%: the values. at site: the sites that take the first operand, and not the second.
    cut: 1 if the bins hold their right ends, 1 if the outermost end is included, and the breaks;
        the bins' names.
    recode: 1 if the new values are numbers; each old value and its new one. An empty old value
        stands for all others, and an empty new one is missing.
    """

    operation: Operation
    column: str = ""
    date_format: str = ""
    numbers: tuple[float, ...] = ()
    words: tuple[str, ...] = ()

    @property
    def operands(self) -> int:
        return _OPERANDS.get(self.operation, 1)

    @property
    def is_pending(self) -> bool:
        return self.operation in ("center", "scale") and not self.numbers

    @property
    def is_sound(self) -> bool:
        numbers, words = len(self.numbers), len(self.words)
        match self.operation:
            case "number" | "truth" | "round":
                return numbers == 1
            case "center" | "scale":
                return numbers in (0, 2)
            case "cut":
                return numbers == words + 3 > 3
            case "recode":
                return numbers == 1 and not words % 2
        return not numbers and (words == 1 or self.operation != "text")


Expression: TypeAlias = tuple[Step, ...]
"""In postfix order."""


@dataclass(frozen=True)
class Named:
    """A derived column; or a criterion, whose name is its text as written."""

    name: str
    steps: Expression
    text: str

    def __post_init__(self) -> None:
        check_expression(self.steps)
        if any(step.operation in ("center", "scale") for step in self.steps):
            raise ValueError("a derived column needs other sites' rows")

    @property
    def columns(self) -> list[str]:
        return [*dict.fromkeys(step.column for step in self.steps if step.column)]

    def at_site(self, site: str) -> "Named":
        """Without the branches for other sites, whose columns this one may lack."""
        stack: list[Expression] = []
        for step, operands in with_operands(self.steps, stack):
            is_choice = step.operation == "at site"
            stack.append(
                operands[site not in step.words] if is_choice else (*sum(operands, ()), step)
            )
        return Named(self.name, stack[0], self.text)


def with_operands(steps: Expression, stack: list[T]) -> Iterator[tuple[Step, list[T]]]:
    """Takes each step's operands off the stack. The caller puts its result there."""
    for step in steps:
        yield step, [stack.pop() for _ in range(step.operands)][::-1]


def is_arithmetic(steps: Expression) -> bool:
    """A formula's terms are computed from the used rows. All else must be a derived column."""
    return _ARITHMETIC.issuperset(step.operation for step in steps)


def check_expression(steps: Expression) -> None:
    depth = 0
    for step in steps:
        if depth < step.operands or not step.is_sound:
            raise ValueError("an expression is malformed")
        depth += 1 - step.operands
    if depth != 1:
        raise ValueError("an expression is malformed")
