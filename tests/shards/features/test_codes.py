"""Codes that are equal as numbers, such as 042 and 0042."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
from pooling import agree, dense

import anylag
from anylag.shards import (
    Selection,
    encode_for_prediction,
    merge_summaries,
    read_table,
    select,
    summarise,
    table_from_arrays,
)

pytestmark = pytest.mark.filterwarnings("ignore::anylag.DataWarning")


def site(codes, rows=12):
    rng = np.random.default_rng([rows, *map(ord, "".join(map(str, codes)))])
    cells = np.resize(np.array(codes, object), rows)
    return pd.DataFrame({"x": rng.normal(size=rows), "code": cells, "y": rng.integers(0, 2, rows)})


def levels(*tables):
    """Each row's level, over all sites."""
    space, matrix, _ = agree(*tables, categorical=("code",))
    return np.array(space.categories["code"])[matrix[:, 1:].argmax(axis=1)].tolist()


def save_zipped(frame, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("t.csv", frame.to_csv(index=False))


SAVERS = {
    "csv": lambda f, path: f.to_csv(path, index=False),
    "gzip": lambda f, path: path.write_bytes(gzip.compress(f.to_csv(index=False).encode())),
    "zip": save_zipped,
    "parquet": lambda f, path: f.to_parquet(path),
    "excel": lambda f, path: f.to_excel(path, index=False, engine="openpyxl"),
    "json": lambda f, path: f.to_json(path, orient="records", lines=True),
    "stata": lambda f, path: f.to_stata(path, write_index=False),
}


@pytest.mark.parametrize("save", SAVERS)
@pytest.mark.parametrize("codes", [["042", "0042", "V103"], ["250.1", "250.10", "7"]], ids=str)
def test_codes_stay_apart_and_a_site_with_one_of_them_lands_on_it(tmp_path, save, codes):
    frames = site(codes), site(codes[:1]), site(codes[1:2])
    for at, frame in enumerate(frames):
        SAVERS[save](frame, tmp_path / str(at))
    tables = [read_table(tmp_path / str(at)) for at in range(3)]
    assert levels(*tables) == pd.concat(frames).code.tolist()


def test_a_twin_far_below_the_first_lines_is_found(table):
    frame = site(["42", "7"], 7_000)
    frame.loc[6_900, "code"] = "042"
    text = frame.to_csv(index=False).replace("\n", "\n,,\n", 3)
    assert levels(table(text)) == frame.code.tolist()


def test_a_file_that_changed_before_its_second_reading_keeps_its_numbers(tmp_path):
    site([1, 2]).to_csv(path := tmp_path / "t", index=False)
    rows = read_table(path)
    site(["01", "3"]).to_csv(path, index=False)
    shard = select(rows, Selection(categorical=("code",)))
    assert shard.texts["code"].held() == {"1": 6, "2": 6} and "has changed" in shard.notes[0]


def test_spellings_that_no_site_holds_together_are_one_number(table):
    files = [table(site(c).to_csv(index=False)) for c in (["1", "2"], ["1.0"], ["01", "2.50"])]
    assert set(levels(*files, table_from_arrays(site([1.0, 2.5])))) == {"1", "2", "2.5"}


def test_among_only_whole_numbers_a_file_may_mix_1_and_1_point_0(table):
    assert levels(table(site(["1", "1.0", "2.0"], 3).to_csv(index=False))) == ["1", "1", "2"]
    assert levels(table_from_arrays(site(["250", "250.0"], 2))) == ["250", "250.0"]


def test_a_third_spelling_is_a_third_code_with_a_warning():
    sites = {"A": site(["042", "0042"]), "B": site([42])}
    shards = {
        n: select(table_from_arrays(f), Selection(categorical=("code",))) for n, f in sites.items()
    }
    space, _, notes = merge_summaries({n: summarise(s, False) for n, s in shards.items()})
    assert space.categories["code"] == ("0042", "042", "42")
    assert "has '42' at B, and that number in other spellings at A" in notes[0]


def test_prediction_tells_codes_apart_only_where_training_did(table):
    trained = table_from_arrays(site(["250.1", "250.10", "07"]))
    space = agree(trained, categorical=("code",))[0]
    assert space.categories["code"] == ("7", "250.1", "250.10")
    for cells, expected in [
        (["250.10"], [[0, 0, 1]]),
        (["7", "007", "7.0", "250.1", "250.100"], [[1, 0, 0]] * 3 + [[0, 1, 0], [0, 0, 0]]),
    ]:
        frame = site(cells, len(cells))
        for new in table(frame.to_csv(index=False)), table_from_arrays(frame):
            assert (
                dense(encode_for_prediction(new, space, "error").matrix)[:, 1:].tolist() == expected
            )


def fit(frames, **options):
    result = anylag.solve(list(frames), transport="sim", **options)
    return {term.name: term.estimate for term in result.inference.terms}


FRAMES = site(["042", "0042", "07"], 60), site(["042"], 40), site(["0042", "7"], 40)
LETTERS = {"042": "a", "0042": "b", "07": "c", "7": "c"}
LETTERED = [frame.assign(code=frame.code.map(LETTERS)) for frame in FRAMES]


@pytest.mark.parametrize(("reference", "secure"), [("042", True), ("07", False)])
def test_a_reference_is_named_as_it_is_written(reference, secure):
    found = fit(FRAMES, formula=f'y ~ C(code, ref="{reference}")', secure_sums=secure)
    expected = fit(LETTERED, formula=f'y ~ C(code, ref="{LETTERS[reference]}")')
    found = {f"code={LETTERS[n[5:]]}" if "=" in n else n: value for n, value in found.items()}
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("positive", ["042", "07"])
def test_a_positive_class_is_named_as_it_is_written(positive):
    options = {"formula": "code ~ x", "class_weight": "balanced"}
    expected = fit(LETTERED, positive=LETTERS[positive], **options)
    assert fit(FRAMES, positive=positive, **options) == pytest.approx(expected)


@pytest.mark.parametrize("strata", [["code"], ["code", "half"]])
def test_shared_strata_are_told_apart_and_matched(strata):
    options = {"loss": "cox", "event": "y", "strata": strata, "baseline": "shared"}

    def timed(frames):
        return [f.assign(t=np.cos(9 * f.x) + 2, half=f.index < 20) for f in frames]

    expected = fit(timed(LETTERED), formula="t ~ x", **options)
    assert fit(timed(FRAMES), formula="t ~ x", **options) == pytest.approx(expected)


@pytest.mark.parametrize("codes", [["042", "0042"], ["250.1", "250.10"]], ids=str)
def test_classes_in_a_text_file_stay_apart(table, codes):
    frames = site(codes), site(codes[1:])
    space, _, labels = agree(*(table(f.to_csv(index=False)) for f in frames), label="code")
    assert np.array(space.classes)[labels.astype(int)].tolist() == pd.concat(frames).code.tolist()
