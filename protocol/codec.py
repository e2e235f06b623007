"""Messages to bytes and back. A frame is the version in two bytes, then msgpack [name, fields]."""

import dataclasses

import msgpack

from anylag.common.records import from_plain, to_plain
from anylag.protocol import messages

VERSION = 1
MAX_FRAME_BYTES = 512 * 2**20
_MAX_ITEMS = 2**20
_HEADER = VERSION.to_bytes(2, "big")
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
    body: bytes = msgpack.packb([type(message).__name__, to_plain(message, binary=True)])
    return _HEADER + body


def decode(frame: bytes, *, max_bytes: int = MAX_FRAME_BYTES) -> object:
    """Returns a well-typed message with only finite numbers, or raises Malformed."""
    if not len(_HEADER) < len(frame) <= max_bytes:
        raise Malformed(f"a frame of {len(frame)} bytes")
    if frame[:2] != _HEADER:
        raise WrongVersion(int.from_bytes(frame[:2], "big"))
    items = min(len(frame), _MAX_ITEMS)
    try:
        name, fields = msgpack.unpackb(
            memoryview(frame)[2:], max_array_len=items, max_map_len=items, max_ext_len=0
        )
        return from_plain(_KINDS[name], fields)
    except (ValueError, TypeError, KeyError, OverflowError, msgpack.UnpackException) as error:
        raise Malformed(str(error)) from None
