"""Between a study's analyst and its standing sites, around the fits."""

from dataclasses import dataclass
from typing import Literal

from anylag.protocol.messages import Reply, Request
from anylag.runs.setting_groups import Settings
from anylag.shards.disclosure.listing import ColumnDescription
from anylag.shards.options import AnalysisName


@dataclass(frozen=True)
class Agenda:
    """What the analyst is doing now. A site drops any other run, and says Hello for this one."""

    run: int = 0
    """Drawn at random for each fit or listing. 0 while there is none."""
    fit: int = 0
    """The fit's number in the study, or 0 for a listing of the columns."""
    settings: Settings | None = None
    """For the site's copy of the result. The rules judge the requests, and not this."""
    analysis: Literal[AnalysisName, "check"] = "fit"
    """For the site's own user. Analyses are numbered along with the fits."""


@dataclass(frozen=True)
class Dismissal:
    """The site is not in the study, and should end."""

    reason: str


@dataclass(frozen=True)
class ListColumns(Request):
    pass


@dataclass(frozen=True)
class ColumnList(Reply):
    columns: tuple[ColumnDescription, ...]
