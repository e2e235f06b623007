"""Kaplan-Meier curves with their bands, a legend, and the numbers at risk."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from anylag.runs.findings import ALL, Survival, SurvivalRecord
from anylag.runs.summary import drawings as draw
from anylag.runs.summary.document import Figure
from anylag.runs.summary.drawings import Axis
from anylag.runs.summary.rounding import count, shown

# Okabe and Ito's colours. The dashes tell the curves apart in grey too.
_PENS = (
    ("#0072b2", "none"),
    ("#d55e00", "8 4"),
    ("#009e73", "2 3"),
    ("#cc79a7", "10 3 2 3"),
    ("#e69f00", "16 5"),
    ("#56b4e9", "4 4"),
)
_HEIGHT, _LINE, _RIGHT, _SWATCH = 300, 19, draw.WIDTH - 32, 36
_LONGEST_BESIDE, _LONGEST_IN_LEGEND = 20, 84

Point = tuple[float, float]


def group_label(name: str) -> str:
    return "All" if name == ALL else name


def by_group(records: Iterable[SurvivalRecord]) -> dict[str, list[SurvivalRecord]]:
    grouped = defaultdict(list)
    for record in records:
        grouped[record.group].append(record)
    return grouped


def survival_figures(found: Survival, log_rank: str) -> Iterator[Figure]:
    """More curves than pens could not be told apart, so they take several figures."""
    ends = {group.name: group.end for group in found.groups if group.end is not None}
    if not ends:
        return
    plot, names = _Plot(found, ends), list(ends)
    figures = -(-len(names) // len(_PENS))
    for at in range(figures):
        first, last = (len(names) * edge // figures for edge in (at, at + 1))
        caption = "Kaplan-Meier estimates of survival, with pointwise 95% confidence intervals."
        if figures > 1:
            caption += f" Groups {first + 1} to {last} of {len(names)}."
        if len(names) < len(found.groups):
            caption += " Groups with too few rows have no curve."
        if plot.floor > 0:
            caption += " The vertical axis does not start at 0."
        if log_rank and at == figures - 1:
            caption += f" Log-rank test{' of all groups' if at else ''}: {log_rank}."
        yield Figure(plot.svg(names[first:last]), caption)


class _Plot:
    """Axes that hold all groups, so that several figures can be compared."""

    def __init__(self, found: Survival, ends: dict[str, float]) -> None:
        self._ends, self._curves = ends, by_group(found.curve)
        self._at_risk = by_group(found.risk_table)
        self._title = _time_title(found.settings.formula or "")
        beside = max(draw.span(draw.shortened(group_label(n), _LONGEST_BESIDE)) for n in ends)
        figure = max(draw.span(count(group.rows)) for group in found.groups)
        left = _SWATCH + beside + figure / 2 + 10
        times = sorted({record.time for record in found.risk_table})
        start = min(0.0, *times, *(record.time for record in found.curve), *ends.values())
        stop = max(start, *times, *ends.values())
        self._x = Axis(start, stop if stop > start else start + 1, max(left, 72), _RIGHT)
        ticks = [(time, draw.tick_name(time)) for time in times]
        if found.settings.times or len(times) < 2:  # chosen times may leave most of the axis bare
            ticks += draw.even_ticks(self._x.low, self._x.high)
        self._ticks = draw.spaced(self._x, ticks, figure)
        values = (v for r in found.curve for v in (r.survival, r.low) if v is not None)
        least = min(values, default=0.0)
        self.floor = next((f for f in (0.95, 0.9, 0.8, 0.7, 0.6, 0.5) if f < least), 0.0)

    def svg(self, names: Sequence[str]) -> str:
        x = self._x
        parts, top = self._legend(names) if list(self._ends) != [ALL] else ([], 12.0)
        y = Axis(self.floor, 1.0, top + _HEIGHT, top)
        shares = [(v / 100, name) for v, name in draw.even_ticks(round(100 * self.floor), 100)]
        parts += draw.y_axis(y, shares, x, "Survival, %")
        parts += draw.x_axis(x, self._ticks, y.start, self._title)
        curves = []
        for name, (colour, dashes) in zip(names, _PENS, strict=False):
            middle, low, high = (self._steps(name, y, f) for f in ("survival", "low", "high"))
            outline = f"M{_across(high)}L{_across(low[::-1], backwards=True)}Z"
            parts.append(f'<path d="{outline}" fill="{colour}" fill-opacity=".15"/>')
            curves.append(draw.stroke(f"M{_across(middle)}", colour, 2, dashes))
        parts += curves
        bottom = y.start + 46
        if self._at_risk:
            parts += self._numbers_at_risk(names, bottom + 12)
            bottom += 20 + _LINE * len(names)
        return draw.svg(bottom, "Kaplan-Meier curves", parts)

    def _steps(self, name: str, y: Axis, figure: str) -> list[Point]:
        """Steps within one pixel across become one, which keeps the page small."""
        x, end = self._x, self._ends[name]
        points = [(x.start, y(1.0))]
        for record in self._curves.get(name, ()):
            if record.time > end:
                break
            if record.survival is None:
                end = record.time
                break
            # Without an interval, the band closes on the curve.
            value = getattr(record, figure)
            across, down = x(record.time), y(record.survival if value is None else value)
            if len(points) > 1 and across - points[-1][0] < 1:
                points[-1] = points[-1][0], down
            elif down != points[-1][1]:
                points.append((across, down))
        return [*points, (x(end), points[-1][1])]

    def _legend(self, names: Sequence[str]) -> tuple[list[str], float]:
        """With the height that it takes."""
        labels = [draw.shortened(group_label(name), _LONGEST_IN_LEGEND) for name in names]
        widths = [_SWATCH + draw.span(label) for label in labels]
        start = max(min(self._x.start, draw.WIDTH - max(widths)), 0)
        parts, across, down = [], start, 14.0
        for label, width, pen in zip(labels, widths, _PENS, strict=False):
            if across > start and across + width > draw.WIDTH:
                across, down = start, down + _LINE
            parts += _key(across, down, label, pen)
            across += width + 16
        return parts, down + 18

    def _numbers_at_risk(self, names: Sequence[str], top: float) -> Iterator[str]:
        yield draw.text(0, top, "Number at risk", "start", bold=True)
        times = {time for time, _ in self._ticks}
        for at, (name, pen) in enumerate(zip(names, _PENS, strict=False), 1):
            down = top + _LINE * at
            yield from _key(0, down, draw.shortened(group_label(name), _LONGEST_BESIDE), pen)
            for record in self._at_risk.get(name, ()):
                if record.time in times:
                    yield draw.text(self._x(record.time), down, shown(record.at_risk, count))


def _key(x: float, y: float, label: str, pen: tuple[str, str]) -> list[str]:
    swatch = draw.line(x, y - 4, x + _SWATCH - 6, y - 4, pen[0], 2, pen[1])
    return [swatch, draw.text(x + _SWATCH, y, label, "start")]


def _across(points: Sequence[Point], *, backwards: bool = False) -> str:
    """A path's steps. Each point's height holds to its right."""
    step = "V{1:g}H{0:g}" if backwards else "H{0:g}V{1:g}"
    return "{:g} {:g}".format(*points[0]) + "".join(step.format(*point) for point in points[1:])


def _time_title(formula: str) -> str:
    """The column's name is all that is known of the unit."""
    column = re.match(r"\s*Surv\(\s*`?([^,`]+)`?\s*,", formula)
    if not column or column[1].strip().lower() == "time":
        return "Time"
    return f"Time ({draw.shortened(column[1].strip(), 50)})"
