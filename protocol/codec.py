"""Messages to bytes and back.

A frame is the version in two bytes, then msgpack: [name, {field: value}]. A Value, which is most
of the traffic, is the flat list [its fields in order] instead. A Parcel is such a list too, and
ends in its content's name and fields.
"""

import dataclasses
from typing import Any

import msgpack

from anylag.common.records import from_plain, read_float, read_vector, to_plain, vector_bytes
from anylag.protocol import messages, newton_messages, rule_messages
from anylag.protocol.messages import Parcel, Value

VERSION = 2
MAX_FRAME_BYTES = 512 * 2**20
_MAX_ITEMS = 2**20
_HEADER = VERSION.to_bytes(2, "big")
_VALUE_TYPES = [int, int, int, int, int, float, bytes]
_PARCEL_TYPES = [int, int, int, int, int, str, dict]
_KINDS: dict[str, type] = {
    name: kind
    for module in (messages, newton_messages, rule_messages)
    for name, kind in vars(module).items()
    if isinstance(kind, type) and dataclasses.is_dataclass(kind) and kind is not Parcel
    if kind.__module__ == module.__name__
}


class Malformed(ValueError):
    """A frame is not a message of this protocol."""


class WrongVersion(Malformed):
    def __init__(self, theirs: int) -> None:
        super().__init__(
            f"speaks protocol version {theirs}, and this anylag speaks version {VERSION}. "
            "Install the same release on every host."
        )


def to_named(message: object) -> list[Any]:
    return [type(message).__name__, to_plain(message, binary=True)]


def from_named(name: str, fields: object) -> object:
    return from_plain(_KINDS[name], fields)


def encode(message: object) -> bytes:
    plain: list[object]
    if type(m := message) is Value:
        plain = [m.run, m.epoch, m.sequence, m.ack, m.complete, m.born, vector_bytes(m.vector)]
    elif type(m) is Parcel:
        plain = [m.run, m.epoch, m.sequence, m.ack, m.channel, *to_named(m.content)]
    else:
        plain = to_named(message)
    packer = msgpack.Packer(autoreset=False, buf_size=512)
    packer.pack(plain)
    return _HEADER + packer.getbuffer()  # type: ignore[no-any-return]


def decode(frame: bytes | memoryview, *, max_bytes: int = MAX_FRAME_BYTES) -> object:
    """Returns a well-typed message with only finite numbers, or raises Malformed."""
    if not len(_HEADER) < len(frame) <= max_bytes:
        raise Malformed(f"a frame of {len(frame)} bytes")
    if frame[:2] != _HEADER:
        raise WrongVersion(int.from_bytes(frame[:2], "big"))
    items = min(len(frame), _MAX_ITEMS)
    try:
        plain = msgpack.unpackb(
            memoryview(frame)[2:], max_array_len=items, max_map_len=items, max_ext_len=0
        )
        types = type(plain) is list and list(map(type, plain))
        if types == _VALUE_TYPES:
            return Value(*plain[:5], read_float(plain[5]), read_vector(plain[6]))  # type: ignore[call-arg]
        if types == _PARCEL_TYPES:
            return Parcel(*plain[:5], from_named(*plain[5:]))  # type: ignore[call-arg]
        return from_named(*plain)
    except (ValueError, TypeError, KeyError, OverflowError, msgpack.UnpackException) as error:
        raise Malformed(str(error)) from None
