"""Selecting, splitting, and agreeing on one feature space."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pooling import agree, dense, pool

from anylag.common.errors import InputError
from anylag.shards import (
    Selection,
    canonical_class,
    encode,
    encode_for_prediction,
    merge_summaries,
    read_table,
    select,
    split,
    summarise,
    table_from_arrays,
)


@pytest.mark.parametrize(
    ("spellings", "canonical"),
    [
        ([1, 1.0, "1.0", "+1", " 1 ", b"1", np.int8(1), np.float32(1)], "1"),
        ([0.5, ".50", "5e-1"], "0.5"),
        ([-0.0, "0"], "0"),
        ([True, np.True_, "TRUE", "true"], "True"),
        ([2**60 + 1], str(2**60 + 1)),
        (["1_0"], "1_0"),
        (["cafe\u0301 ", "café"], "café"),
    ],
)
def test_spellings_of_a_class_are_one_class(spellings, canonical):
    assert {canonical_class(spelling) for spelling in spellings} == {canonical}


@pytest.mark.parametrize("how", ["shuffle", "contiguous", "by-label"])
def test_split_follows_numpy(how):
    y = np.random.default_rng(1).choice([10, 9, -1], 23)
    shard = select(table_from_arrays(np.arange(23)[:, None], y.astype(str)), Selection())
    order = {
        "shuffle": np.random.default_rng(5).permutation(23),
        "contiguous": np.arange(23),
        "by-label": np.argsort(y, kind="stable"),
    }[how]
    parts = pickle.loads(pickle.dumps(split(shard, 4, how, 5)))
    assert [p.numbers[:, 0].tolist() for p in parts] == [
        p.tolist() for p in np.array_split(order, 4)
    ]
    space, _, labels = pool(parts)
    assert_array_equal(np.array(space.classes, int)[labels.astype(int)], y[order])
    with pytest.raises(InputError, match="--agents"):
        split(shard, 24, how, 5)


def test_a_summary_tells_only_of_its_own_rows(table):
    rows = table("x,c,y\n1,u,7\n2,v,8\n")
    first, _ = split(select(rows, Selection()), 2, "contiguous", 0)
    summary = summarise(first, moments=False)
    assert (summary.classes, summary.categories, summary.sums) == (("7",), {"c": ("u",)}, None)
    assert summarise(select(rows, Selection(classify=False)), moments=True).classes == ()


def test_columns_are_matched_by_name_and_categories_are_united(table):
    space, matrix, labels = agree(
        table("x,c,z,y\n1,red,5,+1\n2,blue,6,1.0\n"), table("y,z,c,x\n-1,7,green,3\n"), label="y"
    )
    assert space.feature_names() == ["x", "c=blue", "c=green", "c=red", "z"]
    assert matrix.tolist() == [[1, 0, 0, 1, 5], [2, 1, 0, 0, 6], [3, 0, 1, 0, 7]]
    assert (space.classes, labels.tolist(), space.rows) == (("-1", "1"), [1, 1, 0], 3)


def test_numeric_columns_are_matched_by_name(table):
    _, matrix, _ = agree(table("a,b,c,y\n1,2,3,0\n"), table("b,c,a,y\n5,6,4,1\n"))
    assert matrix.tolist() == [[1, 2, 3], [4, 5, 6]]


def test_libsvm_shards_keep_their_indices_whatever_their_range(table):
    shards = table("1 1:5 2:6\n"), table("2 0:7 4:8\n"), table("1 3:9\n1\n")
    space, matrix, _ = agree(*shards)
    assert space.feature_names() == ["0", "1", "2", "3", "4"]
    assert matrix.tolist() == [[0, 5, 6, 0, 0], [7, 0, 0, 0, 8], [0, 0, 0, 9, 0], [0] * 5]
    assert_array_equal(dense(encode_for_prediction(shards[0], space, "error").matrix), matrix[:1])
    assert_array_equal(agree(*shards, ignore=("1", "4"))[1], matrix[:, [0, 2, 3]])


def test_moments_survive_a_large_offset_and_constant_columns():
    X = np.c_[1e9 + np.random.default_rng(0).normal(size=999), np.full(999, 0.1)]
    shards = split(select(table_from_arrays(X, np.ones(999)), Selection()), 7, "shuffle", 0)
    _, statistics, _ = merge_summaries({str(i): summarise(s, True) for i, s in enumerate(shards)})
    assert_allclose(statistics.deviation[0], X[:, 0].std(), rtol=1e-6)
    assert (statistics.mean[1], statistics.deviation[1]) == (0.1, 0)


def test_gaps_are_filled_from_all_agents_even_where_one_has_no_value(table):
    shards = table("x,c,y\n1,u,0\n,v,1\n"), table("x,c,y\nNA,,1\n"), table("x,c,y\n4,?,0\n4,u,0\n")
    space, matrix, _ = agree(*shards, missing="fill")
    assert space.feature_names() == ["x", "c=(missing)", "c=u", "c=v"]
    assert matrix[:, :2].tolist() == [[1, 0], [3, 0], [3, 1], [4, 1], [4, 0]]
    assert_array_equal(encode_for_prediction(shards[1], space, "fill").matrix, matrix[2:3])


def test_gaps_in_sparse_rows_are_filled_with_a_mean_that_counts_zeros(table):
    _, matrix, _ = agree(table("1 2:nan\n0 2:6\n"), table("1 1:1\n"), missing="fill")
    assert matrix.tolist() == [[0, 3], [0, 6], [1, 0]]


def test_dropping_looks_only_at_the_columns_in_use(table):
    rows = table("junk,x,y\n?,1,0\ninf,,1\nword,3,\n1,4,1\n")
    shard = select(rows, Selection(ignore=("junk",), missing="drop"))
    assert (shard.numbers.tolist(), shard.numbers.dtype) == ([[1], [4]], np.uint8)
    assert "dropped 2 of 4 rows" in shard.notes[0]
    assert sum(summarise(s, False).dropped_rows for s in split(shard, 2, "shuffle", 0)) == 2


@pytest.mark.parametrize("ignore", [(), ("3", "50")])
def test_consuming_a_table_gives_the_same_shard_without_a_second_copy(ignore):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(9000, 50)), columns=range(1, 51))
    table = table_from_arrays(frame)
    shard = select(table, Selection(label="1", ignore=ignore, classify=False), consume=True)
    assert np.shares_memory(shard.numbers, table.block)
    assert_array_equal(shard.labels, frame.pop(1))
    assert_array_equal(shard.numbers, frame.drop(columns=list(map(int, ignore))))


def test_many_indicators_become_sparse():
    frame = pd.DataFrame({"c": [f"w{n % 100:02}" for n in range(300)], "x": np.arange(300) % 3})
    shard = select(table_from_arrays(frame, np.ones(300)), Selection())
    matrix = encode(shard, pool([shard])[0]).matrix
    assert (matrix.format, matrix.dtype, matrix.has_sorted_indices) == ("csr", np.uint8, True)
    assert_array_equal(matrix.toarray(), np.c_[pd.get_dummies(frame.c), frame.x])


def test_identifiers_dates_and_near_twins_are_pointed_out():
    rng = np.random.default_rng(0)
    columns = {
        "row": np.arange(40),
        "patient_id": rng.permutation(10**5)[:40],
        "name": [f"p{n}" for n in range(40)],
        "day": ["2024-01-31"] * 40,
        "income": rng.permutation(10**5)[:40],
        "y": ["yes", "Yes"] * 20,
    }
    notes = "\n".join(select(table_from_arrays(pd.DataFrame(columns)), Selection()).notes)
    assert [c for c in columns if f"--ignore '{c}'" in notes] == list(columns)[:4]
    assert "both 'yes' and 'Yes'" in notes


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ({"label": "Agee"}, "Did you mean 'age'"),
        ({"ignore": ("9",)}, "no column '9', which --ignore"),
        ({"ignore": ("y",)}, "is the label"),
        ({"ignore": ("1", "2")}, "no columns to use"),
        ({"classify": False, "ignore": ("b",)}, "line 2.*'no' is not a number.*--loss logistic"),
        ({"missing": "drop"}, "every row"),
        ({"missing": "fill"}, "'b' has no value at any agent"),
        ({"missing": "fill", "label": "b"}, "cannot be filled"),
    ],
)
def test_an_impossible_selection_is_refused(table, selection, message):
    with pytest.raises(InputError, match=message):
        agree(table("age,b,y\n1,,no\n2,,yes\n"), **selection)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ("a,b,y\n1,u,0\n", "'b' holds numbers at agent n0, but text at agent n1.*--categorical"),
        ("a,c,y\n1,2,0\n", "n0 has the column 'b', which agent n1 lacks"),
        ("a,y,b\n1,2,0\n", "--label"),
        ("1,2,0\n", "n1 has columns without names"),
        ("1 1:2\n", "n1 has LIBSVM"),
        ("a,b,y\n1,2,0.7\n1,2,0.9\n", "--loss squared"),
    ],
)
def test_agents_that_disagree_are_named(table, other, message):
    with pytest.raises(InputError, match=message):
        agree(table("a,b,y\n1,2,0.5\n"), table(other))


def test_forced_categories_unite_numbers_and_words(table):
    space, _, _ = agree(table("a,y\n1.0,0\n2,1\n"), table("a,y\nx,0\n1,1\n"), categorical=("a",))
    assert space.feature_names() == ["a=1", "a=2", "a=x"]


def test_an_inconsistent_summary_is_refused(table):
    good = summarise(select(table("x,c,y\n1,u,0\n"), Selection()), moments=True)
    for change in [
        {"rows": 0},
        {"minimum": np.zeros(5)},
        {"sums": None},
        {"sums": replace(good.sums, mean=np.zeros(0))},
        {"categories": {"other": ("u",)}},
        {"category_counts": {"c": (1, 1)}},
        {"layout": replace(good.layout, last=10**12)},
        {"layout": replace(good.layout, skipped=(3, 3))},
        {"layout": replace(good.layout, label_number=9)},
    ]:
        with pytest.raises(InputError, match="Agent bad sent a summary"):
            merge_summaries({"good": good, "bad": replace(good, **change)})


@pytest.mark.parametrize("other", ["x,c,y\n1,v,0\n", "x,c,y\n1,u,5\n", "z,c,y\n1,u,0\n", "0 1:1\n"])
def test_a_shard_that_is_not_part_of_the_space_is_refused(table, other):
    space, _, _ = agree(table("x,c,y\n1,u,0\n"))
    with pytest.raises(InputError, match="not those that this run agreed on"):
        encode(select(table(other), Selection()), space)


def test_adult_split_over_many_agents_equals_pandas(data):
    path = data / "csv/adult.data"
    with pytest.raises(InputError, match="line 15, column 14"):
        select(read_table(path), Selection())
    shards = split(select(read_table(path), Selection(missing="drop")), 16, "contiguous", 0)
    space, matrix, labels = pool(shards)
    assert len(summarise(shards[0], False).categories["14"]) < len(space.categories["14"])

    names = [str(number) for number in range(1, 16)]
    frame = pd.read_csv(path, names=names, skipinitialspace=True, na_values="?").dropna()
    assert_array_equal(labels, frame.pop("15") == ">50K")
    expected = pd.get_dummies(frame, prefix_sep="=")
    assert space.width == expected.shape[1]
    assert_array_equal(matrix, expected[space.feature_names()].to_numpy(float))
