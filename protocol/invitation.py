"""A study's invitation: one site's own key, with its name and where to call."""

import json
from dataclasses import dataclass
from pathlib import Path

from anylag.common.errors import InputError
from anylag.protocol.addresses import Address
from anylag.protocol.keys import INVITATION, KeyPair, Token, pack_text, token_text, unpack_text

_PREFIX = f"{INVITATION}1-"


@dataclass(frozen=True)
class Invitation:
    study: str
    site: str
    address: Address
    token: Token
    """Its admission key is this site's alone. The analyst takes the site's name from it."""

    def text(self) -> str:
        names = json.dumps([self.study, self.site, str(self.address)]).encode()
        return pack_text(_PREFIX, self.token.coordinator + self.token.admission.secret + names)

    @classmethod
    def parse(cls, text: str, source: str) -> "Invitation":
        if not text.startswith(_PREFIX):
            raise InputError(f"{source} is an invitation of a later format. Upgrade anylag.")
        try:
            body = unpack_text(_PREFIX, text)
            study, site, address = map(str, json.loads(body[64:]))
        except (ValueError, TypeError):
            raise InputError(
                f"{source} does not hold a whole invitation. Copy it from the analyst again."
            ) from None
        return cls(study, site, Address.parse(address), Token(body[:32], KeyPair(body[32:64])))


def read_admission(path: Path | None) -> Token | Invitation:
    text, source = token_text(path)
    return (Invitation if text.startswith(INVITATION) else Token).parse(text, source)
