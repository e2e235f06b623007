"""Cox's partial likelihood, which is a sum over event times."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.errors import InputError
from anylag.models.cox.risk_sums import moment_count
from anylag.models.family import Completion, Family, LabelSummary, ModelCost
from anylag.models.frame import Frame
from anylag.optim.blocks import MAX_BLOCK_SIZE
from anylag.shards import Encoded, FeatureSpace, Shard

_MAX_RISK_ENTRIES = 1 << 22


@dataclass(frozen=True)
class Cox(Family):
    name, title, options = "cox", "Cox regression", ("event", "strata", "ties", "baseline")
    label_domain, ratio = "non-negative", "hazard ratio"
    has_baseline = can_separate = True
    # Its information is a difference of moments, which keeps only half of the digits.
    alias_tolerance = 1e-6
    separated = "The events are separated"
    on_fractions = (
        "Some weights are not whole numbers, so the errors are robust, as in R's coxph. If the "
        "weights do count rows, pass --errors model."
    )
    ties: str = "efron"

    @classmethod
    def conflicts(cls, options: Mapping[str, Any]) -> Iterator[str]:
        if not options["event"]:
            yield "--loss cox needs --event: the column that is 1 for an event, 0 for censoring."

    def check(self, frame: Frame) -> None:
        size, formula = frame.space.width, frame.space.formula
        if size > MAX_BLOCK_SIZE:
            raise InputError(
                f"The model has {size:,} coefficients. --loss cox needs the whole information "
                f"matrix, which allows {MAX_BLOCK_SIZE:,}. Leave out columns or categories."
            )
        if not frame.totals.events:
            raise InputError("No row has an event, so there is nothing to fit. Check --event.")
        if frame.event_times is None and formula and formula.has_site_effects:
            raise InputError(
                "A site's own baseline absorbs site() as a term, so leave it out. Products such as "
                "x:site() may stay. Hazard ratios between the sites need another model, with "
                "--baseline shared."
            )
        times = sum(map(len, frame.event_times.by_stratum.values())) if frame.event_times else 0
        if times > (most := _MAX_RISK_ENTRIES // moment_count(size, 2)):
            raise InputError(
                f"A shared baseline sends moments for each of {times:,} event times, and with "
                f"{size:,} coefficients the limit is {most:,}. Round the times. One table can also "
                "be fitted with --agents 1 --baseline site. With more, that is another model, "
                "with a baseline for each."
            )

    def cost(
        self, frame: Frame, shard: Shard, rows: Encoded | None, folds: np.ndarray | None, l2: float
    ) -> ModelCost:
        from anylag.models.cox.cost import cox_cost  # other fits need not import it

        return cox_cost(frame, shard, rows, folds, self.ties)

    def null_model(self, labels: LabelSummary) -> tuple[Vector, float]:
        return np.zeros(1), labels.total

    def completion(self, frame: Frame) -> Completion | None:
        from anylag.models.cox.baseline import Baseline

        shared = frame.event_times
        return Baseline.of(frame, shared.by_stratum, self.ties) if shared else None

    def facts(self, space: FeatureSpace, options: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
        if options:
            owner = "one for all sites" if options["baseline"] == "shared" else "one for each site"
            strata = f", by {', '.join(options['strata'])}" if options["strata"] else ""
            yield "baseline", f"{owner}{strata}; {options['ties'].title()}'s ties"
