"""Whole runs on public data. Each optimum is scikit-learn's, on the pooled rows."""

import csv
import gzip

import numpy as np
import pandas as pd
import pytest
from oracles import classification_objective, pooled_classifier, strength
from processes import command, read_result
from sklearn.datasets import load_svmlight_file
from sklearn.feature_extraction.text import CountVectorizer, TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import PolynomialFeatures

import anylag

pytestmark = [pytest.mark.slow, pytest.mark.forked_programs]

COVERTYPE, MNIST = "covtype/covtype.data.gz", "mnist/train-images-idx3-ubyte.gz"
OPTIMA = {
    f"{COVERTYPE} --positive 2 --scale maxabs --no-intercept": 0.574851391410,
    f"{COVERTYPE} --positive 2 --no-intercept --partition by-label": 0.539644857587,
    f"{MNIST} --positive 5,6,7,8,9 --no-intercept": 0.359314003176,
    f"{COVERTYPE} --positive 2 --scale maxabs --no-intercept --method relay": 0.574851391410,
    f"{MNIST} --positive 5,6,7,8,9 --no-intercept --method relay": 0.359314003176,
    f"{MNIST} --positive 5,6,7,8,9 --no-intercept --transport mpi": 0.359314003176,
    "libsvm/heart_scale --no-intercept --partition by-label": 0.355646692412,
    "libsvm/a9a --no-intercept --partition by-label": 0.333340752069,
    "libsvm/mushrooms --no-intercept": 0.050301979486,
    "libsvm/housing_scale --loss squared": 11.119905497657,
    "libsvm/housing_scale --loss squared --l2 0 --l1 0.1": 15.285531856410,
}


@pytest.mark.parametrize("words", OPTIMA)
def test_eight_agents_reach_the_optimum(data, tmp_path, words):
    name, *options = words.split()
    done = command("run", data / name, *options, "--topology", "paper", "--out", tmp_path)
    result = read_result(tmp_path)
    assert done.returncode == 0 and result["status"] == "converged"
    assert result["objective"] == pytest.approx(OPTIMA[words], abs=1e-8)
    assert "--l1" not in options or np.count_nonzero(result["coef"]) == 10


@pytest.mark.parametrize(
    ("vectoriser", "optimum", "rounds"),
    [(TfidfVectorizer, 0.1685068038, 60), (CountVectorizer, 0.0196474375, 150)],
)
def test_reuters_takes_dozens_of_rounds(data, vectoriser, optimum, rounds):
    lines = gzip.decompress((data / "text/r8.tsv.gz").read_bytes()).decode().splitlines()
    topics, texts = zip(*(line.split("\t", 1) for line in lines), strict=True)
    X = vectoriser().fit_transform(texts)
    result = anylag.solve(X, topics, positive="acq", l2=1 / 7674, topology="paper")
    assert result.objective == pytest.approx(optimum, abs=1e-8) and result.rounds <= rounds


def test_a9a_with_all_pairs_of_columns(data):
    X, y = load_svmlight_file(data / "libsvm/a9a")
    X = PolynomialFeatures(2, interaction_only=True, include_bias=False).fit_transform(X)
    result = anylag.solve(X, y, topology="paper", partition="by-label")
    assert result.objective == pytest.approx(0.3102095103, abs=1e-8) and result.rounds <= 200


@pytest.mark.parametrize("missing", ["drop", "fill"])
@pytest.mark.filterwarnings("ignore:.*rows with missing values:anylag.DataWarning")
def test_adult_split_so_that_agents_lack_some_countries(data, missing):
    frame = pd.read_csv(data / "csv/adult.data", header=None, skipinitialspace=True)
    frame = frame.rename(columns=str).sort_values("13")
    result = anylag.solve(
        [frame[k : k + 8200] for k in range(0, len(frame), 8200)], missing=missing
    )
    kept = frame[(frame != "?").all(axis=1)] if missing == "drop" else frame
    rows = pd.get_dummies(kept.drop(columns="14")).to_numpy(float)
    assert result.objective == pytest.approx(pooled_classifier(rows, kept["14"])[1], abs=1e-7)


def test_wine_is_softmax_over_its_six_grades(data):
    frame = pd.read_csv(data / "csv/winequality-red.csv", sep=";")
    result = anylag.solve(data / "csv/winequality-red.csv", transport="sim")
    optimum = pooled_classifier(frame.to_numpy()[:, :-1], frame["quality"])[1]
    assert result.objective == pytest.approx(optimum, abs=1e-7)


def test_six_rows_with_a_value_of_ten_billion(data):
    X, y = load_svmlight_file(data / "libsvm/svmlight_classification.txt")
    result = anylag.solve(data / "libsvm/svmlight_classification.txt", transport="sim")
    # Scikit-learn stalls on the raw column. At 1e6 its penalty is already below 1e-12.
    tamed = np.minimum(X.toarray(), 1e6)
    model = LogisticRegression(
        **strength(1e3 / 6), solver="newton-cg", tol=1e-12, max_iter=5000
    ).fit(tamed, y)
    optimum = classification_objective(tamed, y, model.coef_, model.intercept_, 1e-3)
    assert result.status == "converged" and result.objective == pytest.approx(optimum, abs=1e-7)


def test_a_model_from_a9a_predicts_the_narrower_test_file(data, tmp_path):
    anylag.solve(data / "libsvm/a9a", transport="sim", out=tmp_path)
    done = command("predict", tmp_path, data / "libsvm/a9a.t")
    model, _ = pooled_classifier(*load_svmlight_file(data / "libsvm/a9a"))
    X, y = load_svmlight_file(data / "libsvm/a9a.t", n_features=123)
    chances = [float(row["p(1)"]) for row in csv.DictReader(done.stdout.splitlines())]
    np.testing.assert_allclose(chances, model.predict_proba(X)[:, 1], atol=1e-3)
    assert f"accuracy {model.score(X, y):.3f}"[:-1] in done.stderr


@pytest.mark.parametrize(("name", "agents"), [("Abilene.gml", 11), ("ieee14.edges", 14)])
def test_real_graphs_carry_a_run(data, name, agents):
    options = {"topology": data / "graphs" / name, "intercept": False, "transport": "sim"}
    result = anylag.solve(data / "libsvm/heart_scale", **options)
    assert len(result.agents) == agents
    assert result.objective == pytest.approx(0.355646692412, abs=1e-8)
