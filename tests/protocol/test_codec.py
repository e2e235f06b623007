import dataclasses
import random
import tracemalloc

import msgpack
import numpy as np
import pytest

import anylag
from anylag.optim.blocks import CurvatureRequest, CurvatureSums
from anylag.optim.sums import Query, Sums
from anylag.protocol import messages as wire
from anylag.protocol.addresses import Address
from anylag.protocol.codec import Malformed, WrongVersion, decode, encode, encode_in_parts
from anylag.protocol.keys import KeyPair, Token
from anylag.protocol.newton_messages import Answer, Question
from anylag.protocol.rule_messages import Probe
from anylag.runs.problem import Problem
from anylag.shards import Selection

VALUE = wire.Value(1, 2, 3, 4, 3, 0.5, np.arange(5.0))
SUMS = Sums(0.5, 1e-16, np.ones(2), CurvatureSums(rough_triangles=np.ones(3, np.float32)))
SAMPLES = [
    VALUE,
    wire.Ack(1, 2, 3, 1),
    wire.LinkCheck(1, 2, 0, 3, 4),
    wire.Hello("ørsted", "ab", "tcp://[::1]:1", "host", 2),
    wire.Heartbeat(1, 0, ("a",), wire.Counters(delay_counts=[1, 2])),
    wire.Describe(Selection("y", ("id",)), True, "relay", 0.0, serial=1),
    wire.Define(Problem(2, 3, 0.1, 0.0, (None, 1.0, 2.0), ()), 0.5, serial=2),
    Probe(Query(np.ones(2)), {"b": np.zeros(2)}, serial=3),
    wire.Parcel(1, 2, 3, 4, 0, Question(5, (Query(np.ones(2), CurvatureRequest()),), 4, 0.5)),
    wire.Parcel(1, 2, 3, 4, 1, Answer(5, (SUMS,), 2, 30, slowest={"a": 0.1})),
    wire.Finish("converged", "done", None, 2, 0.25),
]
ODD_VALUES = [None, True, -1, 2**64 - 1, 1.5, np.nan, np.inf, "x", b"", b"\xff" * 8, [], [[]], {}]


def assert_rejected_or_sound(frame):
    try:
        message = decode(frame)
    except Malformed:
        return 1
    assert encode(decode(encode(message))) == encode(message)
    assert all(np.isfinite(v).all() for v in (getattr(message, f, 0.0) for f in ("vector", "born")))
    return 0


@pytest.mark.parametrize("message", SAMPLES, ids=lambda message: type(message).__name__)
def test_a_message_survives_the_wire(message):
    assert repr(decode(encode(message))) == repr(message)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_damaged_bytes_are_rejected_or_decode_to_a_sound_message(seed):
    rng, rejected = random.Random(seed), 0
    for _ in range(3000):
        frame = bytearray(encode(rng.choice(SAMPLES)))
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(frame))
            frame[at : at + rng.choice([0, 1, 1, 1, 4])] = rng.randbytes(
                rng.choice([0, 1, 1, 1, 4])
            )
        rejected += assert_rejected_or_sound(bytes(frame))
    assert 1500 < rejected < 3000


@pytest.mark.parametrize("message", SAMPLES[1:], ids=lambda message: type(message).__name__)
def test_any_field_of_any_type_is_rejected_or_sound(message):
    frame = encode(message)
    plain = msgpack.unpackb(frame[2:])
    *envelope, name, fields = plain
    bodies = [[*envelope, name, fields | {key: odd}] for key in fields for odd in ODD_VALUES]
    bodies += [[*plain[:at], o, *plain[at + 1 :]] for at in range(len(plain)) for o in ODD_VALUES]
    bodies += [
        *ODD_VALUES,
        *([odd, fields] for odd in ODD_VALUES),
        *([name, o] for o in ODD_VALUES),
    ]
    rejected = sum(assert_rejected_or_sound(frame[:2] + msgpack.packb(body)) for body in bodies)
    assert rejected > len(bodies) / 2


def test_a_value_with_any_byte_changed_or_cut_short_is_rejected_or_sound():
    frame = encode(VALUE)
    changed = [
        frame[:at] + byte + frame[at + 1 :]
        for at in range(len(frame))
        for byte in (b"\0", b"\x7f", b"\xff")
    ]
    assert sum(map(assert_rejected_or_sound, changed)) >= 6  # its kind and its type, at least
    cut = [frame[:length] for length in range(len(frame))]
    assert sum(map(assert_rejected_or_sound, cut)) == len(frame) - len(VALUE.vector)
    with pytest.raises(Malformed, match="finite"):
        decode(encode(dataclasses.replace(VALUE, born=np.nan)))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_non_finite_vector_is_rejected(bad):
    with pytest.raises(Malformed, match="finite"):
        decode(encode(wire.Value(1, 2, 3, 4, 3, 0.5, np.array([1.0, bad]))))


@pytest.mark.parametrize("body", [b"\xdd\xff\xff\xff\xff", b"\xc6\xff\xff\xff\xff", b"\x91" * 5000])
def test_a_declared_length_allocates_nothing(body):
    tracemalloc.start()
    with pytest.raises(Malformed):
        decode(encode(VALUE)[:2] + body)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1e6


def test_long_vectors_travel_as_views_and_a_frame_that_is_cut_short_is_rejected():
    rng = np.random.default_rng(0)
    sums = Sums(
        0.5, 0.0, rng.random(100_000), CurvatureSums(rough_triangles=rng.random(20_001, np.float32))
    )
    pieces = encode_in_parts(wire.Parcel(1, 2, 3, 4, 0, Answer(5, (sums,))))
    assert np.shares_memory(np.frombuffer(pieces[1]), sums.gradient)
    frame = b"".join(pieces)
    arrived = decode(frame).content.sums[0]
    np.testing.assert_array_equal(arrived.gradient, sums.gradient)
    np.testing.assert_array_equal(arrived.curvature.rough_triangles, sums.curvature.rough_triangles)
    for length in (5, 40, len(pieces[0]), len(frame) - 8):
        with pytest.raises(Malformed):
            decode(frame[:length])


def test_another_protocol_version_is_named():
    with pytest.raises(WrongVersion, match=r"version 1, and this anylag speaks version 10"):
        decode(b"\x00\x01" + encode(VALUE)[2:])


def test_a_token_survives_copying_but_not_a_typo_and_never_shows_its_secret():
    token = Token.issue(KeyPair(bytes(range(32))))
    assert Token.parse(f" {token.text()}\r\n", "file") == token
    assert repr(token.admission.secret) not in repr(token)
    for damaged in (token.text()[:-4], token.text()[:20] + "AAAA" + token.text()[24:], "", "é"):
        with pytest.raises(anylag.InputError, match="whole join token"):
            Token.parse(damaged, "file")


def test_addresses_take_names_and_ipv6_and_refuse_the_rest():
    assert Address.parse("tcp://[::1]:7") == Address("::1", 7)
    assert str(Address.parse("site.example:7")) == "tcp://site.example:7"
    assert Address.parse("tcp://*:7").is_wildcard
    for bad in ("tcp://host", "http://host:7", "tcp://host:99999", "tcp://::1:7", "tcp://a..b:7"):
        with pytest.raises(anylag.InputError, match="tcp://HOST:PORT"):
            Address.parse(bad)
