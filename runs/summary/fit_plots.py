"""A fit's forest plot, and its cross-validation's curve."""

import math
from collections.abc import Iterator, Sequence

from anylag.runs.inference import CrossValidation, Term
from anylag.runs.summary import drawings as draw
from anylag.runs.summary.cells import INTERVAL, term_columns
from anylag.runs.summary.contents import MOST_SHOWN, Contents, is_intercept
from anylag.runs.summary.document import Figure, parts_of
from anylag.runs.summary.drawings import Axis
from anylag.runs.summary.estimates import Entry, entries
from anylag.runs.summary.rounding import CI, count, with_minus

_ROW, _INDENT, _LONGEST_NAME, _ROWS_ON_A_SHEET = 22, 14, 26, 36
_FARTHEST_LOG, _NEAREST_LOG = 700.0, 1e-6


def forest_plots(contents: Contents) -> Iterator[Figure]:
    """Each estimate with its interval. A long list takes several, so that each can be printed."""
    lines = [e for e in entries(contents) if not (e.term and is_intercept(e.term))]
    caption = f"Each {contents.ratio or 'estimate'} with its 95% confidence interval (CI)"
    caption += ", on a logarithmic axis." if contents.ratio else "."
    if any(entry.is_reference for entry in lines):
        caption += " A hollow square marks a reference level."
    if len(lines) > MOST_SHOWN:
        caption += f" Only the table's first {MOST_SHOWN} lines are drawn."
    lines = lines[:MOST_SHOWN]
    ends = [end for e in lines if e.term for end in (e.term.low, e.term.high) if end is not None]
    if not ends:
        return
    ticks = _ticks(min(ends), max(ends), is_ratio=bool(contents.ratio))
    figures = dict(zip(lines, _figures(contents, lines), strict=True))
    widest = max(draw.span(_label(entry)) + _INDENT * bool(entry.factor) for entry in lines)
    counts = [draw.span(count(entry.rows)) for entry in lines if entry.rows is not None]
    left = max(widest, 36) + (max(*counts, 36) + 16 if counts else 0)
    title = f"{(contents.ratio or 'estimate').capitalize()} ({CI})"
    right = draw.WIDTH - max(map(draw.span, [title, *figures.values()]))
    x = Axis(ticks[0][0], ticks[-1][0], left + 28, right - 16)
    # Where names would touch, the ends and the line of no effect keep theirs.
    ticks = draw.spaced(x, [ticks[0], ticks[-1], *sorted(ticks, key=lambda tick: abs(tick[0]))])
    for first in range(0, len(lines), _ROWS_ON_A_SHEET):
        sheet = lines[first : first + _ROWS_ON_A_SHEET]
        bottom = _ROW * len(sheet) + 32
        parts = draw.x_axis(x, ticks, bottom, (contents.ratio or "estimate").capitalize())
        parts += [draw.line(x(at), 24, x(at), bottom, draw.GRID, 0.5) for at, _ in ticks]
        parts += [draw.line(x(0), 24, x(0), bottom), draw.line(0, 24, draw.WIDTH, 24)]
        parts.append(draw.text(0, 16, "Term", "start", bold=True))
        parts += [draw.text(left, 16, "Rows", "end", bold=True)] if counts else []
        parts.append(draw.text(draw.WIDTH, 16, title, "end", bold=True))
        for at, entry in enumerate(sheet):
            parts += _forest_line(entry, figures[entry], x, left, _ROW * at + 39)
        svg = draw.svg(bottom + 46, "Forest plot of the estimates", parts)
        yield Figure(svg, "Continued, on the same axis." if first else caption)


def _ticks(low: float, high: float, *, is_ratio: bool) -> draw.Ticks:
    """At least one lies on each side of no effect."""
    margin = (max(high, 0) - min(low, 0)) / 50
    if not is_ratio:
        return draw.enclosing_ticks(min(low, -margin), max(high, margin))
    margin = max(margin, _NEAREST_LOG)
    low, high = min(low, -margin), max(high, margin)
    return draw.log_ticks(max(low, -_FARTHEST_LOG), min(high, _FARTHEST_LOG))


def _label(entry: Entry) -> str:
    return draw.shortened(entry.label, _LONGEST_NAME)


def _figures(contents: Contents, lines: Sequence[Entry]) -> Iterator[str]:
    terms = [entry.term or Term(entry.label) for entry in lines]
    columns = term_columns(contents, terms, ratio_decimals=2)
    middles = columns[contents.ratio or "estimate"]
    for term, middle, ends in zip(terms, middles, columns[INTERVAL], strict=True):
        interval = " ".join(parts_of(ends)) or "no interval"
        yield term.note or (with_minus(f"{middle} ({interval})") if middle else "")


def _forest_line(entry: Entry, figures: str, x: Axis, left: float, y: float) -> Iterator[str]:
    yield draw.text(_INDENT * bool(entry.factor), y + 4, _label(entry), "start")
    if entry.rows is not None:
        yield draw.text(left, y + 4, count(entry.rows), "end")
    if figures:
        yield draw.text(draw.WIDTH, y + 4, figures, "end")
    if entry.is_reference:
        yield draw.stroke(f"M{x(0) - 3.5:g} {y - 3.5:g}h7v7h-7z", draw.INK, 1.5)
    elif (t := entry.term) and t.estimate is not None and t.low is not None and t.high is not None:
        yield draw.line(x(t.low), y, x(t.high), y, draw.INK, 2)
        yield draw.dot(x(t.estimate), y)


def validation_curve(curve: CrossValidation) -> Iterator[Figure]:
    points = [p for p in zip(curve.values, curve.mean, curve.std_error, strict=True) if p[0] > 0]
    if not points:
        return
    x = Axis.around([math.log(value) for value, _, _ in points], 120, draw.WIDTH - 24)
    y = Axis.around([mean + side * se for _, mean, se in points for side in (-1, 1)], 260, 12)
    ticks = [tick for tick in draw.log_ticks(x.low, x.high) if x.low <= tick[0] <= x.high]
    parts = draw.x_axis(x, draw.spaced(x, ticks), y.start, f"Penalty {curve.penalty}")
    parts += draw.y_axis(y, draw.even_ticks(y.low, y.high), x, "Mean held-out loss")
    for value, mean, error in points:
        at = x(math.log(value))
        parts += [draw.line(at, y.end, at, y.start, dashes="6 4")] * (value == curve.best)
        parts.append(draw.line(at, y(mean - error), at, y(mean + error), draw.INK, 2))
        parts.append(draw.dot(at, y(mean)))
    yield Figure(
        draw.svg(y.start + 46, "Cross-validation curve", parts),
        "The mean held-out loss, ± its standard error. The dashed line is the chosen penalty.",
    )
