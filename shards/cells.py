"""What the text of one cell means: a number, a word, or a missing value."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from anylag.common.text import tidy

# "None" and "Na" are absent on purpose: they are real categories too often.
MISSING_MARKERS = frozenset(
    ("", "?", "NA", "na", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "null", "NULL", "\\N")
)
# SAS, Stata and SPSS write these. Among words they are words.
DOTTED_MARKER = re.compile(r"\.[a-zA-Z_]?")
MISSING_CATEGORY = "(missing)"
TRUTH_VALUES = {"False": 0.0, "True": 1.0}

_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, '’\u202f])\d{3}(\1\d{3})*(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. '’\u202f])\d{3}(\1\d{3})*(,\d*)?"),
}

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    r"(\d{4}([-/.]) ?\d\d?\2 ?\d\d?|\d\d?([-/.]) ?\d\d?\3 ?(\d{4}|\d\d)"
    rf"|\d\d?\.?[- ]?{_MONTH}\.?[- ]?(\d{{4}}|\d\d)|{_MONTH}\.? \d\d?,? \d{{4}})(?!\d)",
    re.IGNORECASE,
)


def is_date(word: str) -> bool:
    """With or without a time after it."""
    return bool(_DATE.match(word))


def plain_number(text: str) -> float | None:
    """The number that tidy text spells with a decimal point, if any."""
    if "_" in text:  # Python reads the code 1_2 as twelve
        return None
    try:
        return float(text.replace("−", "-"))
    except ValueError:
        return None


@dataclass(frozen=True)
class NumberStyle:
    """How a file spells numbers. Thousands can be read only once the decimal mark is certain."""

    decimal: str = "."
    thousands: bool = False

    def read(self, cell: str) -> float | None:
        """The cell's number; NaN if it is missing, and None if it is a word."""
        if (
            self.decimal == "."
            and cell[-1:].isdigit()
            and (plain := plain_number(cell)) is not None
        ):
            return plain  # as most are
        text = tidy(cell)
        if text in MISSING_MARKERS or (text[0] == "." and DOTTED_MARKER.fullmatch(text)):
            return math.nan
        return plain_number(self._with_point(text))

    def word(self, cell: str) -> str | None:
        """The cell as a class or a category; None if it is empty. A marker such as NA stays.

        A number keeps its zeros, since 042 and 0042 may be different codes.
        """
        number = self.read(cell)
        if number is not None and math.isnan(number):
            text = tidy(cell)
            return (text or None) if text in MISSING_MARKERS or text[0] == "." else "NaN"
        if number is None or (math.isinf(number) and "inf" in cell.lower()):
            return canonical_class(cell)
        return self._with_point(tidy(cell)).replace("−", "-")

    def _with_point(self, text: str) -> str:
        if self.thousands and (grouped := _GROUPED[self.decimal].fullmatch(text.replace("−", "-"))):
            text = text.replace(grouped[1], "")
        return text.replace(self.decimal, ".")


def written_class(value: object) -> str:
    """As `canonical_class`, but text that spells a number stays as it is written."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return (NumberStyle().word(value) or "") if isinstance(value, str) else canonical_class(value)


def canonical_class(value: object) -> str:
    """The one spelling of a label: 1, 1.0, "+1" and " 1.0" are all "1"."""
    if isinstance(value, bool | np.bool_):
        return str(bool(value))
    text = tidy(value.decode(errors="replace") if isinstance(value, bytes) else str(value))
    number = float(value) if isinstance(value, float | np.floating) else plain_number(text)
    if number is None:
        return text.capitalize() if text.capitalize() in TRUTH_VALUES else text
    if abs(number) >= 2**53 and text.lstrip("+-").isdigit():
        return text.lstrip("+")  # float64 would merge neighbouring long codes
    return str(int(number)) if number.is_integer() else repr(number)


def sorted_words(words: Iterable[str]) -> tuple[str, ...]:
    """Distinct words, in numeric order if all are numbers, and otherwise as text."""
    ordered = sorted(set(words))
    if all(plain_number(word) is not None for word in ordered):
        ordered.sort(key=lambda word: plain_number(word) or 0.0)
    return tuple(ordered)


def class_value(name: str) -> int | float | str:
    """A class as a number or a truth value, if it spells one."""
    if name in TRUTH_VALUES:
        return name == "True"
    for number in (int, float):
        try:
            if str(value := number(name)) == name and np.isfinite(float(value)):
                return value
        except (ValueError, OverflowError):
            pass
    return name
