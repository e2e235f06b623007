"""Problems as an agent's state held them up to version 3, and a live run's definition in 1."""

from typing import Any

from anylag.common.records import to_plain
from anylag.models.family import Family


def migrate_problem(flat: dict[str, Any]) -> dict[str, Any]:
    """They had the fields of the regression and of its family among their own."""
    if not (space := flat.get("space")):
        return flat
    totals, classes = flat.get("totals") or {"weight": space["rows"]}, space["classes"]
    by_class, times = totals.get("class_weights"), totals.get("event_times")
    family = Family.named(flat["loss"]).made_of(flat | {"classes": len(classes)})
    regression = {"sites": 0} | flat
    regression["family"] = to_plain(family, binary=False)
    regression["totals"] = totals | {"class_weights": [by_class[c] for c in classes if by_class]}
    if times is not None:
        rounding, spellings = totals.get("time_rounding") or {}, totals.get("strata_spellings", {})
        regression["event_times"] = {
            "by_stratum": times,
            "rounding": rounding,
            "spellings": spellings,
        }
    return flat | {"regression": regression}
