"""The docs' Python examples run, their commands parse, and their links and options exist."""

import contextlib
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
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
        assert table in done.stdout and blocks(PAGES[0], "text")[1:] == [table]
    if page.name == "experiments.md":
        (table,) = blocks(page, "text")
        reached = (re.findall(r"^.*? \d/5 ", text, re.MULTILINE) for text in (table, done.stdout))
        assert len(shown := next(reached)) == 10 and shown == next(reached)
        assert (tmp_path / "comparison.png").exists()
    if page.name in ("README.md", "live.md"):
        assert done.stdout.startswith(blocks(page, "text")[0])


async def test_the_live_pages_own_test_passes():
    exec(blocks(ROOT / "docs/live.md", "python")[-1], names := {})
    await names["test_the_others_go_on_when_a_sensor_leaves"]()


def test_the_sensors_example_ends_with_all_three_fits(capsys):
    runpy.run_path(str(ROOT / "examples/sensors.py"), run_name="__main__")
    planes = re.findall(r"\[(.*)\]", capsys.readouterr().out)
    found, pooled = (np.loadtxt(planes[first::2]) for first in (0, 1))
    assert found.shape == (3, 3) and found == pytest.approx(pooled, abs=0.011)


def test_the_dispatch_example_prints_the_merit_order(capsys):
    runpy.run_path(str(ROOT / "examples/dispatch.py"), run_name="__main__")
    table = np.loadtxt(capsys.readouterr().out.splitlines(), skiprows=1, usecols=range(1, 6))
    demand, price, outputs = table[:, 0], table[:, 1:2], table[:, 2:]
    paying = ((price - [5, 20, 30]) / [0.2, 0.1, 0.2]).clip(0, [60, 150, 100])
    assert outputs == pytest.approx(paying, abs=0.1)
    assert len(demand) == 5 and outputs.sum(axis=1) == pytest.approx(demand, abs=0.1)


def test_the_networks_page_prints_what_it_shows_and_agrees_with_cvxpy(tmp_path, capsys):
    page, names = ROOT / "docs/networks.md", {}
    with contextlib.chdir(tmp_path):
        exec("\n".join(blocks(page, "python")), names)
    assert capsys.readouterr().out == "".join(blocks(page, "text"))

    # The whole grid, written afresh, so that a slip in the page's subproblems shows too.
    buses, lines, units = names["buses"], names["lines"], names["generators"]

    def at(numbers):
        return 1.0 * (buses.index.values[:, None] == numbers.values)

    output, angle = cp.Variable(len(units)), cp.Variable(len(buses))
    cost = units.c2.values @ output**2 + units.c1.values @ output + units.c0.sum()
    bounds = [output >= units.Pmin.values, output <= units.Pmax.values]
    incidence = at(lines.fbus) - at(lines.tbus)
    flow = cp.multiply(100 / lines.x.values, incidence.T @ angle)
    in_all = [cp.sum(output) == buses.Pd.sum()]
    at_each_bus = [
        at(units.bus) @ output - incidence @ flow == buses.Pd.values,
        cp.abs(flow) <= lines.rateA.values,
    ]
    for result, ties in ((names["market"], in_all), (names["flows"], at_each_bus)):
        optimum = cp.Problem(cp.Minimize(cost), bounds + ties).solve(cp.CLARABEL)
        assert result.objective == pytest.approx(optimum, rel=1e-4)
        assert result.prices["power"] == pytest.approx(-ties[0].dual_value, abs=0.01)
        made = [p for local in result.local.values() for p in local.get("output", ())]
        assert made == pytest.approx(output.value, abs=0.05)
    assert 2 * buses.Pd.sum() - units.Pmax.sum() == 100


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
