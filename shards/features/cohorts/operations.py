"""What each operation makes of its operands, by R's rules for missing values."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from anylag.common.arrays import Vector
from anylag.shards.columns import TextColumn
from anylag.shards.features.cohorts.values import Split, Value
from anylag.shards.features.spelling import match_words
from anylag.shards.formula.evaluation import FUNCTIONS
from anylag.shards.formula.steps import Step
from anylag.shards.narrowing import Array

_NUMERIC: dict[str, Callable[..., Vector]] = FUNCTIONS | {
    "as.numeric": np.positive,
    "floor": np.floor,
    "ceiling": np.ceil,
    "pmin": np.minimum,
    "pmax": np.maximum,
}
_COMPARE: dict[str, Callable[..., Array]] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}


def constant(step: Step, rows: int) -> Value:
    if step.operation == "text":
        return Value("text", TextColumn(np.zeros(rows, np.int32), step.words, declared=True))
    cells = np.full(rows, step.numbers[0] if step.numbers else np.nan)
    return Value("number" if step.operation == "number" else "truth", cells)


@np.errstate(all="ignore")
def operate(step: Step, operands: list[Value], key: str) -> Value:
    """`key` tells this step from all others."""
    if step.operation in ("&", "|", "!"):
        return replace(_logical(step.operation, operands), key=key)
    first, *others = operands = [operand.used() for operand in operands]
    match step.operation:
        case "is.na":
            return _condition(first.missing, False, key).joined(first)
        case "%in%":
            held = first.places_among([word for word in step.words if word]) >= 0
            return _condition(held | (first.missing & ("" in step.words)), False, key).joined(first)
        case "ifelse":
            return _choose(replace(first.as_truths(), key=key).used(), *others)
        case "cut":
            return _cut(step, first.as_numbers(), key)
        case "recode":
            return _recode(step, first, key)
        case sign if sign in _COMPARE:
            return _compare(sign, first, others[0], key)
    return _compute(step, [operand.as_numbers() for operand in operands], key)


def _condition(holds: Array, unknown: Array | bool, key: str) -> Value:
    return Value("truth", np.where(unknown, np.nan, holds), key=key)


def _logical(sign: str, operands: list[Value]) -> Value:
    first, *others = (operand.as_truths() for operand in operands)
    if sign == "!":
        return replace(first, cells=1 - first.numbers)
    decisive, second = float(sign == "|"), others[0]
    ours, theirs = first.numbers == decisive, second.numbers == decisive
    cells = np.where(ours | theirs, decisive, np.maximum(first.numbers, second.numbers))
    return Value("truth", cells).joined(first.within(~theirs | ours), second.within(~ours))


def _compare(sign: str, left: Value, right: Value, key: str) -> Value:
    if sign in ("==", "!=") and (texts := [v for v in (left, right) if v.kind == "text"]):
        # The side that is a constant, if one is, gives the words to look for.
        known = min(texts, key=lambda value: (value.number is not None, value is left))
        other = right if known is left else left
        if other.kind == "text" or known.number is None:
            words = known.as_words()
            same = (other.places_among(words.words) == words.codes) == (sign == "==")
            return _condition(same, left.missing | right.missing, key).joined(left, right)
    left, right = left.as_numbers(), right.as_numbers()
    holds = _COMPARE[sign](left.numbers, right.numbers)
    return _condition(holds, left.missing | right.missing, key).joined(left, right)


def _compute(step: Step, operands: list[Value], key: str) -> Value:
    numbers = [operand.numbers for operand in operands]
    if step.operation == "round":
        cells = _rounded(numbers[0], int(step.numbers[0]))
    else:
        cells = _NUMERIC[step.operation](*numbers)
    value = Value("number", cells).joined(*operands)
    if step.operation in ("pmin", "pmax"):
        sides = (Split(np.abs(cells - each) > 0, f"{key} {at}") for at, each in enumerate(numbers))
        return replace(value, splits=(*value.splits, *sides))
    lost = ~np.isfinite(cells) & ~np.isnan(numbers[0]) & ~np.isnan(numbers[-1])
    return value.failing(lost, f"gives {step.operation} no finite result")


def _rounded(numbers: Vector, digits: int) -> Vector:
    """As R 4 does: to the nearer of the two candidates as floats, and on a tie to the even one."""
    scale = 10.0**digits
    whole = np.floor(numbers * scale)
    below, above = whole / scale, np.ceil(numbers * scale) / scale
    down, up = numbers - below, above - numbers
    return np.where((down < up) | ((down == up) & (whole % 2 == 0)), below, above)


def _choose(test: Value, yes: Value, no: Value) -> Value:
    kinds = {branch.kind for branch in (yes, no) if branch.number or not branch.missing.all()}
    is_yes, is_no = test.numbers == 1, test.numbers == 0
    if "text" in kinds:
        value = Value("text", _merged(yes.as_words(), no.as_words(), is_yes, is_no))
    else:
        yes, no = yes.as_numbers(), no.as_numbers()
        cells = np.select([is_yes, is_no], [yes.numbers, no.numbers], np.nan)
        value = Value("truth" if kinds == {"truth"} else "number", cells)
    return value.joined(test, yes.within(is_yes), no.within(is_no))


def _merged(yes: TextColumn, no: TextColumn, is_yes: Array, is_no: Array) -> TextColumn:
    words = tuple(dict.fromkeys((*yes.words, *no.words)))
    codes = np.select([is_yes, is_no], [yes.positions_in(words), no.positions_in(words)], -1)
    return TextColumn(codes.astype(np.int32), words, True, written={**yes.written, **no.written})


def _cut(step: Step, value: Value, key: str) -> Value:
    is_right, is_closed, *ends = step.numbers
    bins = np.searchsorted(ends, value.numbers, "left" if is_right else "right") - 1
    if is_closed:
        bins[value.numbers == ends[0 if is_right else -1]] = 0 if is_right else len(ends) - 2
    splits = tuple(
        Split(side & ~value.missing, f"{key} {sign} {at}")
        for at in range(len(ends))
        for sign, side in (("below", bins < at), ("above", bins >= at))
    )
    words = tuple(dict.fromkeys(step.words))
    codes = np.array([*map(words.index, step.words), -1], np.int32)[bins]
    column = TextColumn(codes, words, declared=True, order=words)
    return Value("text", column, splits=splits).joined(value)


def _recode(step: Step, value: Value, key: str) -> Value:
    changes = dict(zip(step.words[::2], step.words[1::2], strict=True))
    others, column = changes.pop("", None), value.as_words()
    places = value.places_among(list(changes))
    targets = [*changes.values(), others or ""]
    # A new value that the column has already keeps this site's spelling, or it would be a twin.
    spelled = match_words([*filter(None, targets)], {*column[places < 0].held()}, {})
    spelled = spelled if others is None and not step.numbers[0] else {}
    new = TextColumn(places % len(targets), tuple(spelled.get(t, t) for t in targets))
    is_changed = ~value.missing & ((places >= 0) | (others is not None))
    merged = _merged(new, column, is_changed, ~is_changed).renamed({"": None})
    order = column.renamed(
        {word: spelled.get(to, to) or None for word, to in changes.items()}
    ).order
    merged = replace(merged, order=order if others is None else ())
    splits = tuple(
        Split(
            merged.positions_in([spelled.get(to, to)]) == 0
            if to
            else is_changed & (merged.codes < 0),
            f"{key} {to}",
        )
        for to in dict.fromkeys([*changes.values(), *([] if others is None else [others])])
    )
    held = merged.held()
    merged = merged.renamed({word: None for word in merged.words if word not in held})
    result = Value("text", merged, splits=splits).joined(value)
    is_number = step.numbers[0] or (value.kind == "number" and not any(targets))
    return result.as_numbers() if is_number else result
