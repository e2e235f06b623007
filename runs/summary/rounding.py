"""Numbers as a journal prints them, and the marks of those that are absent or inexact."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from decimal import ROUND_CEILING, Context
from typing import TypeAlias

from anylag.runs.summary.document import Row, parts_of

Form: TypeAlias = Callable[[float], str]

CI = "95% CI"
WITHHELD, ABSENT, ROUGH = "†", "–", "≈"
_MEANINGS = {
    WITHHELD: "Withheld by the sites' rules on small counts.",
    ABSENT: "Not available: too few rows, or not defined.",
    ROUGH: "The digits shown may differ from those of the pooled rows. A note says by how much.",
}


def fixed(decimals: int) -> Form:
    """With an exponent where the digits would be too many to read."""

    def form(value: float) -> str:
        return format(value, f"z,.{decimals}f" if decimals <= 7 and abs(value) < 1e12 else "z.2e")

    return form


def decimals_for(size: float, digits: int) -> int:
    """Those that show so many digits of it."""
    return max(digits - 1 - math.floor(math.log10(size)), 0) if 0 < size < math.inf else 0


def count(value: float) -> str:
    return f"{value:,.0f}"


def percent(share: float) -> str:
    text = f"{100 * share:z.1f}"
    return {"0.0": "<0.1", "100.0": ">99.9"}.get(text, text) if 0 < share < 1 else text


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else ">0.999" if value > 0.999 else f"{value:.3f}"


def shown(value: float | None, form: Form, bound: float = 0.0, absent: str = ABSENT) -> str:
    """It is marked if another value within the bound would read differently."""
    if value is None or math.isnan(value):
        return absent
    is_sure = not bound or form(value - bound) == form(value + bound)
    return form(value) if is_sure else ROUGH + form(value)


def interval(
    low: float | None, high: float | None, form: Form, absent: str = ABSENT
) -> tuple[str, str] | str:
    if low is None and high is None:
        return absent
    return shown(low, form, absent=absent), f"to {shown(high, form, absent=absent)}"


def marks_explained(rows: Iterable[Row]) -> list[str]:
    text = "".join(part for row in rows for cell in row.cells for part in parts_of(cell))
    return [f"{mark} {meaning}" for mark, meaning in _MEANINGS.items() if mark in text]


def bounds_note(bounds: Sequence[tuple[str, float]]) -> Iterator[str]:
    """Each bound comes with the name of what it bounds. It is rounded up, so it stays true."""
    upwards = Context(prec=2, rounding=ROUND_CEILING).create_decimal
    parts = [f"{float(upwards(str(bound))):g} for {name}" for name, bound in bounds if bound]
    if parts:
        yield f"The difference from the pooled rows' figures is at most {'; '.join(parts)}."


def with_minus(figures: str) -> str:
    """Print has a minus sign, where a terminal has a hyphen."""
    return re.sub(r"-(?=\d)", "−", figures)
