"""Joint tests, contrasts, likelihood ratios, and fits side by side."""

import csv

import pytest
from grouped import fit, visits
from pytest import approx
from studies import TERMS, pooled_glm, study
from studies import fit as plain_fit
from typer.testing import CliRunner

import anylag
from anylag import InputError
from anylag.cli.main import app

pytestmark = pytest.mark.filterwarnings("ignore::anylag.DataWarning", "ignore::anylag.FitWarning")


@pytest.mark.parametrize(
    ("loss", "errors"), [("logistic", "model"), ("poisson", "robust"), ("squared", "model")]
)
def test_joint_tests_and_contrasts_are_those_of_statsmodels(loss, errors):
    table, is_t = study(loss), loss == "squared"
    result, pooled = plain_fit(table, loss, errors=errors), pooled_glm(table, loss, errors, None)
    rows = [[0, 0, 1, 0, 0], [0, 0, 0, 1, 0], [0, 1, 0, 0, 0]]
    for terms, count in (("group", 2), ("C(group)", 2), (["group", "age", "group=b"], 3)):
        found, expected = (
            result.test(terms),
            pooled.wald_test(rows[:count], use_f=is_t, scalar=True),
        )
        assert (found.statistic, found.p_value) == approx(
            (expected.statistic, expected.pvalue), 1e-5
        )
        assert (found.df, found.df_residual) == (count, len(table) - 5 if is_t else None)
    found = result.contrast({"group=c": 1, "group=b": -1, "age": 10})
    expected = pooled.t_test([0, 10, -1, 1, 0], use_t=is_t)
    assert (found.estimate, found.p_value) == approx(
        (expected.effect[0], float(expected.pvalue)), 1e-5
    )
    assert (found.low, found.high) == approx(tuple(expected.conf_int()[0]), 1e-5)


def test_a_term_is_found_for_all_classes_in_any_order_and_without_a_formula():
    assert plain_fit(study("softmax"), "softmax").test("group").df == 4
    table = study("logistic")
    crossed = plain_fit(table, "logistic", "y ~ age*group")
    assert crossed.test("group : age") == crossed.test(["age:group=b", "age:group=c"])
    bare = anylag.solve(table[["age", "group", "dose", "y"]], errors="model", transport="sim")
    assert bare.test("group").statistic == approx(
        plain_fit(table, "logistic").test("group").statistic
    )


def test_what_cannot_be_tested_is_refused():
    table = study("logistic", sites=2)
    result = plain_fit(table.assign(twin=table.age), "logistic", f"y ~ {TERMS} + twin")
    for call, reason in (
        (lambda: result.test("groupe"), "Did you mean 'group'"),
        (lambda: result.test(None), "no term 'None'"),
        (lambda: result.test("twin"), "not aliased"),
        (lambda: result.contrast({"twin": 1}), "twin is aliased"),
        (lambda: result.contrast({"group=a": 1}), "reference level"),
        (lambda: result.contrast({"age": float("nan")}), "has a weight"),
        (lambda: plain_fit(table, "logistic", errors="site").test("group"), "too few clusters"),
        (lambda: plain_fit(table, "logistic", l2=0.1).test("group"), "no standard errors"),
    ):
        with pytest.raises(InputError, match=reason):
            call()


def test_the_likelihood_ratio_is_the_difference_of_the_pooled_deviances():
    table = study("poisson")
    small, large = plain_fit(table, "poisson", "y ~ age + dose"), plain_fit(table, "poisson")
    without = pooled_glm(table, "poisson", X=table[["age", "dose"]].assign(one=1))
    found = anylag.likelihood_ratio(small, large)
    assert found.statistic == approx(without.deviance - pooled_glm(table, "poisson").deviance)
    assert (found.df, found.notes) == (2, ())
    assert found.p_value == approx(2.718281828459045 ** (-found.statistic / 2))


