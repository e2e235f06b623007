"""What leaves an agent about its rows' weights, folds and event times, and the agents' sum."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from anylag.common.arrays import Vector
from anylag.shards.cells import sorted_words
from anylag.shards.columns import TextColumn
from anylag.shards.features.shard import Shard
from anylag.shards.features.spelling import unite
from anylag.shards.features.ties import TimeRounding
from anylag.shards.narrowing import Array
from anylag.shards.options import Selection


@dataclass(frozen=True, eq=False)
class Totals:
    weight: float
    weighted: bool
    has_offsets: bool
    class_weights: dict[str, float] = field(default_factory=dict)
    """Only if the classes are to be balanced."""
    fold_rows: tuple[int, ...] = ()
    events: int = 0
    event_times: dict[str, Vector] | None = None
    """By stratum. Only for a baseline hazard that is shared."""
    strata_spellings: dict[str, str] = field(default_factory=dict)
    time_rounding: TimeRounding | None = None
    """Of the times behind `event_times`."""
    has_fractions: bool = False
    """Whether some weight of a Cox model is no whole number, and so no count of rows."""


def take_totals(shard: Shard, selection: Selection) -> Totals | None:
    """None where there is nothing to say."""
    own, labels = shard.annotations, shard.labels
    asked = selection.folds or selection.weighs_classes or selection.event
    if not asked and own.weights is None and own.offsets is None:
        return None
    by_class = {}
    if selection.weighs_classes and isinstance(labels, TextColumn):
        sums = np.bincount(labels.codes, own.weights, len(labels.words)).tolist()
        by_class = {w: float(n) for w, n in sorted(zip(labels.words, sums, strict=True)) if n}
    folds = assign_folds(shard, selection)
    baseline = selection.baseline or ("site" if shard.is_site else "shared")
    shared = selection.event and baseline == "shared"
    rounding = TimeRounding.of(times_of(shard)) if shared else None
    return Totals(
        float(shard.rows if own.weights is None else own.weights.sum()),
        own.weights is not None,
        own.offsets is not None,
        by_class,
        () if folds is None else tuple(np.bincount(folds, minlength=selection.folds).tolist()),
        0 if own.events is None else int(own.events.sum()),
        # All of them, since only all sites' times show which are tied.
        event_times(shard, TimeRounding()) if rounding else None,
        time_rounding=rounding,
        has_fractions=bool(selection.event and own.weights is not None and (own.weights % 1).any()),
    )


def assign_folds(shard: Shard, selection: Selection) -> Array | None:
    """At random, and evenly within each class or kind of event."""
    if (given := shard.annotations.folds) is not None:
        return given.astype(np.uint8)
    if not selection.folds:
        return None
    rng, labels = np.random.default_rng([selection.seed, shard.fold_seed]), shard.labels
    order = rng.permutation(shard.rows)
    groups = labels.codes if isinstance(labels, TextColumn) else shard.annotations.events
    order = order if groups is None else order[np.argsort(groups[order], kind="stable")]
    folds = np.empty(shard.rows, np.uint8)
    folds[order] = np.resize(rng.permutation(selection.folds), shard.rows)
    return folds


def strata_of(shard: Shard) -> TextColumn:
    strata = shard.annotations.strata
    return TextColumn(np.zeros(shard.rows, np.int32), ("",)) if strata is None else strata


def times_of(shard: Shard) -> Vector:
    assert not isinstance(shard.labels, TextColumn)
    return shard.labels


def own_rounding(shard: Shard) -> TimeRounding:
    """For a baseline hazard of the site's own."""
    return TimeRounding.of(times_of(shard)).among(times_of(shard))


def is_ever_at_risk(shard: Shard) -> Array:
    """For each row, whether it is still there at its stratum's first event."""
    strata, times, events = strata_of(shard), times_of(shard), shard.annotations.events
    assert events is not None
    firsts = np.full(len(strata.words), np.inf)
    np.minimum.at(firsts, strata.codes[events > 0], times[events > 0])
    return np.asarray(own_rounding(shard).reach(times) >= firsts[strata.codes])


def event_times(shard: Shard, rounding: TimeRounding) -> dict[str, Vector]:
    """By stratum, without those that are tied with an earlier one."""
    strata, events, times = strata_of(shard), shard.annotations.events, times_of(shard)
    assert events is not None
    codes, times = np.unique(np.stack([strata.codes, times])[:, events > 0], axis=1)
    held, starts = np.unique(codes.astype(np.intp), return_index=True)
    parts = zip(held.tolist(), np.split(times, starts[1:]), strict=False)
    by_stratum = {strata.words[at]: rounding.distinct(part) for at, part in parts}
    return {name: by_stratum[name] for name in sorted(by_stratum)}


def pool_totals(
    given: Sequence[Totals | None], rows: Sequence[int], class_spellings: Mapping[str, str]
) -> Totals:
    each = [own or Totals(count, False, False) for own, count in zip(given, rows, strict=True)]
    by_class: Counter[str] = Counter()
    for own in each:
        by_class.update({class_spellings.get(k, k): v for k, v in own.class_weights.items()})
    shared = [own.event_times for own in each if own.event_times is not None]
    spellings, parts = unite([list(times) for times in shared]), dict[str, list[Vector]]()
    for stratum, times in (entry for own in shared for entry in own.items()):
        parts.setdefault(spellings.get(stratum, stratum), []).append(times)
    rounding = TimeRounding.widest(site.time_rounding or TimeRounding() for site in each)
    rounding = rounding.among(np.concatenate([[], *chain(*parts.values())]))
    by_stratum = {k: rounding.distinct(np.concatenate(parts[k])) for k in sorted_words(parts)}
    return Totals(
        sum(own.weight for own in each),
        any(own.weighted for own in each),
        any(own.has_offsets for own in each),
        dict(by_class),
        tuple(map(sum, zip(*(own.fold_rows for own in each), strict=False))),
        sum(own.events for own in each),
        by_stratum if shared else None,
        spellings,
        rounding if shared else None,
        any(site.has_fractions for site in each),
    )
