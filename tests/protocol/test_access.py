"""Who may talk to a run. The callers here are this test's own, on loopback."""

import asyncio
import contextlib
import time

import numpy as np
import pytest
import zmq
from oracles import pooled_classifier
from processes import PATIENCE, command, read_result

from anylag.agent.setup import SavedPlan
from anylag.agent.storage import Identity, StateFolder
from anylag.protocol import messages as wire
from anylag.protocol.addresses import Address
from anylag.protocol.codec import decode, encode
from anylag.protocol.dialing import CoordinatorLine, Dialer
from anylag.protocol.keys import KeyPair, Token, read_token
from anylag.protocol.sockets import Listener, Switchboard
from anylag.protocol.watch_messages import Watch

pytestmark = [pytest.mark.slow, pytest.mark.forked_programs]

LOOPBACK = Address("127.0.0.1", 0)


def test_another_runs_token_is_refused_and_its_user_is_told(cluster, sites):
    coordinator = cluster.coordinator("--agents", 2)
    cluster.progress()
    (other := cluster.folder / "other.token").write_text(Token.issue(KeyPair.generate()).text())
    access = "--coordinator", cluster.address, "--token-file", other
    join = "agent", "start", "--name", "a", "--data", cluster.folder / "a.csv"
    for words in (join, *(("coordinator", verb) for verb in ("status", "dashboard", "stop"))):
        done = command(*words, *access)
        assert done.returncode == 2 and "refused this token" in done.stderr and not done.stdout
    without = command("coordinator", "stop", *access[:2])
    assert without.returncode == 2 and "A join token is needed" in without.stderr
    progress = cluster.progress()
    assert progress.status == "waiting" and not progress.agents and coordinator.is_running()


@pytest.mark.parametrize("curve", [True, False], ids=["unknown key", "no encryption"])
async def test_a_listener_hears_only_admitted_keys_as_themselves(curve):
    server, friend, stranger = (KeyPair.generate() for _ in range(3))
    with contextlib.closing(Switchboard()) as board:
        listener = Listener(board, LOOPBACK, server, friend.public.hex().__eq__)
        caller = board.open(zmq.DEALER)
        if curve:
            caller.curve_serverkey = server.public
            caller.curve_publickey, caller.curve_secretkey = stranger.public, stranger.secret
        ended = board.watch(caller.get_monitor_socket(zmq.EVENT_DISCONNECTED))
        caller.connect(str(listener.address))
        caller.send(b"from a stranger")
        dialer = Dialer(board, listener.address, server.public, friend)
        dialer.send(b"from a friend")
        heard, ready = [], []
        async with asyncio.timeout(PATIENCE):
            while not (heard and ended in ready):
                ready = await board.wait(0.05)
                listener.check_callers(ready, time.monotonic())
                heard += [(key, frame) for _, key, frame in listener.receive()]
        caller.disable_monitor()
    assert heard == [(friend.public.hex(), b"from a friend")]


async def test_a_caller_that_was_refused_gets_through_soon_after_it_is_admitted():
    server, friend, asked = KeyPair.generate(), KeyPair.generate(), []
    with contextlib.closing(Switchboard()) as board:
        listener = Listener(board, LOOPBACK, server, lambda _: len(asked) > 5)
        dialer, heard, now = (
            Dialer(board, listener.address, server.public, friend),
            [],
            time.monotonic(),
        )
        async with asyncio.timeout(PATIENCE):
            while not heard:
                dialer.send(b"hello")
                listener.check_callers(ready := await board.wait(0.2), now)
                if ready and not (heard := list(listener.receive())):
                    listener.check_callers([], now + 60)  # it has waited long enough: refuse it
                    asked.append(now)
                    dialer.tend(now := now + 10)  # however often that happens, 10 s is enough
    assert len(asked) > 5 and heard[0][2] == b"hello"


async def test_a_caller_of_another_protocol_version_is_answered_and_named(cluster):
    coordinator = cluster.coordinator("--agents", 2)
    await asyncio.to_thread(cluster.progress)
    with contextlib.closing(Switchboard()) as board:
        line = CoordinatorLine(board, Address.parse(cluster.address), read_token(cluster.token))
        line.send(b"\x00\x63" + encode(Watch())[2:])
        async with asyncio.timeout(PATIENCE):
            while not (frames := list(line.receive(time.monotonic()))):
                await board.wait(0.1)
    assert "protocol version 99" in decode(frames[0]).reason
    coordinator.says("A caller speaks protocol version 99")


async def test_bad_frames_are_counted_and_strangers_vectors_never_arrive(cluster, sites):
    coordinator = cluster.coordinator("--agents", 2, "--slow", "a=0.1", "--no-refresh", "--l2", 0.1)
    cluster.agent("a")
    neighbour = cluster.agent("d")
    cluster.saved("d")
    neighbour.suspend()
    state = StateFolder.__new__(StateFolder)  # reads beside the agent, which holds the lock
    state.path = cluster.folder / "d"
    identity, plan = state.load(Identity), state.load(SavedPlan).plan

    def value(vector):
        return encode(wire.Value(identity.run, plan.epoch, 2**62, 0, 2**62, 0.0, vector))

    bad = [
        b"",
        b"\x00\x01\xc1",
        value(np.ones(3)),
        value(np.ones(10**5)),
        value(np.full(8, np.nan)),
    ]
    target = Address.parse(plan.neighbours[0].address), bytes.fromhex(plan.neighbours[0].key)
    with contextlib.closing(Switchboard()) as board:
        for keys in (KeyPair.generate(), read_token(cluster.token).admission):
            (stranger := Dialer(board, *target, keys)).send(value(np.full(8, 1e6)))
        posing = Dialer(board, *target, KeyPair(identity.secret))
        for frame in bad:
            posing.send(frame)
        posing.socket.send_multipart([value(np.full(8, 1e6)), b"and more"])
        await asyncio.to_thread(cluster.progress, lambda p: p.agents[0].rejected_messages >= 6)
        neighbour.resume()
        assert coordinator.exit_code() == 0
        stranger.close()
    result, (X, y) = read_result(cluster.out), zip(sites["a"], sites["d"], strict=True)
    optimum = pooled_classifier(np.vstack(X), np.concatenate(y), 0.1)[1]
    assert result["objective"] == pytest.approx(optimum, abs=1e-8)
    assert result["agents"][0]["rejected_messages"] == 6
