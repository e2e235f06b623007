"""Sites that spell, code or measure a column differently."""

import random

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from patients import indicators, patients
from scipy import sparse

from anylag.shards import (
    Selection,
    encode,
    encode_for_prediction,
    find_misfits,
    merge_summaries,
    select,
    split,
    summarise,
    table_from_arrays,
)

FRAME = patients(120)
A, B = FRAME[:60], FRAME[60:]


def shards_of(frames, **selection):
    return {
        name: select(table_from_arrays(f), Selection(**selection))
        for name, f in zip("ABCDE", frames, strict=False)
    }


def meet(*frames, **selection):
    """The pooled features and labels, and the warnings."""
    shards = shards_of(frames, **selection)
    space, statistics, warnings = merge_summaries(
        {n: summarise(s, True) for n, s in shards.items()}
    )
    parts = [encode(shard, space) for shard in shards.values()]
    matrix = np.vstack([sparse.csr_array(part.matrix).toarray() for part in parts]).astype(float)
    assert_allclose(statistics.mean, matrix.mean(axis=0), atol=1e-12)
    assert_allclose(statistics.deviation, matrix.std(axis=0), atol=1e-12)
    labels = np.concatenate([part.labels for part in parts])
    labels = np.array(space.classes)[labels.astype(int)] if space.classes else labels
    return pd.DataFrame(matrix, columns=space.feature_names()), labels, warnings


def spelled(frame, false, true):
    return frame.assign(ill=np.where(frame.ill == "yes", true, false))


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (B.assign(ill=B.ill.str.title()), "'Yes' counts as 'yes'"),
        (B.assign(city=B.city.str.upper()), "'MALMÖ' counts as 'Malmö'"),
        (B.rename(columns=str.upper).iloc[:, ::-1], "'AGE' counts as 'age'"),
        (spelled(B, False, True), "'True' counts as 'yes'"),
        (spelled(B, 0, 1), "'1' counts as 'yes'"),
        (spelled(B, "N", "Y"), "'Y' counts as 'yes'"),
        (spelled(B, "F", "T"), "'T' counts as 'yes'"),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_spellings_that_no_site_holds_together_are_one(other, words):
    features, labels, (note,) = meet(A, other, label="ill")
    assert_array_equal(features, indicators(FRAME)[features.columns])
    assert features.shape[1] == 6 and labels.tolist() == FRAME.ill.tolist()
    assert words in note and " A" in note and " B" in note


def test_a_site_with_one_class_does_not_upset_the_order_of_the_classes():
    shards = shards_of([A[A.ill == "no"], spelled(B, "No", "Yes")])
    space = merge_summaries({n: summarise(s, False) for n, s in shards.items()}).space
    assert space.classes == ("No", "Yes")


@pytest.mark.parametrize("column", ["ill", "smoker"])
def test_a_lone_letter_is_settled_by_a_site_that_has_its_pair(column):
    words = [["no", "yes"], ["N", "Y"], ["N"], [0, 1]]
    features, labels, _ = meet(*(A[:2].assign(**{column: np.resize(own, 2)}) for own in words))
    found = labels == "yes" if column == "ill" else features["smoker=yes"]
    assert found.tolist() == [0, 1, 0, 1, 0, 0, 0, 1]


def test_spellings_that_one_site_holds_together_stay_apart():
    both = A.assign(city=["mm", "MM"] * 30)
    features, _, warnings = meet(both, B.assign(city="MM"))
    assert features[["city=MM", "city=mm"]].sum().tolist() == [90, 30] and not warnings


def test_the_parts_of_one_table_are_not_united_however_it_is_split():
    whole = select(table_from_arrays(FRAME.assign(city=np.repeat(["mm", "MM"], 60))), Selection())
    parts = {str(n): summarise(p, False) for n, p in enumerate(split(whole, 2, "contiguous", 0))}
    assert merge_summaries(parts).space.categories == {"city": ("MM", "mm")}


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ([0, 1], [-1, 1]),
        ([0, 1], [1, 2]),
        ([0, 1], [-1]),
        (["no", "yes"], ["Y"]),
        (["yes"], ["Y"]),
        (["female", "male"], ["F"]),
        ([0, 1, 2, 3], [1, 2, 3, 4]),
        (["no", "yes"], ["ja", "nein"]),
        (["F", "M"], [False, True]),
        ([False, True], [1, 2]),
        (["F", "M"], ["female", "male"]),
        (["<=50K", ">50K"], ["<=50K.", ">50K."]),
        (["Malmö", "a", "b", "c"], ["Malmo", "a", "b", "c"]),
    ],
    ids=str,
)
@pytest.mark.parametrize("column", ["ill", "city"])
def test_codes_that_stay_in_doubt_are_kept_apart_with_a_warning(column, ours, theirs):
    sites = [
        site.assign(**{column: np.resize(codes, 60)}) for site, codes in [(A, ours), (B, theirs)]
    ]
    features, labels, (warning,) = meet(*sites, categorical=("city",))
    count = len(set(labels)) if column == "ill" else features.shape[1] - 3
    assert count == len({*map(str, ours), *map(str, theirs)})
    assert "at A" in warning and "at B" in warning


@pytest.mark.parametrize("shift", [lambda smoker: smoker + 1, lambda smoker: 2 * smoker - 1])
def test_a_numeric_column_in_another_code_is_pointed_out(shift):
    unknowns = B.assign(smoker=np.resize([1, 2, 9], 60))
    (warning,) = meet(A, B.assign(smoker=shift(B.smoker)), unknowns)[2]
    assert warning.startswith("Column 'smoker' has 0 and 1 at A, but ") and " at B" in warning


