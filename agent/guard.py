"""Rows under a site's policy. The gate puts each request to these rules."""

from collections.abc import Mapping
from dataclasses import replace

from anylag.agent.served import ServedCohorts
from anylag.agent.source import Rows
from anylag.common.arrays import Matrix, Vector
from anylag.common.errors import RunError
from anylag.common.terms import Terms
from anylag.common.text import quote
from anylag.protocol.messages import Define, Describe, Request, Tally
from anylag.protocol.secure.masks import FEWEST_SITES
from anylag.protocol.study_messages import ListColumns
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
from anylag.shards.disclosure.cohorts import CohortCheck, Nearness
from anylag.shards.disclosure.counts import MERGE_LEVELS, Counts, column_counts, feature_counts
from anylag.shards.disclosure.leverage import design_of, own_leverages, standardised, weight_powers
from anylag.shards.disclosure.listing import ColumnDescription, list_columns
from anylag.shards.disclosure.policy import Policy, Refused
from anylag.shards.disclosure.redaction import (
    guarded_summary,
    in_agreed_spellings,
    outline,
    without_notes,
)
from anylag.shards.features.cohorts.deriving import Derivation
from anylag.stats.counts import NEAR_ROWS, ColumnCounts
from anylag.stats.grouping import GroupedStatistic


class GuardedRows(Rows):
    policy: Policy

    def __init__(
        self,
        table: Table,
        policy: Policy,
        served: ServedCohorts | None = None,
        *,
        keeps_table: bool = False,
    ) -> None:
        super().__init__(table, keeps_table=keeps_table)
        self.policy, self._served = policy, served or ServedCohorts()
        self._cohort: CohortCheck | None = None
        self._is_served = False
        self._nearness = Nearness()
        """Until all sites' rows have dispelled it."""
        self._counted = Nearness()
        self._pools = False
        """Whether the rules on sizes apply to all sites' total."""
        self._advice = ""

    def screen(self, request: Request) -> None:
        policy = self.policy
        if isinstance(request, ListColumns):
            rules.check_analysis(policy, "describe")
        if isinstance(request, Describe):
            rules.check_analysis(policy, analysis := request.selection.analysis)
            if analysis != "fit" and request.sites >= FEWEST_SITES and not request.secure:
                raise Refused("against unmasked counts", "Among so many sites, they go masked.")
            if request.live:
                raise Refused("against live runs", "They show each change of the rows.")
            if policy.require_secure_sums and not request.secure:
                raise policy.refusal(
                    "require_secure_sums",
                    "Pass --secure-sums."
                    if analysis == "fit"
                    else f"They need {FEWEST_SITES} sites.",
                )
            self._pools = request.secure and policy.pool_size_rules
            could_pool = policy.pool_size_rules and not request.secure and analysis == "fit"
            self._advice = rules.POOLING if could_pool else ""
            self._advice += rules.GROUPING if any(request.selection.groupings) else ""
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
                if isinstance(statistic, GroupedStatistic):
                    rules.check_rows(policy, self._rows_in(statistic.grouping.space))
                    if statistic.grouping.min_count < policy.min_count:
                        raise policy.refusal("min_count", "The analysis would protect fewer rows.")

    def describe(self, selection: Selection, moments: bool) -> DataSummary:
        self._take_up(selection)
        self.before_sums()
        return self._described(guarded_summary(self.shard, moments, self.policy.min_count))

    def outline(self, selection: Selection) -> DataSummary:
        self._take_up(selection)
        data = self._described(outline(without_notes(self.shard), self.policy.min_count))
        return replace(data, min_count=self.policy.min_count, nearness=self._nearness)

    def before_sums(self, *, counts_only: bool = False) -> None:
        """Another site may yet refuse on the counts, and then the cohort was never served."""
        if self._nearness:
            raise RunError("it was asked for sums before its cohort was judged")
        if self._cohort and not (self._is_served or counts_only):
            self._served.add(self.selection.cohort)
            self._is_served = True

    def count_nearness(self, asked: Nearness) -> Counts:
        if self._cohort is None:
            return super().count_nearness(asked)
        self._counted = asked
        return self._cohort.counts(asked, self.policy.min_count)

    def check_unpooled(self, counts: Mapping[str, Counts]) -> None:
        if not self._pools:
            self.check_counts(counts, None)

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
            raise self.policy.refusal("min_count", reason + MERGE_LEVELS + self._advice) from None

    def check_counts(self, counts: Mapping[str, Counts], totals: Terms | None) -> None:
        rules.check_counts(self.policy, counts, totals if self._pools else None, self._advice)
        if NEAR_ROWS in counts and Nearness.union([self._counted, self._nearness]) == self._counted:
            self._nearness = Nearness()

    def check_pooled_leverages(self, leverages: Vector, power: int) -> None:
        rules.check_leverages(self.policy, leverages, power, "among all sites' rows", self._advice)
        self.doubted_powers.discard(power)

    def _take_up(self, selection: Selection) -> None:
        policy = self.policy
        if isinstance(self.data, Table):
            self.columns, derivation = check_access(self.data, selection, policy)
            if selection.cohort and policy.min_count > 1:
                self._judge_cohort(self.data, selection, derivation)
        self._select(selection)
        layout = with_names_of(self.shard.layout, self.columns)
        self.data = shard = replace(self.shard, layout=layout)
        if not self._pools:
            rules.check_rows(policy, shard.rows, self._advice)
        if shard.rows and not self._pools and selection.analysis == "fit":
            counts = column_counts(shard, self.folds, selection.folds, policy.min_count)
            rules.check_counts(policy, counts, advice=self._advice)
            if not selection.formula:
                rules.check_parameters(policy, shard.layout.feature_count, shard.rows, self._advice)
        rules.check_influence(policy, shard, selection)

    def _judge_cohort(self, table: Table, selection: Selection, derivation: Derivation) -> None:
        check = CohortCheck(selection, derivation, self._served.sets_in(table, selection.site))
        nearness = check.nearness(self.policy.min_count)
        if not self._pools:
            self.check_counts({"cohort": check.counts(nearness, self.policy.min_count)}, None)
        self._cohort, self._nearness = check, nearness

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
