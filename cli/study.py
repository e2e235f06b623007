"""`anylag study …`."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from anylag.cli.options import COHORT, CONFIG_HELP, SETTINGS, Options, given, repeated, with_options
from anylag.cli.terminal import say, stop_requests
from anylag.common.columns import in_columns
from anylag.common.errors import InputError
from anylag.common.escaping import plain
from anylag.common.names import split_names

if TYPE_CHECKING:
    from anylag.analyses.design import Design
    from anylag.coordinator.study.analyst import Analyst
    from anylag.coordinator.study.folder import StudyFolder
    from anylag.runs.findings import AnalysisSettings, Findings
    from anylag.runs.result import Report

app = typer.Typer(no_args_is_help=True, help="Fit many models on sites that start once.")

FolderArgument = Annotated[Path, typer.Argument(help="The study's folder.")]
SiteArgument = Annotated[str, typer.Argument(help="The site's name.")]
SitesOption = Annotated[str | None, typer.Option(help="Only these sites, with commas.")]
WaitOption = Annotated[float, typer.Option(help="Seconds for the sites to call.", min=0)]
OutOption = Annotated[
    Path | None, typer.Option(help="The result's folder. Default: the next in the study's fits.")
]
OverwriteOption = Annotated[bool, typer.Option("--overwrite", help="Replace what is there.")]
SaveOption = Annotated[
    list[Path] | None, typer.Option(help="A .csv or .html file to write too. It may be repeated.")
]
_OF_ANALYSES: Options = {
    "sites": SitesOption,
    "save": SaveOption,
    "out": OutOption,
    "overwrite": OverwriteOption,
    "wait": Annotated[
        float | None, typer.Option(help="Seconds for the sites to call. Default: 60.", min=0)
    ],
    "config": Annotated[Path | None, typer.Option(help=CONFIG_HELP)],
}


@app.command()
def create(
    folder: FolderArgument,
    address: Annotated[str, typer.Option(help="Where sites call you, as tcp://HOST:PORT.")],
    sites: Annotated[str, typer.Option(help="The sites' names, with commas.")] = "",
    bind: Annotated[
        str | None, typer.Option(help="Where to listen. Default: that port, on all interfaces.")
    ] = None,
) -> None:
    """Make a study's folder, with an invitation for each site."""
    from anylag.coordinator.study.folder import StudyFolder

    names = _names(sites) or []
    _show_invitations(StudyFolder.create(folder, names, address, bind), folder, names)


@app.command()
def invite(folder: FolderArgument, site: SiteArgument) -> None:
    """Invite one more site."""
    from anylag.coordinator.study.folder import StudyFolder

    (study := StudyFolder(folder)).invite([site])
    _show_invitations(study, folder, [site])


@app.command()
def revoke(folder: FolderArgument, site: SiteArgument) -> None:
    """Take a site out. Its invitation admits nobody from now on."""
    from anylag.coordinator.study.folder import StudyFolder

    StudyFolder(folder).revoke(site)
    print(plain(f"Revoked the invitation of {site}."))


@app.command("list")
def list_sites(folder: FolderArgument, wait: WaitOption = 5) -> None:
    """Show which sites are online."""
    from anylag.coordinator.study.analyst import Analyst

    with contextlib.closing(Analyst(folder, say)) as analyst:
        online, record = analyst.online(wait), analyst.folder.read()
    rows = [[name, "online" if is_on else "offline"] for name, is_on in online.items()]
    rows += [[name, "revoked"] for name in sorted(set(record.revoked.values()) - set(online))]
    print(*in_columns([["site", "state"], *rows], "<<"), sep="\n")


@app.command()
def describe(folder: FolderArgument, sites: SitesOption = None, wait: WaitOption = 5) -> None:
    """Show each site's columns, as far as its policy allows."""
    from anylag.coordinator.study.analyst import Analyst
    from anylag.coordinator.study.catalogue import Catalogue

    with contextlib.closing(Analyst(folder, say)) as analyst:
        listed = analyst.describe(_names(sites), wait)
    for absence in listed.absences:
        say(f"note: {absence}")
    if not listed.columns:
        raise typer.Exit(1)
    print(Catalogue(listed.columns))


@app.command()
@with_options({name: kind for name, kind in SETTINGS.items() if name != "agents"})
def fit(
    folder: FolderArgument,
    out: OutOption = None,
    overwrite: OverwriteOption = False,
    sites: SitesOption = None,
    wait: WaitOption = 60,
    **options: Any,
) -> None:
    """Fit one model on the sites' rows. A site's refusal exits with 2."""
    from anylag.cli.live import live_progress
    from anylag.cli.report import finish
    from anylag.coordinator.study.analyst import Analyst

    earlier, options = repeated(options), given(options | {"out": out})
    options |= {"agents": None} if earlier else {}
    out = Path(options.pop("out")) if "out" in options else None
    with (
        contextlib.closing(Analyst(folder, say)) as analyst,
        stop_requests() as should_stop,
        live_progress() as show,
    ):
        outcome, path = analyst.fit(
            options,
            _sites_for(sites, earlier, analyst),
            out,
            overwrite=overwrite,
            wait=wait,
            tick=lambda coordinator: show(coordinator.progress()),
            should_stop=should_stop,
            earlier=earlier.agents if earlier else (),
        )
    finish(outcome, out or folder / path.relative_to(analyst.folder.path))


