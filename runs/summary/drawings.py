"""The parts of a figure, as SVG. They need no plotting library."""

import html
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from anylag.common.escaping import plain
from anylag.runs.summary.document import width_of
from anylag.runs.summary.rounding import with_minus

WIDTH = 720
INK, GRID = "#0072b2", "#8884"

Ticks = list[tuple[float, str]]


def escape(words: str) -> str:
    """Dollar signs too, which a notebook would take for mathematics."""
    return html.escape(plain(words)).replace("$", "&#36;")


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    start: float
    end: float

    @classmethod
    def around(cls, values: Sequence[float], start: float, end: float) -> "Axis":
        margin = (max(values) - min(values)) / 20 or abs(values[0]) / 20 or 1.0
        return cls(min(values) - margin, max(values) + margin, start, end)

    def __call__(self, value: float) -> float:
        share = min(max((value - self.low) / (self.high - self.low), 0.0), 1.0)
        return round(self.start + share * (self.end - self.start), 1)


def span(words: str) -> float:
    """About the pixels that the words take."""
    return 7.2 * width_of(words) + 2.5 * sum(map(str.isupper, words))


def shortened(name: str, letters: int) -> str:
    """It loses its middle, since long names often differ only at their ends."""
    short, kept = (name := plain(name)), letters
    while span(short) > 7.5 * letters:
        kept -= 1
        short = f"{name[: kept - kept // 2]}…{name[len(name) - kept // 2 :]}"
    return short


def tick_name(value: float) -> str:
    return with_minus(f"{value:z,.10g}")


def even_ticks(low: float, high: float) -> Ticks:
    step = _step(low, high)
    return _multiples(step, math.ceil(low / step), math.floor(high / step))


def enclosing_ticks(low: float, high: float) -> Ticks:
    """Even ones, from at or below `low` to at or above `high`."""
    if high - low <= 1e-9 * abs(high):
        low, high = low - (abs(low) / 10 or 1.0), high + (abs(high) / 10 or 1.0)
    step = _step(low, high)
    return _multiples(step, math.floor(low / step), math.ceil(high / step))


def _step(low: float, high: float) -> float:
    decade = 10.0 ** math.floor(math.log10((high - low) / 7))
    return next(m * decade for m in (1, 2, 5, 10, 20) if (high - low) / (m * decade) <= 7)


def _multiples(step: float, first: int, last: int) -> Ticks:
    """Their names have the same decimals."""
    values = [number * step for number in range(first, last + 1)]
    if not 1e-7 < step < 1:
        return [(value, tick_name(value)) for value in values]
    decimals = -math.floor(math.log10(step) + 1e-9)
    return [(value, with_minus(f"{value:z,.{decimals}f}")) for value in values]


def log_ticks(low: float, high: float) -> Ticks:
    """Round numbers that enclose two natural logarithms. Each is placed at its own logarithm."""
    if high - low < 1:
        ticks = enclosing_ticks(math.exp(low), math.exp(high))
        return [(math.log(value), name) for value, name in ticks]
    decade = math.log(10)
    first, last = math.floor(low / decade), math.ceil(high / decade)
    stride = math.ceil((last - first) / 7)
    digits = (1, 2, 5) if high - low < 3 * decade else (1,)
    ticks = [
        (math.log(d) + power * decade, f"{d * 10.0**power:g}" if abs(power) < 5 else f"{d}e{power}")
        for power in range(first // stride * stride - stride, last + 2 * stride, stride)
        for d in digits
    ]
    below, above = max(t for t in ticks if t[0] <= low), min(t for t in ticks if t[0] >= high)
    return [tick for tick in ticks if below <= tick <= above]


def spaced(x: Axis, ticks: Ticks, least_width: float = 0.0) -> Ticks:
    """Without those whose names would touch that of an earlier one."""
    kept: Ticks = []
    for value, name in ticks:
        widths = ((at, max(least_width, (span(name) + span(other)) / 2)) for at, other in kept)
        if all(abs(x(value) - x(at)) > width + 4 for at, width in widths):
            kept.append((value, name))
    return sorted(kept)


def x_axis(x: Axis, ticks: Ticks, bottom: float, title: str) -> list[str]:
    parts = [line(x.start, bottom, x.end, bottom)]
    for value, name in ticks:
        parts += [line(x(value), bottom, x(value), bottom + 5), text(x(value), bottom + 19, name)]
    return [*parts, text((x.start + x.end) / 2, bottom + 39, title)]


def y_axis(y: Axis, ticks: Ticks, x: Axis, title: str) -> list[str]:
    parts = [line(x.start, y.start, x.start, y.end)]
    for value, name in ticks:
        at = y(value)
        parts += [line(x.start, at, x.end, at, GRID, 0.5), line(x.start - 5, at, x.start, at)]
        parts.append(text(x.start - 8, at + 4, name, "end"))
    left = x.start - 24 - max(span(name) for _, name in ticks)
    place = f"translate({left:g} {(y.start + y.end) / 2:g}) rotate(-90)"
    return [*parts, f'<g transform="{place}">{text(0, 0, title)}</g>']


def stroke(path: str, colour: str, width: float, dashes: str = "none") -> str:
    dashed = "" if dashes == "none" else f' stroke-dasharray="{dashes}"'
    return f'<path d="{path}" fill="none" stroke="{colour}" stroke-width="{width}"{dashed}/>'


def line(
    x1: float,
    y1: float,
    x2: float,
    y2: float,
    colour: str = "currentColor",
    width: float = 1,
    dashes: str = "none",
) -> str:
    return stroke(f"M{x1:g} {y1:g}L{x2:g} {y2:g}", colour, width, dashes)


def dot(x: float, y: float) -> str:
    return f'<circle cx="{x:g}" cy="{y:g}" r="3.5" fill="{INK}"/>'


def text(x: float, y: float, words: str, anchor: str = "middle", *, bold: bool = False) -> str:
    weight = ' font-weight="600"' if bold else ""
    return f'<text x="{x:g}" y="{y:g}" text-anchor="{anchor}"{weight}>{escape(words)}</text>'


def svg(height: float, title: str, parts: Iterable[str]) -> str:
    return (
        f'<svg viewBox="0 0 {WIDTH} {height:g}" width="{WIDTH}" role="img" aria-label="{title}" '
        f'font-size="13" fill="currentColor" style="max-width:100%">{"".join(parts)}</svg>'
    )
