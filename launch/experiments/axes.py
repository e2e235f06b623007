"""The axes of a comparison, from what its user gave: methods and graphs by label, and seeds."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import networkx as nx

from anylag.agent.source import OwnCost, OwnProblem
from anylag.common.errors import InputError
from anylag.launch.experiments.drawing import SYNC
from anylag.launch.task import Parts, make_spec
from anylag.optim.cost import has_prox
from anylag.optim.methods import find_method
from anylag.runs.options import ImpairmentOptions, MethodOptions
from anylag.runs.setting_groups import Settings
from anylag.runs.settings import make_settings

Options = dict[str, Any]

_WITH_A_PROX = ("admm", "dgd", "atc", "pg-extra")
OF_A_RUN = {
    *MethodOptions.__annotations__,
    *ImpairmentOptions.__annotations__,
    *("max_seconds", "max_updates", "max_samples", "lost_after", "on_loss"),
} - {"agents"}
"""The options that leave the problem as it is."""


def list_seeds(seeds: Any) -> list[int]:
    given = range(seeds) if isinstance(seeds, Integral) else seeds
    listed = list(given) if isinstance(given, Iterable) else []
    if not listed or not all(isinstance(seed, Integral) and int(seed) >= 0 for seed in listed):
        raise InputError(f"seeds= is a count of 1 or more, or a list of seeds, not {seeds!r}.")
    return list(dict.fromkeys(map(int, listed)))


def _labelled(given: Any, label_of: Callable[[Any], str], what: str) -> dict[str, Any]:
    if isinstance(given, Mapping) and not isinstance(given, nx.Graph):
        labelled = {str(label): entry for label, entry in given.items()}
    else:
        is_one = isinstance(given, str | PathLike | nx.Graph | type) or not isinstance(
            given, Iterable
        )
        labelled = {}
        for entry in [given] if is_one else given:
            label = first = label_of(entry)
            for number in range(2, len(labelled) + 2):
                label = f"{first} ({number})" if label in labelled else label
            labelled[label] = entry
    if not labelled:
        raise InputError(f"{what}= is empty.")
    return labelled


def label_graphs(topologies: Any, parts: Parts, shared: Options) -> dict[str, Any]:
    def label_of(graph: Any) -> str:
        if isinstance(graph, nx.Graph):
            return graph.name or ("directed graph" if graph.is_directed() else "graph")
        return Path(str(graph)).name

    usual = {"names" if _needs_admm(parts, subproblems=True) else "ring": None}
    graphs = _labelled(usual if topologies is None else topologies, label_of, "topologies")
    # A graph that suits no method is bad input, and not a row.
    of_graphs = {
        name: shared.get(name) for name in ("agents", "directed", "slow", "delay", "delay_file")
    }
    for graph in graphs.values():
        make_spec(of_graphs | {"topology": graph, "method": "gradient-tracking"}, parts.agents)
    return graphs


def _needs_admm(parts: Parts, *, subproblems: bool = False) -> bool:
    held = parts.held.values() if isinstance(parts.held, Mapping) else parts.held
    sources = held if isinstance(held, Iterable) else ()
    return any(
        isinstance(source, OwnProblem)
        or (not subproblems and isinstance(source, OwnCost) and has_prox(source.user_cost))
        for source in sources
    )


def _usual_methods(parts: Parts, settings: Settings) -> Sequence[str]:
    if _needs_admm(parts):
        return "admm", f"admm{SYNC}"
    if settings.directed:
        return ("gradient-tracking",)
    return (
        _WITH_A_PROX if settings.l1 or settings.is_bounded else (*_WITH_A_PROX, "gradient-tracking")
    )


def label_methods(
    methods: Any, parts: Parts, settings: Settings, *, with_sync: bool
) -> dict[str, Options]:
    if methods is None:
        methods = _usual_methods(parts, settings)
    elif isinstance(methods, Mapping) and "method" in methods:
        methods = [methods]

    def label_of(entry: Any) -> str:
        variant = _variant(entry)
        method = variant.pop("method")
        name = method.__name__ if isinstance(method, type) else method.rpartition(":")[2]
        is_sync = variant.pop("sync", settings.sync)
        others = (f"{key}={getattr(value, '__name__', value)}" for key, value in variant.items())
        return " ".join([name, *others]) + (SYNC if is_sync else "")

    variants = {}
    for label, entry in _labelled(methods, label_of, "methods").items():
        variants[label] = variant = _variant(entry)
        if with_sync and not variant.get("sync", settings.sync):
            variants[label + SYNC] = variant | {"sync": True}
    return variants


def _variant(entry: Any) -> Options:
    variant = dict(entry) if isinstance(entry, Mapping) else {"method": entry}
    if isinstance(method := variant.get("method"), str) and method.endswith(SYNC):
        variant |= {"method": method.removesuffix(SYNC).strip(), "sync": True}
    if "method" not in variant:
        raise InputError(
            f"A method's options must name it too, as in {{'method': 'dgd'}}: {entry}."
        )
    if variant["method"] != "auto":
        find_method(variant["method"])
    make_settings(variant | {"method": None})
    if others := sorted(variant.keys() - (OF_A_RUN - {"topology", "seed"})):
        raise InputError(
            f"{others[0]}= must be the same for all methods. Give it to compare itself."
        )
    return variant
