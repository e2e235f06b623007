"""`Study`: fit after fit on standing sites, from a notebook."""

import logging
import shutil
import tempfile
import threading
import time
import warnings
import weakref
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar, Unpack

from anylag.agent.site.files import SiteFiles
from anylag.analyses.design import Design
from anylag.common.errors import DataWarning, InputError
from anylag.common.escaping import plain
from anylag.common.names import list_names, split_names
from anylag.coordinator.core import Coordinator
from anylag.coordinator.study.analyst import JOIN_SECONDS, ROLL_CALL_SECONDS, Analyst
from anylag.coordinator.study.catalogue import Catalogue
from anylag.findings import Evaluation, Hazards, Survival, TableOne, as_records
from anylag.inputs import as_table
from anylag.keywords import with_keywords
from anylag.launch.simulated_study import SimulatedAnalyst
from anylag.results import Result, result_of
from anylag.runs.findings import Transform
from anylag.runs.model import Model
from anylag.runs.options import StudyOptions
from anylag.runs.result import Report, read_result
from anylag.runs.settings import make_analysis_settings
from anylag.shards import FileFormat
from anylag.shards.disclosure.policy import STUDY_POLICY, make_policy

T = TypeVar("T")
Where = str | Sequence[str] | None
Derive = Mapping[str, str | Result] | str | Sequence[str] | None
_LOG = logging.getLogger("anylag")
_QUIET_SECONDS = 3.0


