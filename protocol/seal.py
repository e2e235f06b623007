"""Seals frames between two agents, so that whoever forwards them cannot read, alter or replay them.

Each end makes up a session when it starts. A frame counts only if it names the recipient's
session, which no frame from before a restart can, and if its number is new.
"""

import os

from nacl.exceptions import CryptoError
from nacl.public import Box, PrivateKey, PublicKey

from anylag.protocol.codec import Malformed
from anylag.protocol.keys import KeyPair

_SESSION_BYTES = 15  # a nonce is a direction, a session and a number, in 24 bytes


class Seal:
    def __init__(self, keys: KeyPair, peer: bytes) -> None:
        self._box = Box(PrivateKey(keys.secret), PublicKey(peer))
        # Both ends have the same box, so without a direction a frame could be sent back.
        self._direction = bytes([keys.public < peer])
        self._session, self._number = os.urandom(_SESSION_BYTES), 0
        self._peers_session = bytes(_SESSION_BYTES)
        self._newest: dict[bytes, int] = {}
        """For each of the peer's sessions, the number of its last frame."""

    def close(self, frame: bytes, session: bytes = b"") -> bytes:
        """For the peer's last known session, or for the given one."""
        self._number += 1
        nonce = self._direction + self._session + self._number.to_bytes(8, "big")
        return bytes(self._box.encrypt((session or self._peers_session) + frame, nonce))

    def open(self, sealed: bytes) -> tuple[bytes | None, bytes]:
        """The frame and its sender's session. Raises Malformed.

        The frame is None if it is not for this session. Any answer tells the sender the right one.
        """
        try:
            plain = self._box.decrypt(sealed)
        except CryptoError:
            raise Malformed("its seal is broken") from None
        session, number = sealed[1:16], int.from_bytes(sealed[16:24], "big")
        if sealed[:1] == self._direction or number <= self._newest.get(session, 0):
            raise Malformed("it is a replay")
        self._newest[session] = number
        if plain[:_SESSION_BYTES] != self._session:
            return None, session
        self._peers_session = session
        return plain[_SESSION_BYTES:], session
