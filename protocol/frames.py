"""The kinds of frame. Each starts with the version in two bytes, and then a byte for its kind.

A frame that starts with none of these is a whole message (codec.py).
"""

VERSION = 10
HEADER = VERSION.to_bytes(2, "big")

PIECE = HEADER + b"\x01"
RECEIPT = HEADER + b"\x02"
"""Of a long message (stream.py)."""

KNOCK = HEADER + b"\x03"
ANSWER = HEADER + b"\x04"
"""Test whether a path between neighbours works."""

FORWARD = HEADER + b"\x05"
"""Then an agent's name and a sealed frame. The coordinator swaps in the sender's name."""

VALUE = HEADER + b"\x06"
"""A whole message too, in a layout of its own, since most messages are values (codec.py)."""

MAX_FRAME_BYTES = 1 << 20

Bytes = bytes | memoryview


def forwarded(name: str, sealed: Bytes) -> bytes:
    encoded = name.encode()
    return b"".join((FORWARD, len(encoded).to_bytes(2, "big"), encoded, sealed))


def split_forwarded(frame: bytes) -> tuple[str, bytes]:
    end = 5 + int.from_bytes(frame[3:5], "big")
    return frame[5:end].decode(errors="replace"), frame[end:]
