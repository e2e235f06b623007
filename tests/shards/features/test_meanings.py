"""Sites that mean different things by one code, measure in other units, or declare an order."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import statsmodels.api as sm
from pyarrow import feather

import anylag
from anylag.common.errors import InputError
from anylag.shards import (
    Selection,
    find_misfits,
    merge_summaries,
    parse_formula,
    read_table,
    select,
    summarise,
    table_from_arrays,
)


def rows(seed=0, count=80):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "x": rng.normal(size=count),
            "k": np.arange(count) % 2 + 1,
            "dead": np.arange(count) // 2 % 2,
            "days": rng.gamma(3, 100, count),
        }
    )


def summaries(tables, formula=None, **selection):
    chosen = Selection(formula=formula and parse_formula(formula), **selection)
    tables = (table_from_arrays(t) if isinstance(t, pd.DataFrame | pa.Table) else t for t in tables)
    return {
        name: summarise(select(t, chosen), False) for name, t in zip("ABC", tables, strict=False)
    }


def meet(tables, formula=None, **selection):
    return merge_summaries(summaries(tables, formula, **selection), has_formula=bool(formula))


@pytest.fixture
def labelled(tmp_path):
    def save(*labels, column="k", frames=None):
        for at, own in enumerate(labels):
            frame = frames[at] if frames else rows(at)
            pyreadstat.write_dta(frame, tmp_path / str(at), variable_value_labels={column: own})
        return [read_table(tmp_path / str(at)) for at in range(len(labels))]

    return save


RISING, FALLING = {1: "low", 2: "high"}, {1: "high", 2: "low"}


@pytest.mark.parametrize(
    "use",
    [
        {"formula": "days ~ I(k)"},
        {"formula": "k ~ x"},
        {"formula": "days ~ x", "fold": "k", "folds": 2},
        *({"formula": "days ~ x", role: "k"} for role in ("weights", "offset", "exposure")),
    ],
    ids=str,
)
def test_the_fewer_sites_must_mend_labels_whose_codes_are_used(labelled, use):
    tables = labelled(FALLING, RISING, {1: "LOW", 2: "High"})
    (agent, reason), *others = find_misfits(summaries(tables, classify=False, **use)).items()
    assert (agent, others) == ("A", [])
    assert "'k' has the code 1 for 'low' at B, but for 'high' at A" in reason


def test_opposite_events_are_refused_even_if_the_sites_share_no_code(labelled):
    frames = rows().assign(dead=0), rows().assign(dead=1)
    tables = labelled(
        {0: "alive", 1: "dead"}, {0: "dead", 1: "alive"}, column="dead", frames=frames
    )
    with pytest.raises(InputError, match="'alive' as the code 0 at A, but as 1 at B"):
        meet(tables, "days ~ x", classify=False, event="dead")


@pytest.mark.parametrize(
    "use", [{"formula": "dead ~ k"}, {"label": "k"}, {"label": "dead", "strata": ("k",)}], ids=str
)
def test_categories_go_by_their_labels_with_a_warning(labelled, use):
    assert (
        "code 1 for 'low' at A, but for 'high' at B"
        in meet(labelled(RISING, FALLING), **use).warnings[0]
    )


def test_labels_of_unused_columns_and_of_unheld_codes_are_not_compared(labelled):
    assert not meet(labelled(RISING, FALLING), "dead ~ x").warnings
    assert not meet(labelled(RISING | {9: "refused"}, RISING | {9: "lost"}), "dead ~ I(k)").warnings


def test_two_codes_with_one_label_are_pointed_out(labelled):
    (note,) = summaries(labelled({1: "other", 2: "other"}), "dead ~ k")["A"].survey.notes
    assert "the label 'other' for both 1 and 2" in note


def test_computing_with_codes_says_whether_all_have_labels(labelled):
    sites = summaries(labelled(RISING, {2: "refused"}), "dead ~ I(k)")
    (every,), (some,) = (summary.survey.notes for summary in sites.values())
    assert "only some" in some and "only some" not in every and "count as numbers" in every


@pytest.mark.parametrize("unit", [12, 365.25])
@pytest.mark.parametrize(
    ("use", "subject"),
    [
        ({"formula": "days ~ x", "event": "dead"}, "The time"),
        ({"formula": "dead ~ x", "exposure": "days"}, "The exposure"),
        ({"formula": "dead ~ x", "offset": "logs"}, "The exponential of the offset"),
    ],
    ids=["time", "exposure", "offset"],
)
def test_months_or_days_against_years_are_pointed_out(use, subject, unit):
    def warnings(divisor):
        sites = rows(1), rows(2).assign(days=lambda f: f.days / divisor)
        sites = [site.assign(logs=np.log(site.days)) for site in sites]
        return meet(sites, classify=False, label_domain="non-negative", **use).warnings

    (warning,) = warnings(unit)
    assert warning.startswith(subject) and "at A" in warning and "at B" in warning
    assert not warnings(1) and not warnings(2)


@pytest.mark.parametrize("role", ["weights", "offset"])
def test_weights_and_offsets_on_another_scale_are_pointed_out(role):
    sites = rows(1), rows(2).assign(days=lambda f: f.days / 100)
    (warning,) = meet(sites, "x ~ k", classify=False, **{role: "days"}).warnings
    assert warning.startswith(f"The {role.rstrip('s')} is typically of size")


@pytest.mark.parametrize(
    ("name", "site", "time", "event"),
    [("lung.csv", "inst", "time", "status"), ("ist.csv.gz", "COUNTRY", "TD", "DIED")],
)
def test_real_sites_that_share_a_unit_of_time_get_no_warning(data, name, site, time, event):
    frame = pd.read_csv(
        data / "sites" / name, usecols=[site, time, event], encoding="latin1"
    ).dropna()
    chosen = Selection(label=time, event=event, classify=False)
    shards = {
        str(k): select(table_from_arrays(f.assign(**{site: 1})), chosen)
        for k, f in frame.groupby(site)
    }
    assert not merge_summaries({k: summarise(s, False) for k, s in shards.items()}).warnings


GRADES = ["low", "mid", "high"]


def graded(held, order=GRADES):
    cells = np.resize(held, 80)
    return rows().assign(k=pd.Categorical(cells, order) if order else cells)


@pytest.mark.parametrize(
    "sites",
    [
        [graded(GRADES[::-1]), graded(["high"])],
        [graded([word]) for word in GRADES[::-1]],
        [graded(GRADES[1:], GRADES[1:]), graded(GRADES[:2], GRADES[:2])],
        [graded(GRADES), graded(["mid", "high"], None)],
        [graded(GRADES), graded(["HIGH", "LOW"], ["LOW", "HIGH"]).rename(columns=str.upper)],
    ],
    ids=["one lacks levels", "one level each", "overlapping", "one declares none", "letter case"],
)
def test_a_formula_keeps_the_order_that_the_sites_declare(sites):
    space = meet(sites, "dead ~ k").space
    assert list(space.categories["k"]) == GRADES and space.declared_categories == ("k",)
    space = meet(sites, "k ~ x").space
    assert list(space.classes) == GRADES and space.declared_classes
    assert list(meet(sites, label="k").space.classes) == sorted(GRADES)


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (graded(GRADES, GRADES[::-1]), "different declared orders at A, B"),
        (graded(["mid", "none"], None), "B has 'none' and none"),
    ],
)
def test_sites_that_disagree_get_the_sorted_order_and_a_note(other, words):
    space, _, notes = meet([graded(GRADES), other], "dead ~ k")
    assert list(space.categories["k"]) == sorted(space.categories["k"])
    assert words in notes[-1] and not space.declared_categories


@pytest.mark.parametrize("held", [(["c", "d"], ["a", "b"]), (["10", "2"], ["3"])], ids=str)
def test_categories_that_pandas_merely_sorted_stay_in_the_usual_order(held):
    sites = [graded(own, None) for own in held]
    space, _, notes = meet([site.astype({"k": "category"}) for site in sites], "dead ~ C(k)")
    plain = meet(sites, "dead ~ C(k)")
    assert (space.categories, notes) == (plain.space.categories, plain.warnings)


def test_files_keep_a_declared_order_but_not_the_order_of_appearance(tmp_path):
    frame = graded(["mid", "high", "low"])
    frame.to_parquet(tmp_path / "parquet", row_group_size=2)
    frame.to_feather(tmp_path / "feather")
    frame.to_stata(tmp_path / "stata", write_index=False)
    frame.to_parquet(tmp_path / "order lost", use_dictionary=False)
    appearing = {"k": pa.array(frame.k.tolist()).dictionary_encode(), "dead": frame.dead}
    feather.write_feather(pa.table(appearing), tmp_path / "order never given")
    for path in tmp_path.iterdir():
        found = list(meet([read_table(path)], "dead ~ k").space.categories["k"])
        assert found == (sorted(GRADES) if "order" in path.name else GRADES), path.name


@pytest.mark.parametrize("secure", [False, True])
def test_the_later_declared_class_is_positive_and_the_first_level_the_reference(secure):
    frame = graded(GRADES)
    ill = frame.x + np.random.default_rng(1).logistic(size=80) > 0
    frame["status"] = pd.Categorical(np.where(ill, "case", "control"), ["control", "case"])
    sites = [frame[:30], frame[30:55], frame[55:]]
    result = anylag.solve(sites, formula="status ~ k + x", transport="sim", secure_sums=secure)
    design = np.c_[np.ones(80), frame.k == "mid", frame.k == "high", frame.x]
    assert result.features == ["k=mid", "k=high", "x"]
    assert [note for note in result.notes if "With secure sums" not in note] == []
    np.testing.assert_allclose(result.coef, sm.Logit(ill, design).fit(disp=0).params[1:], rtol=1e-5)


def test_a_declared_order_that_makes_no_the_positive_class_is_pointed_out():
    with pytest.warns(anylag.DataWarning, match="positive class is 'no', since it comes last"):
        anylag.solve(graded(["no", "yes"], ["yes", "no"]), formula="k ~ x", transport="sim")
