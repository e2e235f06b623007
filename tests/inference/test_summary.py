import csv
import io
import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pages import HOSTILE, Page
from processes import command
from studies import TERMS, fit, pooled_glm, study

import anylag
from anylag import InputError

pytestmark = pytest.mark.forked_programs


def test_the_table_reads_as_statsmodels_figures_in_text_and_csv():
    table = study("logistic")
    summary, theirs = fit(table, "logistic").summary(), pooled_glm(table, "logistic")
    stored = pd.read_csv(io.StringIO(summary.as_csv()), index_col="term")
    assert_allclose(stored.std_error, theirs.bse, rtol=1e-6)
    assert_allclose(stored[["odds_ratio_low", "odds_ratio_high"]], np.exp(theirs.conf_int()), 1e-6)
    cells = next(line for line in str(summary).splitlines() if line.startswith("group=b")).split()
    name, (low, high) = "group=b", np.exp(theirs.conf_int().loc["group=b"])
    expected = [theirs.params[name], theirs.bse[name], theirs.pvalues[name]]
    shown = [float(cell) for cell in cells[1:] if cell != "to"]
    assert shown == pytest.approx([*expected, np.exp(expected[0]), low, high], rel=2e-3, abs=1e-4)
    assert "y is 1, against 0" in str(summary) and "converged" in str(summary)


def test_the_forest_plot_puts_ratios_where_its_axis_says():
    result = fit(study("poisson"), "poisson")
    page = Page(result.summary().as_html())
    labels = zip(page.texts["text"], page.all("text"), strict=True)
    labels = [(t, at) for t, at in labels if at["text-anchor"] == "middle"]
    ticks = np.array([(np.log(float(t)), float(at["x"])) for t, at in labels if t[0].isdigit()])
    places = np.polyval(np.polyfit(*ticks.T, 1), result.coef)
    assert len(ticks) > 2
    assert_allclose([float(dot["cx"]) for dot in page.all("circle")], places, atol=0.5)


@pytest.mark.filterwarnings("ignore:The reference of group")
def test_users_text_stays_text_in_every_form():
    table = study("poisson")
    table = table.assign(group=np.resize(["!", *HOSTILE], len(table)), **{HOSTILE[1]: table.age})
    summary = fit(table, "poisson", f"y ~ group + `{HOSTILE[1]}`").summary()
    assert "\x1b" not in str(summary) + summary.as_csv() + summary.as_html()
    names = [row[0] for row in csv.reader(io.StringIO(summary.as_csv()))]
    assert names[-1] == "'" + HOSTILE[1]
    for text in (summary.as_html(), summary._repr_html_()):
        page = Page(text)
        assert not page.all("script") + page.all("img") and "$" not in text
        assert {"group", HOSTILE[0]} <= set(page.texts["td"])
        assert not any({"src", "href"} & attributes.keys() for _, attributes in page.tags)


def test_the_page_has_the_options_that_repeat_the_fit(tmp_path):
    study("tweedie").to_csv(rows := tmp_path / "rows.csv", index=False)
    options = {
        "loss": "tweedie",
        "power": 1.3,
        "weights": "w",
        "errors": "robust",
        "intercept": False,
    }
    first = anylag.solve(rows, formula=f"y ~ {TERMS}", transport="sim", **options)
    words = shlex.split(Page(first.summary().as_html()).texts["pre"][0].replace("\\\n", ""))
    done = command("run", rows, *words, "--transport", "sim", "--out", tmp_path / "run")
    assert anylag.load(tmp_path / "run").inference == first.inference
    assert "std. error" in done.stdout

    assert command("summary", tmp_path / "run").stdout == f"{first.summary()}\n"
    for _ in range(2):
        done = command("summary", tmp_path / "run", "--out", tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text() == first.summary().as_csv()
    assert done.returncode == 2 and "--overwrite" in done.stderr
    with pytest.raises(InputError, match=r"\.csv or \.html"):
        first.summary().save(tmp_path / "table.docx")


@pytest.mark.slow
def test_a_cross_validated_fit_shows_its_curve_and_why_it_has_no_errors(tmp_path):
    result = fit(study("poisson"), "poisson", cv=3, l1="auto", scale="standard", out=tmp_path)
    text = str(result.summary())
    assert f"l1 = {result.cross_validation.best:g}" in text and "biases the estimates" in text
    assert len(Page(result.summary().as_html()).all("circle")) == 20
    assert command("plot", tmp_path, "--out", tmp_path / "cv.svg").returncode == 0
    assert "held-out loss" in (tmp_path / "cv.svg").read_text()


def test_a_wide_model_shows_its_largest_coefficients_and_saves_all():
    rng = np.random.default_rng(0)
    result = anylag.solve(
        rng.normal(size=(40, 300)), rng.normal(size=40), loss="squared", transport="sim"
    )
    shown = Page(result.summary().as_html()).texts["td"][2::2]
    assert set(shown) == {result.features[at] for at in np.argsort(-np.abs(result.coef))[:200]}
    assert len(result.summary().as_csv().splitlines()) == 302


@pytest.mark.parametrize("unit", [1e-120, 1e-4, 1e12])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_extreme_units_can_still_be_shown(loss, unit):
    result = fit(study(loss).assign(age=lambda t: t.age * unit), loss)
    page = Page(result.summary().as_html())
    estimate = page.texts["td"][page.texts["td"].index("age") + 1]
    assert float(estimate.replace("−", "-")) == pytest.approx(result.coef[0], rel=0.02)
    assert all(0 <= float(dot["cx"]) <= 720 for dot in page.all("circle"))


def test_the_summary_says_that_a_fit_is_weighted_or_has_an_offset(tmp_path):
    table = study("poisson")
    assert "weights" not in str(fit(table, "poisson").summary())
    fit(table, "poisson", weights="w", offset="shift", out=tmp_path / "run")
    summary = anylag.load(tmp_path / "run").summary()
    assert "weights    each row by w\noffset     shift\n" in str(summary)
    assert "each row by w" in summary.as_html()
    by_array = anylag.solve(table[["age", "died"]], sample_weight=table.w, transport="sim")
    assert "weights    each row, by an array" in str(by_array.summary())


def test_the_summary_says_that_secure_sums_did_not_compare_the_sites():
    table = study("poisson")
    assert "were not compared" in str(fit(table, "poisson", secure_sums=True).summary())
    assert "compared" not in str(fit(table, "poisson").summary())
