"""`anylag check`, and the options that it shares with `run`."""

import re

import pyreadstat
import pytest
from patients import optimum, patients
from processes import command, read_result
from typer.testing import CliRunner

from anylag.cli.main import app
from anylag.common.errors import InputError

FRAME = patients()


@pytest.fixture
def check(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*options, **frames):
        for name, frame in frames.items():
            frame.to_csv(name, index=False)
        done = CliRunner().invoke(app, ["check", *frames, *options])
        assert done.exception is None or isinstance(done.exception, InputError)
        return re.sub(" +", " ", done.output), str(done.exception or "")

    return run


def test_a_site_sees_its_columns_types_gaps_and_warnings(check):
    frame = FRAME.assign(score=FRAME.score.mask(FRAME.index < 3), day="31.01.2024", id=FRAME.index)
    output, error = check("--label", "ILL", "--ignore", "id", "--ignore", "smoker", a=frame)
    assert not error and output.splitlines()[:2] == [
        "a: 60 rows, 7 columns",
        "# name use type missing values",
    ]
    for line in [
        f"1 age feature number 0 {FRAME.age.min()} to {FRAME.age.max()}",
        "2 score feature number 3 ",
        "3 city feature category 0 'Malmö', 'São Paulo', 'Zürich'",
        "4 smoker left out true/false 0",
        "5 ill label category 0 'no', 'yes'",
        "6 day feature date 0",
        "7 id left out",
        "note: 3 of 60 rows have a missing value, so the run needs --missing",
        "note: a: column 6 ('day') holds dates",
    ]:
        assert f"\n{line}" in output


def test_a_bad_cell_is_refused_after_the_columns_are_shown(check):
    output, error = check(
        a=FRAME.assign(age=FRAME.age.astype(object).mask(FRAME.index == 4, "\x1b[2Jold"))
    )
    assert "1 not read as numbers" in output and "line 6, column 1 ('age')" in error


def test_the_options_that_a_file_needs_are_named(check):
    assert "needs --loss squared" in check("--label", "score", a=FRAME)[0]
    assert "needs --missing drop.\n" in check(a=FRAME.mask(FRAME == "yes"))[0]
    assert "continuous" in check("--label", "score", "--loss", "logistic", a=FRAME)[1]
    assert "value is missing" in check("--missing", "error", a=FRAME.mask(FRAME == "Malmö"))[1]


def test_several_files_are_compared_as_sites(check):
    output, error = check(a=FRAME, b=FRAME.assign(age=FRAME.age * 365))
    assert not error and re.search("note: Column 'age' is typically .* at a, .* at b", output)
    assert "files match" in check("--label", "score", a=FRAME.round(), b=FRAME)[0]
    assert "which agent b lacks" in check(a=FRAME, b=FRAME.drop(columns="age"))[1]


def test_the_files_value_labels_are_compared(check):
    frame = FRAME[["age", "score"]].assign(dead=FRAME.index % 2)
    for name, labels in {"a.dta": ["alive", "dead"], "b.dta": ["dead", "alive"]}.items():
        pyreadstat.write_dta(frame, name, variable_value_labels={"dead": dict(enumerate(labels))})
    clash = "'dead' has the code 0 for 'alive' at a.dta, but for 'dead' at b.dta"
    assert clash in check("a.dta", "b.dta")[0]
    assert clash in check("a.dta", "b.dta", "--loss", "cox", "--label", "age", "--event", "dead")[1]


def test_a_run_reads_standard_input_and_adds_up_repeated_options(tmp_path):
    options = "--ignore", "age", "--ignore", "city,smoker", "--transport", "sim", "--out", tmp_path
    done = command("run", "-", *options, input=FRAME.to_csv())
    result = read_result(tmp_path)
    assert result["features"] == ["score"]
    assert result["objective"] == pytest.approx(optimum(FRAME[["score", "ill"]]), abs=1e-8)
    assert result["notes"][0].startswith("standard input: the first column has no name")
    assert result["notes"][0] in done.stdout
