"""Data that needs care, through `solve` and `predict`: the right model, and the warnings."""

import asyncio
import inspect
import pydoc
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
import pytest
from oracles import classes_problem, pooled_classifier
from patients import indicators, optimum, patients
from sklearn.linear_model import Ridge
from sklearn.preprocessing import StandardScaler

import anylag
from anylag.runs.settings import OPTION_NAMES

FRAME = patients(120)
A, B = FRAME[:60], FRAME[60:]


@pytest.mark.slow
@pytest.mark.parametrize("transport", ["sim", "zmq", "mpi"])
def test_each_warning_is_a_note_and_a_warning_at_the_callers_line(transport):
    other = B.assign(ill=B.ill.str.title(), score=B.score.mask(B.index == 60)).reset_index(names="")
    with pytest.warns(anylag.DataWarning) as caught:
        result = anylag.solve([A, other], positive="Yes", missing="drop", transport=transport)
    assert result.objective == pytest.approx(optimum(FRAME.drop(index=60)), abs=1e-8)
    assert result.classes == ["no", "yes"] and {w.filename for w in caught} == {__file__}
    assert [str(w.message) for w in caught] == list(result.notes)
    for note, words in zip(
        result.notes, ["row names", "left out 1 row with", "'Yes' counts as"], strict=True
    ):
        assert words in note and "agent-1" in note


def test_one_tables_warnings_come_once_however_many_agents_share_it():
    frame = FRAME.assign(id=np.arange(120))
    with pytest.warns(anylag.DataWarning, match="identifier") as caught:
        result = asyncio.run(anylag.solve_async(frame, label="ill", agents=5, transport="sim"))
    assert len(caught) == len(result.notes) == 1
    with pytest.warns(anylag.DataWarning, match="identifier"):
        anylag.AnylagRegressor().fit(frame[["id", "age"]], frame.score)


def test_predictions_warn_too_and_ignore_the_labels():
    result = anylag.solve(FRAME, transport="sim")
    for predict in (result.predict, result.predict_proba):
        with pytest.warns(anylag.DataWarning, match="never saw, such as 'Oslo'") as caught:
            predict(FRAME.assign(city="Oslo", ill=None))
        assert [w.filename for w in caught] == [__file__]


def test_a_positive_class_that_means_no_is_pointed_out():
    with pytest.warns(anylag.DataWarning, match="positive class is 'no'.*'Yes'"):
        anylag.solve([A.assign(ill="Yes"), B.assign(ill="no")], transport="sim")


def test_a_refusal_carries_the_warning_that_explains_it():
    sites = [A.assign(ill=np.arange(60) % 2), B.assign(ill=np.arange(60) % 2 + 1)]
    with pytest.raises(
        anylag.InputError, match=r"there are 3.*'0', '1' at agent-0, but '1', '2' at agent-1"
    ):
        anylag.solve(sites, loss="logistic", transport="sim")


@pytest.mark.parametrize("method", ["newton", "relay"])
@pytest.mark.parametrize(
    ("empty", "words"),
    [(A[:0], "has no rows"), (A.assign(age=np.nan), "leaves no rows")],
    ids=["none", "none complete"],
)
def test_a_site_with_no_rows_takes_part_and_is_named(method, empty, words):
    with pytest.warns(anylag.DataWarning) as caught:
        result = anylag.solve(
            [empty, A, B], missing="drop", method=method, topology="star", transport="sim"
        )
    assert words in str(caught[0].message) and result.notes[0].startswith("agent-0")
    assert result.status == "converged" and [agent.rows for agent in result.agents] == [0, 60, 60]
    assert result.objective == pytest.approx(optimum(FRAME), abs=1e-8)
    with pytest.raises(anylag.InputError, match=words):
        anylag.solve(empty, missing="drop", transport="sim")


