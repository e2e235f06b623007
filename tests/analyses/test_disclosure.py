"""What tables, curves, evaluations and cohorts let out of a site."""

import json
from itertools import product
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from consortium import leaves, ward
from pooled_r import random_table, study_of
from scipy.optimize import Bounds, LinearConstraint, milp

import anylag
from anylag.agent.gate import Gate
from anylag.agent.site.files import SiteFiles
from anylag.analyses.suppression import cells_to_withhold
from anylag.coordinator.adding import MaskedAdding
from anylag.protocol import messages as wire
from anylag.runs.findings import findings_to_json
from anylag.shards import FileFormat, table_from_arrays
from anylag.stats.grid import GridCounts

FRAMES = {site: ward(site) for site in "abc"}
PERSON = FRAMES["b"].iloc[7]


def restart(study, name, frame):
    files = SiteFiles(table_from_arrays(frame), FileFormat(), None, print)
    study._analyst.simulation.start_site(name, files, print)


def planted(extreme=131.71936, longest=7351.8273):
    frames = {site: frame.assign(dose=0.0) for site, frame in FRAMES.items()}
    frames["b"].loc[7, ["age", "days", "died", "dose"]] = extreme, longest, 1, 37.251
    frames["b"].loc[8, "diagnosis"] = "kuru"
    return frames


def analyse(frames, model):
    """The findings; all that sites sent; and each request's total, as the analyst can read it."""
    study, sent, totals = anylag.Study.local(frames), [], []
    send, add = Gate.send, MaskedAdding._add

    def sending(gate, recipient, message):
        sent.append(message)
        send(gate, recipient, message)

    def adding(*arguments):
        totals.append(add(*arguments))
        return totals[-1]

    with mock.patch.object(Gate, "send", sending), mock.patch.object(MaskedAdding, "_add", adding):
        table = study.table(
            "age,days,dose,diagnosis,name", "sex", tests={"age": "rank", "dose": "rank"}
        )
        findings = table, study.survival("Surv(days, died) ~ sex"), study.evaluate(model)
    return findings, sent, totals


@pytest.fixture(scope="module")
def model():
    return anylag.solve(ward("z"), formula="died ~ age", transport="sim")


def test_no_planted_extreme_rare_value_or_name_leaves(model):
    findings, sent, totals = analyse(planted(), model)
    tallies = [message for message in sent if isinstance(message, wire.Tallied)]
    assert len(tallies) > 30 and all(each.masked and not each.terms for each in tallies)
    seen = list(leaves([sent, totals, [vars(each) for each in findings]]))
    words = " ".join(leaf for leaf in seen if isinstance(leaf, str))
    assert "asthma" in words and "kuru" not in words and "Person" not in words
    numbers = np.array([leaf for leaf in seen if isinstance(leaf, float)])
    for secret in (131.71936, 7351.8273, 37.251):
        assert not np.isclose(numbers, secret, rtol=1e-4).any()
        assert not any(
            np.float64(secret).tobytes() in leaf for leaf in seen if isinstance(leaf, bytes)
        )
    doses = {record.group: record for record in findings[0] if record.column == "dose"}
    assert doses["(all)"].mean is doses[PERSON.sex].mean is doses["(all)"].p_value is None


def test_no_total_on_a_grid_depends_on_where_in_its_first_cell_an_extreme_lies():
    def grids(*extremes):
        study, asked, terms = anylag.Study.local(planted(*extremes)), [], GridCounts.terms

        def recording(statistic, site):
            asked.append(terms(statistic, site))
            return asked[-1]

        with mock.patch.object(GridCounts, "terms", recording):
            study.table("age,days", "sex", tests={"age": "rank"})
            study.survival("Surv(days, died) ~ sex")
        return list(leaves(asked))

    assert grids(131.7, 7351.8) == grids(250.0, 4100.0) != grids(260.0, 4100.0)


def cell_ranges(cells, withheld):
    """By integer programming: what a reader can tell who knows that no withheld cell is 0."""
    height, width = cells.shape
    across = np.kron(np.eye(height), [*[1] * (width - 1), -1])
    down = np.kron(np.ones(height), np.eye(width))
    margins = LinearConstraint(rules := np.vstack([across, down]), *[rules @ cells.ravel()] * 2)
    least = 0 if withheld.all() else 1
    bounds = Bounds(
        np.where(withheld, least, cells).ravel(), np.where(withheld, np.inf, cells).ravel()
    )
    for at in np.flatnonzero(withheld & (cells > 0)):
        goal = np.eye(cells.size)[at]
        yield [round(s * milp(s * goal, constraints=margins, bounds=bounds).fun) for s in (1, -1)]


