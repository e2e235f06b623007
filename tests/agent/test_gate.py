"""The one way out of an agent."""

import json
from dataclasses import dataclass, replace

import numpy as np
import pytest
from consortium import Consortium, ward

import anylag
from anylag.agent.audit import AuditLog
from anylag.agent.core import Agent
from anylag.agent.gate import Gate
from anylag.agent.guard import GuardedRows
from anylag.agent.source import Rows
from anylag.optim.blocks import CurvatureRequest
from anylag.optim.methods import METHODS
from anylag.optim.sums import Query, Sums
from anylag.protocol import messages as wire
from anylag.protocol.newton_messages import Answer, Question
from anylag.protocol.node import COORDINATOR, Lane
from anylag.protocol.rule_messages import Evaluation, Probe
from anylag.protocol.secure.masks import Masks
from anylag.runs.settings import make_settings
from anylag.shards import merge_summaries, table_from_arrays
from anylag.shards.disclosure.policy import Policy, Refused
from anylag.stats.counts import ColumnCounts
from anylag.stats.moments import Extremes, Moments

SUMS = Sums(1.0, 0.0, np.ones(2))


@dataclass(frozen=True)
class SendRows(wire.Request):
    pass


@dataclass(frozen=True)
class PeekAtRows(wire.Inquiry):
    pass


@dataclass(frozen=True)
class DescribeMore(wire.Describe):
    pass


class Asked:
    """One site, whose coordinator is the test."""

    def __init__(self, folder, *, secure=False, guarded=True):
        table, self.folder = table_from_arrays(ward("a")), folder
        rows = GuardedRows(table, Policy()) if guarded else Rows(table)
        self.agent = Agent(
            wire.Hello("a", "", "", "", 1), rows, METHODS, 0.0, audit=AuditLog(folder)
        )
        selection = make_settings({"formula": "died ~ age + sex"}).selection
        self.describe, self._serial = (
            wire.Describe(selection, False, "newton", 0.0, sites=3, secure=secure),
            0,
        )
        described = self.ask(self.describe).data
        self.space = merge_summaries({"a": described.summary}).space
        self.keys = (described.mask_key, Masks().key, Masks().key) if secure else ()

    def ask(self, request):
        """Its last message."""
        agent, self._serial = self.agent, self._serial + 1
        agent.outbox.clear()
        agent.receive(COORDINATOR, replace(request, serial=self._serial), 0.0)
        if job := agent.take_job(Lane.COST, 0.0):
            agent.complete(Lane.COST, job.run(), 0.0)
        if agent.ending:
            agent.advance(0.0)
        (sent,) = agent.outbox
        return sent[1]


@pytest.mark.parametrize("guarded", [False, True])
@pytest.mark.parametrize("kind", [SendRows, PeekAtRows, DescribeMore])
def test_an_unknown_request_is_refused_even_if_it_extends_a_known_one(tmp_path, kind, guarded):
    site = Asked(tmp_path, guarded=guarded)
    fields = vars(site.describe) if kind is DescribeMore else {}
    reply = site.ask(kind(**fields))
    assert reply.rule == "against what is not declared" and kind.__name__ in reply.reason
    if guarded:
        last = json.loads((tmp_path / "audit.jsonl").read_text().splitlines()[-1])
        assert (last["event"], last["reason"]) == ("refused", reply.reason)


def test_a_policy_refuses_a_statistic_that_shows_cells(tmp_path):
    for guarded, kind in ((False, wire.Tallied), (True, wire.Failure)):
        site = Asked(tmp_path, guarded=guarded)
        assert type(site.ask(wire.Tally(statistics=(Extremes(site.space),)))) is kind


def test_counts_never_leave_without_a_mask(tmp_path):
    site = Asked(tmp_path)
    reply = site.ask(wire.Tally(statistics=(ColumnCounts(site.space),), counts_only=True))
    assert reply == wire.Tallied(serial=reply.serial)


def test_under_masks_no_term_leaves_unmasked_or_before_its_counts_have_passed(tmp_path):
    def tally(site, **fields):
        return site.ask(wire.Tally(statistics=(Moments(site.space, False),), **fields))

    assert "without a mask" in tally(Asked(tmp_path, secure=True)).reason
    site = Asked(tmp_path, secure=True)
    assert "before their rows were counted" in tally(site, mask_keys=site.keys).reason
    assert "without a mask" in Asked(tmp_path, secure=True).ask(Probe(Query(np.zeros(4)))).reason


def test_under_masks_a_neighbours_question_for_one_sites_score_is_refused(tmp_path):
    agent, query = Asked(tmp_path, secure=True).agent, Query(np.zeros(3))
    agent.receive("b", wire.Parcel(0, 1, 1, 0, 0, Question(1, (query,), 0, 0.0)), 0.0)
    assert not agent.ending
    query = replace(query, curvature=CurvatureRequest(of="site-score"))
    agent.receive("b", wire.Parcel(0, 1, 2, 0, 0, Question(2, (query,), 0, 0.0)), 0.0)
    assert "without a mask" in agent.ending.message


@pytest.mark.parametrize(
    ("message", "secure"),
    [
        (SUMS, False),
        (wire.Parcel(0, 1, 1, 0, 0, SUMS), False),
        (wire.Goodbye(wire.Counters(), True, {"x": wire.Variable((1,), np.ones(1))}), False),
        (wire.Parcel(0, 1, 1, 0, 0, Answer(1, (SUMS,))), True),
        (wire.Value(0, 1, 1, 0, 0, 0.0, np.ones(2)), True),
        (wire.Tallied({"mean": np.ones(1)}), True),
        (Evaluation(SUMS, 0.0), True),
    ],
)
def test_an_undeclared_or_unmasked_message_does_not_leave(tmp_path, message, secure):
    gate = Asked(tmp_path, secure=secure).agent.gate
    gate.outbox.clear()
    with pytest.raises(anylag.RunError if secure else Refused):
        gate.send("b", message)
    assert not gate.outbox


def test_all_that_a_site_puts_on_the_wire_has_passed_its_gate(tmp_path, monkeypatch):
    passed, send = [], Gate.send

    def record(gate, recipient, message):
        send(gate, recipient, message)
        passed.append(message)

    monkeypatch.setattr(Gate, "send", record)
    with Consortium(tmp_path, {site: ward(site) for site in "abc"}) as consortium:
        consortium.study.describe()
        for options in ({}, {"secure_sums": True}, {"method": "admm"}, {"method": "relay"}):
            consortium.study.fit(formula="died ~ age", errors="none", **options)
    on_the_wire = [message for site in "abc" for message in consortium.sent[site]]
    assert {wire.Value, wire.Parcel, wire.Tallied, wire.Goodbye} <= set(map(type, on_the_wire))
    assert set(map(id, on_the_wire)) <= set(map(id, passed))