@pytest.mark.parametrize("factor", [1e-3, 100, 1e3])
@pytest.mark.parametrize("column", ["age", "score"])
def test_a_column_in_other_units_is_pointed_out_with_both_sites(column, factor):
    (warning,) = meet(A, B.assign(**{column: B[column] * factor}))[2]
    assert f"Column '{column}' is typically" in warning and "at A" in warning and "at B" in warning
    (warning,) = meet(A, B.assign(**{column: B[column] * factor}), label=column, classify=False)[2]
    assert warning.startswith("The label is typically")


def test_a_column_of_zeros_where_others_have_none_is_pointed_out():
    (warning,) = meet(A, B.assign(age=0))[2]
    assert "'age' is 0 in every row at B, and in none at A" in warning


@pytest.mark.parametrize("rows", [15, 400])
def test_sites_that_only_sample_differently_get_no_warning(rows):
    rng = np.random.default_rng(rows)

    def site():
        skewed, rare = rng.lognormal(0, 1.5, (rows, 20)), rng.random((rows, 20)) < 0.05
        X = np.c_[rng.standard_cauchy((rows, 20)), skewed, skewed * rare, rare]
        return pd.DataFrame(X).assign(y=np.arange(rows) % rng.integers(1, 5))

    assert meet(*(site() for _ in range(5)))[2] == ()


@pytest.mark.parametrize(
    ("ours", "words"),
    [
        ([True, False], ["true", "false", "unknown"]),
        ([True, False], ["yes", "no", "unknown"]),
        ([1, 0], ["yes", "no", "unknown"]),
        ([1, 0], ["Y", "N", "Y"]),
    ],
    ids=str,
)
@pytest.mark.parametrize("order", [1, -1])
def test_truth_values_are_a_category_beside_a_site_that_has_words(ours, words, order):
    sites = [
        A.assign(smoker=np.resize(np.array([*ours, None], object), 60)),
        B.assign(smoker=np.resize(words, 60)),
    ]
    features, _, notes = meet(*sites[::order], missing="fill")
    expected = pd.get_dummies(np.r_[np.resize([words[0], words[1], "?"], 60), np.resize(words, 60)])
    rows = np.roll(np.arange(120), 60 * (order < 0))
    found = features.filter(like="smoker=").to_numpy()[rows]
    assert sorted(found.T.tolist()) == sorted(expected.to_numpy(float).T.tolist())
    assert "So it is a category at all agents" in notes[0]


@pytest.mark.slow
def test_every_site_finds_its_words_among_the_united_ones_and_keeps_them_apart():
    words = [
        "yes",
        "Yes",
        "no",
        "NO",
        "Y",
        "N",
        "n",
        "T",
        "F",
        "M",
        "True",
        "False",
        "0",
        "1",
        "2",
        "?!",
    ]
    draw = random.Random(0)
    for _ in range(300):
        held = [draw.sample(words, draw.randint(1, 3)) for _ in range(draw.randint(2, 4))]
        sites = [pd.DataFrame({"x": 0, "y": own}) for own in held]
        shards = shards_of(sites, categorical=("y",))
        space = merge_summaries({n: summarise(s, False) for n, s in shards.items()}).space
        codes = [encode(shard, space).labels.tolist() for shard in shards.values()]
        assert [len(set(own)) for own in codes] == list(map(len, held)), held
        assert set(np.concatenate(codes)) == set(range(len(space.classes))), held


def test_new_rows_are_matched_by_the_same_rules():
    space = merge_summaries({"A": summarise(shards_of([A])["A"], False)}).space
    new = spelled(B, 0, 1).assign(city=B.city.str.lower()).rename(columns=str.title)
    rows = encode_for_prediction(table_from_arrays(new), space, "error")
    assert_array_equal(rows.matrix, indicators(B)[space.feature_names()])
    assert rows.labels.tolist() == B.ill.tolist() and len(rows.notes) == 3


@pytest.mark.parametrize("trained", [["no", "yes"], [False, True]], ids=str)
def test_a_new_truth_value_is_matched_whatever_rows_come_with_it(trained):
    shard = shards_of([A.assign(smoker=np.resize(trained, 60))])["A"]
    space = merge_summaries({"A": summarise(shard, False)}).space
    for words in (["Y"], ["N", "Y"], ["YES", "n", "True", "0"]):
        new = table_from_arrays(B[: len(words)].assign(smoker=words))
        rows = encode_for_prediction(new, space, "error")
        assert rows.matrix[:, -1].tolist() == [word[0] in "YT" for word in words]


ODD = {
    "has the column 'scores', which agent B lacks. Is 'scores' meant to be 'score'?": A.rename(
        columns={"score": "scores"}
    ),
    "Agent B has the columns 'age', 'city', which agent A lacks": A.drop(columns=["age", "city"]),
    "'city' holds numbers at agent A, but text at agent B": A.assign(city=np.arange(60) % 3),
    "'age' holds numbers at agent B, but text at agent A": A.assign(age="old"),
    "The label is 'ill' at agent B, but 'age' at agent A": A.iloc[:, ::-1],
}


@pytest.mark.parametrize("message", ODD)
def test_the_fewer_sites_must_mend_their_columns_and_in_a_tie_the_later(message):
    def misfits(*frames):
        return find_misfits({n: summarise(s, False) for n, s in shards_of(frames).items()})

    odd = ODD[message]
    assert list(found := misfits(odd, B, B)) == ["A"] and message in found["A"]
    assert list(misfits(odd, B)) == ["B"] and list(misfits(B, odd, B, odd, B)) == ["B", "D"]
