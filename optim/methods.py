"""The built-in methods by name, and users' own code by `module:name`."""

import importlib
import inspect
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from anylag.common.errors import InputError, as_failure
from anylag.optim.rules.dgd import Atc, Dgd
from anylag.optim.rules.pg_extra import PgExtra
from anylag.optim.rules.relay import Relay
from anylag.optim.rules.rule import Rule
from anylag.optim.rules.tracking import GradientTracking

Family = Literal["newton", "admm", "gossip", "relay", "pg-extra", "tracking"]
"""Each has its own side at the agent and at the coordinator."""


@dataclass(frozen=True)
class Method:
    name: str
    """How a plan refers to it."""
    family: Family
    rule: type[Rule] | None = None

    @property
    def takes_directions(self) -> bool:
        return bool(self.rule and self.rule.directed and not self.rule.relays)


def _of_rule(rule: type[Rule], name: str) -> Method:
    if issubclass(rule, PgExtra):
        return Method(name, "pg-extra", rule)
    if issubclass(rule, GradientTracking):
        return Method(name, "tracking", rule)
    return Method(name, "relay" if rule.relays else "gossip", rule)


_RULES: dict[str, type[Rule]] = {
    "relay": Relay,
    "atc": Atc,
    "dgd": Dgd,
    "pg-extra": PgExtra,
    "gradient-tracking": GradientTracking,
}
METHODS = {"newton": Method("newton", "newton"), "admm": Method("admm", "admm")}
METHODS |= {name: _of_rule(rule, name) for name, rule in _RULES.items()}


def import_object(path: str) -> object:
    """Import `module:name`, also from the working folder. Never call this on wire data."""
    module, _, name = path.partition(":")
    if not module or not name:
        raise InputError(f"{path!r} must have the form module:name, as in my_costs:make.")
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    try:
        return getattr(importlib.import_module(module), name)
    except BaseException as raised:  # the module is the user's, and may raise anything
        error = as_failure(raised)
        raise InputError(
            f"Cannot load {path}: {type(error).__name__}: {error}. The module must be in the "
            "working folder or on PYTHONPATH."
        ) from error


def find_method(method: object) -> Method:
    """For a built-in name, a `module:Class` path or a class."""
    if isinstance(method, str):
        if method in METHODS:
            return METHODS[method]
        if ":" not in method:
            raise InputError(
                f"There is no method {method!r}. Choose auto, {', '.join(METHODS)}, or name a rule "
                "of your own as module:Class."
            )
        method = import_object(method)
    if not (isinstance(method, type) and issubclass(method, Rule)) or inspect.isabstract(method):
        raise InputError(
            f"{method!r} is not an update rule: subclass anylag.Rule, and define update and "
            "step_limit."
        )
    built_in = (known for known in METHODS.values() if known.rule is method)
    return next(built_in, None) or _of_rule(method, f"{method.__module__}:{method.__name__}")
