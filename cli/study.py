"""`anylag study …`."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from anylag.cli.options import SETTINGS, given, with_options
from anylag.cli.terminal import say, stop_requests
from anylag.common.columns import in_columns
from anylag.common.escaping import plain
from anylag.common.names import split_names

if TYPE_CHECKING:
    from anylag.coordinator.study.folder import StudyFolder

app = typer.Typer(no_args_is_help=True, help="Fit many models on sites that start once.")

FolderArgument = Annotated[Path, typer.Argument(help="The study's folder.")]
SiteArgument = Annotated[str, typer.Argument(help="The site's name.")]
SitesOption = Annotated[str | None, typer.Option(help="Only these sites, with commas.")]
WaitOption = Annotated[float, typer.Option(help="Seconds for the sites to call.", min=0)]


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
    out: Annotated[
        Path | None, typer.Option(help="The run's folder. Default: the next in the study's fits.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace a run in --out.")] = False,
    sites: SitesOption = None,
    wait: WaitOption = 60,
    **options: Any,
) -> None:
    """Fit one model on the sites' rows. A site's refusal exits with 2."""
    from anylag.cli.live import live_progress
    from anylag.cli.report import finish
    from anylag.coordinator.study.analyst import Analyst

    options = given(options | {"out": out})
    out = Path(options.pop("out")) if "out" in options else None
    with (
        contextlib.closing(Analyst(folder, say)) as analyst,
        stop_requests() as should_stop,
        live_progress() as show,
    ):
        outcome, path = analyst.fit(
            options,
            _names(sites),
            out,
            overwrite=overwrite,
            wait=wait,
            tick=lambda coordinator: show(coordinator.progress()),
            should_stop=should_stop,
        )
    finish(outcome, out or folder / path.relative_to(analyst.folder.path))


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
