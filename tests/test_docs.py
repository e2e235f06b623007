"""The docs' Python examples run, their commands parse, and their links and options exist."""

import contextlib
import itertools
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
from r import ask_r

from anylag.cli.main import app
from anylag.coordinator.study.folder import StudyFolder
from anylag.runs.settings import OPTION_NAMES, flag

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
STUDIES = ROOT / "docs/studies.md"
R_FIGURES = {
    "tables.md": """sprintf("%.3f", c(wilcox.test(crp ~ arm, cohort)$p.value, coef(model),
        concordance(west$early ~ margin)$concordance, coef(glm(west$early ~ margin, binomial))[2]))
    """,
    "groups.md": """c(sprintf("%.4f", fixef(mixed)[c(2, 3, 6)]),
        sprintf("%.3f", c(sigma(mixed), hazards$table[, 1], coef(effect), robust)))""",
}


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
    if call := R_FIGURES.get(page.name):
        shown = [table for block in blocks(page, "text") for table in block.split("\n\n")]
        assert len(shown) >= 6 and all(table in done.stdout for table in shown)
        pooled = ask_r(tmp_path, [" ".join(call.split())], "\n".join(blocks(page, "r")))[0]
        assert all(f" {figure}" in "".join(shown) for figure in pooled)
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
    rehearsal, example = blocks(STUDIES, "python")
    with contextlib.chdir(cluster.folder):
        exec(rehearsal, {})
    rehearsed = capsys.readouterr().out
    exec(example.replace('"trial"', repr(str(cluster.folder / "study"))), {})
    printed, published = capsys.readouterr().out, blocks(trial, "text")[0]
    rows = [re.search("smoker=yes.*", text)[0].split() for text in (printed, published, rehearsed)]
    assert rows[0] == rows[1] == rows[2]


def test_every_command_in_the_docs_is_one_that_anylag_takes():
    text = "".join(block for page in PAGES for block in blocks(page, "sh")).replace("\\\n", "")
    lines = re.findall(r"^ *(?:mpiexec -n \d+ )?anylag (.*?)(?: &)?$", text, re.MULTILINE)
    assert len(lines) > 10
    for line in lines:
        command, words = typer.main.get_command(app), shlex.split(line, comments=True)
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        command.make_context("anylag", words)


def prose(page):
    """The page without its fenced code."""
    fenced = r"^ *(`{3,}|~{3,}).*?^ *\1[`~]* *$"
    return re.sub(fenced, "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    """The anchors that GitHub gives to the page's headings."""
    found = []
    for heading in re.findall(r"^ {0,3}#{1,6} +(.*?)(?: +#+)? *$", prose(page), re.MULTILINE):
        shown = re.sub(r"\[(.*?)\]\(.*?\)", r"\1", heading)
        anchor = slug = re.sub(r"[^\w -]", "", shown.lower()).replace(" ", "-")
        repeats = 0
        while anchor in found:
            repeats += 1
            anchor = f"{slug}-{repeats}"
        found.append(anchor)
    return found


def exists(path, anchor):
    return path.exists() and (not anchor or anchor in anchors(path))


def broken_links(page):
    links = re.findall(r"\]\((?!https?:)(([^)#]*)#?([^)]*))\)", prose(page))
    return [
        link
        for link, path, anchor in links
        if not exists(page.parent / (path or page.name), anchor)
    ]


def broken_references(source):
    references = re.findall(r"((docs/[\w-]+\.md)#?([\w-]*))", source)
    return [whole for whole, path, anchor in references if not exists(ROOT / path, anchor)]


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_every_link_leads_to_a_file_and_a_heading_that_exist(page):
    assert broken_links(page) == []


def test_every_page_and_heading_that_the_source_names_exists():
    folders = [marker.parent for marker in ROOT.glob("*/__init__.py")]
    files = [file for f in folders if f.name != "tests" for file in f.rglob("*.py")]
    files += [file for file in (ROOT / "deploy").rglob("*") if file.is_file()]
    source = "\n".join(file.read_text() for file in files)
    assert "See docs/options.md" in source
    assert broken_references(source) == []


def test_headings_get_the_anchors_that_github_gives(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# 5. Cox's `max_seconds`, and ρ\n## status --json\n## [A link](other.md) ##\n"
        "```python\n# Twice\n```\n~~~\n# Twice\n```\n~~~\n"
        "## Twice\n## Twice\n## Twice 1\n## Twice\n"
    )
    assert anchors(page) == [
        *("5-coxs-max_seconds-and-ρ", "status---json", "a-link"),
        *("twice", "twice-1", "twice-1-1", "twice-2"),
    ]


def test_a_wrong_anchor_is_reported(tmp_path):
    right = ["#here", "other.md", "other.md#there"]
    wrong = ["#there", "#Here", "other.md#here", "other.md#there-1", "other.md#code", "gone.md#a"]
    (tmp_path / "other.md").write_text("# There\n```sh\n# code\n```\n")
    page = tmp_path / "page.md"
    page.write_text("# Here\n" + " ".join(f"[link]({link})" for link in right + wrong))
    assert broken_links(page) == wrong

    message = "See docs/options.md#mpi, docs/options.md#nowhere or docs/gone.md."
    assert broken_references(message) == ["docs/options.md#nowhere", "docs/gone.md"]


def test_the_readme_lists_each_page_once_and_each_path_leads_on():
    listed = PAGES[0].read_text().partition("\n## Docs\n")[2]
    assert sorted(re.findall(r"\(docs/(.*?)\)", listed)) == [page.name for page in PAGES[1:]]
    networks, studies, _ = listed.split("\n### ")[1:]
    for path in (networks, studies):
        names = re.findall(r"\(docs/(.*?)\)", path)
        for name, following in itertools.pairwise([*names, "../README.md#reference-for-both"]):
            last = (ROOT / "docs" / name).read_text().splitlines()[-1]
            assert last.startswith("Next: ") and f"]({following})" in last, name


def test_every_option_is_documented():
    page = (ROOT / "docs/options.md").read_text()
    assert [name for name in OPTION_NAMES if flag(name) not in page and name not in page] == []
