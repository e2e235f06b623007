"""A statistic's terms as one share. Whole numbers lie lowest, four in the room of one."""

import numpy as np

from anylag.common.terms import WHOLE, Sizes, Terms, sizes_of, split_terms
from anylag.protocol.secure import fixed_point
from anylag.protocol.secure.masks import Overflow, encode_share

_LANE = np.dtype("<u8")
_LANES = fixed_point.BYTES // _LANE.itemsize


def count_numbers(sizes: Sizes) -> int:
    whole, others = _by_kind(sizes)
    return _packed(whole) + sum(others.values())


def encode_terms(terms: Terms, sites: int) -> tuple[int, int]:
    """With its count of numbers."""
    whole, others = _by_kind(sizes := sizes_of(terms))
    lanes = np.concatenate([[], *map(terms.__getitem__, whole)])
    if not ((lanes >= 0) & (lanes < 2.0**63 / sites) & (lanes == lanes.round())).all():
        raise Overflow
    share = encode_share(np.concatenate([[], *map(terms.__getitem__, others)]), sites)
    share <<= 8 * fixed_point.BYTES * _packed(whole)
    return share + int.from_bytes(lanes.astype(_LANE).tobytes(), "little"), count_numbers(sizes)


def decode_terms(total: int, sizes: Sizes) -> Terms:
    whole, others = _by_kind(sizes)
    lanes = np.frombuffer(fixed_point.to_bytes(total, _packed(whole)), _LANE)
    values = fixed_point.decode(total >> 8 * lanes.nbytes, sum(others.values()))
    terms = split_terms(lanes.astype(np.float64), whole) | split_terms(values, others)
    return {name: terms[name] for name in sizes}


def _by_kind(sizes: Sizes) -> tuple[Sizes, Sizes]:
    whole = {name: size for name, size in sizes.items() if name.startswith(WHOLE)}
    return whole, {name: size for name, size in sizes.items() if name not in whole}


def _packed(whole: Sizes) -> int:
    return -(-sum(whole.values()) // _LANES)
