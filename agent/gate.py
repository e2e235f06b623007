"""The one way out of an agent. What is not listed here is refused.

The gate judges each request by the policy, masks what secure sums must hide, and writes each
message to the audit log before it leaves.
"""

import hashlib

import numpy as np

from anylag.agent.audit import AuditLog
from anylag.agent.source import Rows, Source
from anylag.common.errors import RunError, TooLarge
from anylag.common.terms import LARGEST, Terms, sizes_of
from anylag.models.family import ModelCost
from anylag.optim.cost import LocalCost
from anylag.protocol import admm_messages as admm
from anylag.protocol import messages as wire
from anylag.protocol import newton_messages as newton
from anylag.protocol import rule_messages as rules
from anylag.protocol.codec import digest
from anylag.protocol.live_messages import Presence
from anylag.protocol.secure.masks import Masks
from anylag.protocol.secure.sums import MaskedSums
from anylag.protocol.secure.terms import encode_terms
from anylag.protocol.study_messages import ColumnList, ListColumns
from anylag.shards.disclosure.counts import Counts
from anylag.shards.disclosure.policy import Refused
from anylag.stats import STATISTICS
from anylag.stats.counts import CohortCounts, ColumnCounts, TermCounts, behind_features
from anylag.stats.statistic import Site, Statistic

_MASKABLE = {
    wire.Describe,
    wire.Tally,
    wire.Define,
    newton.NewtonPlan,
    newton.Follow,
    newton.Question,
}
_REQUESTS = {
    *(*_MASKABLE, ListColumns, rules.AskCurvature, rules.Measure, rules.RulePlan, rules.Poll),
    *(rules.Probe, admm.AdmmPlan, admm.AskLagrangian, admm.AskSupport),
}
# These hold nothing of the rows.
_SIGNALS = {wire.Hello, wire.RequestState, wire.Ready, wire.Leaving, wire.Ack, wire.LinkCheck}
# Nor do these, but for the fields that are named. A policy or masks allow none of those.
_SIGNALS_WITH = {wire.Heartbeat: ("standing",), wire.Goodbye: ("variables", "track")}
# With what the audit log calls each.
DISCLOSURES: dict[type, str] = {
    **dict.fromkeys((wire.Description, wire.Tallied), "summary"),
    **dict.fromkeys((newton.Answer, rules.Evaluation, admm.Bound), "sums"),
    **dict.fromkeys((rules.Entries, rules.Bounds), "curvature"),
    **dict.fromkeys(
        (wire.Value, rules.Snapshot, admm.Offer, admm.LatestUpdate, Presence), "iterate"
    ),
    ColumnList: "description of columns",
    newton.Question: "point",
    newton.Standing: "model",
}


