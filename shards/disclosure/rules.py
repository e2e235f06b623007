"""The rules on sizes. Each check raises Refused, with a reason that quotes no cell."""

from collections.abc import Iterator, Mapping

import numpy as np

from anylag.common.arrays import Matrix, Vector
from anylag.common.names import list_names
from anylag.shards.disclosure.counts import Counts, usual_values
from anylag.shards.disclosure.leverage import MAX_LEVERAGE
from anylag.shards.disclosure.policy import Policy, Refused
from anylag.shards.disclosure.strata import MOST_STRATA
from anylag.shards.features.shard import Shard
from anylag.shards.formula.terms import Formula
from anylag.shards.narrowing import dense_column, is_sparse
from anylag.shards.options import Selection

_NEGLIGIBLE = 1e-3  # the other rows' size, beside that of the few
POOLING = " With --secure-sums, this rule counts all sites' rows."
GROUPING = (
    " The rows of one group count as one. If the groups are the sites, write site() for them."
)


def check_analysis(policy: Policy, name: str) -> None:
    if (allowed := policy.allow_analyses) is not None and name not in allowed:
        offered = f"It serves {list_names(list(allowed))}." if allowed else "It serves none."
        raise policy.refusal("allow_analyses", f"The site does not serve {name}. {offered}")


def check_sites(policy: Policy, sites: int) -> None:
    if sites < policy.min_sites:
        remedy = "Take in more sites, or ask this one to lower its rule."
        raise policy.refusal("min_sites", f"The rows are those of too few sites: {sites}. {remedy}")


def check_rows(policy: Policy, rows: int, advice: str = "") -> None:
    if rows < policy.min_rows or 0 < rows < policy.min_count:
        rule = "min_rows" if rows < policy.min_rows else "min_count"
        raise policy.refusal(rule, f"Too few rows are usable.{advice}")


def check_parameters(policy: Policy, parameters: int, rows: int, advice: str = "") -> None:
    if (most := policy.max_parameters_per_row) and parameters > most * rows > 0:
        reason = f"The model's {parameters:,} parameters are too many for the rows.{advice}"
        raise policy.refusal("max_parameters_per_row", reason)


def check_counts(
    policy: Policy,
    own: Mapping[str, Counts],
    totals: Mapping[str, Vector] | None = None,
    advice: str = "",
) -> None:
    """With all sites' `totals`, a site objects only where some of the rows are its own."""
    for kind, counts in own.items():
        rows = counts.pooled(None if totals is None else totals.get(kind))
        if (np.isnan(rows) & (counts.rows < policy.min_count)).any():
            raise policy.refusal(
                "min_count",
                "--strata has a stratum that too few rows hold here, and over about "
                f"{MOST_STRATA:,} strata cannot be counted across the sites.",
            )
        if (rare := (counts.rows > 0) & (rows < policy.min_count)).any():
            where = "here" if totals is None else "at all sites together"
            subject = counts.subject(int(rare.argmax()))
            reason = f"{subject} that too few rows hold {where}.{counts.remedy}{advice}"
            raise policy.refusal("min_count", reason)


def check_no_extremes(policy: Policy, selection: Selection, *, asked: bool) -> None:
    """`asked` says that the coordinator needs each column's least and greatest value."""
    if asked:
        raise Refused("against extremes", "--scale maxabs needs real cells. Use --scale standard.")
    for factor in selection.formula.factors if selection.formula else ():
        if factor.is_pending:
            reason = f"{factor.name} needs the least and the greatest value."
            raise Refused("against extremes", f"{reason} Give it Boundary.knots=c(low, high).")
    if selection.baseline == "shared":
        check_shared_baseline(policy)


def check_shared_baseline(policy: Policy) -> None:
    if policy.min_count > 1:
        reason = "--baseline shared sends event times, and sums over single rows."
        other = "the model with a baseline for each site, which --baseline site fits"
        raise policy.refusal("min_count", f"{reason} The site serves only {other}.")


def check_influence(policy: Policy, shard: Shard, selection: Selection) -> None:
    """A weight, an offset or a function of the label must not single a few rows out."""
    formula = selection.formula
    annotations, labels, suspects = shard.annotations, shard.labels, {}
    if annotations.weights is not None:
        suspects["The weight"] = annotations.weights
    if annotations.offsets is not None and selection.label_domain != "any" and shard.rows:
        suspects["The offset"] = np.exp(annotations.offsets - annotations.offsets.max())
    is_computed = formula and (formula.failures or len(formula.response) > 1)
    if is_computed and isinstance(labels, np.ndarray) and shard.rows:
        suspects["The function of the label"] = labels - usual_values(labels[:, None])
    for subject, values in suspects.items():
        zeros_count = subject == "The offset"
        if _dominant_row(values, shard, policy.min_count, zeros_count=zeros_count) is not None:
            raise _singles_out(policy, subject)


def check_terms(policy: Policy, shard: Shard, formula: Formula, features: Matrix) -> None:
    """Nor must a term, as 1/(id − 17.0001) would. A column's own outlier is no such fault."""
    outliers: set[int | None] | None = None
    for name, values in zip(formula.term_of_each_feature(), _columns(features), strict=True):
        if (row := _dominant_row(values, shard, policy.min_count)) is None:
            continue
        if outliers is None:
            outliers = {
                _dominant_row(own, shard, policy.min_count) for own in _columns(shard.numbers)
            }
        if row not in outliers:
            raise _singles_out(policy, f"The term {name}")


def check_leverages(
    policy: Policy, leverages: Vector, power: int, where: str, advice: str = ""
) -> None:
    """`power` is that of the weights in the design."""
    if policy.min_count > 1 and not (leverages <= (most := MAX_LEVERAGE[power])).all():
        raise policy.refusal(
            "min_count",
            f"The model's {'terms' if power == 1 else 'terms and weights'} together single a row "
            f"out: {where}, its leverage is above {most}, so the sums would show its label. Use "
            f"fewer terms, or transform a column that has an outlier.{advice}",
        )


def _columns(matrix: Matrix) -> Iterator[Vector]:
    """Each less its usual value."""
    by_column = matrix.tocsc() if is_sparse(matrix) else matrix
    for at in range(matrix.shape[1]):
        values = dense_column(by_column, at)
        yield np.nan_to_num(values - usual_values(values[:, None]))


def _dominant_row(
    values: Vector, shard: Shard, min_count: int, *, zeros_count: bool = False
) -> int | None:
    """The largest row or person, if under `min_count` make up all but a trace of the sum.

    Where fewer rows than that have any size, the counts decide.
    """
    sizes, few = np.abs(values), min_count - 1
    if (people := shard.annotations.people) is not None:
        sizes = np.bincount(people, sizes)
    if few < 1 or (len(sizes) if zeros_count else np.count_nonzero(sizes)) <= few:
        return None
    others = np.partition(sizes / sizes.max(), -few)[:-few]
    return int(sizes.argmax()) if np.linalg.norm(others) < _NEGLIGIBLE else None


def _singles_out(policy: Policy, subject: str) -> Refused:
    reason = f"{subject} is so large in a few rows that the sums would be theirs alone."
    return policy.refusal("min_count", reason)
