"""The order of a column's categories: the one that the sites declare, or else sorted."""

import heapq
from collections.abc import Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import NamedTuple

from anylag.common.names import list_names
from anylag.common.text import quote
from anylag.shards.cells import MISSING_CATEGORY, sorted_words
from anylag.shards.features.reconciling import subject, vocabulary
from anylag.shards.features.summary import Summary


class Ordered(NamedTuple):
    words: tuple[str, ...]
    declared: bool = False
    notes: tuple[str, ...] = ()


def agree_on_order(summaries: Mapping[str, Summary], column: str | None) -> Ordered:
    """Of reconciled summaries. None stands for the label. A site may lack levels, or an order."""
    words = sorted_words(word for own in summaries.values() for word in vocabulary(own, column))
    place = {word: at for at, word in enumerate(words)}
    given = {agent: own.survey.levels_of(column).ranks for agent, own in summaries.items()}
    ranks = {a: {w: own[w] for w in own if w in place} for a, own in given.items() if own}
    chains = {agent: sorted(own, key=own.__getitem__) for agent, own in ranks.items()}
    if not (ranked := {word for chain in chains.values() for word in chain}):
        return Ordered(words)
    unranked = [word for word in words if word not in ranked]
    if stray := [word for word in unranked if word != MISSING_CATEGORY]:
        if all(place[a] < place[b] for chain in chains.values() for a, b in pairwise(chain)):
            return Ordered(words)
        holder = next(a for a, own in summaries.items() if stray[0] in vocabulary(own, column))
        fault = f"has a declared order at {list_names(list(chains))}, but {holder} has "
        return _sorted(words, column, f"{fault}{quote(stray[0])} and none")
    try:
        return Ordered(
            (*_merged(chains.values(), _shared(ranks.values()) or place), *unranked), True
        )
    except CycleError as error:
        return _sorted(words, column, _dispute(chains, error.args[1]))


def _shared(ranks: Iterable[Mapping[str, int]]) -> dict[str, int] | None:
    """If all sites declare one list, its ranks also order words that no site holds together."""
    pairs = {pair for own in ranks for pair in own.items()}
    shared = dict(pairs)
    return shared if len(pairs) == len(shared) == len(set(shared.values())) else None


def _merged(chains: Iterable[Sequence[str]], preferred: Mapping[str, int]) -> list[str]:
    """An order that keeps each chain's. `preferred` decides what they leave open."""
    sorter = TopologicalSorter[str]()
    for chain in chains:
        for at, word in enumerate(chain):
            sorter.add(word, *chain[max(at - 1, 0) : at])
    sorter.prepare()
    merged, ready = [], list[tuple[int, str]]()
    while sorter.is_active():
        for word in sorter.get_ready():
            heapq.heappush(ready, (preferred[word], word))
        merged.append(word := heapq.heappop(ready)[1])
        sorter.done(word)
    return merged


def _dispute(chains: Mapping[str, Sequence[str]], cycle: Sequence[str]) -> str:
    owners = {
        pair: agent for agent, chain in reversed(list(chains.items())) for pair in pairwise(chain)
    }
    agents = sorted({owners[pair] for pair in pairwise(cycle)}, key=list(chains).index)
    return f"has different declared orders at {list_names(agents)}"


def _sorted(words: tuple[str, ...], column: str | None, fault: str) -> Ordered:
    note = (
        f"{subject(column)} {fault}. So its values are sorted, and {quote(words[0])} comes first. "
        "To keep an order, declare the same one at all sites."
    )
    return Ordered(words, notes=(note,))
