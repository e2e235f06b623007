import csv
import io
import math
import re
import shlex
import stat
from dataclasses import asdict, replace

import numpy as np
import pytest
from findings_by_hand import FLOW, evaluation, survival, table_one
from pages import HOSTILE, Page, html_rows, text_rows

from anylag.runs.findings import ALL, AnalysisSettings, CalibrationBin, LogRank, SurvivalGroup
from anylag.runs.flow import FlowStep
from anylag.runs.result import AgentReport
from anylag.runs.summary.forms import summary_of

EXAMPLES = [table_one, survival, evaluation]


def with_record(found, at, **changes):
    records = list(found.records)
    records[at] = replace(records[at], **changes)
    return replace(found, records=tuple(records))


def csv_lines(found):
    return list(csv.DictReader(io.StringIO(summary_of(found).as_csv())))


def page_of(found):
    return Page(summary_of(found).as_html())


def labels(page):
    return list(zip(page.texts["text"], page.all("text"), strict=True))


def scale(page, anchor, side):
    """From pixels to values, by the first two ticks that are set so."""
    ticks = [
        (float(at[side]) - 4 * (side == "y"), float(name))
        for name, at in labels(page)
        if at["text-anchor"] == anchor and name[0].isdigit() and "," not in name
    ]
    return np.poly1d(np.polyfit(*np.transpose(ticks[:2]), 1))


def curves(page):
    paths = (at for at in page.all("path") if at.get("stroke-width") == "2" and "H" in at["d"])
    return [(np.array(re.findall(r"[\d.]+", at["d"]), float).reshape(-1, 2), at) for at in paths]


def test_table_one_reads_as_in_a_journal_and_fits_a_terminal():
    summary = summary_of(table_one())
    expected = [
        ["pressure", "", "", "", "0.031", "0.485"],
        ["mean (SD)", "160.2 (27.6)", "161.2 (27.6)", "162.2 (27.6)", "", ""],
        ["median [Q1, Q3]", *["158.0 [140.0, 180.5]"] * 3, "", ""],
        ["missing, n", "10", "10", "20", "", ""],
        ["sex, n (%)", "", "", "", "0.250", "<0.001"],
        ["F", "75 (7.5)", "75 (7.5)", "150 (7.5)", "", ""],
        ["M", "925 (92.5)", "925 (92.5)", "1,850 (92.5)", "", ""],
    ]
    heading, *rows = html_rows(summary.as_html())
    assert heading[1:4] == ["aspirin (n = 1,000)", "placebo (n = 1,000)", "All (n = 2,000)"]
    assert rows[:7] == expected and rows[7][0] == "step"
    assert "\n".join(" ".join(filter(None, row)) for row in expected) in "\n".join(
        text_rows(summary)
    )
    assert max(map(len, str(summary).splitlines())) <= 100
    assert "Welch's t-test for pressure; Pearson's chi-squared test for sex." in str(summary)
    assert not set("†≈") & set(str(summary)) and "note:" not in str(summary)


def test_a_table_without_groups_has_one_column():
    rows = html_rows(summary_of(table_one(groups=())).as_html())
    assert rows[:2] == [["characteristic", "All (n = 1,000)"], ["pressure"]]


def test_a_withheld_cell_is_marked_and_explained_once():
    found = table_one()
    for at in (3, 6):
        found = with_record(found, at, count=None, share=None, withheld=True)
    found = with_record(found, 0, median=None, lower_quartile=None, withheld=True)
    lines = text_rows(summary_of(found))
    assert "F † 75 (7.5) 150 (7.5)" in lines
    assert any(line.startswith("median [Q1, Q3] † [†, 180.5] 158.0") for line in lines)
    assert sum(line.startswith("† Withheld") for line in lines) == 1


@pytest.mark.parametrize(
    ("bound", "stated", "is_marked"), [(0.0011, "0.0011", False), (0.301, "0.31", True)]
)
def test_a_bound_is_stated_and_marks_the_digits_that_it_affects(bound, stated, is_marked):
    text = str(summary_of(with_record(table_one(), 0, bound=bound, p_bound=bound / 100)))
    assert f"at most {stated} for the medians and quartiles of pressure;" in text
    assert ("≈158.0" in text) == ("≈0.485" in text) == ("\n≈ The digits" in text) == is_marked


