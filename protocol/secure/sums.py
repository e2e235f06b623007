"""newton's Sums, masked."""

import dataclasses
import os

import numpy as np

from anylag.common.terms import split_terms
from anylag.optim.blocks import CurvatureSums, pack_upper, unpack_upper
from anylag.optim.double_double import cholesky, gram
from anylag.optim.sums import HUGE_LOSS, Query, Sums, undefined_sums
from anylag.protocol.secure import fixed_point
from anylag.protocol.secure.masks import Masks, Overflow, encode_share, masked_size, uncover

_SCALARS = 3  # whether the cost overflowed, its value, and that value's rounding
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
        undefined, value, rounding = values[:_SCALARS].tolist()
        if undefined:
            return undefined_sums(len(query.x), int(undefined))
        sizes, noise = query.answer_sizes(self.outputs), len(self.keys) * fixed_point.RESOLUTION
        parts, curvature = split_terms(values[_SCALARS:], sizes), CurvatureSums()
        if "fold" in parts and parts["fold"][0] >= _HUGE_LOSS:
            parts["fold"][0] = HUGE_LOSS
        if "factor" in parts:
            rest = fixed_point.decode(total - fixed_point.encode(values), count)[_SCALARS:]
            high, low = (unpack_upper(t["factor"]) for t in (parts, split_terms(rest, sizes)))
            parts["factor"] = pack_upper(cholesky(high, low, noise))
        if request := query.curvature:
            names = request.answer_sizes(len(query.x) // self.outputs, self.outputs)
            curvature = request.answered_by(*map(parts.pop, names))
        return Sums(value, rounding + noise, parts.pop("gradient"), curvature, parts)

    def _count(self, query: Query) -> int:
        return _SCALARS + sum(query.answer_sizes(self.outputs).values())

    def _share(self, sums: Sums, query: Query) -> int:
        """Square roots do not add up, so one goes as its square, with twice the digits."""
        parts, rest, arrays = [np.array([0.0, sums.value, sums.rounding])], 0, sums.arrays
        for name in query.answer_sizes(self.outputs):
            part = np.minimum(arrays[name], _HUGE_LOSS) if name == "fold" else arrays[name]
            if name == "factor":
                part, low = map(pack_upper, gram(unpack_upper(part)))
                rest = encode_share(low, len(self.keys)) << _BITS * sum(map(len, parts))
            parts.append(part)
        return encode_share(np.concatenate(parts), len(self.keys)) + rest