class Study:
    """A study that `anylag study create` has made in `folder`.

    It keeps the sites connected from its first use until `close`, or the end of a `with` block.
    While it is idle, it gives way to another process that wants to fit.
    """

    def __init__(self, folder: str | PathLike[str]) -> None:
        self._analyst = Analyst(Path(folder), lambda line: _LOG.warning(plain(line)))
        weakref.finalize(self, self._analyst.close)

    @classmethod
    def local(
        cls,
        sites: Mapping[str, Any],
        *,
        policy: Mapping[str, Any] | str | PathLike[str] | None = None,
        folder: str | PathLike[str] | None = None,
    ) -> "Study":
        """A study whose sites are simulated in this process, for rehearsals and tests.

        `sites` has a frame or a file for each name. `policy` is a policy's file or a dict of its
        rules, for all sites; by default they have a study's own. A new `folder` keeps the fits
        and each site's audit log. Without one they last as long as this object.
        """
        if not (isinstance(sites, Mapping) and sites and all(isinstance(n, str) for n in sites)):
            raise InputError("Give a dict with a frame or a file for each site's name.")
        if not isinstance(policy, Mapping | str | PathLike | None):
            raise InputError("policy= is a TOML file's path, or a dict of its rules.")
        rules = (
            Path(policy)
            if isinstance(policy, str | PathLike)
            else make_policy(policy or {}, STUDY_POLICY, "policy=")
        )
        files = {}
        for name, data in sites.items():
            held = (
                Path(data)
                if isinstance(data, str | PathLike)
                else as_table(data, None, f"{name}'s frame", FileFormat())
            )
            files[name] = SiteFiles(held, FileFormat(), rules, _log_aside)
        study = cls.__new__(cls)
        if folder is None:
            weakref.finalize(
                study, shutil.rmtree, parent := tempfile.mkdtemp(prefix="anylag-"), True
            )
            folder = Path(parent, "local")
        study._analyst = SimulatedAnalyst(Path(folder), files, _log_aside)
        return study

    def __repr__(self) -> str:
        record = self._analyst.folder.read()
        return f"<Study {record.name} at {record.address}: {list_names(sorted(record.sites))}>"

    def __enter__(self) -> "Study":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @with_keywords(StudyOptions)
    def fit(
        self,
        *,
        sites: Sequence[str] | None = None,
        out: str | PathLike[str] | None = None,
        overwrite: bool = False,
        wait: float = JOIN_SECONDS,
        **options: Unpack[StudyOptions],
    ) -> Result:
        """Fit one model on all sites, or on those named.

        The run's folder is `out`, or else the next one in the study's `fits`. Raises RunError if a
        site is not online within `wait` seconds, and InputError, with the site and the rule, if
        one refuses. Otherwise it is as `solve`.
        """
        fit = partial(self._analyst.fit, options, tick=_WaitReporter().tick)
        return result_of(_interruptibly(fit, sites, out, overwrite, wait))

    def table(
        self,
        columns: str | Sequence[str],
        by: str | None = None,
        *,
        categorical: str | Sequence[str] | None = None,
        tests: bool | Mapping[str, str] = False,
        weights: str | None = None,
        where: Where = None,
        derive: Derive = None,
        sites: Sequence[str] | None = None,
        out: str | PathLike[str] | None = None,
        overwrite: bool = False,
        wait: float = JOIN_SECONDS,
    ) -> TableOne:
        """Table 1: counts and shares, means and deviations, and quartiles, by group and in all.

        `tests` adds a p-value for each column. A dict names the test of some, as {"crp": "rank"}.
        With a column of `weights` it has shares, means and differences. The rest is as for `fit`.
        """
        from anylag.analyses.table import design_table

        options = {"columns": columns, "by": by, "categorical": categorical, "tests": tests}
        options |= {"tests": True, "test": tests} if isinstance(tests, Mapping) else {}
        rows = {"weights": weights, "where": where, "derive": derive}
        design = design_table(make_analysis_settings({**options, **rows}))
        return self._analyse(design, sites, out, overwrite, wait)  # type: ignore[no-any-return]

    def survival(
        self,
        formula: str,
        times: float | Sequence[float] | None = None,
        *,
        where: Where = None,
        derive: Derive = None,
        sites: Sequence[str] | None = None,
        out: str | PathLike[str] | None = None,
        overwrite: bool = False,
        wait: float = JOIN_SECONDS,
    ) -> Survival:
        """Kaplan–Meier curves and the log-rank test, for 'Surv(time, event) ~ arm + strata(a)'.

        Its records are at the `times`, or else at each event. The rest is as for `fit`.
        """
        from anylag.analyses.survival import design_survival

        options = {"formula": formula, "times": times, "where": where, "derive": derive}
        design = design_survival(make_analysis_settings(options))
        return self._analyse(design, sites, out, overwrite, wait)  # type: ignore[no-any-return]

    def evaluate(
        self,
        result: Result | str | PathLike[str],
        sites: Sequence[str] | None = None,
        *,
        where: Where = None,
        derive: Derive = None,
        out: str | PathLike[str] | None = None,
        overwrite: bool = False,
        wait: float = JOIN_SECONDS,
    ) -> Evaluation:
        """How well a fit, or the one in that folder, predicts the sites' rows.

        The fit's own criteria and derived columns apply. The rest is as for `fit`.
        """
        from anylag.analyses.evaluation import design_evaluation

        folder, report, model = self._stored(result, "evaluate")
        options = {"model": folder, "where": where, "derive": derive}
        design = design_evaluation(make_analysis_settings(options), report, model)
        return self._analyse(design, sites, out, overwrite, wait)  # type: ignore[no-any-return]

    def check_hazards(
        self,
        result: Result | str | PathLike[str],
        *,
        transform: Transform = "identity",
        out: str | PathLike[str] | None = None,
        overwrite: bool = False,
        wait: float = JOIN_SECONDS,
    ) -> Hazards:
        """Test whether a Cox model's hazards are proportional, as R's cox.zph does.

        It has a record for each term, and itself the `statistic`, `df` and `p_value` of all.
        `transform` is that of time: "identity" or "log". The rest is as for `fit`.
        """
        from anylag.analyses.hazards import design_hazards

        folder, report, model = self._stored(result, "check_hazards")
        settings = make_analysis_settings({"model": folder, "transform": transform})
        design = design_hazards(settings, report, model)
        return self._analyse(design, None, out, overwrite, wait)  # type: ignore[no-any-return]

    def _stored(self, result: object, taker: str) -> tuple[str | None, Report, Model | None]:
        if isinstance(result, str | PathLike):
            return str(Path(result).absolute()), *read_result(Path(result))
        if not isinstance(result, Result):
            raise InputError(f"{taker} takes the result of a fit, or its folder.")
        folder = self._analyst.folder.find_fit(result.study, result.fit)
        return str(folder) if folder else None, result, result._model

    def _analyse(self, design: Design, *how: Any) -> Any:
        return as_records(_interruptibly(partial(self._analyst.analyse, design), *how))

    def describe(
        self, sites: Sequence[str] | None = None, *, wait: float = ROLL_CALL_SECONDS
    ) -> Catalogue:
        """Each site's columns, within its policy. A site that gives none brings a DataWarning.

        The result is a list of records that prints as a table. `pandas.DataFrame` takes it.
        """
        listed = self._analyst.describe(_names(sites), wait)
        for absence in listed.absences:
            warnings.warn(absence, DataWarning, stacklevel=2)
        return Catalogue(listed.columns)

    def online(self, *, wait: float = ROLL_CALL_SECONDS) -> dict[str, bool]:
        """Whether each invited site is connected. They get `wait` seconds to find the port."""
        return self._analyst.online(wait)

    def close(self) -> None:
        """Close the port. The sites stay, and any later call opens it again."""
        self._analyst.close()


class _WaitReporter:
    """Says whom a fit waits for, so that a notebook's cell does not hang without a word."""

    def __init__(self) -> None:
        self._quiet_until, self._said = time.monotonic() + _QUIET_SECONDS, ""

    def tick(self, coordinator: Coordinator) -> None:
        awaited = coordinator.roster.awaited() or ""
        if (now := time.monotonic()) >= self._quiet_until and awaited != self._said:
            self._quiet_until, self._said = now + _QUIET_SECONDS, awaited
            if awaited:
                _LOG.warning("The fit is waiting for %s.", awaited)


def _interruptibly(
    work: Callable[..., tuple[T, Path]],
    sites: Sequence[str] | None,
    out: str | PathLike[str] | None,
    overwrite: bool,
    wait: float,
) -> T:
    """On another thread, so that an interrupt can stop it in good order."""
    stop, folder = threading.Event(), Path(out) if out else None
    with ThreadPoolExecutor(1, "anylag") as pool:
        running = pool.submit(
            work, _names(sites), folder, overwrite=overwrite, wait=wait, should_stop=stop.is_set
        )
        try:
            return running.result()[0]
        finally:
            stop.set()


def _log_aside(line: str) -> None:
    _LOG.info(plain(line))


def _names(sites: Sequence[str] | None) -> Sequence[str] | None:
    return split_names(sites) if isinstance(sites, str) else sites
