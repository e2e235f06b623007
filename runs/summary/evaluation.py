"""A model's evaluation: its measures, and its calibration."""

from collections.abc import Iterator, Sequence

from anylag.runs.findings import CalibrationBin, Evaluation
from anylag.runs.summary import drawings as draw
from anylag.runs.summary.document import Cell, Document, Figure, Row, Table
from anylag.runs.summary.rounding import (
    CI,
    bounds_note,
    count,
    decimals_for,
    fixed,
    interval,
    marks_explained,
    shown,
)

MEASURES = {
    "auc": "AUC",
    "concordance": "Harrell's C",
    "brier": "Brier score",
    "log_loss": "Log loss",
    "accuracy": "Accuracy",
    "rmse": "Root mean squared error",
    "mae": "Mean absolute error",
    "r_squared": "R²",
    "observed": "Mean observed",
    "predicted": "Mean predicted",
    "calibration_intercept": "Calibration intercept",
    "calibration_slope": "Calibration slope",
}
_MAY_BE_SMALL = ("brier", "log_loss", "rmse", "mae", "observed", "predicted")
_FOOTNOTES = {
    "auc": "AUC: the area under the ROC curve. CI: confidence interval, by DeLong's method.",
    "concordance": "Harrell's C is over the pairs of rows within a site and a stratum.",
    "calibration_intercept": "The calibration intercept is with the slope fixed at 1. "
    "Perfect calibration has intercept 0 and slope 1.",
}
_SIDE = 380


def evaluation_document(found: Evaluation) -> Document:
    facts = [("model", found.title), *([("formula", found.formula)] if found.formula else [])]
    events = "" if found.events is None else f"; {found.events:,} events"
    facts += [("outcome", found.outcome), ("rows", count(found.rows) + events)]
    results = [_measure_table(found), *_calibration(found.records)]
    notes = list(bounds_note([("the AUC", found.auc_bound)]))
    return Document("Evaluation of a model", facts, results, notes)


def _measure_table(found: Evaluation) -> Table:
    values = {name: value for name in MEASURES if (value := getattr(found, name)) is not None}
    has_interval = found.auc_low is not None or found.auc_high is not None
    rows = []
    for name, value in values.items():
        form = fixed(max(3, decimals_for(abs(value), 2)) if name in _MAY_BE_SMALL else 3)
        cells: list[Cell] = [shown(value, form, found.auc_bound if name == "auc" else 0.0)]
        if name == "auc" and has_interval:
            cells.append(interval(found.auc_low, found.auc_high, form))
        rows.append(Row(MEASURES[name], cells))
    heading = ["measure", "value", *[CI] * has_interval]
    footnotes = [text for name, text in _FOOTNOTES.items() if name in values]
    return Table("Performance", heading, rows, footnotes + marks_explained(rows))


def _calibration(bins: Sequence[CalibrationBin]) -> Iterator[Table | Figure]:
    if not bins:
        return
    yield Figure(
        _calibration_plot(bins),
        "Calibration: the mean outcome, with its 95% confidence interval, against the mean "
        "prediction in each bin. The dashed line is perfect calibration.",
    )
    reach = min((b.high - b.low for b in bins if b.high > b.low), default=0.01)
    form = fixed(decimals_for(reach, 2))
    rows = [
        Row(
            str(number),
            [count(b.rows), form(b.predicted), form(b.observed), interval(b.low, b.high, form)],
        )
        for number, b in enumerate(bins, 1)
    ]
    heading = ["bin", "rows", "predicted", "observed", CI]
    yield Table("Calibration, in bins of the prediction", heading, rows)


def _calibration_plot(bins: Sequence[CalibrationBin]) -> str:
    """Both axes are the same, so that the diagonal lies at 45 degrees."""
    values = [value for b in bins for value in (b.predicted, b.observed, b.low, b.high)]
    ticks = draw.enclosing_ticks(min(values), max(values))
    low, high = ticks[0][0], ticks[-1][0]
    left = 44 + max(draw.span(name) for _, name in ticks)
    x, y = draw.Axis(low, high, left, left + _SIDE), draw.Axis(low, high, 12 + _SIDE, 12)
    parts = draw.y_axis(y, ticks, x, "Observed")
    parts += draw.x_axis(x, draw.spaced(x, ticks), y.start, "Predicted")
    parts.append(draw.line(x.start, y.start, x.end, y.end, "#888", 1, "6 4"))
    for b in bins:
        at = x(b.predicted)
        parts += [
            draw.line(at, y(b.low), at, y(b.high), draw.INK, 1.5),
            draw.dot(at, y(b.observed)),
        ]
    return draw.svg(y.start + 46, "Calibration plot", parts)
