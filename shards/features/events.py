"""The strata and the event times of a shard, and those of all sites together."""

from collections.abc import Sequence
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
class EventTimes:
    """For a baseline hazard that the sites share."""

    by_stratum: dict[str, Vector]
    rounding: TimeRounding
    spellings: dict[str, str] = field(default_factory=dict)
    """What other spellings of the strata stand for."""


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
    """For each row, whether it is there at an event of its stratum."""
    strata, times, annotations = strata_of(shard).codes, times_of(shard), shard.annotations
    assert annotations.events is not None
    reach, entries = own_rounding(shard).reach, annotations.entries
    starts = np.full(len(times), -np.inf) if entries is None else reach(entries)
    ranks = np.unique([times, starts, reach(times)], return_inverse=True)[1].reshape(3, -1)
    keys = ranks + ranks.size * strata.astype(np.int64)
    before, after = np.searchsorted(np.sort(keys[0, annotations.events > 0]), keys[1:], "right")
    return np.asarray(after > before)


def event_times(shard: Shard, rounding: TimeRounding) -> dict[str, Vector]:
    """By stratum, without those that are tied with an earlier one."""
    strata, events, times = strata_of(shard), shard.annotations.events, times_of(shard)
    assert events is not None
    codes, times = np.unique(np.stack([strata.codes, times])[:, events > 0], axis=1)
    held, starts = np.unique(codes.astype(np.intp), return_index=True)
    parts = zip(held.tolist(), np.split(times, starts[1:]), strict=False)
    by_stratum = {strata.words[at]: rounding.distinct(part) for at, part in parts}
    return {name: by_stratum[name] for name in sorted(by_stratum)}


def shared_event_times(shard: Shard, selection: Selection) -> EventTimes | None:
    """All of them, since only all sites' times show which are tied."""
    baseline = selection.baseline or ("site" if shard.is_site else "shared")
    if not (selection.event and baseline == "shared"):
        return None
    return EventTimes(event_times(shard, TimeRounding()), TimeRounding.of(times_of(shard)))


def unite_event_times(sites: Sequence[EventTimes]) -> EventTimes:
    spellings, parts = unite([list(site.by_stratum) for site in sites]), dict[str, list[Vector]]()
    for stratum, times in (entry for site in sites for entry in site.by_stratum.items()):
        parts.setdefault(spellings.get(stratum, stratum), []).append(times)
    rounding = TimeRounding.widest(site.rounding for site in sites)
    rounding = rounding.among(np.concatenate([[], *chain(*parts.values())]))
    by_stratum = {k: rounding.distinct(np.concatenate(parts[k])) for k in sorted_words(parts)}
    return EventTimes(by_stratum, rounding, spellings)
