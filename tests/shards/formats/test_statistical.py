"""Stata, SAS and SPSS: value labels and missing codes."""

import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from patients import as_read, assert_reads_as, patients

import anylag
from anylag.common.errors import InputError
from anylag.shards import FileFormat, read_table

CODES = pd.DataFrame({"sex": [1, 2, 2, 1], "age": [30, 99, 50, 40], "mood": [1, 3, 2, 3]})
LABELS = {
    "sex": {1: "male", 2: "female"},
    "age": {99: "refused"},
    "mood": {1: "low", 2: "fair", 3: "high"},
}
each_package = pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])


@each_package
def test_codes_that_all_have_labels_are_categories_and_others_are_pointed_out(tmp_path, write):
    write(CODES, tmp_path / "t", variable_value_labels=LABELS)
    frame, (note,) = as_read(tmp_path / "t")
    assert frame.to_dict("list") == {
        "sex=female": [0, 1, 1, 0],
        "sex=male": [1, 0, 0, 1],
        "age": [30, 99, 50, 40],
        "label": ["low", "high", "fair", "high"],
    }
    assert "('age') has labels for only some of its values, such as 'refused' for 99" in note
    frame, notes = as_read(tmp_path / "t", classify=False, categorical=("age",))
    assert frame.label.tolist() == [1, 3, 2, 3] and "age=refused" in frame and not notes


def test_a_labelled_code_among_the_targets_is_pointed_out(tmp_path):
    pyreadstat.write_sav(CODES, tmp_path / "t", variable_value_labels=LABELS)
    (note,) = as_read(tmp_path / "t", label="age", classify=False)[1]
    assert "'refused' for 99" in note


def test_the_positive_class_is_named_by_its_label_and_never_by_a_code(tmp_path):
    frame = pd.DataFrame({"x": [0.5, 1.5, 2.5, 1.0], "y": [1, 2, 2, 1]})
    pyreadstat.write_dta(
        frame, path := tmp_path / "t", variable_value_labels={"y": {1: "No", 2: "Yes"}}
    )
    with pytest.raises(InputError, match="--positive names 1, but the classes are No, Yes"):
        anylag.solve(path, positive=1, transport="sim")
    pyreadstat.write_dta(frame, path, variable_value_labels={"y": {1: "well", 2: "ill"}})
    with pytest.warns(anylag.DataWarning, match="positive class is 'well'"):
        assert anylag.solve(path, transport="sim").coef[0] < 0
    assert anylag.solve(path, positive="ill", transport="sim").coef[0] > 0


def test_missing_codes_are_missing(tmp_path):
    pyreadstat.write_sav(
        CODES, tmp_path / "spss", variable_value_labels=LABELS, missing_ranges={"age": [99]}
    )
    stata = CODES.astype({"age": object}).replace(99, "a")
    pyreadstat.write_dta(stata, tmp_path / "stata", missing_user_values={"age": ["a"]})
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=r"row 2, column 2 \('age'\): the value is missing"):
            as_read(path)
        frame, notes = as_read(path, missing="fill")
        assert frame.age.tolist() == [30, 40, 50, 40] and not notes


@pytest.mark.parametrize("rows", [60, 61])
@pytest.mark.parametrize(
    "write", [pyreadstat.write_dta, pyreadstat.write_sav, pyreadstat.write_xport]
)
def test_a_file_is_read_in_pieces_without_losing_a_row(tmp_path, monkeypatch, write, rows):
    monkeypatch.setattr("anylag.shards.formats.statistical._CHUNK_CELLS", 100)
    write(frame := patients(rows).astype({"smoker": float}), tmp_path / "t")
    assert_reads_as(tmp_path / "t", frame)


def test_another_encoding_is_asked_for(tmp_path):
    pyreadstat.write_xport(
        frame := patients()
        .astype({"smoker": float})
        .replace("Malmö", "Malm#")
        .replace(["Zürich", "São Paulo"], "Bern"),
        path := tmp_path / "t",
    )
    path.write_bytes(path.read_bytes().replace(b"Malm#", "Malmö".encode("cp1252")))
    with pytest.raises(InputError, match="--encoding"):
        read_table(path)
    assert_reads_as(path, frame.replace("Malm#", "Malmö"), FileFormat(encoding="cp1252"))


@pytest.mark.parametrize("suffix", ["dta", "sav", "sas7bdat", "xpt"])
def test_public_samples(data, suffix):
    path = data / f"formats/sample.{suffix}"
    frame, notes = as_read(
        path, label="myord", ignore=("mychar", "dtime", "mytime"), missing="fill"
    )
    frame.columns = frame.columns.str.lower()
    np.testing.assert_allclose(frame.mynum, [1.1, 1.2, -1000.3, -1.4, 1000.3], rtol=1e-15)
    assert frame["mydate=2018-05-06"].tolist() == [1, 0, 0, 0, 0] and "holds dates" in notes[0]
    if suffix in ("dta", "sav"):
        assert frame["mylabl=female"].tolist() == [0, 1, 0, 1, 0]
        assert frame.label.tolist() == ["low", "medium", "high", "low", "low"]
    else:
        assert frame.mylabl.tolist() == [1, 2, 1, 2, 1] and frame.label.tolist() == list("12311")


def test_sas_takes_its_value_labels_from_a_catalogue_beside_it(data, tmp_path, monkeypatch):
    """No free program writes a catalogue, so its reader's answer is made up."""
    catalogue = SimpleNamespace(value_labels={"BEST": {1.0: "male", 2.0: "female"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: (None, catalogue))
    shutil.copy(data / "formats/sample.sas7bdat", path := tmp_path / "sample.sas7bdat")
    (tmp_path / "formats.sas7bcat").touch()
    assert as_read(path, label="mylabl", missing="fill")[0].label[:2].tolist() == ["male", "female"]
