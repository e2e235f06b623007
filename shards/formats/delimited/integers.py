"""A parser for blocks that hold only short integers, as counts, pixels and indicators do.

Such cells are a byte or two long, so a parser that goes cell by cell spends its time between
them. This one does its arithmetic on all bytes at once.
"""

import numpy as np

from anylag.shards.narrowing import Array

_MAX_DIGITS = 8
# Larger temporaries go back to the system when freed, and faulting them in again triples the time.
_PIECE_BYTES = 1 << 17
_NEWLINE, _MINUS, _ZERO = b"\n-0"


def parse_integers(block: bytes, separator: str, width: int) -> Array | None:
    """The rows of a block, or None unless each line is `width` integers and nothing else."""
    if b"." in block or separator in "-0123456789":
        return None
    pieces, start = [], 0
    while start < len(block):
        end = block.find(b"\n", start + _PIECE_BYTES) + 1 or len(block)
        if (piece := _parse_piece(block[start:end], separator, width)) is None:
            return None
        pieces.append(piece)
        start = end
    return np.concatenate(pieces)


def _parse_piece(block: bytes, separator: str, width: int) -> Array | None:
    text = np.frombuffer(b"\n" * _MAX_DIGITS + block, np.uint8)
    digits = text - np.uint8(_ZERO)
    is_digit, is_newline = digits < 10, text == _NEWLINE
    is_gap = is_newline | (text == ord(separator))
    is_sign = (text[1:] == _MINUS) & is_gap[:-1]
    # With as many last digits as gaps, no cell is empty; and no byte may be anything else.
    ends = np.flatnonzero(is_digit[:-1] & is_gap[1:])
    signs = np.count_nonzero(is_sign)
    rows = np.count_nonzero(is_newline) - _MAX_DIGITS
    if len(ends) != rows * width or np.count_nonzero(is_digit) + signs + len(ends) != len(block):
        return None
    if not is_newline[ends[width - 1 :: width] + 1].all():
        return None

    running = _running_values(digits, is_digit)
    if running is None:
        return None
    values = running.take(ends)
    if signs:
        values = values.astype(np.int32)
        values[np.searchsorted(ends, np.flatnonzero(is_sign), "right")] *= -1
    return values.reshape(rows, width)


def _running_values(digits: Array, is_digit: Array) -> Array | None:
    """At each digit, the number that ends there. Each step doubles the digits that are read."""
    values = digits * is_digit.view(np.uint8)
    spans = is_digit.copy()  # whether the last `length` bytes are all digits
    for length, dtype in ((1, np.uint8), (2, np.int16), (4, np.int32)):
        if not (spans[length:] & is_digit[:-length]).any():
            return values
        values = values.astype(dtype, copy=False)
        higher = values[:-length] * spans[length:].view(np.uint8)
        higher *= 10**length
        values[length:] += higher
        spans[length:] = spans[length:] & spans[:-length]
    return None if (spans[_MAX_DIGITS:] & is_digit[:-_MAX_DIGITS]).any() else values