class Gate:
    def __init__(self, source: Source, name: str, audit: AuditLog | None = None) -> None:
        self.source, self._name = source, name
        self._audit = (audit or AuditLog(None)) if source.policy else None
        self.outbox: list[tuple[str, object]] = []
        """A transport empties it. Only `send` fills it."""
        self.masks: Masks | None = None
        """Once it has been asked for secure sums, no term leaves without a mask."""
        self._awaiting: tuple[Statistic, dict[str, Counts]] | None = None
        """Counts that have left masked, and whose total has yet to come back."""
        self._passed: set[bytes] = set()
        self._column_counts: Terms = {}
        self.analysis = "fit"

    def admit(self, request: object) -> None:
        """As it arrives."""
        if type(request) not in _REQUESTS:
            raise _unknown(f"The request {type(request).__name__}")
        for statistic in request.statistics if isinstance(request, wire.Tally) else ():
            if statistic.name not in STATISTICS or Statistic.named(statistic.name) is not type(
                statistic
            ):
                raise _unknown(f"The statistic {type(statistic).__name__}")
        if self.masks and not _is_maskable(request):
            raise RunError("it was asked for figures without a mask")
        if self._audit and isinstance(request, wire.Request):
            self._audit.note_request(request)

    def admit_from_neighbour(self, content: object) -> None:
        """Only a question asks for anything. The method drops all else that has no place."""
        if isinstance(content, newton.Question):
            self.admit(content)

    def judge(self, request: wire.Request) -> None:
        """By the policy, before the request's work. It may read files, so it runs in a job."""
        self.source.screen(request)
        if isinstance(request, wire.Describe) and request.secure and isinstance(self.source, Rows):
            self.masks = self.masks or Masks()
        if self.masks and not _is_maskable(request):
            raise RunError("it was asked for figures without a mask")
        if isinstance(request, wire.Describe):
            self.analysis = request.selection.analysis
        elif type(request) is not wire.Tally and self.analysis != "fit":
            raise _unknown(f"In this analysis, the request {type(request).__name__}")
        for statistic in request.statistics if isinstance(request, wire.Tally) else ():
            if self.analysis not in statistic.analyses:
                raise _unknown(f"In this analysis, the statistic {type(statistic).__name__}")

    def send(self, recipient: str, message: object) -> None:
        """Raises if it may not leave, or cannot be logged."""
        content = message.content if type(message) is wire.Parcel else message
        if kind := DISCLOSURES.get(type(content)):
            if self.masks and not _is_masked(content):
                raise RunError("it was about to send figures without a mask")
            if self._audit:
                self._audit.note_message(recipient, kind, content, self.source.columns)
        elif isinstance(content, wire.Failure):
            if self._audit:
                self._audit.note_failure(content)
        elif type(content) not in _SIGNALS:
            fields = _SIGNALS_WITH.get(type(content))
            is_guarded = self._audit or self.masks
            if fields is None or (is_guarded and any(getattr(content, name) for name in fields)):
                raise _unknown(f"This {type(content).__name__} message")
        self.outbox.append((recipient, message))

    def tally(self, request: wire.Tally, cost: LocalCost | None) -> wire.Tallied:
        """Its terms leave only once the counts of the rows behind them have passed."""
        if not (request.statistics and isinstance(rows := self.source, Rows)):
            return wire.Tallied(serial=request.serial)
        if request.counted and self._awaiting:
            self._pass(*self._awaiting, request.counted)
        terms: Terms = {}
        site = Site(
            self._name, rows, self._column_counts, cost if isinstance(cost, ModelCost) else None
        )
        for statistic in request.statistics:
            if not isinstance(statistic, CohortCounts):
                rows.before_sums(counts_only=request.counts_only and bool(self.masks))
            if request.counts_only and self.masks:
                self._awaiting = statistic, (counts := statistic.counts(site))
                terms |= {kind: each.terms() for kind, each in counts.items()}
            elif not isinstance(statistic, CohortCounts):
                self._require(statistic.behind(), site)
                terms |= statistic.terms(site)
        if not all(np.isfinite(values).all() for values in terms.values()):
            raise TooLarge
        if not self.masks:
            return wire.Tallied(terms, serial=request.serial)
        if any(name.startswith(LARGEST) for name in terms):
            raise RunError("it was asked for figures without a mask")
        # With the request in it, sites that were asked different things give no total.
        asked = {name: getattr(request, name) for name in wire.Tally.__dataclass_fields__}
        keys = request.mask_keys
        masked = self.masks.cover(*encode_terms(terms, len(keys)), keys, digest(asked))
        return wire.Tallied({}, masked, sizes_of(terms), serial=request.serial)

    def masks_for_rounds(self, request: wire.Define) -> MaskedSums | None:
        """Their sums tie the label to the features, so all checks must have passed."""
        if not (self.masks and isinstance(rows := self.source, Rows)):
            return None
        problem = request.problem
        rows.before_sums()
        self._require(behind_features(problem.fitted.space), Site(self._name, rows))
        return MaskedSums(self.masks, request.mask_keys, problem.outputs, digest(problem))

    @property
    def rows_id(self) -> str | None:
        """Under a policy it is keyed with the site's secret, so that no guess can be tested."""
        if (checksum := self.source.rows_checksum) is None:
            return None
        key = self._audit.secret if self._audit else b""
        return hashlib.blake2b(str(checksum).encode(), key=key, digest_size=8).hexdigest()

    @property
    def checksum(self) -> int | None:
        """Equal after a restart on the same rows. A plain one would let a guess be tested."""
        if not (self._audit or self.masks):
            return self.source.checksum()
        is_lasting = self._audit is None or self._audit.has_folder
        return int(rows_id[:12], 16) if is_lasting and (rows_id := self.rows_id) else None

    def _require(self, behind: tuple[Statistic, ...], site: Site) -> None:
        if self.masks and site.rows.shard.rows:
            has_columns = self._column_counts or self.analysis != "fit"
            if not (has_columns and self._passed.issuperset(map(digest, behind))):
                raise RunError("it was asked for sums before their rows were counted")
        elif self.source.policy and site.rows.shard.rows:
            for statistic in behind:  # the rows have judged these two as they were read
                if not isinstance(statistic, ColumnCounts | TermCounts):
                    self.source.check_counts(statistic.counts(site), None)

    def _pass(self, statistic: Statistic, counts: dict[str, Counts], total: Terms) -> None:
        self.source.check_counts(counts, total)
        self._awaiting = None
        self._passed.add(digest(statistic))
        if isinstance(statistic, ColumnCounts):
            self._column_counts = total


def _is_maskable(request: object) -> bool:
    if isinstance(request, wire.Describe):
        return request.secure and request.method == "newton"
    if isinstance(request, newton.Question):
        return not any(q.curvature and q.curvature.of == "site-score" for q in request.queries)
    return (
        bool(request.mask_keys) if isinstance(request, wire.Tally) else type(request) in _MASKABLE
    )


def _is_masked(content: object) -> bool:
    """Or is made of all sites' sums."""
    match content:
        case wire.Description(data):
            return bool(data.summary and data.summary.survey.ranges == "none")
        case wire.Tallied():
            return not content.terms
        case newton.Answer():
            return not content.sums
    return isinstance(content, newton.Question | newton.Standing)


def _unknown(subject: str) -> Refused:
    return Refused("against what is not declared", f"{subject} is not one that this site knows.")
