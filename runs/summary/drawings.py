"""The forest plot and the cross-validation curve, as SVG. They need no plotting library."""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass

from anylag.common.escaping import plain
from anylag.runs.inference import CrossValidation
from anylag.runs.summary.contents import MOST_SHOWN, Contents, is_intercept

_WIDTH, _ROW, _LETTER, _LONGEST_NAME = 720, 24, 8.0, 40
_INK, _GRID = "#2b6cb0", "#8885"
_FARTHEST_LOG = 700.0

Ticks = list[tuple[float, str]]


def escape(text: str) -> str:
    """Dollar signs too, which a notebook would take for mathematics."""
    return html.escape(plain(text)).replace("$", "&#36;")


@dataclass(frozen=True)
class _Axis:
    low: float
    high: float
    start: float
    end: float

    @classmethod
    def around(cls, values: Sequence[float], start: float, end: float) -> "_Axis":
        margin = (max(values) - min(values)) / 20 or abs(values[0]) / 20 or 1.0
        return cls(min(values) - margin, max(values) + margin, start, end)

    def __call__(self, value: float) -> float:
        share = min(max((value - self.low) / (self.high - self.low), 0.0), 1.0)
        return round(self.start + share * (self.end - self.start), 1)


def forest_plot(contents: Contents) -> str:
    """Each estimate with its interval. Ratios lie on a logarithmic axis."""
    terms = [t for t in contents.shown if not is_intercept(t)][:MOST_SHOWN]
    ends = [end for t in terms for end in (t.low, t.high) if end is not None]
    if not ends:
        return ""
    if contents.ratio:
        ends = [min(max(end, -_FARTHEST_LOG), _FARTHEST_LOG) for end in ends]
    names = [t.name[: _LONGEST_NAME - 1] + "…" if t.name[_LONGEST_NAME:] else t.name for t in terms]
    left, bottom = 16 + _LETTER * max(map(len, names)), _ROW * len(terms) + 8
    x = _Axis.around([0.0, *ends], left, _WIDTH - 24)
    ticks = _log_ticks(x.low, x.high) if contents.ratio else _even_ticks(x.low, x.high)
    parts = _x_axis(x, ticks, bottom, f"{contents.ratio or 'estimate'}, with its 95% interval")
    parts.append(_line(x(0), 0, x(0), bottom, "currentColor"))
    for at, (term, name) in enumerate(zip(terms, names, strict=True)):
        y = _ROW * at + 16
        parts.append(_text(left - 10, y + 4, name, "end"))
        if term.estimate is None or term.low is None or term.high is None:
            parts.append(_text(left + 4, y + 4, term.note or "no interval", "start"))
        else:
            parts += [_line(x(term.low), y, x(term.high), y, _INK, 2), _dot(x(term.estimate), y)]
    return _svg(bottom + 46, "Forest plot of the estimates", parts)


def validation_curve(curve: CrossValidation) -> str:
    points = [p for p in zip(curve.values, curve.mean, curve.std_error, strict=True) if p[0] > 0]
    if not points:
        return ""
    left, bottom = 96, 260
    x = _Axis.around([math.log(value) for value, _, _ in points], left, _WIDTH - 24)
    y = _Axis.around([mean + side * se for _, mean, se in points for side in (-1, 1)], bottom, 24)
    parts = _x_axis(x, _log_ticks(x.low, x.high), bottom, curve.penalty, top=24)
    parts.append(_text(left, 14, "mean held-out loss, ± its standard error", "start"))
    for value, name in _even_ticks(y.low, y.high):
        parts.append(_line(left, y(value), x.end, y(value), _GRID))
        parts.append(_text(left - 6, y(value) + 4, name, "end"))
    for value, mean, error in points:
        at = x(math.log(value))
        parts += [_line(at, 24, at, bottom, "currentColor")] * (value == curve.best)
        parts += [_line(at, y(mean - error), at, y(mean + error), _INK, 2), _dot(at, y(mean))]
    return _svg(bottom + 46, "Cross-validation curve", parts)


def _even_ticks(low: float, high: float) -> Ticks:
    decade = 10.0 ** math.floor(math.log10((high - low) / 7))
    step = next(m * decade for m in (1, 2, 5, 10, 20) if (high - low) / (m * decade) <= 7)
    counts = range(math.ceil(low / step), math.floor(high / step) + 1)
    return [(count * step, f"{count * step:.10g}") for count in counts]


def _log_ticks(low: float, high: float) -> Ticks:
    """Between two natural logarithms."""
    decade = math.log(10)
    if high - low < 1.5:
        return [(math.log(v), name) for v, name in _even_ticks(math.exp(low), math.exp(high))]
    first, last = math.floor(low / decade), math.ceil(high / decade)
    stride = math.ceil((last - first) / 9)
    digits = (1, 2, 5) if high - low < 3 * decade else (1,)
    each = [(d, power) for power in range(first, last + 1) if not power % stride for d in digits]
    ticks = [
        (math.log(d) + power * decade, f"{d * 10.0**power:g}" if abs(power) < 5 else f"{d}e{power}")
        for d, power in each
    ]
    return [tick for tick in ticks if low <= tick[0] <= high]


def _x_axis(x: _Axis, ticks: Ticks, bottom: float, title: str, top: float = 0) -> list[str]:
    parts = [_line(x.start, bottom, x.end, bottom, "currentColor")]
    for value, name in ticks:
        parts += [_line(x(value), top, x(value), bottom, _GRID), _text(x(value), bottom + 16, name)]
    return [*parts, _text((x.start + x.end) / 2, bottom + 38, title)]


def _line(x1: float, y1: float, x2: float, y2: float, colour: str, width: int = 1) -> str:
    return f'<path d="M{x1} {y1}L{x2} {y2}" stroke="{colour}" stroke-width="{width}"/>'


def _dot(x: float, y: float) -> str:
    return f'<circle cx="{x}" cy="{y}" r="3.5" fill="{_INK}"/>'


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}">{escape(text)}</text>'


def _svg(height: float, title: str, parts: list[str]) -> str:
    return (
        f'<svg viewBox="0 0 {_WIDTH} {height}" width="{_WIDTH}" role="img" aria-label="{title}" '
        f'font-size="13" fill="currentColor" style="max-width:100%">{"".join(parts)}</svg>'
    )