def test_a_likelihood_ratio_needs_the_same_rows_label_and_likelihood():
    table = study("poisson").assign(other=lambda rows: rows.y + 1)
    table.loc[3, "dose"] = None
    large = plain_fit(table, "poisson", missing="drop")
    same = {"where": "!is.na(dose)"}
    assert anylag.likelihood_ratio(plain_fit(table, "poisson", "y ~ age", **same), large).df == 3
    for small, reason in (
        (plain_fit(table, "poisson", "y ~ age"), "different rows"),
        (plain_fit(table.drop(4), "poisson", "y ~ age"), "different rows"),
        (plain_fit(table, "poisson", "other ~ age", **same), "losses or labels"),
        (plain_fit(table, "poisson", "y ~ age", derive="y = 2*y", **same), "losses or labels"),
        (plain_fit(table, "squared", "y ~ age", **same), "losses or labels"),
        (plain_fit(table, "poisson", "y ~ age", weights="w", **same), "their weights"),
        (large, "more parameters"),
        ("a folder", "result of a fit"),
    ):
        with pytest.raises(InputError, match=reason):
            anylag.likelihood_ratio(small, large)


def test_reml_compares_only_random_terms():
    table = visits("squared", slope=0.5)
    formulas = "y ~ (1 | id)", "y ~ time + (1 | id)", "y ~ time + (time | id)"
    empty, level, sloped = (fit(table, formula, "squared") for formula in formulas)
    found = anylag.likelihood_ratio(level, sloped)
    assert found.df == 2 and "edge" in found.notes[0]
    assert found.statistic == approx(level.inference.deviance - sloped.inference.deviance)
    for small in (empty, fit(table, "y ~ time", "squared")):
        with pytest.raises(InputError, match="--no-reml"):
            anylag.likelihood_ratio(small, level)


def test_fits_stand_side_by_side_with_each_figure_under_its_own(tmp_path):
    table = visits("logistic")
    formulas = {"crude": "y ~ arm", "<b>mixed": "y ~ time + arm + (1 | id)"}
    fits = {name: fit(table, text, out=tmp_path / name) for name, text in formulas.items()}
    shown = anylag.side_by_side(fits)
    lines = {line.split()[0]: line for line in repr(shown).splitlines() if line}
    ratios = [f"{2.718281828 ** each.inference.terms[-1].estimate:.2f}" for each in fits.values()]
    assert lines["b"].split()[1::4] == ratios and lines["time"].count("to") == 1
    assert lines["time"].index("(") == lines["b"].rindex("(")
    assert "<b>mixed" not in shown.as_html() and "sd(Intercept | id)" in shown.as_html()
    rows = list(csv.DictReader(shown.as_csv().splitlines()))
    assert float(rows[1]["estimate"]) == fits["crude"].inference.terms[1].estimate
    printed = CliRunner().invoke(app, ["summary", *(str(tmp_path / name) for name in fits)]).output
    assert printed == f"{shown!r}\n"
    fewer = fit(table.iloc[5:], "y ~ arm")
    assert "same rows" in repr(anylag.side_by_side([fits["crude"], fewer]))


def test_a_likelihood_ratio_needs_the_same_offsets_groups_and_under_reml_units():
    counts, table = visits("poisson"), visits("squared", slope=0.5)

    def ratio(rows, loss, small, large, **options):
        fits = fit(rows, f"y ~ {small}", loss, **options), fit(rows, f"y ~ {large}", loss)
        return anylag.likelihood_ratio(*fits)

    assert ratio(counts, "poisson", "time", "time + log(trials)", exposure="trials").df == 1
    assert ratio(table, "squared", "time*arm + (1 | id)", "arm*time + (time | id)").df == 2
    for *pair, options, reason in (
        (counts, "poisson", "time", "time + x", {"exposure": "trials"}, "offset or an exposure"),
        (counts, "poisson", "time", "time + arm + offset(x)", {}, "offset or an exposure"),
        (counts, "poisson", "(1 | ward)", "x + (1 | id)", {}, "groups that the larger one lacks"),
        (table, "squared", "time + (1|id)", "time + (time|id)", {"derive": "time=time/9"}, "REML"),
    ):
        with pytest.raises(InputError, match=reason):
            ratio(*pair, **options)
