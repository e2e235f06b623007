"""Findings with made-up figures, for the tests of how they are shown."""

import math

from anylag.runs.findings import (
    ALL,
    AnalysisSettings,
    CalibrationBin,
    Evaluation,
    Group,
    LogRank,
    Survival,
    SurvivalGroup,
    SurvivalRecord,
    TableOne,
    TableRecord,
)
from anylag.runs.flow import FlowStep
from anylag.runs.result import AgentReport

FLOW = (
    FlowStep("all rows", 0, 2500),
    FlowStep("age >= 65", 480, 2020),
    FlowStep("bmi is missing", 20, 2000),
)
COMMON = {
    "flow": FLOW,
    "agents": (AgentReport("north", 1200, 0), AgentReport("south", 800, 0)),
    "study": "trial",
    "fit": 7,
    "date": "2024-01-31",
    "version": "0.1.0",
}


def table_one(groups=("aspirin", "placebo"), number="pressure", category="sex", levels=("F", "M")):
    sizes = {**dict.fromkeys(groups, 1000), ALL: 1000 * max(len(groups), 1)}
    welch = {"smd": 0.0312, "test": "welch", "p_value": 0.4849} if groups else {}
    pearson = {"smd": 0.25, "test": "chi-squared", "p_value": 2e-8} if groups else {}
    records = [
        TableRecord(
            number, None, group, n - n // 100, n // 100, None, 160.16 + at, 27.61, 158, 140, 180.5,
            **welch,
        )
        for at, (group, n) in enumerate(sizes.items())
    ]  # fmt: skip
    records += [
        TableRecord(category, level, group, round(share * n), 0, share, **pearson)
        for level, share in zip(levels, (0.075, 0.925), strict=True)
        for group, n in sizes.items()
    ]
    return TableOne(
        settings=AnalysisSettings(columns=(number, category), by="arm" if groups else None),
        groups=tuple(Group(*size) for size in sizes.items()),
        records=tuple(records),
        **COMMON,
    )


def survival(groups=("aspirin", "placebo"), steps=40, times=(0, 100, 200, 300, 400)):
    """The nth group's survival is exp(−n t / 700), up to 400."""

    def record(n, group, time):
        left = math.exp(-n * time / 700)
        low, high = left ** (1.15), left ** (0.87)
        events = round(1000 * (1 - left))
        return SurvivalRecord(group, float(time), 1000 - events, events, left, low, high)

    def summary(n, group):
        median = round(700 * math.log(2) / n)
        figures = (t if t <= 400 else None for t in (median, round(median * 0.8), median * 1.25))
        return SurvivalGroup(group, 1000, record(n, group, 400).events, 400.0, *figures)

    numbered = list(enumerate(groups, 1))
    curve = tuple(record(*g, 400 * (at + 1) / steps) for g in numbered for at in range(steps))
    return Survival(
        settings=AnalysisSettings(formula="Surv(days, died) ~ arm"),
        groups=tuple(summary(*group) for group in numbered),
        records=curve,
        curve=curve,
        risk_table=tuple(record(*group, time) for group in numbered for time in times),
        log_rank=LogRank(7.8794, len(groups) - 1, 0.005) if len(groups) > 1 else None,
        **COMMON,
    )


def evaluation():
    means = [(0.02 * 1.4**at, 0.024 * 1.36**at) for at in range(10)]
    return Evaluation(
        settings=AnalysisSettings(model="run"),
        title="Logistic regression",
        formula="died ~ age + arm",
        outcome="died is 1",
        rows=2000,
        events=274,
        auc=0.781234567891,
        auc_low=0.7521,
        auc_high=0.8104,
        brier=0.1042,
        log_loss=0.3511,
        accuracy=0.8655,
        observed=0.137,
        predicted=0.1396,
        calibration_intercept=-0.0241,
        calibration_slope=0.9132,
        records=tuple(CalibrationBin(200, p, o, 0.7 * o, 1.2 * o + 0.02) for p, o in means),
        **COMMON,
    )
