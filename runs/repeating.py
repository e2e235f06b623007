"""Any `result.json`, of a fit or of an analysis, and what it takes to repeat it."""

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from anylag.common.errors import InputError
from anylag.common.names import list_names
from anylag.runs.findings import Findings, read_findings
from anylag.runs.result import RESULT_FILE, AgentReport, Report, read_result
from anylag.runs.setting_groups import Impairments, Settings
from anylag.topologies.families import FAMILIES

_OF_THAT_RUN = (*(field.name for field in fields(Impairments)), "delay_file", "l1_path", "l2_path")


def is_result(path: Path) -> bool:
    return path.suffix.lower() == ".json" or (path / RESULT_FILE).is_file()


def read_earlier(path: Path) -> Report | Findings:
    return read_findings(path) or read_result(path)[0]


def options_to_repeat(path: Path, command: str = "fit") -> dict[str, Any]:
    """Without the impairments, and without a graph that came from a file."""
    earlier = read_earlier(path)
    if (made := earlier.name if isinstance(earlier, Findings) else "fit") != command:
        raise InputError(f"{path} is the result of a {made}. Repeat it with anylag study {made}.")
    if (settings := earlier.settings) is None:
        raise InputError(
            f"{path} is an agent's copy, which lacks the options. Use the coordinator's."
        )
    if isinstance(earlier, Report) and earlier.row_arrays:
        raise InputError(
            f"That fit took its {earlier.row_arrays[0]} as an array, which is not stored."
        )
    usual = type(settings)()
    options = {
        name: value for name, value in vars(settings).items() if value != getattr(usual, name)
    }
    if isinstance(settings, Settings):
        options = {name: value for name, value in options.items() if name not in _OF_THAT_RUN}
        for penalty, values in (("l1", settings.l1_path), ("l2", settings.l2_path)):
            options |= {} if values is None else {penalty: values or "auto"}
        if settings.topology not in FAMILIES:
            del options["topology"]
    return options


def changes_since(earlier: Sequence[AgentReport], agents: Sequence[AgentReport]) -> str:
    """Whose rows differ from those of the result that was repeated."""
    before, now = ({agent.name: agent for agent in each} for each in (earlier, agents))
    both = [(before[name], now[name]) for name in now if name in before]
    compared = [(old, new) for old, new in both if old.rows_id and new.rows_id]
    changed = [
        new.name + (f" ({old.rows:,} rows, now {new.rows:,})" if old.rows != new.rows else "")
        for old, new in both
        if old.rows != new.rows or (old.rows_id != new.rows_id and (old, new) in compared)
    ]
    facts = [f"the rows of {', '.join(changed)} have changed"] if changed else []
    for names, words in ((now.keys() - before, "taken in"), (before.keys() - now, "left out")):
        facts += [f"this one has {words} {list_names(sorted(names))}"] if names else []
    if not facts:
        is_known = len(compared) == len(both)
        facts = [
            "no site's rows have changed" if is_known else "no site's count of rows has changed"
        ]
    return f"Since the result that this repeats, {', and '.join(facts)}."
