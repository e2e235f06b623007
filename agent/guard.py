"""Rows under a site's policy. The gate puts each request to these rules."""

from collections.abc import Mapping
from dataclasses import replace

from anylag.agent.source import Rows
from anylag.common.arrays import Matrix, Vector
from anylag.common.terms import Terms
from anylag.common.text import quote
from anylag.protocol.messages import Define, Describe, Request, Tally
from anylag.runs.problem import DataSummary
from anylag.shards import (
    Encoded,
    FeatureSpace,
    Selection,
    Table,
    UnknownWords,
)
from anylag.shards.disclosure import rules
from anylag.shards.disclosure.access import check_access, with_names_of
from anylag.shards.disclosure.counts import Counts, column_counts, feature_counts
from anylag.shards.disclosure.leverage import design_of, own_leverages, standardised, weight_powers
from anylag.shards.disclosure.listing import ColumnDescription, list_columns
from anylag.shards.disclosure.policy import Policy, Refused
from anylag.shards.disclosure.redaction import (
    guarded_summary,
    in_agreed_spellings,
    outline,
    without_notes,
)
from anylag.stats.counts import ColumnCounts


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
        if isinstance(request, Define) and (fitted := request.problem.regression):
            rules.check_sites(policy, fitted.sites)
            rows = self._rows_in(fitted.space)
            rules.check_parameters(policy, request.problem.dimension, rows, self._advice)
            if fitted.event_times:
                rules.check_shared_baseline(policy)
        if isinstance(request, Tally):
            if request.mask_keys:
                rules.check_sites(policy, len(request.mask_keys))
            for statistic in request.statistics:
                if statistic.shows_cells:
                    raise Refused("against extremes", f"It keeps {statistic.words} to itself.")
                if isinstance(statistic, ColumnCounts):
                    rules.check_rows(policy, self._rows_in(statistic.space))

    def describe(self, selection: Selection, moments: bool) -> DataSummary:
        self._take_up(selection)
        return self._described(guarded_summary(self.shard, moments, self.policy.min_count))

    def outline(self, selection: Selection) -> DataSummary:
        self._take_up(selection)
        return self._described(outline(without_notes(self.shard), self.policy.min_count))

    def checksum(self) -> int | None:
        """It would let a guess at a few rows be tested."""
        return None

    def list_columns(self, site: str) -> tuple[ColumnDescription, ...]:
        assert isinstance(self.data, Table)
        listed = tuple(list_columns(self.data, self.policy, site))
        self.columns = [description.column for description in listed]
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

    def check_counts(self, counts: Mapping[str, Counts], totals: Terms | None) -> None:
        rules.check_counts(self.policy, counts, totals if self._pools else None, self._advice)

    def check_pooled_leverages(self, leverages: Vector, power: int) -> None:
        rules.check_leverages(self.policy, leverages, power, "among all sites' rows")
        self.doubted_powers.discard(power)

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
        judged, self.doubted_powers = standardised(features), set()
        powers = weight_powers(weighted=self.shard.annotations.weights is not None)
        try:
            for power in powers:
                leverages = own_leverages(design_of(self.shard, *judged, power))
                rules.check_leverages(self.policy, leverages, power, "here", self._advice)
        except Refused:
            if not self._pools:
                raise
            self.doubted_powers = set(powers)

    def _rows_in(self, space: FeatureSpace) -> int:
        return space.rows if self._pools else self.shard.rows
