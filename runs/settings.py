"""From options to settings. The command line, TOML files and Python all end up here."""

import csv
import dataclasses
import difflib
import math
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from anylag.common.errors import InputError
from anylag.common.records import RecordError, from_plain, to_plain
from anylag.common.text import TextFile, parse_toml
from anylag.models import FAMILIES
from anylag.models.choosing import implied_options
from anylag.optim.cost import takes
from anylag.optim.methods import Method, find_method
from anylag.runs.conflicts import check_conflicts
from anylag.runs.delays import as_recorded, read_delays
from anylag.runs.findings import AnalysisSettings
from anylag.runs.options import FileOptions, flag
from anylag.runs.repeating import is_result, options_to_repeat
from anylag.runs.setting_groups import Settings
from anylag.shards import FileFormat, written_class
from anylag.shards.formula.cohort import Prediction

T = TypeVar("T")
MAX_FOLDS = 100
_DERIVED = ("l1_path", "l2_path", "recorded_delays", "delay_function", "predictions")
OPTION_NAMES = tuple(f.name for f in dataclasses.fields(Settings) if f.name not in _DERIVED)
_ONE_COLUMN = ("label", "weights", "offset", "exposure", "event", "cluster", "fold", "by")
_NAME_LISTS = ("columns", "positive", "ignore", "categorical", "strata")
_ABOVE_ZERO = (
    *("tol", "max_seconds", "max_updates", "max_samples", "lost_after"),
    *("huber_delta", "step", "agents", "delay_tail", "quadrature"),
)
_RELAY_OPTIONS = ("step", "metric", "refresh")
_CHANCES = ("stall_chance", "message_loss", "duplication")


def make_settings(options: Mapping[str, Any], base: Settings | None = None) -> Settings:
    """`base` with these options laid over it. An option that is None was not given."""
    plain = to_plain(base or Settings(), binary=False)
    options = _with_predictions(options, base.predictions if base else ())
    for name, value in options.items():
        if name not in (*OPTION_NAMES, "predictions"):
            close = difflib.get_close_matches(
                name, [*OPTION_NAMES, *FileOptions.__annotations__], 1
            )
            hint = f"Did you mean {close[0]!r}?" if close else "See docs/options.md."
            raise InputError(f"There is no option {name!r}. {hint}")
        if value is not None:
            try:
                plain |= _fields_of(name, value)
            except InputError:
                raise
            except (AttributeError, TypeError, ValueError, csv.Error):
                raise InputError(f"{flag(name)} cannot be {value!r}.") from None
    if options.get("delay") is not None and options.get("delay_file") is not None:
        raise InputError("--delay-file takes the place of --delay. Give one of them.")
    settings = _from_options(Settings, plain)
    _check(settings)
    settings = dataclasses.replace(settings, **implied_options(vars(settings)))
    _ = settings.cohort  # so that a mistake shows before any file is read
    check_conflicts(settings)
    return settings


def make_analysis_settings(options: Mapping[str, Any]) -> AnalysisSettings:
    plain: dict[str, Any] = {}
    options = _with_predictions(options, ())
    for name, value in ((name, value) for name, value in options.items() if value is not None):
        if not hasattr(AnalysisSettings, name):
            raise InputError(f"An analysis has no option {name!r}. See docs/tables.md.")
        try:
            plain[name] = _as_plain(name, value)
        except InputError:
            raise
        except (AttributeError, TypeError, ValueError, csv.Error):
            raise InputError(f"{flag(name)} cannot be {value!r}.") from None
    return _from_options(AnalysisSettings, plain)


def refuse_live(options: Mapping[str, Any]) -> None:
    """For all that waits for a result."""
    if options.get("live"):
        raise InputError(
            "A live run has no end, and so no result to wait for. Start it with `anylag "
            "coordinator start --live`, or with anylag.Coordinator."
        )


def refuse_delay_function(settings: Settings) -> None:
    """For a coordinator whose agents are started by others."""
    if settings.delay_function:
        raise InputError(
            "Code never goes over the wire, so only solve and compare take a function as delay=. "
            "Give a list of its values."
        )


def take_file_format(options: dict[str, Any]) -> FileFormat:
    """Removes the reader's options from `options`."""
    given = {name: options.pop(name, None) for name in FileOptions.__annotations__}
    if type(given["sheet"]) is int:
        given["sheet"] = str(given["sheet"])
    return _from_options(FileFormat, given)


def _from_options(kind: type[T], given: Mapping[str, Any]) -> T:
    try:
        return from_plain(kind, given)
    except RecordError as error:
        name, _, reason = str(error).partition(": ")
        raise InputError(f"{flag(name)} cannot be {given[name]!r}: {reason}.") from None


def choose_method(options: Mapping[str, Any], earlier: str | None = None) -> Method:
    """`earlier` is the method of the run that is being resumed."""
    given = [flag(name) for name in _RELAY_OPTIONS if options.get(name) is not None]
    chosen, is_live = options.get("method") or "auto", options.get("live")
    usual = "admm" if is_live else "relay" if given else "newton"
    method = find_method(earlier or usual if chosen == "auto" else chosen)
    if given and method.rule is None:
        other = "dgd" if is_live else "relay"
        raise InputError(f"{method.name} has no {given[0]}. Leave it out, or use --method {other}.")
    return method


def open_choices(options: Mapping[str, Any], earlier: Settings | None = None) -> frozenset[str]:
    """The options that were left out, and that depend on what the agents turn out to hold."""
    is_open = {
        "method": options.get("method") in (None, "auto")
        and choose_method(options, earlier.method if earlier else None).name == "newton",
        "topology": options.get("topology") is None
        and (earlier is None or earlier.topology == Settings.topology),
    }
    return frozenset(filter(is_open.__getitem__, is_open))


