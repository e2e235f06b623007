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
INVITATION = "anylag-invitation"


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
        return pack_text(_PREFIX, self.coordinator + self.admission.secret)

    @classmethod
    def parse(cls, text: str, source: str) -> "Token":
        if (text := text.strip()).startswith(INVITATION):
            raise InputError(
                f"{source} is an invitation to a study. It starts a site, and cannot watch or "
                "stop a fit."
            )
        if len(raw := unpack_text(_PREFIX, text)) != 64:
            raise InputError(
                f"{source} does not hold a whole join token. Copy join.token from the "
                "coordinator's folder again."
            )
        return cls(raw[:32], KeyPair(raw[32:64]))


def pack_text(prefix: str, body: bytes) -> str:
    return prefix + base64.urlsafe_b64encode(body + _check_digits(body)).decode()


def unpack_text(prefix: str, text: str) -> bytes:
    """Empty if the text is not whole."""
    try:
        raw = base64.urlsafe_b64decode(text.removeprefix(prefix))
    except ValueError:
        return b""
    return raw[:-2] if text.startswith(prefix) and raw[-2:] == _check_digits(raw[:-2]) else b""


def _check_digits(body: bytes) -> bytes:
    return hashlib.sha256(body).digest()[:2]


def read_token(path: Path | None) -> Token:
    return Token.parse(*token_text(path))


def token_text(path: Path | None) -> tuple[str, str]:
    """With its source: the file if one is given, and else the environment."""
    if path is not None:
        return TextFile(path, remedy="save it as UTF-8").read().strip(), str(path)
    if TOKEN_VARIABLE not in os.environ:
        raise InputError(
            f"A join token is needed. Give --token-file, or set {TOKEN_VARIABLE}. The "
            "coordinator writes it to join.token in its folder."
        )
    return os.environ[TOKEN_VARIABLE].strip(), TOKEN_VARIABLE
