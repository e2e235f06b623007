"""predict, plot, topology and paper."""

import csv
import gzip
import json
import struct

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from oracles import classes_problem, pooled_classifier, regression_problem, save_csv
from processes import command
from sklearn.linear_model import Ridge

import anylag
from anylag.launch.experiments.paper_data import load_paper_data

pytestmark = pytest.mark.slow


def test_predict_applies_stored_columns_and_keeps_text_from_becoming_a_formula(tmp_path):
    X, y = classes_problem()
    frame = pd.DataFrame(X, columns=list("abcdef")).assign(y=np.where(y > 0, "=1+1", "-3 or so"))
    anylag.solve(frame, transport="sim", out=tmp_path)
    frame.iloc[:, ::-1].to_csv(tmp_path / "new.csv", index=False, sep=";")
    predict = "predict", tmp_path, tmp_path / "new.csv", "--out", tmp_path / "p.csv"
    done, (model, _) = command(*predict), pooled_classifier(X, y)
    written = pd.read_csv(tmp_path / "p.csv")
    assert list(written["prediction"]) == list(np.where(model.predict(X) > 0, "'=1+1", "'-3 or so"))
    np.testing.assert_allclose(written["p(=1+1)"], model.predict_proba(X)[:, 1], atol=1e-4)
    assert f"accuracy {model.score(X, y):.6f}" in done.stdout
    assert command(*predict).returncode == 2


def test_predict_scores_a_regression_only_when_labels_are_there(tmp_path):
    X, y = regression_problem()
    table, model = save_csv(tmp_path / "t.csv", X, y), Ridge(1e-3 * len(y)).fit(X, y)
    anylag.solve(table, loss="squared", transport="sim", out=tmp_path)
    assert f"R² {model.score(X, y):.5f}"[:-1] in command("predict", tmp_path, table).stderr
    np.savetxt(table, X, delimiter=",")
    done = command("predict", tmp_path, table)
    predictions = [float(row["prediction"]) for row in csv.DictReader(done.stdout.splitlines())]
    np.testing.assert_allclose(predictions, model.predict(X), atol=1e-4)
    assert not done.stderr


def colours(picture):
    return {tuple(pixel) for pixel in np.rint(imread(picture)[..., :3] * 255).reshape(-1, 3)}


BLUE, ORANGE = (31, 119, 180), (255, 127, 14)


def test_plot_draws_each_run(table, tmp_path):
    for method, agents in (("relay", 1), ("atc", 4)):
        anylag.solve(
            table, method=method, agents=agents, l2=1, transport="sim", out=tmp_path / method
        )
    done = command("plot", tmp_path / "relay", tmp_path / "atc")
    assert not done.stderr and {BLUE, ORANGE} <= colours(tmp_path / "relay" / "plot.png")
    assert command("plot", tmp_path / "absent").returncode == 2


def test_topology_shows_weights_gap_and_tree(tmp_path):
    done = command("topology", "star", "--agents", 4, "--out", tmp_path / "star.png")
    assert "spectral gap 0.25" in done.stdout and "root 0, depth 1" in done.stdout
    assert "0.7500  0* 0.2500" in done.stdout and BLUE in colours(tmp_path / "star.png")


def test_paper_writes_its_figure_curves_and_summary(tmp_path):
    rng = np.random.default_rng(0)
    for name in ("covtype", "mnist"):
        (tmp_path / name).mkdir()
    X, y = classes_problem()
    save_csv(tmp_path / "covtype/covtype.data.gz", X, (y + 3) // 2)
    pixels, digits = (
        rng.integers(0, 256, (200, 2, 2), np.uint8),
        np.arange(200, dtype=np.uint8) % 10,
    )
    for kind, array in (("images-idx3", pixels), ("labels-idx1", digits)):
        header = struct.pack(f">{array.ndim + 1}I", 0x800 + array.ndim, *array.shape)
        (tmp_path / f"mnist/train-{kind}-ubyte.gz").write_bytes(
            gzip.compress(header + array.tobytes())
        )
    out = tmp_path / "out"
    done = command(
        "paper", "--data", tmp_path, "--seconds", 0.2, "--out", out, "--transport", "sim"
    )
    assert done.returncode == 0, done.stderr
    summary, curves = (
        json.loads((out / "summary.json").read_text()),
        pd.read_csv(out / "curves.csv"),
    )
    assert list(summary) == ["covertype", "mnist"] and BLUE in colours(out / "figure.png")
    for name, errors in summary.items():
        assert list(errors) == ["dgd", "atc", "pg-extra", "relay"]
        assert abs(errors["relay"]) < 1e-6 < errors["pg-extra"]
        last = curves[curves["data"] == name].groupby("method")["error"].last()
        assert last.to_dict() == pytest.approx(errors)
    start = np.log(2) - pooled_classifier(X / abs(X).max(axis=0), y, intercept=False)[1]
    assert curves["error"][0] == pytest.approx(start, abs=1e-12)


def test_offline_the_paper_says_which_files_to_put_where(monkeypatch, tmp_path):
    def offline(**_):
        raise OSError("no network")

    monkeypatch.setattr("sklearn.datasets.fetch_covtype", offline)
    for folder in (None, tmp_path):
        with pytest.raises(anylag.InputError, match=r"covtype/covtype.data.gz .* --data"):
            load_paper_data(folder)
