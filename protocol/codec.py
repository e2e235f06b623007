"""Messages to bytes and back.

A message is the version in two bytes, then msgpack: [name, {field: value}]. A Parcel is the flat
list [its fields in order] instead, which ends in its content's name and fields. A Value, which is
most of the traffic, has no msgpack: a fixed header has its fields and its vector's type.

Long vectors follow the msgpack, which holds only their places, so that neither end copies them.
Such a message has, after the version, a marker and the length of the msgpack in five bytes.
"""

import dataclasses
import hashlib
import math
import struct
from typing import Any

import msgpack
import numpy as np

from anylag.common.records import (
    COPIED_BYTES,
    from_plain,
    is_finite,
    prepare_readers,
    to_plain,
)
from anylag.protocol import (
    admm_messages,
    live_messages,
    messages,
    newton_messages,
    rule_messages,
    study_messages,
    watch_messages,
)
from anylag.protocol.frames import HEADER, VALUE, VERSION, Bytes
from anylag.protocol.messages import Parcel, Value

MAX_MESSAGE_BYTES = 512 * 2**20
_MAX_ITEMS = 2**20
_LONG = b"\xc1"  # no msgpack starts with this byte
_PLACE = struct.Struct(">QQ")
_ERRORS = ValueError, TypeError, KeyError, OverflowError, struct.error, msgpack.UnpackException
_VALUE = struct.Struct("<3s2s3x5Qd")  # padded, so that the vector is aligned
_VECTOR_TYPES = {
    code.encode(): np.dtype(f"<{code}")
    for code in ("f8", "f2", "f4", "i1", "i2", "i4", "u1", "u2", "u4", "b1")
}
_FLOAT = _VECTOR_TYPES[b"f8"]
_PARCEL_TYPES = [int, int, int, int, int, str, dict]
_OF_METHODS = admm_messages, newton_messages, rule_messages
_KINDS: dict[str, type] = {
    name: kind
    for module in (messages, live_messages, *_OF_METHODS, study_messages, watch_messages)
    for name, kind in vars(module).items()
    if isinstance(kind, type) and dataclasses.is_dataclass(kind)
    if kind.__module__ == module.__name__ and kind not in (Value, Parcel)
}


class Malformed(ValueError):
    """A frame is not a message of this protocol."""


class WrongVersion(Malformed):
    def __init__(self, theirs: int) -> None:
        super().__init__(
            f"speaks protocol version {theirs}, and this anylag speaks version {VERSION}. "
            "Install the same release on every host."
        )


def prepare() -> None:
    """Spares each process that is forked after this a few milliseconds."""
    prepare_readers(_KINDS.values())


def to_named(message: object) -> list[Any]:
    return [type(message).__name__, to_plain(message, binary=True)]


def from_named(name: str, fields: object) -> object:
    return from_plain(_KINDS[name], fields)


def encode(message: object) -> bytes:
    parts = encode_in_parts(message)
    return parts[0] if len(parts) == 1 else b"".join(parts)  # type: ignore[return-value]


def encode_in_parts(message: object) -> list[Bytes]:
    """The message is these, end to end. Those of long vectors are views, and not copies."""
    plain: list[object]
    if type(m := message) is Value:
        return encode_value(m)
    if type(m) is Parcel:
        plain = [m.run, m.epoch, m.sequence, m.ack, m.channel, *to_named(m.content)]
    else:
        plain = to_named(message)
    tail: list[Bytes] = []

    def attach(vector: Any) -> object:
        place = _PLACE.pack(sum(map(len, tail)), len(vector))
        tail.append(vector.data)
        tail.extend([bytes(padding)] if (padding := -len(vector) % 8) else [])
        return msgpack.ExtType(0, place)

    body: bytes = msgpack.packb(plain, buf_size=512, default=attach)
    if not tail:
        return [HEADER + body]
    return [HEADER + _LONG + len(body).to_bytes(5, "big") + body + bytes(-len(body) % 8), *tail]


def encode_value(value: Value) -> list[Bytes]:
    vector, code = value.vector, b"f8"
    if vector.dtype is not _FLOAT:
        code = vector.dtype.str[1:].encode()
        code = code if code in _VECTOR_TYPES else b"f8"
        vector = vector.astype(_VECTOR_TYPES[code], copy=False)
    header = _VALUE.pack(
        VALUE, code, value.run, value.epoch, value.sequence, value.ack, value.complete, value.born
    )
    if vector.nbytes < COPIED_BYTES:
        return [header + vector.tobytes()]
    return [header, np.ascontiguousarray(vector).view(np.uint8).data]


def decode_value(frame: Bytes) -> Value:
    try:
        _, code, run, epoch, sequence, ack, complete, born = _VALUE.unpack_from(frame)
        vector = np.frombuffer(frame, _VECTOR_TYPES[code], -1, _VALUE.size)
    except _ERRORS as error:
        raise Malformed(f"a damaged value ({error})") from None
    if not (is_finite(vector) and math.isfinite(born)):
        raise Malformed("expected finite numbers")
    return Value(run, epoch, sequence, ack, complete, born, vector)


def digest(*records: object) -> bytes:
    """Equal for equal records."""
    hashed = hashlib.sha256()
    for record in records:
        for part in encode_in_parts(record):
            hashed.update(part)
    return hashed.digest()


def decode(frame: Bytes, *, max_bytes: int = MAX_MESSAGE_BYTES) -> object:
    """Returns a well-typed message with only finite numbers, or raises Malformed."""
    if not len(HEADER) < len(frame) <= max_bytes:
        raise Malformed(f"a frame of {len(frame)} bytes")
    if frame[:3] == VALUE:
        return decode_value(frame)
    if frame[:2] != HEADER:
        raise WrongVersion(int.from_bytes(frame[:2], "big"))
    view, items = memoryview(frame), min(len(frame), _MAX_ITEMS)
    body, tail = view[2:], view[:0]
    if body[:1] == _LONG:
        length = int.from_bytes(body[1:6], "big")
        body, tail = view[8 : 8 + length], view[8 + length + -length % 8 :]

    def attached(code: int, place: bytes) -> memoryview:
        start, size = _PLACE.unpack(place)
        if code or start % 8 or start + size > len(tail):
            raise ValueError("a vector lies outside its frame")
        return tail[start : start + size].toreadonly()

    try:
        plain = msgpack.unpackb(
            body, max_array_len=items, max_map_len=items, max_ext_len=_PLACE.size, ext_hook=attached
        )
        types = list(map(type, plain)) if type(plain) is list else []
        if types == _PARCEL_TYPES:
            return Parcel(*plain[:5], from_named(*plain[5:]))  # type: ignore[call-arg]
        return from_named(*plain)
    except _ERRORS as error:
        raise Malformed(str(error)) from None
