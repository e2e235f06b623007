"""What a fit makes of one table's value labels, and the warnings that go with that."""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from anylag.common.notes import Doubt, Note
from anylag.common.text import quote
from anylag.shards.cells import sorted_words
from anylag.shards.columns import TextColumn, as_text
from anylag.shards.features.codebooks import Codebook
from anylag.shards.features.roles import Roles
from anylag.shards.narrowing import Array
from anylag.shards.table import Table

_AMOUNTS = ("feature", "label", "weights", "offset", "exposure")


class Labelled(NamedTuple):
    number: int
    codebook: Codebook
    counts: Mapping[str, int]
    """The rows, or people, that hold each code. They stay at the site."""


def labelled_codes(table: Table, roles: Roles) -> dict[tuple[int, str], TextColumn]:
    """By number and role, the codes of each used column that has value labels."""
    if not table.value_labels:
        return {}
    layout = roles.layout
    used = {"feature": layout.feature_numbers().tolist(), "label": [layout.label_number]}
    return {
        (number, role): as_text(table.column(number))
        for role, numbers in (used | roles.annotations).items()
        for number in numbers
        if number in table.value_labels and role not in ("cluster", "groups")
    }


def take_codebooks(
    table: Table,
    codes: Mapping[tuple[int, str], TextColumn],
    kept: Array | None,
    people: Array | None,
    categories: Collection[int | None],
) -> Iterator[Labelled]:
    """`categories` are the features and the label that go by their labels, as strata do."""
    for (number, role), column in codes.items():
        counts, labels = (
            (column if kept is None else column[kept]).once_for_each(people).held(),
            table.value_labels[number],
        )
        held = {code: labels[code] for code in sorted_words(counts.keys() & labels.keys())}
        by_label = role == "strata" or (role in ("feature", "label") and number in categories)
        if held:
            name, complete = table.layout.name(number), len(held) == len(counts)
            book = Codebook(name, role, held, not by_label, complete)
            yield Labelled(number, book, {code: counts[code] for code in held})


def label_advice(table: Table, labelled: Labelled) -> Iterator[Note]:
    number, book, _ = labelled
    where = f"{table.name}: {table.describe(number)}"
    code, label = list(book.labels.items())[-1]
    example = f"such as {quote(label)} for {code}"
    if not book.by_code:
        seen: dict[str, str] = {}
        for code, label in book.labels.items():
            if (first := seen.setdefault(label, code)) != code:
                text = (
                    f"{where} has the label {quote(label)} for both {first} and {code}, so they "
                    "count as one value. If they differ, give each a label of its own."
                )
                yield Note(Doubt.SHARED_LABEL, text, number)
                return
    elif not book.complete and book.role in _AMOUNTS:
        remedy = "; or pass --categorical" if book.role in ("feature", "label") else ""
        text = (
            f"{where} has labels for only some of its values, {example}, so all count as numbers. "
            f"If such codes stand for missing values, declare them so{remedy}."
        )
        yield Note(Doubt.SOME_LABELS, text, number)
    elif book.role == "feature":
        text = f"{where} has value labels, {example}, but its codes count as numbers."
        yield Note(Doubt.UNUSED_LABELS, text, number)
