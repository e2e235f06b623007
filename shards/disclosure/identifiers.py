"""Warns where an agent without a policy is about to send words that name single people."""

import re
from collections.abc import Iterator
from dataclasses import replace

from anylag.common.names import counted
from anylag.common.notes import Doubt, Note
from anylag.common.text import quote
from anylag.shards.cells import MISSING_CATEGORY
from anylag.shards.columns import TextColumn
from anylag.shards.features.advice import IDENTIFIER_NAME
from anylag.shards.features.shard import Shard

_RARE = 3
_MANY = 10
_PERSONAL_NAME = re.compile(r"(?i)(^|[\W_])((first|last|full|sur)?name|patient|e-?mail|mrn|ssn)$")


def with_identifier_warnings(shard: Shard) -> Shard:
    """They quote no cell, and replace the milder advice on the same columns."""
    found = dict(_identifiers(shard))

    def is_milder(note: str) -> bool:
        if not (isinstance(note, Note) and note.kind is Doubt.IDENTIFIER and note.column):
            return False
        return shard.layout.name(note.column) in found

    kept = (note for note in shard.warnings if not is_milder(note))
    return replace(shard, warnings=(*kept, *found.values()))


def _identifiers(shard: Shard) -> Iterator[tuple[str, str]]:
    columns = {(f"column {quote(name)}", name): own for name, own in shard.texts.items()}
    if isinstance(shard.labels, TextColumn):
        columns["the label", shard.layout.label or ""] = shard.labels
    for (subject, name), column in columns.items():
        held = {word: n for word, n in column.held().items() if word != MISSING_CATEGORY}
        are_codes = all(len(word) == 1 for word in held)
        if not are_codes and _identifies(list(held.values()), name):
            warning = (
                f"{shard.name}: {subject} looks like an identifier. Its "
                f"{counted(len(held), 'value')} will leave this agent, and be stored in each "
                "party's result. Leave it out with --ignore, or give the agent a --policy."
            )
            yield name, warning


def _identifies(counts: list[int], name: str) -> bool:
    """A person may have several rows, so a name such as patient_id counts too."""
    if IDENTIFIER_NAME.search(name) or _PERSONAL_NAME.search(name):
        return len(counts) >= _MANY or min(counts, default=_RARE) < _RARE
    rare = sum(count < _RARE for count in counts)
    return rare >= _MANY or 2 * len(counts) > sum(counts) > 0
