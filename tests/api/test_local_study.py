"""Studies in the simulator: `Study.local`, and what its results keep."""

import gc
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from consortium import assert_is_pooled_logit, ward
from numpy.testing import assert_allclose

import anylag
from anylag.agent.site.files import SiteFiles
from anylag.shards import FileFormat, table_from_arrays

FORMULA = "died ~ age + sex"
FRAMES = {site: ward(site) for site in "abc"}


def restart(study, name, frame):
    files = SiteFiles(table_from_arrays(frame), FileFormat(), None, print)
    study._analyst.simulation.start_site(name, files, print)


def test_frames_and_files_serve_fit_after_fit_and_keep_their_copies_and_logs(tmp_path):
    FRAMES["a"].to_csv(path := tmp_path / "a.csv", index=False)
    with anylag.Study.local(FRAMES | {"a": path}, folder=tmp_path / "trial") as study:
        assert study.online() == dict.fromkeys("abc", True)
        assert pd.DataFrame(study.describe()).query("column == 'age'").rows.tolist() == [90] * 3
        assert_is_pooled_logit(study.fit(formula=FORMULA), FORMULA, FRAMES.values())
        (fewer := FRAMES["a"][:60]).to_csv(path, index=False)
        result = study.fit(formula=FORMULA, secure_sums=True)
    assert_is_pooled_logit(result, FORMULA, [fewer, FRAMES["b"], FRAMES["c"]])
    assert anylag.load(tmp_path / "trial/sites/b/fits/0002").inference == result.inference
    log = (tmp_path / "trial/sites/b/audit.jsonl").read_text().splitlines()
    assert [e["fit"] for e in map(json.loads, log) if e["event"] == "ended"] == [1, 2]


def test_the_default_policy_holds_unless_a_dict_or_a_file_changes_it(tmp_path):
    with pytest.raises(anylag.InputError, match="refused, by its rule min_sites = 3"):
        (study := anylag.Study.local(FRAMES)).fit(formula=FORMULA, sites=["a", "b"])
    assert study.fit(formula=FORMULA).status == "converged"
    (path := tmp_path / "policy.toml").write_text('deny_columns = ["age"]')
    for policy in (path, {"deny_columns": ["age"]}):
        with pytest.raises(anylag.InputError, match="deny_columns"):
            anylag.Study.local(FRAMES, policy=policy).fit(formula=FORMULA)


@pytest.mark.parametrize(
    ("sites", "policy", "words"),
    [
        ([ward("a")], None, "Give a dict"),
        ({"a/b": ward("a")}, None, "no slash"),
        ({"a": "absent.csv"}, None, "absent.csv"),
        (FRAMES, {"min_cuont": 5}, "Did you mean min_count"),
        (FRAMES, {"min_count": -1}, "a whole number"),
        (FRAMES, 5, "policy="),
    ],
)
def test_bad_input_is_named(sites, policy, words):
    with pytest.raises(anylag.InputError, match=words):
        anylag.Study.local(sites, policy=policy)


def test_an_interrupt_within_an_event_leaves_it_usable():
    study = anylag.Study.local(FRAMES)
    simulation = study._analyst.simulation

    def interrupt():
        simulation.kill("b")  # as if its alarm had been lost
        raise KeyboardInterrupt

    simulation.at(0.0, interrupt)
    with pytest.raises(KeyboardInterrupt):
        study.describe()
    assert study.fit(formula=FORMULA).status == "converged"


def test_a_short_name_does_not_garble_a_sites_error():
    with pytest.raises(anylag.InputError, match="is the label, so it cannot be --offset too"):
        anylag.Study.local(FRAMES).fit(formula="age ~ bmi", offset="age", loss="squared")


def test_its_temporary_folder_goes_with_it():
    study = anylag.Study.local(FRAMES)
    folder = study._analyst.folder.path
    study.fit(formula=FORMULA)
    del study
    gc.collect()
    assert not folder.parent.exists()


@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize("after", [0.003, 0.012, 0.02])
def test_a_site_that_is_killed_in_mid_fit_rejoins_it(secure, after):
    study = anylag.Study.local(FRAMES)
    study.online()
    simulation = study._analyst.simulation
    simulation.at(simulation.now + after, lambda: simulation.kill("b"))
    simulation.at(back := simulation.now + 30, lambda: restart(study, "b", FRAMES["b"]))
    result = study.fit(formula=FORMULA, secure_sums=secure, slow={"a": 0.01})
    assert simulation.now > back
    assert_is_pooled_logit(result, FORMULA, FRAMES.values())


def test_a_site_that_never_comes_is_named_after_the_wait():
    study = anylag.Study.local(FRAMES)
    study._analyst.simulation.kill("c")
    with pytest.raises(anylag.RunError, match="not online: c"):
        study.fit(formula=FORMULA)
    assert study.online() == {"a": True, "b": True, "c": False}


@pytest.mark.parametrize(("errors", "kind"), [("model", "nonrobust"), ("robust", "HC0")])
def test_the_covariance_is_that_of_the_pooled_fit_and_has_gaps_for_aliased_terms(errors, kind):
    with pytest.warns(anylag.FitWarning, match="Aliased"):
        result = anylag.Study.local(FRAMES).fit(
            formula="died ~ age + I(2*age) + bmi", errors=errors
        )
    expected = smf.logit("died ~ age + bmi", pd.concat(FRAMES.values())).fit(disp=0, cov_type=kind)
    covariance = np.array(result.inference.covariance, float)
    assert np.isnan(covariance[2]).all() and np.isnan(covariance[:, 2]).all()
    assert_allclose(covariance[np.ix_([0, 1, 3], [0, 1, 3])], expected.cov_params(), rtol=1e-6)


def test_two_fits_have_one_id_only_if_they_used_the_same_rows():
    frame = ward("a")
    frame.loc[3, "bmi"], frame.loc[4, "days"] = np.nan, np.nan

    def rows_id(terms, frame=frame, **options):
        options |= {"formula": f"died ~ {terms}", "missing": "drop", "transport": "sim"}
        return anylag.solve(frame, **options).rows_id

    assert rows_id("age") == rows_id("age + sex", agents=2) is not None
    with pytest.warns(anylag.DataWarning, match="left out 1 row"):
        assert rows_id("bmi") == rows_id("bmi + sex")
        assert (
            len({rows_id("age"), rows_id("bmi"), rows_id("days"), rows_id("age", ward("b"))}) == 4
        )


def test_under_a_policy_the_id_outlasts_a_restart_and_cannot_be_made_from_the_rows(tmp_path):
    study = anylag.Study.local(FRAMES, folder=tmp_path / "study")
    first = study.fit(formula=FORMULA)
    restart(study, "b", FRAMES["b"])
    assert study.fit(formula="died ~ bmi", secure_sums=True).rows_id == first.rows_id is not None
    guesses = (
        anylag.Study.local(FRAMES).fit(formula=FORMULA),
        anylag.solve(list(FRAMES.values()), formula=FORMULA, transport="sim"),
    )
    assert {a.rows_id for a in first.agents}.isdisjoint(
        a.rows_id for g in guesses for a in g.agents
    )
    restart(study, "b", FRAMES["b"].assign(died=FRAMES["b"].died[::-1].to_numpy()))
    same = [
        a.rows_id == b.rows_id
        for a, b in zip(first.agents, study.fit(formula=FORMULA).agents, strict=True)
    ]
    assert same == [True, False, True]