@pytest.mark.parametrize("seed", range(30))
def test_no_withheld_cell_can_be_worked_out(seed):
    rng = np.random.default_rng(seed)
    table = rng.choice([0, 0, 1, 1, 2, 3, 9, 40], (rng.integers(2, 6), rng.integers(1, 5)))
    table[0] += 3 * (table.sum(axis=0) < 3)
    withheld, cells = cells_to_withhold(table, 3), np.column_stack([table, table.sum(axis=1)])
    assert withheld[:-1][np.isin(cells[:-1], (1, 2))].all()
    assert all(least < most for least, most in cell_ranges(cells, withheld))


def test_one_small_cell_costs_three_more_and_the_columns_tests():
    counts = {("flu", "f"): 2, ("flu", "m"): 30, ("copd", "f"): 9, ("copd", "m"): 12}
    counts |= {("asthma", "f"): 50, ("asthma", "m"): 40}
    rows = [cell for cell, count in counts.items() for _ in range(count)]
    frame = pd.DataFrame(rows, columns=["diagnosis", "sex"])
    study = anylag.Study.local({site: frame[at::3] for at, site in enumerate("abc")})
    table = study.table("diagnosis", "sex", tests=True)
    hidden = {(record.level, record.group) for record in table if record.withheld}
    assert hidden == set(product(("flu", "copd"), "fm")) and "merge levels" in table.notes[0]
    assert all(r.count is r.share is None for r in table if r.withheld)
    assert all(r.p_value is r.smd is r.statistic is None for r in table)
    merged = study.table(
        "diagnosis", "sex", tests=True, derive='diagnosis = recode(diagnosis, flu = "copd")'
    )
    assert merged[3].count == 11 and merged[0].p_value < 1


ISOLATING = [
    {"where": f'name == "{PERSON["name"]}"'},
    {"where": f"record != {PERSON.record}"},
    {"where": ["age > 50", f"record != {FRAMES['b'].query('age > 50').record.iloc[0]}"]},
    {"derive": f"age = ifelse(record == {PERSON.record}, 0, age)"},
    {"derive": f"age = age*(record != {PERSON.record})"},
    {"derive": f"age = pmin(age, {np.sort(pd.concat(FRAMES.values()).age)[-2]})"},
    {"derive": f'x = recode(name, "{PERSON["name"]}" = NA)', "where": "!is.na(x)"},
]
REQUESTS = {
    "table": lambda study, **cohort: study.table("age", **cohort),
    "survival": lambda study, **cohort: study.survival("Surv(age, died) ~ 1", **cohort),
    "fit": lambda study, **cohort: study.fit(formula="died ~ age", missing="drop", **cohort),
    "secure fit": lambda study, **cohort: study.fit(
        formula="died ~ age", missing="drop", secure_sums=True, **cohort
    ),
}


@pytest.mark.parametrize("ask", REQUESTS.values(), ids=REQUESTS)
def test_a_cohort_that_isolates_a_person_is_refused(ask):
    study = anylag.Study.local(FRAMES)
    for cohort in ISOLATING:
        with pytest.raises(anylag.InputError, match=r"refused, by its rule min_|need 3 sites"):
            ask(study, **cohort)


@pytest.mark.parametrize("ask", REQUESTS.values(), ids=REQUESTS)
def test_so_is_one_next_to_an_earlier_one_also_after_a_restart_with_a_reordered_file(ask):
    study, old = anylag.Study.local(FRAMES), FRAMES["b"].query("age > 55").record.iloc[0]
    ask(study, where="age > 55")
    restart(study, "b", FRAMES["b"][::-1])
    for cohort in (
        {"where": f"age > 55 & record != {old}"},
        {"where": f"age <= 55 | record == {old}"},
        {"derive": f"age = age + (age > 55 & record != {old})"},
    ):
        with pytest.raises(anylag.InputError, match=r"b refused.*from an earlier request.*exactly"):
            ask(study, **cohort)
    assert (
        ask(study, where="!(age <= 55)").flow[-1].rows
        == (pd.concat(FRAMES.values()).age > 55).sum()
    )


@pytest.mark.parametrize("ask", REQUESTS.values(), ids=REQUESTS)
def test_rows_with_a_gap_hide_nobody(ask):
    frames = {
        site: frame.assign(age=frame.age.mask(frame.index > 80)) for site, frame in FRAMES.items()
    }
    oldest = pd.concat(frames.values()).age.max()
    with pytest.raises(anylag.InputError, match="Among the rows without gaps, the criterion"):
        ask(anylag.Study.local(frames), where=f"age < {oldest}")


