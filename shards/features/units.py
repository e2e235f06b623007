"""Warnings about sites that may measure one quantity in different units."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from anylag.shards.features.annotations import Measure
from anylag.shards.features.summary import Summary

_SCALE_GAP = 10
# By the rows of the smaller site: how many times the lower and the upper quartile must differ.
# Months are only 12 times years, and quartiles have one digit, so less than 12 is asked for.
_TIME_RATIOS = {20: (3, 6), 10: (7, 7)}
_SUBJECTS: dict[Measure, str] = {
    "time": "The time",
    "exposure": "The exposure",
    "exp(offset)": "The exponential of the offset",
    "offset": "The offset",
    "weights": "The weight",
}
_DURATIONS = ("time", "exposure", "exp(offset)")


class Spread(NamedTuple):
    """The middle half of one site's values, which neither outliers nor zeros move."""

    agent: str
    rows: int
    lower: float
    upper: float

    def __str__(self) -> str:
        lower, upper = (f"{size:,.12g}" for size in (self.lower, self.upper))
        sizes = f"about {lower}" if lower == upper else f"{lower} to {upper}"
        return f"{sizes} at {self.agent}"


def compare_measures(summaries: Mapping[str, Summary]) -> Iterator[str]:
    for measure, subject in _SUBJECTS.items():
        sites = [
            Spread(agent, summary.rows, sizes.lower_quartile, sizes.upper_quartile)
            for agent, summary in summaries.items()
            for sizes in summary.survey.sizes
            if sizes.measure == measure and sizes.lower_quartile > 0
        ]
        if found := (measure in _DURATIONS and _other_time_unit(sites)) or other_scale(sites):
            yield f"{subject} {found}"


def other_scale(sites: Sequence[Spread]) -> str | None:
    if len(sites) < 2:
        return None
    small, large = min(sites, key=lambda s: s.upper), max(sites, key=lambda s: s.lower)
    if large.lower < _SCALE_GAP * small.upper:
        return None
    return (
        f"is typically of size {small}, but {large}. Check that the sites use one unit, and that "
        "no thousands separator was read as a decimal mark (--decimal)."
    )


def _other_time_unit(sites: Sequence[Spread]) -> str | None:
    """Durations spread too widely to leave a gap, so like quartiles are compared.

    Early deaths pull a site's lower quartile far down, but only another unit moves both.
    """
    for rows, (lower, upper) in _TIME_RATIOS.items():
        known = sorted((site for site in sites if site.rows >= rows), key=lambda s: s.upper)
        pairs = [(known[0], site) for site in known] + [(site, known[-1]) for site in known]
        for small, large in pairs:
            if large.lower >= lower * small.lower and large.upper >= upper * small.upper:
                return (
                    f"is typically of size {small}, but {large}. Check that the sites use one "
                    "unit, such as days, months or years."
                )
    return None
