"""The docs' Python examples run, their commands parse, and their links and options exist."""

import contextlib
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer.main

from anylag.cli.main import app
from anylag.coordinator.study.folder import StudyFolder
from anylag.runs.settings import OPTION_NAMES, flag

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
STUDIES = ROOT / "docs/studies.md"


def blocks(page, language):
    return re.findall(f"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") and p != STUDIES], ids=lambda p: p.name
)
def test_the_python_examples_of_a_page_run_as_one_script(page, tmp_path):
    (tmp_path / "example.py").write_text("\n".join(blocks(page, "python")))
    done = subprocess.run(
        [sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    if page.name == "statistics.md":
        (table,) = blocks(page, "text")
        assert table in done.stdout and blocks(PAGES[0], "text") == [table]


@pytest.mark.forked_programs
def test_the_studies_example_gives_the_table_of_the_statistics_page(cluster, capsys):
    trial, sites = ROOT / "docs/statistics.md", ["north", "south", "west"]
    StudyFolder.create(cluster.folder / "study", sites, cluster.address)
    with contextlib.chdir(cluster.folder):
        exec(blocks(trial, "python")[0], {})
    for site in sites:
        cluster.site(site)
    (example,) = blocks(STUDIES, "python")
    exec(example.replace('"trial"', repr(str(cluster.folder / "study"))), {})
    printed, published = capsys.readouterr().out, blocks(trial, "text")[0]
    rows = [re.search("smoker=yes.*", text)[0].split() for text in (printed, published)]
    assert rows[0] == rows[1]


def test_every_command_in_the_docs_is_one_that_anylag_takes():
    text = "".join(block for page in PAGES for block in blocks(page, "sh")).replace("\\\n", "")
    lines = re.findall(r"^ *(?:mpiexec -n \d+ )?anylag (.*?)(?: &)?$", text, re.MULTILINE)
    assert len(lines) > 10
    for line in lines:
        command, words = typer.main.get_command(app), shlex.split(line, comments=True)
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        command.make_context("anylag", words)


def test_every_link_between_pages_leads_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_every_option_is_documented():
    page = (ROOT / "docs/options.md").read_text()
    assert [name for name in OPTION_NAMES if flag(name) not in page and name not in page] == []
