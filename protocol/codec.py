"""Messages to bytes and back.

A frame is the version in two bytes, then msgpack: [name, {field: value}]. A Value, which is most
of the traffic, is the flat list [its fields in order] instead.
"""

import dataclasses

import msgpack

from anylag.common.records import from_plain, read_float, read_vector, to_plain, vector_bytes
from anylag.protocol import messages
from anylag.protocol.messages import Value

VERSION = 1
MAX_FRAME_BYTES = 512 * 2**20
_MAX_ITEMS = 2**20
_HEADER = VERSION.to_bytes(2, "big")
_VALUE_TYPES = [int, int, int, int, int, float, bytes]
_KINDS: dict[str, type] = {
    name: kind
    for name, kind in vars(messages).items()
    if isinstance(kind, type)
    and dataclasses.is_dataclass(kind)
    and kind.__module__ == messages.__name__
}


class Malformed(ValueError):
    """A frame is not a message of this protocol."""


class WrongVersion(Malformed):
    def __init__(self, theirs: int) -> None:
        super().__init__(
            f"speaks protocol version {theirs}, and this anylag speaks version {VERSION}. "
            "Install the same release on every host."
        )


def encode(message: object) -> bytes:
    plain: list[object]
    if type(m := message) is Value:
        plain = [m.run, m.epoch, m.sequence, m.ack, m.complete, m.born, vector_bytes(m.vector)]
    else:
        plain = [type(message).__name__, to_plain(message, binary=True)]
    body: bytes = msgpack.packb(plain, buf_size=512)
    return _HEADER + body


def decode(frame: bytes, *, max_bytes: int = MAX_FRAME_BYTES) -> object:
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
        if type(plain) is list and list(map(type, plain)) == _VALUE_TYPES:
            return Value(*plain[:5], read_float(plain[5]), read_vector(plain[6]))  # type: ignore[call-arg]
        name, fields = plain
        return from_plain(_KINDS[name], fields)
    except (ValueError, TypeError, KeyError, OverflowError, msgpack.UnpackException) as error:
        raise Malformed(str(error)) from None
