"""Each pair of sites shares a key, and adds opposite masks. The primitives are libsodium's.

A site's key lives in one process's memory alone, and masks each label once. So no mask covers two
values, whatever restarts.
"""

import hashlib
from collections.abc import Collection

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.errors import InputError, RunError
from anylag.protocol.secure import fixed_point

FEWEST_SITES = 3


class Overflow(InputError):
    def __init__(self) -> None:
        words = (
            f"A sum overflows the range of secure sums, which ends near {fixed_point.LARGEST:.0e}. "
            "Rescale the largest columns, the label or the weights."
        )
        super().__init__(words, shareable=words)


def encode_share(values: Vector, sites: int) -> int:
    """Raises Overflow unless so many such shares are sure to add up within the range."""
    if not (np.abs(values) < fixed_point.LARGEST / (2 * sites)).all():
        raise Overflow
    return fixed_point.encode(values)


class Masks:
    def __init__(self) -> None:
        from nacl.public import PrivateKey  # most runs never need it

        self._secret = PrivateKey.generate()
        self.key = bytes(self._secret.public_key).hex()
        self._shared: dict[str, bytes] = {}
        self._used: set[bytes] = set()

    def check_keys(self, keys: Collection[str]) -> None:
        if self.key not in keys or not FEWEST_SITES <= len(keys) == len(set(keys)):
            raise RunError(f"secure sums need the keys of {FEWEST_SITES} sites, with its own")

    def cover(self, share: int, count: int, keys: Collection[str], label: bytes) -> bytes:
        """A share of `count` numbers. All sites must give the same `keys` and `label`."""
        from nacl.utils import randombytes_deterministic  # ChaCha20

        self.check_keys(keys)
        label = hashlib.sha256("".join(sorted(keys)).encode() + label).digest()
        if label in self._used:
            raise RunError("it was asked to use a mask twice")
        self._used.add(label)
        # The lowest number counts the shares, which shows whether the masks have cancelled.
        total = (share << 8 * fixed_point.BYTES) + fixed_point.encode(np.ones(1))
        for key in (key for key in keys if key != self.key):
            seed = hashlib.blake2b(label, key=self._shared_with(key), digest_size=32).digest()
            mask = int.from_bytes(randombytes_deterministic(masked_size(count), seed), "little")
            total += mask if self.key < key else -mask
        return fixed_point.to_bytes(total, count + 1)

    def _shared_with(self, key: str) -> bytes:
        from nacl.public import Box, PublicKey

        if key not in self._shared:
            self._shared[key] = Box(self._secret, PublicKey(bytes.fromhex(key))).shared_key()
        return self._shared[key]


def masked_size(count: int) -> int:
    return fixed_point.BYTES * (count + 1)


def uncover(masked: bytes, sites: int) -> int:
    """From the sum of all sites' covered shares to the sum of the shares."""
    counter = masked[: fixed_point.BYTES]
    if counter != fixed_point.to_bytes(fixed_point.encode(np.array([float(sites)])), 1):
        raise RunError("the masks of the secure sums do not cancel")
    return int.from_bytes(masked[fixed_point.BYTES :], "little")
