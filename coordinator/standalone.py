"""`anylag coordinator start`: a coordinator that keeps its folder, and resumes from it."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from anylag.common.errors import InputError
from anylag.common.files import write_atomically
from anylag.common.resources import ensure_open_files
from anylag.coordinator.core import Coordinator
from anylag.coordinator.live.core import LiveCoordinator, check_live_method
from anylag.coordinator.live.definition import (
    DEFINITION_FILE,
    Definition,
    read_definition,
    write_definition,
)
from anylag.coordinator.outcome import Outcome
from anylag.coordinator.process import Server, Tick
from anylag.coordinator.saving import RunWriter
from anylag.coordinator.spec import RunSpec, graph_for
from anylag.optim.methods import Method
from anylag.protocol.addresses import Address
from anylag.protocol.keys import KeyPair, Token
from anylag.runs.conflicts import check_conflicts
from anylag.runs.folder import TRACE_FILE, CoordinatorState, RunFolder, read_trace
from anylag.runs.options import flag
from anylag.runs.result import EXIT_CODES, RESULT_FILE, AgentReport, read_result
from anylag.runs.setting_groups import Settings
from anylag.runs.settings import choose_method, make_settings, open_choices, refuse_delay_function
from anylag.topologies.families import DRAWN, has_any_size
from anylag.topologies.graph import Graph, is_networkx

TOKEN_FILE = "join.token"
KEY_FILE = "coordinator.key"
_MAY_CHANGE = {"tol", "max_seconds", "on_loss", "lost_after", "step", "force_step", "refresh"}
_MAY_CHANGE |= {"max_updates", "record", "max_samples"}


async def start_coordinator(
    bind: Address,
    out: Path,
    options: Mapping[str, Any],
    say: Callable[[str], None],
    tick: Tick,
    on_listening: Callable[[Address], None] = lambda _: None,
    repeats: Sequence[AgentReport] = (),
) -> Outcome:
    by_name = _with_objects_named(options)
    refuse_delay_function(make_settings(by_name))  # before a folder is made
    with contextlib.closing(RunFolder(out)) as folder:
        earlier = folder.read_state()
        old_settings = earlier.settings if earlier else None
        settings = make_settings(by_name, old_settings)
        chosen = {**options, "live": settings.live}
        method = choose_method(chosen, earlier.settings.method if earlier else None)
        settings = dataclasses.replace(settings, method=method.name)
        if settings.live:
            check_live_method(method)
        check_conflicts(settings)
        _check_resumable(out, earlier, settings)
        graph, agents = _first_graph(settings, method, options.get("topology"))
        settings = dataclasses.replace(settings, agents=agents)
        definition = read_definition(out) if earlier else None
        ensure_open_files(len(graph.names), f"A coordinator of {len(graph.names):,} agents")
        keys = _read_keys(out / KEY_FILE) if earlier else KeyPair.generate()
        state = (
            CoordinatorState(settings, earlier.launch + 1, earlier.members)
            if earlier
            else CoordinatorState(settings)
        )
        with Server(bind, keys) as server:
            try:
                write_atomically(out / KEY_FILE, keys.secret, secret=True)
                folder.write_state(state)
                token = Token.issue(keys).text() + "\n"
                write_atomically(out / TOKEN_FILE, token.encode(), secret=True)
            except OSError as error:
                raise InputError(f"Cannot write to {out}: {error.strerror}.") from None
            if earlier:
                if settings.live:  # it holds no model
                    (out / RESULT_FILE).unlink(missing_ok=True)
                kept = folder.keep_aside(RESULT_FILE)
                result = f" Its result so far is {kept}." if kept else ""
                say(f"Resuming the run in {out}.{result}")
            say(f"Listening on {server.address}. Agents need the token in {out / TOKEN_FILE}.")
            seconds = max((point.seconds for point in read_trace(out)), default=0.0)
            spec = RunSpec(
                settings,
                method,
                graph,
                restartable=True,
                launch=state.launch,
                members=state.members,
                earlier_seconds=seconds,
                open_choices=open_choices(chosen, old_settings),
            )
            writer = RunWriter(folder, repeats)
            coordinator = (
                LiveCoordinator(spec, time.monotonic(), definition, partial(_keep, out))
                if settings.live
                else Coordinator(spec, time.monotonic(), writer.trace)
            )
            on_listening(server.address)

            def remember_members(coordinator: Coordinator) -> None:
                nonlocal state
                rows = {name: m.rows for name, m in coordinator.roster.members.items()}
                known = CoordinatorState(coordinator.spec.settings, state.launch, rows)
                if coordinator.roster.closed and known != state:
                    with contextlib.suppress(OSError):  # tried again at the next tick
                        folder.write_state(known)
                        state = known
                tick(coordinator)

            def save_ahead(coordinator: Coordinator) -> None:
                writer.save_ahead(coordinator.outcome_so_far())

            return writer.save(await server.serve(coordinator, remember_members, save_ahead))


def _with_objects_named(options: Mapping[str, Any]) -> dict[str, Any]:
    """From Python, the graph and the rule may come as objects, which settings cannot hold."""
    named = dict(options)
    if is_networkx(options.get("topology")):
        named["topology"] = DRAWN
    if isinstance(options.get("method"), type):
        named["method"] = choose_method(options).name
    return named


def _first_graph(settings: Settings, method: Method, given: object) -> tuple[Graph, int]:
    """With the number of agents to wait for. A live run may begin with a part of its graph."""
    drawn, agents = given if is_networkx(given) else None, settings.agents
    if drawn is None and settings.topology == DRAWN:
        raise InputError("This run began on a NetworkX graph. Give that as topology= again.")
    if not settings.live:
        graph = graph_for(settings, method, agents, drawn)
    elif has_any_size(settings.topology):
        graph = graph_for(settings, method, agents or 1)
    else:
        graph = graph_for(settings, method, None, drawn)
        if agents and agents <= len(graph.names):
            return graph, agents
        graph_for(settings, method, agents, drawn)  # which says that they are too many
    return graph, len(graph.names)


def _keep(out: Path, definition: Definition) -> None:
    try:
        write_definition(out, definition)
    except OSError as error:
        raise InputError(f"Cannot write to {out}: {error.strerror}.") from None


def _check_resumable(out: Path, earlier: CoordinatorState | None, settings: Settings) -> None:
    ended = (out / RESULT_FILE).exists()
    if earlier is None:
        if ended or (out / TRACE_FILE).exists():
            raise InputError(f"{out} holds another run. Choose another --out.")
        return
    if ended and EXIT_CODES[status := read_result(out)[0].status] == 0:
        raise InputError(f"The run in {out} has ended as {status}. Choose another --out.")
    # Until an iterate has been measured, nothing is lost by changing the options.
    has_begun = read_trace(out) or (out / DEFINITION_FILE).exists()
    for name in vars(settings) if has_begun else ("agents",) * bool(earlier.members):
        old, new = getattr(earlier.settings, name), getattr(settings, name)
        if old != new and name not in _MAY_CHANGE:
            option = flag(name.removesuffix("_path"))
            raise InputError(
                f"{out} holds a run with {option} {old}, not {new}. Leave the option out to "
                "resume that run, or choose another --out."
            )


def _read_keys(path: Path) -> KeyPair:
    with contextlib.suppress(OSError):
        if len(secret := path.read_bytes()) == 32:
            return KeyPair(secret)
    raise InputError(
        f"{path} is missing or damaged, so the run cannot resume. Choose another --out."
    )