@app.command()
@with_options(COHORT, _OF_ANALYSES)
def table(
    folder: FolderArgument,
    columns: Annotated[list[str] | None, typer.Option(help="Its rows, with commas.")] = None,
    by: Annotated[str | None, typer.Option(help="The column of the groups.")] = None,
    categorical: Annotated[
        list[str] | None, typer.Option(help="Columns of numbers to count as categories.")
    ] = None,
    tests: Annotated[bool | None, typer.Option(help="Add a p-value for each column.")] = None,
    test: Annotated[
        list[str] | None,
        typer.Option(help="COLUMN=TEST: chi-squared, fisher, welch, anova or rank."),
    ] = None,
    weights: Annotated[str | None, typer.Option(help="The column of the rows' weights.")] = None,
    **options: Any,
) -> None:
    """Table 1: counts, means and quartiles, by group and in all."""
    from anylag.analyses.table import design_table

    own = {"columns": columns and ",".join(columns), "by": by, "categorical": categorical}
    own |= {"weights": weights, "test": test}
    _analyse(folder, "table", design_table, options | own | {"tests": tests})


@app.command()
@with_options(COHORT, _OF_ANALYSES)
def survival(
    folder: FolderArgument,
    formula: Annotated[
        str | None, typer.Option(help="As 'Surv(days, status == 2) ~ arm + strata(stage)'.")
    ] = None,
    times: Annotated[str | None, typer.Option(help="The times to report, with commas.")] = None,
    **options: Any,
) -> None:
    """Kaplan–Meier curves, medians and the log-rank test."""
    from anylag.analyses.survival import design_survival

    _analyse(folder, "survival", design_survival, options | {"formula": formula, "times": times})


@app.command()
@with_options(COHORT, _OF_ANALYSES)
def evaluate(
    folder: FolderArgument,
    model: Annotated[Path | None, typer.Option(help="The folder of a fit.")] = None,
    **options: Any,
) -> None:
    """How well a stored model predicts the sites' rows: AUC, Brier score and calibration."""
    from anylag.analyses.evaluation import design_evaluation

    _analyse_model(folder, "evaluate", design_evaluation, model, options)


@app.command()
@with_options(_OF_ANALYSES)
def hazards(
    folder: FolderArgument,
    model: Annotated[Path | None, typer.Option(help="The folder of a Cox model.")] = None,
    transform: Annotated[
        str | None, typer.Option(help="Of time: identity (the default) or log.")
    ] = None,
    **options: Any,
) -> None:
    """Test whether a Cox model's hazards are proportional."""
    from anylag.analyses.hazards import design_hazards

    _analyse_model(folder, "hazards", design_hazards, model, options | {"transform": transform})


def _analyse_model(
    folder: Path,
    command: str,
    of_model: "Callable[..., Design]",
    model: Path | None,
    options: Options,
) -> None:
    from anylag.runs.result import read_result

    def design(settings: "AnalysisSettings") -> "Design":
        if settings.model is None:
            raise InputError("Name the folder of a fit with --model.")
        return of_model(settings, *read_result(Path(settings.model)))

    _analyse(folder, command, design, options | {"model": model and str(model.absolute())})


def _analyse(
    folder: Path, command: str, design: "Callable[[AnalysisSettings], Design]", options: Options
) -> None:
    from anylag.coordinator.study.analyst import JOIN_SECONDS, Analyst
    from anylag.runs.result import RESULT_FILE
    from anylag.runs.settings import make_analysis_settings
    from anylag.runs.summary.forms import summary_of

    out, sites, wait, overwrite = map(options.pop, ("out", "sites", "wait", "overwrite"))
    for file in (files := options.pop("save") or []):
        if file.suffix.lower() not in (".csv", ".html", ".htm"):
            raise InputError(f"--save writes .csv or .html, and {file} is neither.")
        if file.exists() and not overwrite:
            raise InputError(f"{file} exists. Choose another --save, or add --overwrite.")
    earlier, chosen = repeated(options), design(make_analysis_settings(given(options, command)))
    with contextlib.closing(Analyst(folder, say)) as analyst, stop_requests() as should_stop:
        findings, path = analyst.analyse(
            chosen,
            _sites_for(sites, earlier, analyst),
            out,
            overwrite=bool(overwrite),
            wait=JOIN_SECONDS if wait is None else wait,
            should_stop=should_stop,
            earlier=earlier.agents if earlier else (),
        )
    print(summary := summary_of(findings), end="\n\n")
    if (path / RESULT_FILE).exists():
        print(
            plain(f"Saved {(out or folder / path.relative_to(analyst.folder.path)) / RESULT_FILE}")
        )
    for file in files:
        summary.save(file)
        print(plain(f"Saved {file}"))


def _sites_for(
    sites: str | None, earlier: "Report | Findings | None", analyst: "Analyst"
) -> list[str] | None:
    """A result of this study is repeated on its own sites."""
    if not sites and earlier and earlier.study == analyst.folder.read().name:
        return [agent.name for agent in earlier.agents]
    return _names(sites)


def _names(sites: str | None) -> list[str] | None:
    return split_names(sites) if sites else None


def _show_invitations(study: "StudyFolder", folder: Path, sites: list[str]) -> None:
    record = study.read()
    print(plain(f"Sites of the study {record.name} call {record.address}."))
    for site in sites:
        print(plain(f"{site}: {folder / study.invitation_of(site).relative_to(study.path)}"))
    if sites:
        print("Send each site its own invitation, as you would a password. There, it starts with:")
        print(plain(f"  anylag agent start --token-file {sites[0]}.token --data FILE --state DIR"))
