import shlex
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from findings_by_hand import FLOW
from pages import HOSTILE, Page, html_rows, text_rows

import anylag
from anylag.runs.flow import FlowStep, LevelRows
from anylag.runs.inference import Term
from anylag.runs.result import read_result
from anylag.runs.summary.forms import FitSummary

LEVELS = (
    LevelRows("arm", "placebo", 1100),
    LevelRows("arm", "high", 60),
    LevelRows("arm", "low", 70),
    LevelRows("smoker", "False", 1200),
    LevelRows("smoker", "True", 30),
)


def fitted(folder, columns=("age", "arm", "smoker", "died"), **options):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "age": rng.normal(60, 10, 300),
            "arm": rng.choice(["high", "low", "placebo"], 300),
            "smoker": rng.random(300) < 0.4,
            "died": rng.integers(0, 2, 300),
            "grade": rng.choice(["a", "b", "c"], 300),
        }
    )
    anylag.solve(table[list(columns)], agents=2, transport="sim", out=folder / "run", **options)
    return read_result(folder / "run")


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    formula = 'died ~ age + C(arm, ref="placebo") + smoker'
    return fitted(tmp_path_factory.mktemp("fit"), formula=formula)


def with_ratios(fit, *intervals):
    report, model = fit
    terms = []
    for at, ends in enumerate(np.log(intervals).tolist()):
        terms.append(Term(f"x{at}", sum(ends) / 2, (ends[1] - ends[0]) / 3.92, 1.0, 0.3, *ends))
    return FitSummary(replace(report, inference=replace(report.inference, terms=terms)), model)


def test_levels_stand_under_their_category_with_the_reference_and_their_rows(fit):
    report, model = fit
    summary = FitSummary(replace(report, levels=LEVELS, flow=FLOW, date="2024-01-31"), model)
    rows = html_rows(summary.as_html())
    assert [row[:2] for row in rows[3:10]] == [
        ["arm"], ["placebo", "1,100"], ["high", "60"], ["low", "70"],
        ["smoker"], ["False", "1,200"], ["True", "30"],
    ]  # fmt: skip
    assert [row[0] for row in rows if "reference" in row] == ["placebo", "False"]
    assert float(rows[6][4]) == pytest.approx(np.exp(model.coef[2]), abs=0.005)
    assert " ".join(Page(summary.as_html()).texts["text"]).count("placebo 1,100 reference") == 1
    wanted = {"arm=placebo reference 1.000", "arm=low 70", "date 2024-01-31", "age >= 65 480 2,020"}
    assert wanted <= set(text_rows(summary))
    assert summary.as_csv() == FitSummary(report, model).as_csv()
    assert "placebo" not in summary.as_csv()


def test_an_older_result_has_references_and_no_empty_column(fit):
    report, model = fit
    summary = FitSummary(replace(report, levels=(), flow=(), date=None), model)
    rows = html_rows(summary.as_html())
    assert rows[0][:2] == ["term", "estimate"] and rows[4][:2] == ["placebo", "reference"]
    assert "date" not in str(summary)


@pytest.mark.parametrize(
    ("options", "references"),
    [
        ({"formula": "died ~ 0 + arm + smoker"}, ["smoker=False"]),
        ({"formula": "died ~ age + age:arm"}, []),
        ({"columns": ("arm", "died"), "errors": "model"}, ["arm=high"]),
        ({"columns": ("arm", "grade"), "formula": "grade ~ arm"}, ["b: arm=high", "c: arm=high"]),
    ],
)
def test_only_a_level_that_has_no_term_is_a_reference(options, references, tmp_path):
    report, model = fitted(tmp_path, **options)
    summary = FitSummary(replace(report, levels=LEVELS[:3]), model)
    lines = text_rows(summary)
    assert [line.split(" reference")[0] for line in lines if " reference" in line] == references
    assert any("1,100" in row for row in html_rows(summary.as_html()))


def test_ratios_share_their_decimals_unless_one_needs_far_more(fit):
    rows = html_rows(with_ratios(fit, (0.5, 2), (4, 25), (1.000002, 1.000008)).as_html())
    assert [row[3:5] for row in rows[1:4]] == [
        ["1.00", "0.50 to 2.00"],
        ["10.00", "4.00 to 25.00"],
        ["1.000005", "1.000002 to 1.000008"],
    ]


@pytest.mark.parametrize(
    "interval", [(1.02, 1.05), (0.9, 2.3), (0.6, 9), (2, 3e4), (0.2, 0.6), (1e-200, 1e250)]
)
def test_the_forest_plot_has_ticks_on_both_sides_of_1_and_around_its_intervals(fit, interval):
    page = Page(with_ratios(fit, interval).as_html())
    labels = zip(page.texts["text"], page.all("text"), strict=True)
    ticks = [float(t) for t, at in labels if at["text-anchor"] == "middle" and t[0].isdigit()]
    assert 1 in ticks and min(ticks) < 1 < max(ticks)
    assert min(ticks) <= interval[0] and interval[1] <= max(ticks)


def test_each_criterion_and_derived_column_has_its_own_flag_once(fit):
    report, model = fit
    settings = replace(report.settings, where=("age >= 65", "a in (1, 2)"), derive=("b=w/h^2",))
    page = Page(FitSummary(replace(report, settings=settings, study="t"), model).as_html())
    words = shlex.split(page.texts["pre"][0].replace("\\\n", ""))
    assert words[:4] == ["anylag", "study", "fit", "FOLDER"]
    for flag, values in ("--where", settings.where), ("--derive", settings.derive):
        assert tuple(words[at + 1] for at, word in enumerate(words) if word == flag) == values


@pytest.mark.parametrize("text", HOSTILE)
def test_criteria_and_counted_levels_stay_text(fit, text):
    report, model = fit
    report = replace(report, flow=(FLOW[0], FlowStep(text, 1, 1)), date=text, study=text)
    settings = replace(report.settings, where=(text,), derive=(text,))
    summary = FitSummary(
        replace(report, levels=(LevelRows(text, text, 3),), settings=settings), model
    )
    page = Page(markup := summary.as_html())
    assert not page.all("script") + page.all("img") and "$" not in markup
    assert "\x1b" not in str(summary) + markup
