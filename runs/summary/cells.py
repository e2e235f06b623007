"""The table's cells, rounded for reading."""

import math
from collections.abc import Sequence

from anylag.runs.inference import Term
from anylag.runs.summary.contents import Contents, is_intercept

_MOST_DECIMALS = 7


def exp(value: float | None) -> float | None:
    return None if value is None else math.exp(value) if value < 709 else math.inf


def term_rows(contents: Contents) -> list[list[str]]:
    """With the heading first."""
    terms, inference = contents.shown, contents.report.inference
    estimates, errors = [t.estimate for t in terms], [t.std_error for t in terms]
    form = _common_form(estimates, errors)
    columns = {
        "term": [term.name for term in terms],
        "estimate": [t.note or _number(t.estimate, form) for t in terms],
    }
    if inference:
        columns["std. error"] = [_number(error, form) for error in errors]
        columns["p"] = [_p_value(term.p_value) for term in terms]
    if contents.ratio:
        ratios = [_ratio_cells(term) for term in terms]
        columns[contents.ratio] = [ratio for ratio, _ in ratios]
        intervals = [interval for _, interval in ratios]
    else:
        intervals = [_interval(term.low, term.high, form) for term in terms]
    if inference:
        columns["95% interval"] = intervals
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def site_rows(contents: Contents) -> list[list[str]]:
    if not (inference := contents.report.inference):
        return []
    rows = ([site.name, f"{site.rows:,}", f"{site.dropped_rows:,}"] for site in inference.sites)
    return [["site", "rows used", "dropped"], *rows]


def _common_form(estimates: Sequence[float | None], errors: Sequence[float | None]) -> str:
    """Decimals that line up, and give the least error three digits."""
    sizes = [abs(value) for value in (errors if any(errors) else estimates) if value]
    decimals = max(2 - math.floor(math.log10(min(sizes, default=1.0))), 0 if any(errors) else 4)
    fits = decimals <= _MOST_DECIMALS and max(map(abs, filter(None, estimates)), default=0) < 1e9
    return f".{decimals}f" if fits else ".4e"


def _number(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form) if value else "0"


def _interval(low: float | None, high: float | None, form: str) -> str:
    return "" if low is None or high is None else f"{low:{form}} to {high:{form}}"


def _p_value(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:.4f}" if value >= 1e-4 else f"{value:.1e}" if value > 1e-300 else "<1e-300"


def _ratio_cells(term: Term) -> tuple[str, str]:
    """A ratio near 1 gets the digits that tell it from its interval's ends."""
    if (ratio := exp(term.estimate)) is None or is_intercept(term):
        return "", ""
    digits = min(max(4, 2 - math.floor(math.log10(term.std_error or 1.0))), 10)
    form = f"#.{digits}g"
    return format(ratio, form), _interval(exp(term.low), exp(term.high), form)