def test_with_secure_sums_a_criterion_is_judged_on_all_sites_rows():
    frames = {site: frame.assign(consent=frame.index > 0) for site, frame in FRAMES.items()}
    frames["tiny"] = frames["a"][:1]
    study = anylag.Study.local(frames)
    assert [step.removed for step in study.table("age", where="consent").flow] == [0, 4]
    with pytest.warns(anylag.DataWarning, match="tiny: Its file has no row that meets"):
        assert REQUESTS["secure fit"](study, where="consent").inference.rows == 267
    with pytest.raises(anylag.InputError, match="With --secure-sums"):
        REQUESTS["fit"](study, where="consent", sites="a,b,c")
    with pytest.raises(anylag.InputError, match="too few rows hold here"):
        anylag.Study.local(frames, policy={"pool_size_rules": False}).table(
            "age", where="consent", sites="a,b,c"
        )


def test_a_refused_cohort_is_not_remembered_and_a_damaged_memory_stops_the_site(tmp_path):
    study = anylag.Study.local(FRAMES, folder=tmp_path / "study")
    with pytest.raises(anylag.InputError):
        study.table("age", where=f"record != {PERSON.record}")
    assert not list(tmp_path.rglob("cohorts.json"))
    study.table("age", where="age > 55")
    path = tmp_path / "study/sites/a/cohorts.json"
    assert json.loads(path.read_text())["format"] == 1 and path.stat().st_mode & 0o077 == 0
    path.write_text("{")
    with pytest.raises(anylag.InputError, match="a failed: It cannot read its cohorts"):
        study.table("age", where="age > 60")


@pytest.mark.parametrize("cohort", [{"where": "bmi > 25"}, {"derive": ["x = bmi", "age = x"]}])
@pytest.mark.parametrize("policy", [{"deny_columns": ["bmi"]}, {"allow_columns": ["age", "died"]}])
def test_the_policy_sees_through_an_expression(cohort, policy):
    study = anylag.Study.local(FRAMES, policy=policy)
    for ask in REQUESTS.values():
        with pytest.raises(anylag.InputError, match="would use 'bmi'"):
            ask(study, **cohort)
    assert study.table("x", derive="x = age/10")[0].count == 270


def test_a_site_turns_each_analysis_off(model):
    study = anylag.Study.local(FRAMES, policy={"allow_analyses": ["table"]})
    assert study.table("age")[0].count == 270
    for name, ask in (REQUESTS | {"evaluate": lambda study: study.evaluate(model)}).items():
        if name != "table":
            with pytest.raises(anylag.InputError, match=r"allow_analyses.*It serves table"):
                ask(study)
    with pytest.warns(anylag.DataWarning, match="does not serve describe"):
        assert not study.describe()
    with pytest.raises(anylag.InputError, match="a list of some of fit, describe"):
        anylag.Study.local(FRAMES, policy={"allow_analyses": ["tables"]})


def test_the_audit_log_names_the_analysis_its_cohort_and_what_left(tmp_path):
    study = anylag.Study.local(FRAMES, folder=tmp_path / "study")
    study.table("x,diagnosis", "sex", where="age > 50", derive={"x": "log(bmi)"})
    log = [*map(json.loads, (tmp_path / "study/sites/a/audit.jsonl").read_text().splitlines())]
    assert log[0]["request"].startswith(
        "a table of x, diagnosis, sex (--where age>50; --derive x=log(bmi)"
    )
    assert log[0]["options"]["analysis"] == "table" and log[0]["options"]["where"] == ["age>50"]
    assert any("counts of rows on a grid" in entry.get("request", "") for entry in log)
    sent = [entry for entry in log if entry["event"] == "sent"]
    assert set(sent[0]["columns"]) == {"age", "bmi", "x", "diagnosis", "sex"}
    assert (
        all(entry["values"].keys() <= {"masked"} for entry in sent[1:])
        and log[-1]["status"] == "done"
    )


@pytest.mark.parametrize("after", [0.0005, 0.003, 0.006])
def test_a_site_that_is_killed_in_mid_table_rejoins_it(after):
    study = anylag.Study.local(FRAMES)
    expected, simulation = study.table("age", "sex", where="bmi > 22"), study._analyst.simulation
    simulation.at(simulation.now + after, lambda: simulation.kill("b"))
    simulation.at(back := simulation.now + 30, lambda: restart(study, "b", FRAMES["b"]))
    assert study.table("age", "sex", where="bmi > 22").records == expected.records
    assert simulation.now > back
    simulation.kill("c")
    with pytest.raises(anylag.RunError, match="not online: c"):
        study.table("age")


def test_a_curve_shows_no_cell_that_a_table_withholds():
    frame = random_table(0, rows=300).assign(group="rest")
    frame.loc[200:211, ["group", "died"]] = "tiny", 0
    frame.loc[200, ["days", "died"]] = 77.125, 1
    found = study_of(frame).survival("Surv(days, died) ~ group", times=100)
    rest, tiny = found.groups
    assert rest.events == frame.died.sum() - 1 and (tiny.events, tiny.end) == (None, None)
    assert found[1].survival is None and "77.125" not in findings_to_json(found).decode()
    assert "A curve of under 3 events is withheld" in repr(found) and found.log_rank
