"""Survival curves and the log-rank test against R's survfit and survdiff."""

import numpy as np
import pandas as pd
import pytest
from pooled_r import UNPROTECTED, assert_within, pooled, random_table, study_of
from r import ask_r

import anylag
from anylag.analyses import refining

SEEDS = range(9)
TIMES = [0, 0.5, 3, 5, 30, 100, 365, 900, 5000]
R_CODE = f"""
library(survival)
curves <- function(d, by, f) {{
  d <- na.omit(d[all.vars(f)])
  test <- survdiff(f, d)
  list(chisq = test$chisq, groups = lapply(split(d, d[[by]]), function(g) {{
    fit <- survfit(Surv(days, status == 2) ~ 1, g)
    rows <- function(s) lapply(seq_along(s$time), function(i)
      c(s$time[i], s$n.risk[i], s$surv[i], s$lower[i], s$upper[i]))
    list(steps = rows(summary(fit)),
         at = rows(summary(fit, times = c{tuple(TIMES)}, extend = TRUE)),
         table = unname(summary(fit)$table[c("records", "events", "median", "0.95LCL", "0.95UCL")]))
  }}))
}}
"""


def formula_of(seed):
    terms = ["arm", "stage", "arm + strata(stage)"][seed // 3]
    return f"Surv(days, status == 2) ~ {terms}", terms.split()[0]


@pytest.fixture(scope="module")
def from_r(tmp_path_factory):
    folder = tmp_path_factory.mktemp("r")
    calls = [
        f'curves({pooled(random_table(seed), folder, seed)}, "{by}", {formula})'
        for seed in SEEDS
        for formula, by in [formula_of(seed)]
    ]
    return ask_r(folder, calls, R_CODE)


def assert_is_rs(record, expected):
    _, at_risk, survival, low, high = expected
    assert record.at_risk in (None, at_risk)
    assert_within(record.survival, survival, record.bound + 1e-15)
    if not record.bound:
        assert_within(record.low, low)
        assert_within(record.high, high)


def assert_within_its_bounds(found, expected):
    test = found.log_rank
    assert_within(test.statistic, expected["chisq"], np.inf if test.bound is None else test.bound)
    for group in found.groups:
        curve = expected["groups"][group.name]
        assert [group.rows, group.events] == curve["table"][:2]
        if group.median is not None:
            assert_within(group.median, curve["table"][2], group.bound)
        records = [record for record in found if record.group == group.name]
        for record, row in zip(records, curve["at"], strict=True):
            if record.survival is not None:
                assert_is_rs(record, row)
            else:
                assert row[1] <= 3


@pytest.mark.parametrize("seed", SEEDS)
def test_without_protection_all_is_rs(from_r, seed):
    found = study_of(random_table(seed), UNPROTECTED).survival(formula_of(seed)[0], TIMES)
    assert_within_its_bounds(found, from_r[seed])
    assert found.log_rank.bound < 1e-12 and found.log_rank.df == len(found.groups) - 1
    assert not any(record.bound for record in (*found, *found.curve, *found.groups))
    for group in found.groups:
        expected = from_r[seed]["groups"][group.name]
        steps = [step for step in found.curve if step.group == group.name]
        for step, row in zip(steps, expected["steps"], strict=True):
            assert_within(step.time, row[0])
            assert step.at_risk == row[1]
            assert_is_rs(step, row)
        for value, other in zip(
            (group.median, group.low, group.high), expected["table"][2:], strict=True
        ):
            assert_within(value, other)


@pytest.mark.parametrize("seed", SEEDS)
def test_by_default_it_is_within_its_bounds_and_shows_no_outermost_time(from_r, seed):
    frame, (formula, _) = random_table(seed), formula_of(seed)
    found = study_of(frame).survival(formula, TIMES)
    assert_within_its_bounds(found, from_r[seed])
    assert found.log_rank.bound is not None and found.log_rank.p_bound < 0.25
    days = np.sort((frame.dropna(subset="stage") if "stage" in formula else frame).days)
    times = [*(step.time for step in found.curve), *(group.end for group in found.groups)]
    assert days[3] * (1 - 1e-9) <= min(times) and max(times) <= days[-4] * (1 + 1e-9)
    assert min(step.at_risk for step in found.curve) >= 3


@pytest.mark.parametrize("seed", [0, 4, 6])
def test_a_grid_that_is_too_small_states_bounds_that_hold(from_r, seed, monkeypatch):
    monkeypatch.setattr(refining, "MOST_NUMBERS", 256)
    monkeypatch.setattr(refining, "MOST_ROUNDS", 2)
    found = study_of(random_table(seed)).survival(formula_of(seed)[0], TIMES)
    assert any(record.bound for record in found.curve) and found.log_rank.p_bound
    assert any("too close together" in note for note in found.notes)
    assert_within_its_bounds(found, from_r[seed])


def test_times_that_differ_by_rounding_are_tied():
    frame = random_table(1, rows=150).assign(start=np.linspace(20, 80, 150))
    study = study_of(frame.assign(end=frame.start + frame.days / 10), UNPROTECTED)
    plain, computed = (
        study.survival(f"Surv({t}, status == 2) ~ arm") for t in ("days", "end - start")
    )
    assert computed.log_rank.statistic == pytest.approx(plain.log_rank.statistic, rel=1e-12)
    assert len(computed) == len(plain)


def test_one_curve_has_no_test_and_two_columns_cross():
    study = study_of(frame := random_table(0, rows=150))
    one = study.survival("Surv(days, died) ~ 1")
    assert one.log_rank is None and [group.rows for group in one.groups] == [150]
    assert pd.DataFrame(one).survival.is_monotonic_decreasing and one.risk_table[0].at_risk == 150
    crossed = study.survival("Surv(days, died) ~ arm + I(age >= 60)")
    old = (frame.arm == "active") & (frame.age >= 60)
    assert (crossed.groups[1].name, crossed.groups[1].rows) == (
        "arm=active, I(age>=60)=True",
        old.sum(),
    )


@pytest.mark.parametrize(
    ("formula", "times", "words"),
    [
        ("days ~ arm", None, "need a --formula with Surv"),
        ("Surv(days, died) ~ log(age)", None, "its groups' columns"),
        ("Surv(days, status) ~ arm", None, r"write Surv\(time, status == 2\)"),
        ("Surv(change, died) ~ arm", None, "0 or more"),
        ("Surv(days, died) ~ arm", [-1], "0 or more"),
        ("Surv(days, died) ~ arm", "soon", "--times cannot be"),
        ("Surv(days, died) ~ age", None, "too few rows hold at any one site.*Merge"),
    ],
)
def test_bad_input_is_named(formula, times, words):
    with pytest.raises(anylag.InputError, match=words):
        study_of(random_table(0, rows=150)).survival(formula, times)
