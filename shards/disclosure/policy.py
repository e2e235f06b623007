"""A site's policy, and its TOML file. docs/security.md explains each rule."""

import dataclasses
import difflib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from anylag.common.errors import InputError
from anylag.common.text import TextFile, parse_toml
from anylag.shards.options import AnalysisName


class Refused(InputError):
    """A request breaks a rule. The reason quotes no cell, so the analyst may read it."""

    def __init__(self, rule: str, reason: str) -> None:
        super().__init__(f"{rule}: {reason}")
        self.rule, self.reason = rule, reason


@dataclass(frozen=True)
class Policy:
    allow_columns: tuple[str, ...] | None = None
    deny_columns: tuple[str, ...] = ()
    min_rows: int = 0
    min_count: int = 3
    """A class, category or value that fewer rows hold is rare."""
    max_parameters_per_row: float | None = None
    min_sites: int = 1
    require_secure_sums: bool = False
    pool_size_rules: bool = True
    """Whether, with secure sums, the three rules on sizes apply to all sites' total."""
    allow_analyses: tuple[str, ...] | None = None

    def refusal(self, rule: str, reason: str) -> Refused:
        value = getattr(self, rule)
        return Refused(f"{rule} = {value:g}" if type(value) in (int, float) else rule, reason)

    def in_words(self) -> str:
        rules = dataclasses.asdict(self) | {"deny_columns": self.deny_columns or None}
        return ", ".join(f"{k} = {_as_toml(v)}" for k, v in rules.items() if v is not None)


# vantage6's defaults, but for DataSHIELD's limit on parameters.
STUDY_POLICY = Policy(min_rows=10, max_parameters_per_row=0.33, min_sites=3)

ANALYSES = get_args(AnalysisName)
_RULES = [rule.name for rule in dataclasses.fields(Policy)]


def read_policy(path: Path, defaults: Policy, *, may_be_empty: bool = True) -> Policy:
    """An unknown key is an error, since a misspelt rule would protect nothing."""
    text = TextFile(path, remedy="save it as UTF-8").read()
    if not (may_be_empty or text.strip()):
        raise InputError(f"{path} has become empty. For the default rules, put a comment in it.")
    return make_policy(parse_toml(text, path), defaults, str(path))


def make_policy(given: Mapping[str, Any], defaults: Policy, path: str) -> Policy:
    rules: dict[str, Any] = {}
    for key, value in given.items():
        if (rule := str(key).replace("-", "_")) not in _RULES:
            close = difflib.get_close_matches(rule.lower(), _RULES, 1)
            hint = f"Did you mean {close[0]}?" if close else f"The rules are {', '.join(_RULES)}."
            raise InputError(f"{path}: there is no rule {key!r}. {hint}")
        if rule in rules:
            raise InputError(f"{path} has {rule} twice.")
        rules[rule] = _checked(rule, value, path)
    return dataclasses.replace(defaults, **rules)


def _checked(rule: str, value: Any, path: str) -> Any:
    if rule.endswith("_columns"):
        if type(value) in (list, tuple) and all(type(column) in (str, int) for column in value):
            return tuple(map(str, value))
        wanted = 'a list of names or numbers, as in ["age", "sex"]'
    elif rule == "allow_analyses":
        if type(value) in (list, tuple) and all(name in ANALYSES for name in value):
            return tuple(value)
        wanted = f"a list of some of {', '.join(ANALYSES)}"
    elif rule.startswith("min_"):
        if type(value) is int and value >= 0:
            return value
        wanted = "a whole number, 0 or more"
    elif rule.startswith("max_"):
        if type(value) in (int, float) and value > 0:
            return float(value) if value < float("inf") else None
        wanted = "a number above 0, or inf"
    elif type(value) is bool:
        return value
    else:
        wanted = "true or false"
    raise InputError(f"{path}: {rule} must be {wanted}, not {value!r}.")


def _as_toml(value: object) -> str:
    return str(list(value)) if isinstance(value, tuple) else str(value).lower()
