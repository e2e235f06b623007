"""The answer of a run of subproblems, in a few lines however many names it has."""

from collections.abc import Mapping

import numpy as np

from anylag.common.arrays import Array
from anylag.runs.summary.document import width_of
from anylag.topologies.graph import natural_order

_NAMES_LISTED = 8
_ENTRIES_LISTED = 6
_VIOLATIONS_LISTED = 3


def value_lines(values: Mapping[str, Array]) -> list[str]:
    names = natural_order(values)
    listed, rest = names[:_NAMES_LISTED], names[_NAMES_LISTED:]
    lines = _aligned({name: _in_brief(values[name]) for name in listed})
    if rest:
        entries = np.concatenate([np.ravel(values[name]) for name in rest])
        lines.append(f"and {len(rest):,} more, {_span(entries)}")
    return lines


def violation_lines(violation: Mapping[str, float]) -> list[str]:
    """The largest first."""
    names = sorted(natural_order(violation), key=lambda name: -violation[name])
    listed, rest = names[:_VIOLATIONS_LISTED], names[_VIOLATIONS_LISTED:]
    lines = _aligned({name: f"{violation[name]:.3g}" for name in listed})
    if rest:
        lines.append(f"and {len(rest):,} more, at most {violation[rest[0]]:.3g}")
    return lines


def _aligned(texts: Mapping[str, str]) -> list[str]:
    widths = {name: width_of(name) for name in texts}
    widest = max(widths.values(), default=0)
    return [f"{name}{' ' * (widest - widths[name])}  {text}" for name, text in texts.items()]


def _in_brief(value: Array) -> str:
    array = np.asarray(value)
    if array.ndim == 0:
        return f"{array:.6g}"
    if array.ndim == 1 and array.size <= _ENTRIES_LISTED:
        return "[" + ", ".join(f"{entry:.6g}" for entry in array) + "]"
    return " by ".join(f"{length:,}" for length in array.shape) + f" values, {_span(array)}"


def _span(entries: np.ndarray) -> str:
    return f"from {entries.min():.6g} to {entries.max():.6g}"
