"""Long messages over a carrier that is slow, loses frames, and loses its far end."""

import heapq
import random
from itertools import count

import numpy as np
import pytest

from anylag.protocol import messages as wire
from anylag.protocol.codec import Malformed
from anylag.protocol.rule_messages import Entries
from anylag.protocol.stream import Stream

MEGABYTE = Entries(np.arange(125_000.0), serial=1)
BEAT = wire.Beat(0.0, 0.5)


class Line:
    """Two streams. Frames from the near one queue for `rate` bytes a second."""

    delay = 0.05

    def __init__(self, rate, loses=lambda: False):
        self.now, self.free_at, self.sent, self.got = 0.0, 0.0, 0, []
        self.rate, self.loses, self.events, self.order = rate, loses, [], count()
        self.near, self.far = Stream(self.forth), Stream(self.back)

    def forth(self, frame):
        self.sent += len(frame)
        self.free_at = max(self.free_at, self.now) + len(frame) / self.rate
        if not self.loses():
            heapq.heappush(self.events, (self.free_at + self.delay, next(self.order), "far", frame))

    def back(self, frame):
        if not self.loses():
            heapq.heappush(self.events, (self.now + self.delay, next(self.order), "near", frame))

    def run(self, until=np.inf):
        while self.events or self.near.busy:
            at = min(self.events[0][0] if self.events else np.inf, self.near.wake_at)
            assert at < 1000
            if at > until:
                break
            self.now = at
            if self.events and self.events[0][0] == at:
                _, _, end, frame = heapq.heappop(self.events)
                if (message := getattr(self, end).receive(frame, at)) is not wire.SIGN_OF_LIFE:
                    self.got.append((at, message))
            self.near.advance(at)
        return [message for _, message in self.got]


@pytest.mark.parametrize("rate", [2e4, 2.5e5, 1e7])
def test_a_long_message_goes_once_and_fills_the_link(rate):
    line = Line(rate)
    line.near.send(MEGABYTE, 0.0)
    (arrived,) = line.run()
    np.testing.assert_array_equal(arrived.entries, MEGABYTE.entries)
    assert line.sent < 1.02e6 and line.got[0][0] < 1.02e6 / rate + 0.4


def test_heartbeats_overtake_a_long_message_and_checks_do_not():
    line = Line(1e5)
    line.near.send(MEGABYTE, 0.0)
    line.run(until=4.0)
    line.near.send(wire.RequestCheck(1), sent_at := line.now)
    line.near.send(BEAT, sent_at)
    assert list(map(type, line.run())) == [wire.Beat, Entries, wire.RequestCheck]
    assert line.got[0][0] - sent_at < 0.75


@pytest.mark.parametrize("change", ["a new path", "a new route"])
def test_a_longer_round_trip_is_not_taken_for_a_queue(change):
    line = Line(1e7)
    line.near.send(MEGABYTE, 0.0)
    line.run()
    line.delay = 0.3
    if change == "a new path":
        line.near.forget_pace()
    else:
        line.now += 60
    line.near.send(Entries(np.zeros(500_000), serial=2), sent_at := line.now)
    line.run()
    assert line.got[1][0] - sent_at < 4


def test_after_a_broken_connection_a_transfer_goes_on_where_it_was():
    line = Line(1e5, lambda: 8 < line.now < 20)
    line.near.send(MEGABYTE, 0.0)
    assert len(line.run()) == 1 and line.sent < 1.1e6


def test_a_restarted_peer_gets_the_whole_message():
    line = Line(1e5)
    line.near.send(MEGABYTE, 0.0)
    line.run(until=5.0)
    line.far = Stream(line.back)
    np.testing.assert_array_equal(line.run()[0].entries, MEGABYTE.entries)


def test_a_new_request_cancels_one_that_is_on_its_way():
    line = Line(1e5)
    line.near.send(MEGABYTE, 0.0)
    line.run(until=1.0)
    line.near.send(Entries(np.ones(10_000), serial=2), line.now)
    assert [message.serial for message in line.run()] == [2] and line.sent < 4e5


@pytest.mark.parametrize("seed", range(20))
def test_whatever_is_lost_long_messages_arrive_whole_once_and_in_order(seed):
    chance, rng = random.Random(seed), np.random.default_rng(seed)
    line = Line(1e6, lambda: chance.random() < 0.2)
    vectors = [rng.random(rng.integers(5_000, 40_000)) for _ in range(6)]
    for number, vector in enumerate(vectors):
        line.near.send(wire.Value(0, 0, number, 0, 0, 0.0, vector), line.now)
        line.run(until=line.now + chance.random())
    for arrived, vector in zip(line.run(), vectors, strict=True):
        np.testing.assert_array_equal(arrived.vector, vector)


def test_an_oversized_message_is_rejected_once_and_the_next_arrives():
    line = Line(1e7)
    line.far.max_bytes = 100_000
    line.near.send(MEGABYTE, 0.0)
    line.near.send(wire.RequestCheck(1), 0.0)
    with pytest.raises(Malformed):
        line.run()
    assert line.run() == [wire.RequestCheck(1)]


def test_damaged_pieces_and_receipts_are_rejected_or_harmless():
    chance, forth, back = random.Random(0), [], []
    for _ in range(300):
        near, far = Stream(forth.append), Stream(back.append)
        far.max_bytes = 10**6
        near.send(Entries(np.ones(8_000)), 0.0)
        for stream, frames in ((far, forth), (near, back)):
            for frame in map(bytearray, frames[:5]):
                frame[chance.randrange(2, min(len(frame), 40))] = chance.randrange(256)
                try:
                    message = stream.receive(bytes(frame[: chance.choice([20, None, None])]), 0.1)
                except Malformed:
                    continue
                assert message is wire.SIGN_OF_LIFE or len(message.entries) == 8_000
        forth.clear()
        back.clear()
