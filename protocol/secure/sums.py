"""newton's Sums, masked."""

import dataclasses
import os
from typing import Any

import numpy as np

from anylag.optim.double_double import cholesky, gram
from anylag.optim.sums import HUGE_LOSS, Query, Sums, pack_upper, undefined_sums, unpack_upper
from anylag.protocol.secure import fixed_point
from anylag.protocol.secure.masks import Masks, Overflow, encode_share, masked_size, uncover

_COUNTS = ("too_far", "against", "favoured")
_SCALARS = ("undefined", "value", "rounding", *_COUNTS)
_HUGE_LOSS = 1e30
_BITS = 8 * fixed_point.BYTES


@dataclasses.dataclass(frozen=True)
class MaskedSums:
    masks: Masks
    keys: tuple[str, ...]
    outputs: int
    context: bytes
    """Names the problem, so that sites with different ones give no total."""

    def size(self, query: Query) -> int:
        """In bytes."""
        return masked_size(self._count(query))

    def cover(self, sums: Sums, query: Query, label: bytes) -> bytes:
        """A trial point that overflows only shortens the step, as it does without masks."""
        count = self._count(query)
        try:
            share = None if sums.undefined else self._share(sums, query)
        except Overflow:
            if not query.is_trial:
                raise
            share = None
        if share is None:
            # Zeros would lay the other sites' sum bare, so noise spoils the total instead.
            noise = int.from_bytes(os.urandom(fixed_point.BYTES * (count - 1)), "little")
            share = fixed_point.encode(np.ones(1)) + (noise << _BITS)
        return self.masks.cover(share, count, self.keys, self.context + label)

    def uncover(self, masked: bytes, query: Query) -> Sums:
        total, count = uncover(masked, len(self.keys)), self._count(query)
        values = fixed_point.decode(total, count)
        if values[0]:
            return undefined_sums(len(query.x), int(values[0]))
        parts: dict[str, Any] = dict(zip(_SCALARS, values[: len(_SCALARS)].tolist(), strict=True))
        parts |= {name: int(parts[name]) for name in ("undefined", *_COUNTS)}
        parts["rounding"] += len(self.keys) * fixed_point.RESOLUTION
        at = len(_SCALARS)
        for name, size in query.answer_sizes(self.outputs).items():
            parts[name], at = values[at : at + size], at + size
            if name == "rough_triangles":
                parts[name] = parts[name].astype(np.float32)
            elif name == "held_out" and parts[name][0] >= _HUGE_LOSS:
                parts[name][0] = HUGE_LOSS
            elif name == "factor":
                rest = fixed_point.decode(total - fixed_point.encode(values), count)[at - size : at]
                noise = len(self.keys) * fixed_point.RESOLUTION
                root = cholesky(unpack_upper(parts[name]), unpack_upper(rest), noise)
                parts[name] = pack_upper(root)
        return Sums(**parts)

    def _count(self, query: Query) -> int:
        return len(_SCALARS) + sum(query.answer_sizes(self.outputs).values())

    def _share(self, sums: Sums, query: Query) -> int:
        """Square roots do not add up, so one goes as its square, with twice the digits."""
        parts, rest = [np.array([float(getattr(sums, name)) for name in _SCALARS])], 0
        for name in query.answer_sizes(self.outputs):
            part = getattr(sums, name)
            if name == "held_out":
                part = np.minimum(part, _HUGE_LOSS)
            elif name == "factor":
                part, low = map(pack_upper, gram(unpack_upper(part)))
                rest = encode_share(low, len(self.keys)) << _BITS * sum(map(len, parts))
            parts.append(part)
        return encode_share(np.concatenate(parts), len(self.keys)) + rest
