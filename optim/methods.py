"""The built-in methods by name, and users' own code by `module:name`."""

import importlib
import inspect
import sys
from pathlib import Path

from anylag.common.errors import InputError
from anylag.optim.dgd import Atc, Dgd
from anylag.optim.pg_extra import PgExtra
from anylag.optim.relay import Relay
from anylag.optim.rule import Rule

METHODS: dict[str, type[Rule]] = {"relay": Relay, "atc": Atc, "dgd": Dgd, "pg-extra": PgExtra}


def import_object(path: str) -> object:
    """Import `module:name`, also from the working folder. Never call this on wire data."""
    module, _, name = path.partition(":")
    if not module or not name:
        raise InputError(f"{path!r} must have the form module:name, as in my_costs:make.")
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    try:
        return getattr(importlib.import_module(module), name)
    except Exception as error:  # the module is the user's, and may raise anything
        raise InputError(
            f"Cannot load {path}: {type(error).__name__}: {error}. The module must be in the "
            "working folder or on PYTHONPATH."
        ) from error


def find_rule(method: object) -> type[Rule]:
    """The rule for a built-in name, a `module:Class` path or a class."""
    if isinstance(method, str):
        if method not in METHODS and ":" not in method:
            raise InputError(
                f"There is no method {method!r}. Choose {', '.join(METHODS)}, or name a rule of "
                "your own as module:Class."
            )
        method = METHODS.get(method) or import_object(method)
    if not (isinstance(method, type) and issubclass(method, Rule)) or inspect.isabstract(method):
        raise InputError(
            f"{method!r} is not an update rule: subclass anylag.Rule, and define update and "
            "step_limit."
        )
    return method


def rule_name(rule: type[Rule]) -> str:
    """The name by which a plan refers to a rule."""
    built_in = (name for name, known in METHODS.items() if known is rule)
    return next(built_in, f"{rule.__module__}:{rule.__name__}")
