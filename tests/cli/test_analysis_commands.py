"""Tables, curves and evaluations at the command line, with sites that are processes."""

import pandas as pd
import pytest
from consortium import ward
from processes import command
from sklearn.metrics import roc_auc_score

import anylag
from anylag.coordinator.study.folder import StudyFolder

pytestmark = [pytest.mark.slow, pytest.mark.forked_programs]


def test_from_the_cohort_to_the_validation_and_once_more(cluster):
    folder, frames = cluster.folder, {site: ward(site) for site in "abc"}
    StudyFolder.create(folder / "study", list(frames), cluster.address)
    for site, frame in frames.items():
        frame.to_csv(folder / f"{site}.csv", index=False)
    sites = {site: cluster.site(site) for site in frames}
    cohort = pd.concat(frames.values()).query("age >= 45")

    def study(action, *options, code=0):
        done = command("study", action, "study", *options, cwd=folder)
        assert done.returncode == code, done.stderr
        return done.stdout + done.stderr

    where = "--where", "age >= 45"
    saving = "--save", "table.csv", "--save", "table.html", "--out", "table"
    printed = study("table", "--columns", "bmi,diagnosis", "--by", "sex", *where, *saving)
    saved = pd.read_csv(folder / "table.csv").query("column == 'bmi'")
    assert saved["median"].tolist() == pytest.approx(
        [*cohort.groupby("sex").bmi.median(), cohort.bmi.median()], rel=1e-12
    )
    assert "<table>" in (folder / "table.html").read_text()
    assert command("summary", folder / "table").stdout.strip() in printed
    assert "--overwrite" in study("table", "--columns", "bmi", "--save", "table.csv", code=2)

    study("survival", "--formula", "Surv(days, died) ~ 1", "--times", 10, *where, "--out", "curve")
    assert anylag.load(folder / "curve")[0].at_risk == (cohort.days >= 10).sum()
    study("fit", "--formula", "died ~ age + bmi", *where, "--out", "model")
    study("evaluate", "--model", "model", "--out", "valid")
    chances = anylag.load(folder / "model").predict_proba(cohort)[:, 1]
    found = anylag.load(folder / "valid")
    assert abs(found.auc - roc_auc_score(cohort.died, chances)) <= found.auc_bound + 1e-12

    for action, out in ("survival", "curve"), ("evaluate", "valid"), ("fit", "model"):
        assert "no site's rows have changed" in study(action, "--config", f"{out}/result.json")
    assert "anylag study survival" in study("table", "--config", "curve/result.json", code=2)

    sites["b"].kill()
    frames["b"].assign(bmi=frames["b"].bmi + 1).to_csv(folder / "b.csv", index=False)
    cluster.site("b")
    for action, out in ("table", "table"), ("fit", "model"):
        assert "the rows of b have changed" in study(action, "--config", f"{out}/result.json")
    nearly = f"age > {cohort.age.min()}"
    refusal = study("table", "--columns", "bmi", "--where", nearly, code=2)
    assert "differs from an earlier request" in refusal


@pytest.mark.filterwarnings("ignore::anylag.FitWarning")
def test_from_mixed_models_to_the_balance_of_weights(cluster):
    folder, frames = cluster.folder, {site: ward(site) for site in "abc"}
    StudyFolder.create(folder / "study", list(frames), cluster.address)
    for site, frame in frames.items():
        frame["team"] = [f"{site}{at // 6}" for at in range(len(frame))]
        frame.to_csv(folder / f"{site}.csv", index=False)
        cluster.site(site)
    rehearsal = anylag.Study.local(frames)

    def study(action, out, *options):
        done = command("study", action, "study", "--out", out, *options, cwd=folder)
        assert done.returncode == 0, done.stderr
        return anylag.load(folder / out)

    mixed = {"formula": "age ~ bmi + died + (1 | team)", "loss": "squared"}
    flags = "--formula", mixed["formula"], "--loss", "squared", "--no-reml", "--secure-sums"
    found, expected = study("fit", "mixed", *flags), rehearsal.fit(reml=False, **mixed)
    assert found.inference.deviance == pytest.approx(expected.inference.deviance, abs=1e-8)
    cox = study("fit", "cox", "--formula", "Surv(days, died) ~ age + sex", "--cluster", "team")
    checked = study("hazards", "checked", "--model", "cox", "--transform", "log")
    expected = rehearsal.check_hazards(rehearsal.fit(formula=cox.settings.formula), transform="log")
    assert checked.statistic == pytest.approx(expected.statistic)
    assert not (folder / "a/fits" / f"{checked.fit:04}").exists()
    study("fit", "first", "--formula", "died ~ age")
    weights = "--derive", 'p = predict("first")', "--derive", "w = died/p + (1 - died)/(1 - p)"
    table = study("table", "table", "--columns", "age", "--by", "died", "--weights", "w", *weights)
    assert table[0].smd < 0.3 * rehearsal.table("age", "died")[0].smd
    (folder / "first/result.json").unlink()
    assert study("table", "again", "--config", "table/result.json").records == table.records
