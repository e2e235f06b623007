"""What a message holds, in words for the audit log. docs/security.md explains them."""

import dataclasses
from collections import Counter
from collections.abc import Iterator

import numpy as np

from anylag.protocol.messages import Description, Examined
from anylag.protocol.newton_messages import Answer, Question, Standing
from anylag.protocol.secure import fixed_point
from anylag.protocol.secure.messages import Tallied
from anylag.shards.column_layout import ColumnLayout, unnamed
from anylag.shards.features.codebooks import Codebook

_KINDS = {
    **dict.fromkeys(("Description", "Examined", "Defined", "Tallied"), "summary"),
    "ColumnList": "description of columns",
    "Question": "point",
    "Answer": "sums",
    "Evaluation": "sums",
    "Entries": "curvature",
    "Bounds": "curvature",
    "Standing": "model",
    "Value": "iterate",
    "Snapshot": "iterate",
    "Offer": "iterate",
    "LatestUpdate": "iterate",
}
_SORTS = {
    "column names": ("column",),
    "classes": ("coded_classes", "original_classes"),
    "spellings": ("written",),
    "counts": (
        *("rows", "dropped_rows", "entries", "events", "missing", "squared_lengths", "count"),
        *("category_counts", "fold_rows", "weight", "class_weights", "pull"),
    ),
    "moments": ("mean", "squares", "deviation", "location"),
    "quartiles": ("lower_quartile", "upper_quartile"),
    "loss": ("value", "rounding", "total", "held_out", "statistics", "residual", "cost"),
    "gradient": ("prices",),
    "curvature": (
        *("triangles", "rough_triangles", "diagonal", "factor", "coupling"),
        *("convexity", "smoothness", "proposals", "weights"),
    ),
    "coefficients": ("x", "vector", "messages", "values", "terms"),
    "masked": ("masked",),
}
_SORT_OF = {field: sort for sort, fields in _SORTS.items() for field in fields}
_NOT_OF_THE_ROWS = (
    *(
        "slowest",
        "late",
        "silent",
        "absent",
        "born",
        "seconds_left",
        "tol",
        "counters",
        "staleness",
        "points",
    ),
    *("site", "kind", "form", "of", "verdict", "unit", "mask_key", "ranges"),
    *("two_valued", "truth_columns", "measure"),
)


def kind_of(message: object) -> str:
    if isinstance(message, Answer) and not (message.sums or message.masked):
        return "roll call"
    return _KINDS.get(name := type(message).__name__, name.lower())


def count_values(message: object) -> dict[str, int]:
    """How many numbers or words it holds, by their sort. A field that has none is its own sort."""
    counts: Counter[str] = Counter()
    for field, size in _leaves("", message):
        counts[field] += size
    if isinstance(message, Tallied):
        counts = Counter(masked=sum(message.sizes.values()))
    elif isinstance(message, Question | Standing):  # made of all sites' sums
        counts = Counter(coefficients=counts.pop("x", 0), derived=counts.total())
    elif isinstance(message, Description | Examined):
        summary = message.features if isinstance(message, Examined) else message.data.summary
        if summary and summary.survey.ranges != "exact":
            counts["mean"] += counts.pop("minimum", 0) + counts.pop("maximum", 0)
        if summary and summary.survey.ranges == "none":
            counts["mean"] = counts["squares"] = 0  # placeholders
    sorts: Counter[str] = Counter()
    for field, size in (+counts).items():
        sorts[_SORT_OF.get(field, field.replace("_", " "))] += size
    return dict(sorts)


def _leaves(field: str, value: object) -> Iterator[tuple[str, int]]:
    if isinstance(value, ColumnLayout):
        yield "column", sum(name != unnamed(n) for n, name in enumerate(value.names, 1))
    elif isinstance(value, Codebook):
        yield "value labels", len(value.labels)
    elif dataclasses.is_dataclass(value):
        for inner in dataclasses.fields(value):
            own = getattr(value, inner.name)
            is_unset = isinstance(own, float) and own == inner.default
            if not (is_unset or inner.name in _NOT_OF_THE_ROWS):
                yield from _leaves(inner.name, own)
    elif isinstance(value, np.ndarray):
        yield field, value.size
    elif isinstance(value, bytes):
        yield field, len(value) // fixed_point.BYTES
    elif isinstance(value, dict | tuple | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from [(field, 1)] if isinstance(item, int) else _leaves(field, item)
    elif isinstance(value, float | str) or (value and _SORT_OF.get(field) == "counts"):
        yield field, 1
