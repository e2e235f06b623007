"""What a message holds, in words for the audit log. docs/security.md explains them."""

import dataclasses
from collections import Counter
from collections.abc import Iterator

import numpy as np

from anylag.protocol.messages import Description, Tallied
from anylag.protocol.newton_messages import Question, Standing
from anylag.protocol.secure import fixed_point
from anylag.shards.column_layout import ColumnLayout, unnamed
from anylag.shards.features.codebooks import Codebook

_SORTS = {
    "column names": ("column",),
    "classes": ("coded_classes", "original_classes"),
    "spellings": ("written",),
    "counts": (
        *("rows", "dropped_rows", "entries", "events", "missing", "squared_lengths", "count"),
        *("category_counts", "fold_rows", "weight", "class_weights", "pull"),
        *("roles", "holders", "doubts", "move", "ray", "flow", "groups"),
        *("group weights", "cell weights"),
    ),
    "moments": ("mean", "squares", "deviation", "location"),
    "quartiles": ("lower_quartile", "upper_quartile"),
    "loss": (
        "value",
        "rounding",
        "total",
        "fold",
        "statistics",
        "residual",
        "cost",
        "likelihood_constant",
    ),
    "gradient": ("prices", "marginal_gradient"),
    "curvature": (
        *("triangles", "rough_triangles", "diagonal", "factor", "coupling"),
        *("convexity", "smoothness", "proposals", "weights"),
        *("marginal_curvature", "gram_matrices", "effect_moments"),
    ),
    "coefficients": ("x", "vector", "messages", "values", "terms", "parameters"),
    "near cohorts": ("sets", "others", "among"),
    "masked": ("masked",),
}
_SORT_OF = {field: sort for sort, fields in _SORTS.items() for field in fields}
_NOT_OF_THE_ROWS = (
    *("slowest", "late", "silent", "absent", "born", "seconds_left", "tol", "counters"),
    *("staleness", "points", "site", "kind", "form", "of", "verdict", "unit", "mask_key"),
    *("ranges", "two_valued", "truth_columns", "measure", "min_count", "part_sizes"),
)


def count_values(message: object) -> dict[str, int]:
    """How many numbers or words it holds, by their sort. A field that has none is its own sort."""
    counts: Counter[str] = Counter()
    for field, size in _leaves("", message):
        counts[field] += size
    if isinstance(message, Tallied) and message.masked:
        counts = Counter(masked=sum(message.sizes.values()))
    elif isinstance(message, Question | Standing):  # made of all sites' sums
        counts = Counter(coefficients=counts.pop("x", 0), derived=counts.total())
    elif isinstance(message, Description) and (summary := message.data.summary):
        if summary.survey.ranges != "exact":
            counts["mean"] += counts.pop("minimum", 0) + counts.pop("maximum", 0)
        if summary.survey.ranges == "none":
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
            held = getattr(value, inner.name)
            is_unset = isinstance(held, float) and held == inner.default
            if isinstance(held, dict) and inner.name in ("terms", "parts"):
                yield from ((name, len(values)) for name, values in held.items())
            elif not (is_unset or inner.name in _NOT_OF_THE_ROWS):
                yield from _leaves(inner.name, held)
    elif isinstance(value, np.ndarray):
        yield field, value.size
    elif isinstance(value, bytes):
        yield field, len(value) // fixed_point.BYTES
    elif isinstance(value, dict | tuple | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from [(field, 1)] if isinstance(item, int) else _leaves(field, item)
    elif isinstance(value, float | str) or (value and _SORT_OF.get(field) == "counts"):
        yield field, 1