def test_36_groups_go_on_below_and_none_is_lost():
    names = [f"g{at}" for at in range(35)] + ["a very long name " * 5]
    summary = summary_of(table_one(names))
    means = [f"{160.2 + at:.1f}" for at in range(37)]
    assert re.findall(r"([\d.]+) \(27.6\)", str(summary)) == means
    assert max(map(len, str(summary).splitlines())) <= 100
    rows = html_rows(summary.as_html())
    assert [c[:5] for row in rows if row[0] == "mean (SD)" for c in row[1:] if c] == means
    assert max(map(len, rows)) <= 7


@pytest.mark.parametrize(("unit", "cell"), [(1e-4, "0.0160 (0.0028)"), (1e3, "160,160 (27,610)")])
def test_decimals_follow_the_spread(unit, cell):
    found = with_record(table_one(()), 0, mean=160.16 * unit, deviation=27.61 * unit)
    assert f"mean (SD) {cell}" in text_rows(summary_of(found))


@pytest.mark.parametrize("example", [table_one, survival])
def test_the_csv_has_every_field_of_every_record(example):
    found = example()
    assert csv_lines(found) == [
        {name: "" if value is None else str(value) for name, value in asdict(record).items()}
        for record in found.records
    ]


def test_survival_shows_medians_times_and_the_test():
    found = survival()
    lines = text_rows(summary_of(found))
    assert "aspirin 1,000 435 not reached 388 to not reached 400" in lines
    assert "placebo 1,000 681 243 194 to 304 400" in lines
    assert "400 319 681 31.9 26.9 to 37.0" in lines
    assert "log-rank chi-squared 7.88 on 1 df, p = 0.005" in lines
    settings = AnalysisSettings(formula="Surv(days, died) ~ arm + strata(sex)")
    text = str(summary_of(replace(found, settings=settings, log_rank=LogRank(30, 1, 4e-8, None))))
    assert "stratified; chi-squared 30.00 on 1 df, p < 0.001 (approximate)" in text
    assert "too few to bound" in text
    text = str(summary_of(replace(found, log_rank=LogRank(3.84, 1, 0.05, 0.02, 0.0007))))
    assert "p = 0.050 (approximate)" in text and "0.02 for the log-rank statistic" in text


def test_curves_lie_where_the_axes_say_and_run_to_their_ends():
    found = survival(steps=4)
    first, second = found.groups
    page = page_of(replace(found, groups=(first, replace(second, end=350.0))))
    time, share = scale(page, "middle", "x"), scale(page, "end", "y")
    (_, one), (points, other) = curves(page)
    assert time(points[:, 0]) == pytest.approx([0, 100, 200, 300, 350], abs=0.5)
    expected = [100 * math.exp(-t / 350) for t in (0, 100, 200, 300, 300)]
    assert share(points[:, 1]) == pytest.approx(expected, abs=0.1)
    assert all(one.get(key) != other.get(key) for key in ("stroke", "stroke-dasharray"))
    at_risk = [time(float(at["x"])) for name, at in labels(page) if name == "751"]
    assert at_risk == pytest.approx([200, 100], abs=0.5)


def test_a_long_curve_is_thinned_to_within_a_pixel():
    text = summary_of(survival([ALL], steps=50_000)).as_html()
    assert len(text) < 40_000
    page = Page(text)
    ((points, _),) = curves(page)
    times, shares = scale(page, "middle", "x")(points[:, 0]), scale(page, "end", "y")(points[:, 1])
    assert shares == pytest.approx(100 * np.exp(-times / 700), abs=0.2)


def test_many_groups_take_several_figures():
    page = page_of(survival([f"g{at}" for at in range(13)], steps=2))
    assert len(page.all("svg")) == 3 and len(curves(page)) == 13


@pytest.mark.parametrize("end", [None, 0.0, 400.0])
def test_survival_copes_with_absent_figures(end):
    found = survival([ALL], steps=2)
    unknown = dict.fromkeys(("at_risk", "events", "survival", "low", "high"))
    records = tuple(replace(record, **unknown) for record in found.curve)
    group = SurvivalGroup(ALL, 4, 1, end, None, None, None)
    for risk_table in (records, ()):
        summary = summary_of(replace(found, groups=(group,), curve=records, risk_table=risk_table))
        assert ("not reached" in str(summary)) == ("<svg" in summary.as_html()) == (end is not None)
        assert "None" not in f"{summary}{summary.as_html()}"