@pytest.mark.parametrize(
    "options",
    [{"scale": "standard"}, {"l2": 0}, {"scale": "standard", "intercept": False}],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::anylag.FitWarning")
def test_a_column_that_varies_only_by_rounding_is_constant(options):
    X = np.c_[FRAME.score, np.where(np.arange(120) < 70, 0.1 + 0.2, 0.3)]
    y, options = FRAME.age / 50 + FRAME.score, options | {"loss": "squared", "transport": "sim"}
    with pytest.warns(anylag.DataWarning, match="vary only by rounding"):
        result = anylag.solve([(X[:60], y[:60]), (X[60:], y[60:])], **options)
    exact = anylag.solve(np.c_[FRAME.score, np.full(120, 0.3)], y, **options)
    np.testing.assert_allclose(result.coef, exact.coef, atol=1e-6)
    if len(options) == 3 and "scale" in options:
        scaler = StandardScaler().fit(X)
        expected = Ridge(0.12).fit(scaler.transform(X), y).predict(scaler.transform([[1, 0.31]]))
        np.testing.assert_allclose(result.predict([[1, 0.31]]), expected, rtol=1e-6)


@pytest.mark.parametrize(
    "labels", [("01", "02"), ("0", "1"), ("false", "true"), (1, 2), (False, True)], ids=str
)
@pytest.mark.parametrize("kind", [object, "category"])
def test_labels_come_back_as_they_were_given_also_from_a_file(tmp_path, labels, kind):
    X, y = classes_problem()
    given = pd.Series([labels[int(own > 0)] for own in y], dtype=kind)
    pd.DataFrame(X).add_prefix("x").assign(y=given).to_parquet(tmp_path / "t")
    frame = pd.DataFrame(X).add_prefix("x")
    expected = [labels[int(own > 0)] for own in pooled_classifier(X, y)[0].predict(X)]
    anylag.solve(tmp_path / "t", transport="sim", agents=1, out=tmp_path / "run")
    for result in (
        anylag.solve(frame.assign(y=given), transport="sim", agents=1),
        anylag.load(tmp_path / "run"),
    ):
        assert list(map(repr, result.classes)) == list(map(repr, labels))
        assert result.predict(frame).tolist() == expected


def test_the_readers_options_work_from_python(tmp_path):
    frame = FRAME.assign(score=(FRAME.score.abs() + 1).round(3))
    frame.to_csv(path := tmp_path / "t.csv", sep=";", decimal=",", float_format="%.3f", index=False)
    with pytest.raises(anylag.InputError, match="--decimal"):
        anylag.solve(path)
    result = anylag.solve(path, decimal=",", transport="sim")
    model, best = pooled_classifier(indicators(frame).to_numpy(), frame.ill)
    assert result.objective == pytest.approx(best, abs=1e-8)
    assert (
        result.predict(path, decimal=",").tolist()
        == model.predict(indicators(frame).to_numpy()).tolist()
    )
    for data, options, message in [
        (path, {"header": "no"}, "--header cannot be 'no'"),
        (path, {"seperator": ";"}, "Did you mean 'separator'"),
        (frame, {"sheet": 2}, "no path was given"),
    ]:
        with pytest.raises(anylag.InputError, match=message):
            anylag.solve(data, **options)


@pytest.mark.parametrize("function", [anylag.solve, anylag.solve_async])
def test_every_option_is_a_typed_keyword_with_help(function):
    parameters, text = inspect.signature(function).parameters, pydoc.render_doc(function)
    own = {"data", "y", "transport", "partition", "client", "out", "bind", "advertise"}
    reader = {"separator", "decimal", "header", "encoding", "sheet"}
    assert parameters.keys() == {*OPTION_NAMES, *reader, *own, "sample_weight"} - {"live"}
    assert parameters["l2"].annotation == float | Sequence[float] | Literal["auto"] | None
    assert "The ridge penalty" in text


@pytest.mark.parametrize("column", ["score", "shift"])
def test_a_gap_in_new_rows_gets_advice_that_predict_can_follow(column):
    rows = FRAME.assign(shift=0.1)
    result = anylag.solve(rows, label="ill", offset="shift", agents=2, transport="sim")
    with pytest.raises(anylag.InputError, match=rf"{column}.*missing.*out of X") as caught:
        result.predict(rows.assign(**{column: rows[column].mask(rows.index == 3)}))
    assert "--missing" not in str(caught.value)
