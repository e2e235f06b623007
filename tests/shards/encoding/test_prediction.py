"""Applying an agreed feature space to new rows."""

import pytest
from numpy.testing import assert_array_equal
from pooling import agree, dense
from sklearn.datasets import load_svmlight_file

from anylag.common.errors import InputError
from anylag.shards import (
    encode_for_prediction,
    read_table,
)


def test_prediction_applies_the_stored_columns(table):
    space, _, _ = agree(table("id,x,c,y\n1,5,a,no\n2,6,b,yes\n3,7,7,no\n"), ignore=("id",))
    new = table("y,extra,c,x\nmaybe,?,7.0,1\nno,?,7,\nyes,?,8,3\n")
    result = encode_for_prediction(new, space, "drop")
    assert result.matrix.tolist() == [[1, 1, 0, 0], [3, 0, 0, 0]]
    assert (result.labels.tolist(), result.kept.tolist()) == (["maybe", "yes"], [0, 2])
    assert "never saw, such as '8'" in result.notes[0]
    for missing, message in [("error", "line 3, column 4"), ("fill", "no fill values")]:
        with pytest.raises(InputError, match=message):
            encode_for_prediction(new, space, missing)
    with pytest.raises(InputError, match="no columns named 'c'"):
        encode_for_prediction(table("x,y\n1,no\n"), space, "error")
    for unlabelled in ("x,c\n1,a\n", "x,c,y\n1,a,\n"):
        assert encode_for_prediction(table(unlabelled), space, "drop").labels is None


def test_prediction_without_names_goes_by_position(table):
    space, _, _ = agree(table("0.5,9,1,2\n"), label="1", ignore=("2",), classify=False)
    cases = [("0.25,9,3,4\n", [0.25]), ("9,3,4\n", None), ("3,4\n", None)]
    for text, labels in cases:
        result = encode_for_prediction(table(text), space, "error")
        assert result.matrix.tolist() == [[3, 4]]
        assert_array_equal(result.labels, labels)
        assert any("taken to lack the label" in n for n in result.notes) == (text == "9,3,4\n")
    with pytest.raises(InputError, match="has 5 columns"):
        encode_for_prediction(table("1,2,3,4,5\n"), space, "error")


def test_prediction_cuts_wider_libsvm_rows_with_a_note(table):
    space, _, _ = agree(table("1 1:1 3:1\n"))
    result = encode_for_prediction(table("1 0:4 2:5 9:6\n"), space, "error")
    assert dense(result.matrix).tolist() == [[0, 5, 0]]
    assert "above 3" in result.notes[0]
    assert "index 0" in result.notes[1]


def test_the_narrower_a9a_test_set_is_padded(data):
    space, _, _ = agree(read_table(data / "libsvm/a9a"))
    result = encode_for_prediction(read_table(data / "libsvm/a9a.t"), space, "error")
    X, y = load_svmlight_file(data / "libsvm/a9a.t", n_features=123)
    assert (result.matrix != X).nnz == 0
    assert_array_equal(result.labels.astype(float), y)


def test_a_model_with_a_dot_as_a_category_finds_it_among_numbers(table):
    space, _, _ = agree(table("c,y\n.,0\n1,1\nu,0\nv,1\n"))
    result = encode_for_prediction(table("c,y\n1,0\n.,1\n"), space, "error")
    assert result.matrix.tolist() == [[0, 1, 0, 0], [1, 0, 0, 0]]