def test_an_evaluation_shows_and_saves_only_its_own_measures():
    found = evaluation()
    lines = text_rows(summary_of(found))
    assert "AUC 0.781 0.752 to 0.810" in lines and "Calibration intercept -0.024" in lines
    assert not any("Harrell" in line or "R²" in line for line in lines)
    saved = {(line["measure"], line["bin"]): line for line in csv_lines(found)}
    assert len(saved) == 10 + 3 * 10 and ("rmse", "") not in saved
    assert (saved["auc", ""]["value"], saved["auc", ""]["low"]) == ("0.781234567891", "0.7521")
    assert float(saved["bin_observed", "10"]["high"]) == found.records[-1].high
    assert "≈0.781" in str(summary_of(replace(found, auc_bound=0.002)))


def test_the_calibration_plot_puts_bins_where_its_axes_say():
    found = evaluation()
    page = page_of(found)
    x, y = scale(page, "middle", "x"), scale(page, "end", "y")
    dots = np.array([(x(float(dot["cx"])), y(float(dot["cy"]))) for dot in page.all("circle")])
    assert dots == pytest.approx(
        np.array([(b.predicted, b.observed) for b in found.records]), abs=1e-3
    )
    assert not page_of(replace(found, records=())).all("svg")
    assert page_of(replace(found, records=(CalibrationBin(9, 0.0, 0.0, 0.0, 0.0),))).all("circle")


@pytest.mark.parametrize("example", EXAMPLES)
def test_each_analysis_says_where_its_rows_came_from(example, tmp_path):
    summary = summary_of(replace(example(), notes=("Mind this.",)))
    wanted = {"study trial, analysis 7", "date 2024-01-31", "age >= 65 480 2,020", "south 800"}
    assert wanted | {"note: Mind this."} <= set(text_rows(summary))
    assert ["bmi is missing", "20", "2,000"] in html_rows(summary._repr_html_())
    assert "all rows" not in str(summary_of(replace(example(), flow=FLOW[:1])))
    for name in ("found.csv", "found.html"):
        summary.save(tmp_path / name)
        assert stat.S_IMODE((tmp_path / name).stat().st_mode) == 0o600


@pytest.mark.parametrize(
    ("example", "settings", "options"),
    [
        (
            table_one,
            {"columns": ("a", "b,c"), "by": "g", "tests": True, "test": ("a=welch", "d=fisher")},
            "table FOLDER --columns 'a,\"b,c\"' --by g --tests --test a=welch --test d=fisher",
        ),
        (
            survival,
            {"where": ("age >= 65", "x>1"), "formula": "t ~ 1", "times": (30.0, 182.5)},
            "survival FOLDER --where 'age >= 65' --where x>1 --formula 't ~ 1' --times 30,182.5",
        ),
        (evaluation, {"derive": ("b=w/h^2",)}, "evaluate FOLDER --derive b=w/h^2 --model RUN_DIR"),
    ],
)
def test_the_page_has_the_command_that_repeats_an_analysis(example, settings, options):
    page = page_of(replace(example(), settings=AnalysisSettings(**settings)))
    words = shlex.split(page.texts["pre"][0].replace("\\\n", ""))
    assert words == shlex.split(f"anylag study {options} --sites north,south")


@pytest.mark.parametrize("text", HOSTILE)
def test_users_text_stays_text_in_every_form(text):
    everywhere = {
        "settings": AnalysisSettings(
            **dict.fromkeys(("where", "derive", "columns", "categorical", "test"), (text,)),
            **{"by": text, "model": text, "formula": f"Surv({text}, d) ~ g"},
        ),
        "flow": (FLOW[0], FlowStep(text, 1, 1)),
        "agents": (AgentReport(text, 1, 0),),
        "notes": (text,),
        **dict.fromkeys(("study", "date", "version"), text),
    }
    for found in (
        with_record(table_one((text, "b"), text, text + "2", (text, "b")), 0, bound=1.0),
        survival((text, "b"), steps=2),
        replace(evaluation(), title=text, formula=text, outcome=text),
    ):
        summary = summary_of(replace(found, **everywhere))
        assert "\x1b" not in str(summary) + summary.as_csv() + summary.as_html()
        cells = [cell for line in csv.reader(io.StringIO(summary.as_csv())) for cell in line]
        assert not any(cell.startswith("=") for cell in cells)
        for markup in (summary.as_html(), summary._repr_html_()):
            page = Page(markup)
            assert not page.all("script") + page.all("img") and "$" not in markup
            assert text.replace("\x1b", "\\x1b") in page.texts["td"]
