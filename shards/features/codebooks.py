"""The value labels of the columns that a fit uses, and whether the sites agree on them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from anylag.common.text import quote
from anylag.shards.features.spelling import folded, truth_of


@dataclass(frozen=True)
class Codebook:
    column: str
    role: str
    """The word feature or label, or the option that names the column."""
    labels: dict[str, str]
    """By code, for those that rows hold."""
    by_code: bool
    """Whether the fit takes the codes as numbers. Categories go by their labels."""
    complete: bool
    """Whether each code that rows hold has a label."""

    def of_common_codes(self, counts: Mapping[str, int], min_count: int) -> "Codebook":
        common = {code: text for code, text in self.labels.items() if counts[code] >= min_count}
        return replace(self, labels=common)


def find_clashes(sites: Mapping[str, tuple[Codebook, ...]]) -> dict[str, str]:
    """Where codes are used: what to mend, for each site outside the largest group that agrees."""
    misfits: dict[str, str] = {}
    for books in _by_column(sites):
        if not any(book.by_code for book in books.values()):
            continue
        groups = _groups(books)
        largest = max(groups, key=lambda group: len(group.agents))
        for agent in (agent for agent in books if agent not in largest.agents):
            if clash := largest.clash(agent, books[agent]):
                remedy = "The fit uses the codes, so give them the same labels at all sites."
                misfits.setdefault(agent, f"{clash} {remedy} Recode those that differ in meaning.")
    return misfits


def compare_codebooks(sites: Mapping[str, tuple[Codebook, ...]]) -> Iterator[str]:
    """Warnings for the categories, whose codes do no harm as long as the labels are right."""
    for books in _by_column(sites):
        first, *others = _groups(books)
        for agent in others[0].agents[:1] if others else ():
            yield (
                f"{first.clash(agent, books[agent])} As categories its values go by their labels. "
                "Check that those are right, and spelled alike."
            )


class _Group:
    """Sites whose labels agree, with the first site that has each code and each label."""

    def __init__(self) -> None:
        self.agents: list[str] = []
        self._labels: dict[str, tuple[str, str]] = {}
        self._codes: dict[object, tuple[set[str], str]] = {}

    def add(self, agent: str, book: Codebook) -> None:
        self.agents.append(agent)
        for code, text in book.labels.items():
            self._labels.setdefault(code, (text, agent))
        for meaning, codes in _codes_by_meaning(book).items():
            self._codes.setdefault(meaning, (codes, agent))

    def clash(self, agent: str, book: Codebook) -> str | None:
        subject = f"Column {quote(book.column)}"
        for code, text in book.labels.items():
            known, owner = self._labels.get(code, (text, agent))
            if _meaning(known) != _meaning(text):
                return (
                    f"{subject} has the code {code} for {quote(known)} at {owner}, but for "
                    f"{quote(text)} at {agent}."
                )
        # Two sites may hold no code in common, as when neither has an event.
        for meaning, codes in _codes_by_meaning(book).items():
            theirs, owner = self._codes.get(meaning, (codes, agent))
            if codes.isdisjoint(theirs):
                return (
                    f"{subject} has {quote(book.labels[min(codes)])} as the code {min(theirs)} at "
                    f"{owner}, but as {min(codes)} at {agent}."
                )
        return None


def _groups(books: Mapping[str, Codebook]) -> list[_Group]:
    groups: list[_Group] = []
    for agent, book in books.items():
        group = next((group for group in groups if not group.clash(agent, book)), None)
        if group is None:
            groups.append(group := _Group())
        group.add(agent, book)
    return groups


def _by_column(sites: Mapping[str, tuple[Codebook, ...]]) -> list[dict[str, Codebook]]:
    """An option may name its column by number, so that the names differ."""
    columns: dict[tuple[str, str], dict[str, Codebook]] = {}
    for agent, books in sites.items():
        for book in books:
            name = {"feature": book.column, "strata": folded(book.column)}.get(book.role, "")
            columns.setdefault((book.role, name), {})[agent] = book
    return [books for books in columns.values() if len(books) > 1]


def _codes_by_meaning(book: Codebook) -> dict[object, set[str]]:
    """Not of a quantity with a few labels: there, 9 and 99 may both stand for a refusal."""
    codes: dict[object, set[str]] = {}
    for code, text in book.labels.items() if book.complete else ():
        codes.setdefault(_meaning(text), set()).add(code)
    return codes


def _meaning(label: str) -> object:
    return folded(label) if (truth := truth_of(label)) is None else truth
