"""Delay-agnostic asynchronous distributed optimization.

The names in `__all__` are the whole public interface. Each is imported on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from anylag.common.version import VERSION

if TYPE_CHECKING:
    from anylag import theory
    from anylag.common.errors import DataWarning, FitWarning, InputError, RunError
    from anylag.comparing import compare
    from anylag.embedded_agent import Agent
    from anylag.embedded_coordinator import Coordinator
    from anylag.estimators import AnylagClassifier, AnylagRegressor
    from anylag.launch.experiments.comparison import Comparison
    from anylag.optim.admm.subproblem import Subproblem
    from anylag.optim.cost import Cost
    from anylag.optim.rules.rule import Network, Rule, State
    from anylag.results import Result, likelihood_ratio, load, side_by_side
    from anylag.runs.estimate import Estimate
    from anylag.solving import solve, solve_async
    from anylag.studying import Study

__version__ = VERSION
__all__ = [
    "Agent",
    "AnylagClassifier",
    "AnylagRegressor",
    "Comparison",
    "Coordinator",
    "Cost",
    "DataWarning",
    "Estimate",
    "FitWarning",
    "InputError",
    "Network",
    "Result",
    "Rule",
    "RunError",
    "State",
    "Study",
    "Subproblem",
    "compare",
    "likelihood_ratio",
    "load",
    "side_by_side",
    "solve",
    "solve_async",
    "theory",
]

_HOMES = {
    "common.errors": ("DataWarning", "FitWarning", "InputError", "RunError"),
    "comparing": ("compare",),
    "launch.experiments.comparison": ("Comparison",),
    "embedded_agent": ("Agent",),
    "embedded_coordinator": ("Coordinator",),
    "estimators": ("AnylagClassifier", "AnylagRegressor"),
    "optim.admm.subproblem": ("Subproblem",),
    "optim.cost": ("Cost",),
    "optim.rules.rule": ("Network", "Rule", "State"),
    "results": ("Result", "likelihood_ratio", "load", "side_by_side"),
    "runs.estimate": ("Estimate",),
    "solving": ("solve", "solve_async"),
    "studying": ("Study",),
}


def __getattr__(name: str) -> Any:
    if name == "theory":
        return import_module("anylag.theory")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"anylag.{home}"), name)
    raise AttributeError(f"module 'anylag' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
