"""CURVE keys, and the join token that carries them."""

import base64
import hashlib
import os
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

from anylag.common.errors import InputError
from anylag.common.text import TextFile

TOKEN_VARIABLE = "ANYLAG_TOKEN"
_PREFIX = "anylag1-"


@dataclass(frozen=True)
class KeyPair:
    secret: bytes = field(repr=False)

    @classmethod
    def generate(cls) -> "KeyPair":
        return cls(os.urandom(32))

    @property
    def public(self) -> bytes:
        return bytes(z85.decode(zmq.curve_public(z85.encode(self.secret))))


@dataclass(frozen=True)
class Token:
    """Lets its holder recognise the coordinator and be admitted by it, but not pose as it."""

    coordinator: bytes
    admission: KeyPair

    @classmethod
    def issue(cls, coordinator: KeyPair) -> "Token":
        admission = hashlib.blake2b(b"admission", key=coordinator.secret, digest_size=32)
        return cls(coordinator.public, KeyPair(admission.digest()))

    @property
    def run(self) -> int:
        """Names the run. It is not secret."""
        return int.from_bytes(self.coordinator[:7], "big")

    def text(self) -> str:
        body = self.coordinator + self.admission.secret
        return _PREFIX + base64.urlsafe_b64encode(body + _check_digits(body)).decode()

    @classmethod
    def parse(cls, text: str, source: str) -> "Token":
        text = text.strip()
        try:
            raw = base64.urlsafe_b64decode(text.removeprefix(_PREFIX))
        except ValueError:
            raw = b""
        if not text.startswith(_PREFIX) or len(raw) != 66 or raw[64:] != _check_digits(raw[:64]):
            raise InputError(
                f"{source} does not hold a whole join token. Copy join.token from the "
                "coordinator's folder again."
            )
        return cls(raw[:32], KeyPair(raw[32:64]))


def _check_digits(body: bytes) -> bytes:
    return hashlib.sha256(body).digest()[:2]


def read_token(path: Path | None) -> Token:
    """From the file if one is given, and else from the environment."""
    if path is not None:
        return Token.parse(TextFile(path, remedy="save it as UTF-8").read(), str(path))
    if TOKEN_VARIABLE not in os.environ:
        raise InputError(
            f"A join token is needed. Give --token-file, or set {TOKEN_VARIABLE}. The "
            "coordinator writes it to join.token in its folder."
        )
    return Token.parse(os.environ[TOKEN_VARIABLE], TOKEN_VARIABLE)
