"""Rows under a site's policy. Each request is judged before anything of its answer leaves."""

from collections.abc import Mapping
from dataclasses import replace

from anylag.agent.source import Rows
from anylag.common.arrays import Matrix, Vector
from anylag.common.text import quote
from anylag.protocol.messages import Define, Describe, Request
from anylag.protocol.secure.messages import Tally
from anylag.runs.problem import DataSummary
from anylag.shards import (
    Encoded,
    FeatureSpace,
    Selection,
    Summary,
    Table,
    UnknownWords,
    take_totals,
)
from anylag.shards.disclosure import rules
from anylag.shards.disclosure.access import check_access, with_names_of
from anylag.shards.disclosure.counts import Counts, column_counts, feature_counts
from anylag.shards.disclosure.leverage import own_leverages, standardised
from anylag.shards.disclosure.listing import ColumnDescription, list_columns
from anylag.shards.disclosure.policy import Policy, Refused
from anylag.shards.disclosure.redaction import (
    guarded_summary,
    in_agreed_spellings,
    outline,
    without_extremes,
    without_notes,
)


class GuardedRows(Rows):
    policy: Policy

    def __init__(self, table: Table, policy: Policy, *, keeps_table: bool = False) -> None:
        super().__init__(table, keeps_table=keeps_table)
        self.policy = policy
        self._pools = False
        """Whether the rules on sizes apply to all sites' total."""
        self._advice = ""

    def screen(self, request: Request) -> None:
        policy = self.policy
        if isinstance(request, Describe):
            if request.live:
                raise Refused("against live runs", "They show each change of the rows.")
            if policy.require_secure_sums and not request.secure:
                raise policy.refusal("require_secure_sums", "Pass --secure-sums.")
            self._pools = request.secure and policy.pool_size_rules
            self._advice = rules.POOLING * (policy.pool_size_rules and not request.secure)
            rules.check_sites(policy, request.sites)
            rules.check_no_extremes(policy, request.selection, asked=request.extremes)
        elif isinstance(request, Tally):
            rules.check_sites(policy, len(request.mask_keys))
            rules.check_rows(policy, self._rows_in(request.space))
        elif isinstance(request, Define) and (space := (problem := request.problem).space):
            rules.check_sites(policy, problem.sites)
            rules.check_parameters(policy, problem.dimension, self._rows_in(space), self._advice)
            if problem.totals and problem.totals.event_times is not None:
                rules.check_shared_baseline(policy)

    def describe(self, selection: Selection, moments: bool) -> DataSummary:
        self._take_up(selection)
        summary = guarded_summary(self.shard, moments, self.policy.min_count)
        return DataSummary(summary, totals=take_totals(self.shard, selection))

    def outline(self, selection: Selection) -> DataSummary:
        self._take_up(selection)
        return self._with_totals(outline(without_notes(self.shard), self.policy.min_count))

    def examine(self, space: FeatureSpace, moments: bool, name: str) -> Summary:
        return without_extremes(super().examine(space, True, name), moments)

    def checksum(self) -> int | None:
        """It would let a guess at a few rows be tested."""
        return None

    def list_columns(self, site: str) -> tuple[ColumnDescription, ...]:
        assert isinstance(self.data, Table)
        listed = tuple(list_columns(self.data, self.policy, site))
        self.columns = [own.column for own in listed]
        return listed

    def count_columns(self, space: FeatureSpace) -> dict[str, Counts]:
        self.data = in_agreed_spellings(self.shard, space)
        try:
            return super().count_columns(space)
        except UnknownWords as error:
            name = error.column
            subject = f"Column {quote(name)} has a category" if name else "The label has a class"
            reason = f"{subject} that too few rows hold at any one site."
            raise self.policy.refusal("min_count", reason) from None

    def check_totals(self, own: Mapping[str, Counts], totals: Mapping[str, Vector]) -> None:
        rules.check_counts(self.policy, own, totals if self._pools else None)

    def check_pooled_leverages(self, leverages: Vector, power: int) -> None:
        rules.check_leverages(self.policy, leverages, power, "among all sites' rows")

    def _take_up(self, selection: Selection) -> None:
        policy = self.policy
        if isinstance(self.data, Table):
            self.columns = check_access(self.data, selection, policy)
        self._select(selection)
        layout = with_names_of(self.shard.layout, self.columns)
        self.data = shard = replace(self.shard, layout=layout)
        if not self._pools:
            rules.check_rows(policy, shard.rows, self._advice)
        if shard.rows and not self._pools:
            counts = column_counts(shard, self.folds, selection.folds, policy.min_count)
            rules.check_counts(policy, counts, advice=self._advice)
            if not selection.formula:
                rules.check_parameters(policy, shard.layout.feature_count, shard.rows, self._advice)
        rules.check_influence(policy, shard, selection)

    def _encode(self, space: FeatureSpace, name: str) -> Encoded:
        policy, shard = self.policy, self.shard
        rules.check_parameters(policy, space.width, self._rows_in(space), self._advice)
        encoded = super()._encode(space, name)
        if space.formula:
            if not self._pools:
                counts = feature_counts(shard, space, encoded, name)
                rules.check_counts(policy, counts, advice=self._advice)
            rules.check_terms(policy, shard, space.formula, encoded.matrix)
        if policy.min_count > 1:
            self._judge_leverage(encoded.matrix)
        return encoded

    def _judge_leverage(self, features: Matrix) -> None:
        judged, self.in_doubt = standardised(features), False
        try:
            for power in self.weight_powers:
                leverages = own_leverages(self.design(*judged, power))
                rules.check_leverages(self.policy, leverages, power, "here", self._advice)
        except Refused:
            if not self._pools:
                raise
            self.in_doubt = True

    def _rows_in(self, space: FeatureSpace) -> int:
        return space.rows if self._pools else self.shard.rows
