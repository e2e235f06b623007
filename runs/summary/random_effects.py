"""A mixed model's variances and correlations."""

import math
from collections.abc import Iterator

from anylag.runs.inference import Inference
from anylag.runs.summary.document import Row, Table
from anylag.runs.summary.rounding import count, decimals_for, fixed, shown


def random_table(inference: Inference | None) -> Iterator[Table]:
    if not (inference and inference.random):
        return
    rows = [
        Row(
            f"{effect.term} | {effect.group}",
            [
                count(effect.groups),
                *_spread(effect.std_dev),
                ", ".join(shown(value, fixed(2)) for value in effect.correlations),
            ],
        )
        for effect in inference.random
    ]
    if inference.dispersion is not None:
        rows.append(Row("Residual", ["", *_spread(math.sqrt(inference.dispersion))]))
    heading, footnotes = ["random effect", "groups", "variance", "std. dev."], []
    if any(effect.correlations for effect in inference.random):
        heading.append("correlations")
        footnotes.append("An effect's correlations are with those above it in its term.")
    if inference.icc is not None:
        scale = ", on the latent scale" if inference.dispersion is None else ""
        footnotes.append(f"The intraclass correlation is {inference.icc:.3f}{scale}.")
    rows = [Row(row.label, row.cells[: len(heading) - 1]) for row in rows]
    yield Table("Random effects", heading, rows, [" ".join(footnotes)] if footnotes else ())


def random_figures(inference: Inference | None) -> Iterator[tuple[str, float | None]]:
    """Each with a name that stands by itself."""
    if not (inference and inference.random):
        return
    for at, effect in enumerate(inference.random):
        yield f"sd({effect.term} | {effect.group})", effect.std_dev
        earlier = inference.random[at - len(effect.correlations) : at]
        for other, value in zip(earlier, effect.correlations, strict=True):
            yield f"cor({other.term}, {effect.term} | {effect.group})", value
    if inference.dispersion is not None:
        yield "sd(Residual)", math.sqrt(inference.dispersion)
    if inference.icc is not None:
        yield "ICC", inference.icc


def in_four_digits(value: float) -> str:
    return fixed(decimals_for(abs(value), 4))(value)


def _spread(deviation: float) -> list[str]:
    return [in_four_digits(deviation**2), in_four_digits(deviation)]
