"""Cuts a formula's text into names, numbers, strings and signs."""

import re
from typing import NamedTuple

from anylag.common.errors import InputError
from anylag.common.text import quote, tidy

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?![\w.])
      | (?P<name>[\w.]*\w[\w.]*|`[^`]+`)
      | (?P<string>"[^"]*"|'[^']*')
      | (?P<sign>\*\*|%[^%\s]*%|[<>=!]=|&&|\|\||::|[-+*/^:~(),=.\[\]<>!&|$])
    )""",
    re.VERBOSE,
)


class Token(NamedTuple):
    kind: str
    text: str

    @property
    def value(self) -> str:
        """Without its quotes."""
        return tidy(self.text[1:-1] if self.text[0] in "`'\"" else self.text)


def tokenise(formula: str, option: str = "--formula") -> list[Token]:
    text, tokens, at = tidy(formula), [], 0
    while at < len(text):
        if not (found := _TOKEN.match(text, at)):
            raise InputError(
                f"{option} cannot be read from {quote(text[at:].strip())} on. Put a column's name "
                "in backticks if it has spaces or signs."
            )
        kind, at = str(found.lastgroup), found.end()
        tokens.append(Token(kind, "^" if found[kind] == "**" else found[kind]))
    return tokens
