"""What the coordinator forwards, it can neither read, alter nor replay."""

import asyncio
import time

import numpy as np
import pytest
from oracles import pooled_classifier
from processes import PATIENCE

from anylag.agent.options import AgentOptions
from anylag.agent.process import serve_agent
from anylag.agent.source import Rows
from anylag.coordinator.core import Coordinator
from anylag.coordinator.process import Server
from anylag.launch.task import make_spec
from anylag.protocol.addresses import Address
from anylag.protocol.codec import Malformed
from anylag.protocol.frames import split_forwarded
from anylag.protocol.keys import KeyPair, Token
from anylag.protocol.seal import Seal
from anylag.shards import Selection, select, table_from_arrays

A, B = KeyPair.generate(), KeyPair.generate()


def acquainted(a=None):
    a, b = a or Seal(A, B.public), Seal(B, A.public)
    frame, session = b.open(a.close(b"knock"))
    assert frame is None and a.open(b.close(b"knock", session))[0] == b"knock"
    return a, b


def test_no_changed_bit_and_no_cut_passes():
    a, b = acquainted()
    sealed = a.close(b"a gradient")
    flipped = [
        sealed[:at] + bytes([sealed[at] ^ 1 << bit]) + sealed[at + 1 :]
        for at in range(len(sealed))
        for bit in range(8)
    ]
    for frame in [*flipped, *(sealed[:length] for length in range(len(sealed)))]:
        with pytest.raises(Malformed):
            b.open(frame)
    assert b.open(sealed)[0] == b"a gradient"


def test_a_frame_counts_once_and_only_for_its_recipient_as_it_now_runs():
    a, b = acquainted()
    earlier, later = a.close(b"1"), a.close(b"2")
    b.open(later)
    for end, frame in [
        (b, later),
        (b, earlier),
        (a, later),
        (Seal(KeyPair.generate(), A.public), later),
    ]:
        with pytest.raises(Malformed):
            end.open(frame)
    assert Seal(B, A.public).open(later)[0] is None
    a, restarted = acquainted(a)
    assert restarted.open(a.close(b"3"))[0] == b"3"


class MeddlingServer(Server):
    """Keeps what it forwards. It damages each long frame, and mostly sends it whole as well."""

    seen, meddled = (), 0

    def _forward(self, coordinator, session, frame):
        self.seen += (split_forwarded(frame)[1],)
        if len(frame) > 300:
            self.meddled += 1
            super()._forward(coordinator, session, frame[:-9] + bytes([frame[-9] ^ 1]) + frame[-8:])
        if len(frame) <= 300 or self.meddled % 3:
            super()._forward(coordinator, session, frame)


async def test_a_coordinator_that_meddles_sees_no_numbers_and_changes_no_answer(sites, monkeypatch):
    sent, close = [], Seal.close
    monkeypatch.setattr(
        Seal, "close", lambda s, frame, *to: sent.append(frame) or close(s, frame, *to)
    )
    keys, names = KeyPair.generate(), "ad"
    with MeddlingServer(Address("127.0.0.1", 0), keys) as server:
        agents = [
            serve_agent(
                AgentOptions(f"agent-{at}", server.address, Token.issue(keys), outbound_only=True),
                Rows(select(table_from_arrays(*sites[name]), Selection())),
            )
            for at, name in enumerate(names)
        ]
        serving = server.serve(Coordinator(make_spec({}, 2), time.monotonic()), lambda _: None)
        async with asyncio.timeout(PATIENCE):
            outcome, *_ = await asyncio.gather(serving, *agents)
    X, y = zip(*(sites[name] for name in names), strict=True)
    optimum = pooled_classifier(np.vstack(X), np.concatenate(y))[1]
    assert outcome.report.objective == pytest.approx(optimum, abs=1e-8)
    assert sum(agent.rejected_messages for agent in outcome.report.agents) >= server.meddled - 1 > 5
    # The nonce's counter is mostly zeros, and so matches some plain bytes by chance.
    assert all(int.from_bytes(frame[16:24]) <= len(sent) for frame in server.seen)
    seen = b"".join(frame[:16] + frame[24:] for frame in server.seen)
    assert any(b"gradient" in frame for frame in sent)
    assert not any(f[at : at + 8] in seen for f in sent for at in range(0, len(f) - 8, 8))