def _with_predictions(options: Mapping[str, Any], known: Sequence[Prediction]) -> Mapping[str, Any]:
    """Those that a repeated result or a resumed run has stored are not read again."""
    if (derive := options.get("derive")) is None:
        return options
    from anylag.runs.predicted import resolve_predictions

    try:
        texts, predictions = resolve_predictions(derive, (*known, *options.get("predictions", ())))
    except (AttributeError, TypeError):
        raise InputError(f"--derive cannot be {derive!r}.") from None
    return {**options, "derive": texts, "predictions": predictions}


def _fields_of(option: str, value: Any) -> dict[str, Any]:
    if option in ("l1", "l2"):
        return _penalty(option, value)
    if option not in ("delay", "delay_file"):
        return {option: _as_plain(option, value)}
    fields = {name: getattr(Settings, name) for name in ("delay", "delay_file", "delay_function")}
    fields["recorded_delays"] = []
    if option == "delay_file":
        recorded = to_plain(read_delays(Path(value)), binary=False)
        return fields | {"delay_file": str(value), "recorded_delays": recorded}
    if callable(value):
        if not takes(value, 3):
            raise InputError(
                "A function for delay= takes a generator, the sender and the receiver."
            )
        return fields | {"delay_function": getattr(value, "__name__", type(value).__name__)}
    if isinstance(value, Mapping) or np.ndim(value):
        return fields | {"recorded_delays": to_plain(as_recorded(value), binary=False)}
    return fields | {"delay": to_plain(value, binary=False)}


def _penalty(name: str, value: Any) -> dict[str, Any]:
    """One value, or a path of them."""
    unset = getattr(Settings, name)
    if isinstance(value, str):
        value = [] if value.strip() == "auto" else [float(word) for word in value.split(",")]
        value = value[0] if len(value) == 1 else value
    elif np.ndim(value) and not len(value):
        raise ValueError
    if np.ndim(value):
        return {name: unset, f"{name}_path": sorted(set(map(float, value)), reverse=True)}
    return {name: to_plain(value, binary=False), f"{name}_path": None}


def _as_plain(name: str, value: Any) -> Any:
    if name == "test" and isinstance(value, Mapping):
        return [f"{column}={test}" for column, test in value.items()]
    if name == "times":
        return [float(t) for t in (value.split(",") if isinstance(value, str) else np.ravel(value))]
    if name in ("where", "derive", "test"):
        return [value] if isinstance(value, str) else list(value)
    if name in _NAME_LISTS:
        items = np.atleast_1d(value).tolist()
        if isinstance(value, str):  # as in CSV, a name that holds a comma is quoted
            items = next(csv.reader([value], skipinitialspace=True))
        return [written_class(i) if name == "positive" else str(i).strip() for i in items]
    if name in ("lower", "upper"):
        no_bound = (None, -math.inf if name == "lower" else math.inf)
        return [None if b in no_bound else float(b) for b in np.atleast_1d(value).tolist()]
    if name == "topology" and not isinstance(value, str | PathLike):
        raise InputError(
            "topology= is a family's name, a graph file or a NetworkX graph. For a list of edges, "
            "give networkx.Graph(edges)."
        )
    if name in (*_ONE_COLUMN, "topology"):
        if np.ndim(value):
            raise InputError(
                f"{flag(name)} names one column. An array of weights is sample_weight=."
            )
        return str(value)
    return to_plain(value, binary=False)


def _check(settings: Settings) -> None:
    for name in OPTION_NAMES:
        value = getattr(settings, name)
        if type(value) not in (int, float):
            continue
        if value < 0 or (value == 0 and name in _ABOVE_ZERO):
            wanted = "above 0" if name in _ABOVE_ZERO else "0 or more"
            raise InputError(f"{flag(name)} must be {wanted}, not {value:g}.")
        if name in _CHANCES and value >= 1:
            raise InputError(f"{flag(name)} is a chance, from 0 to below 1, not {value:g}.")
    if settings.loss not in (None, *FAMILIES):
        raise InputError(
            f"--loss cannot be {settings.loss!r}: expected one of {', '.join(FAMILIES)}."
        )
    if min(settings.slow.values(), default=0) < 0:
        raise InputError("--slow adds seconds to each update, so they must be 0 or more.")
    if min(settings.update_shares, default=1) <= 0:
        raise InputError("Each of the update_shares must be above 0.")
    if min((*(settings.l1_path or ()), *(settings.l2_path or ())), default=0) < 0:
        raise InputError("Each value of --l1 and --l2 must be 0 or more.")
    if not 1 <= settings.power <= 2:
        raise InputError("--power lies from 1 to 2. Beyond those the loss is not convex.")
    if settings.cv is not None and not 2 <= settings.cv <= MAX_FOLDS:
        raise InputError(f"--cv is a number of folds from 2 to {MAX_FOLDS}, not {settings.cv}.")


def read_config(path: Path, command: str = "fit") -> dict[str, Any]:
    """The options of a result, or those in a TOML file, whose keys may have dashes."""
    if is_result(path):
        return options_to_repeat(path, command)
    options = parse_toml(TextFile(path, remedy="save it as UTF-8").read(), path)
    options = {key.replace("-", "_"): value for key, value in options.items()}
    known = {key: options[key] for key in options if key in OPTION_NAMES and key != "slow"}
    try:
        make_settings(known) if command == "fit" else make_analysis_settings(options)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return options
