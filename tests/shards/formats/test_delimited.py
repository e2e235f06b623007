"""Text tables: the forms that people save, and the faults that they make."""

import bz2
import gzip
import io
import lzma
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from patients import as_read, assert_reads_as, patients
from pooling import alone, dense

from anylag.common.errors import InputError
from anylag.shards import (
    FileFormat,
    Selection,
    read_table,
    select,
)
from anylag.shards.formats.delimited.integers import parse_integers


def load(path, file_format=None, **selection):
    table = read_table(path, file_format or FileFormat())
    shard, space, encoded = alone(table, moments=False, **selection)
    return shard, space, dense(encoded.matrix), encoded.labels


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def people(rows):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "größe": rng.normal(size=rows).round(2),
            "income": rng.uniform(900, 90_000, rows).round(1),
            "city": rng.choice(["Zürich", "São Paulo", "Oslo, Norway"], rows),
            "children": rng.integers(0, 5, rows),
            "outcome": rng.choice(["yes", "no"], rows),
        }
    )


def as_csv(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


FORMS = {
    "plain": as_csv,
    "tabs": lambda f: as_csv(f, sep="\t"),
    "bars": lambda f: as_csv(f, sep="|"),
    "spaces": lambda f: as_csv(f, sep=" "),
    "decimal commas": lambda f: as_csv(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: as_csv(f, decimal=","),
    "thousands": lambda f: as_csv(f.assign(income=f.income.map("{:,.1f}".format))),
    "all quoted": lambda f: as_csv(f, quoting=1),
    "padded": lambda f: as_csv(f, sep=";").replace(";", " ; "),
    "space before quotes": lambda f: as_csv(f, sep=";", quoting=2).replace(";", "; "),
    "trailing separators": lambda f: as_csv(f).replace("\n", ",\n"),
    "byte-order mark": lambda f: as_csv(f).encode("utf-8-sig"),
    "utf-16": lambda f: as_csv(f, sep="\t").encode("utf-16"),
    "utf-16 without a mark": lambda f: as_csv(f).encode("utf-16-be"),
    "code page": lambda f: as_csv(f).encode("cp1252"),
    "windows": lambda f: as_csv(f).replace("\n", "\r\n"),
    "old mac": lambda f: as_csv(f).replace("\n", "\r"),
    "no last newline": lambda f: as_csv(f).rstrip(),
    "title": lambda f: "Survey, spring 2024\n\n" + as_csv(f, sep=";"),
    "spreadsheet title": lambda f: "Survey,,,,\n,,,,\n" + as_csv(f),
    "excel hint": lambda f: "sep=;\n" + as_csv(f, sep=";"),
    "comments": lambda f: "# exported\n" + as_csv(f) + "# end\n",
    "blank rows": lambda f: as_csv(f).replace("yes\n", "yes\n\n,,,,\n"),
    "gzip": lambda f: gzip.compress(as_csv(f).encode()),
    "bzip2": lambda f: bz2.compress(as_csv(f).encode()),
    "xz": lambda f: lzma.compress(as_csv(f).encode(), preset=0),
}


@pytest.mark.parametrize("rows", [30, 4500], ids=["careful parser", "fast parser"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_gives_the_features_of_pandas(saved, form, rows):
    frame = people(rows)
    _, space, matrix, labels = load(saved(FORMS[form](frame)))
    expected = pd.get_dummies(frame.drop(columns="outcome"), prefix_sep="=")
    assert sorted(space.feature_names()) == sorted(expected)
    assert_array_equal(matrix, expected[space.feature_names()].to_numpy(float))
    assert_array_equal(np.array(space.classes)[labels.astype(int)], frame.outcome)


@pytest.mark.parametrize("header", ["", "a b c"])
def test_what_numpy_saves_is_read_back_exactly(tmp_path, header):
    values = np.random.default_rng(0).normal(size=(3000, 3))
    np.savetxt(tmp_path / "t", values, header=header)
    _, space, matrix, labels = load(tmp_path / "t", classify=False)
    assert_array_equal(np.c_[matrix, labels], values)
    assert space.feature_names() == (["a", "b"] if header else ["1", "2"])


@pytest.mark.slow
def test_cells_with_line_breaks_survive_the_edges_of_blocks(saved):
    words = ["one\n" * 40 + "end", 'say "hi"\nthere']
    frame = pd.DataFrame({"x": np.arange(25_000) % 7, "note": words * 12_500, "y": 1})
    _, space, matrix, _ = load(saved(as_csv(frame)))
    assert space.categories == {"note": tuple(words)}
    assert_array_equal(matrix[:, :2], np.c_[frame.x, frame.note == words[0]])


@pytest.mark.parametrize("digits", range(1, 9))
@pytest.mark.parametrize("signed", [False, True])
def test_the_integer_parser_agrees_with_numpy(digits, signed):
    rng = np.random.default_rng(digits)
    values = rng.integers(-signed * 10**digits + 1, 10**digits, (200, 5))
    values //= 10 ** rng.integers(0, digits, values.shape)
    np.savetxt(text := io.BytesIO(), values, "%d", ",")
    assert_array_equal(parse_integers(text.getvalue(), ",", 5), values)


@pytest.mark.parametrize(
    "rows",
    ["1,", "1,,2", "1\n2,3,4", "1,2\n", "1,2-3", "1,-", "1,--2", "1,2e3", "1, 2", "1,123456789"],
)
def test_the_integer_parser_declines_everything_else(rows):
    assert parse_integers(f"5,6\n{rows}\n".encode(), ",", 2) is None


FAULTS = [
    ("", "is empty"),
    ("a,b,y\n", "no rows"),
    ("a,b,y\n1,2,0\n\n3,1\n4,5,1\n", "line 4: this row has 2 cells"),
    ("1,2\n1,2,0\n4,5,1\n", "line 1: this row has 2 cells"),
    ("a,b,y\n1,2,0\n3,4,1,9\n4,5,1\n", "line 3: this row has 4 cells"),
    ('a,b,y\n1,2,0\n3,4,"1\n4,5,1\n', "line 3: a quote is never closed"),
    ("Title\na,b,y\n1,2,0\n\n3,?,1\n", r"line 5, column 2 \('b'\).*--missing drop"),
    ("a,b,y\n1,u,0\n3,NA,1\n", r"line 3, column 2.*missing"),
    ("a,b,y\n1,2,0\n3,4,\n", "line 3, column 3.*label is missing"),
    ("a,b,y\n1,2,0\n3,-inf,1\n", "line 3, column 2.*infinite"),
    ("a,b,y\n1,2,0\n3,1e999,1\n", "line 3, column 2.*infinite"),
    ("a,b,y\n1,2,0\n3,4,1\n5,six,0\n", r"line 4, column 2 \('b'\): 'six'.*--categorical"),
    ("a,b,y\n1,2,0\n3,4,1\n5,6,oops\n", "line 4, column 3.*'oops'"),
    ("a,b,y\n1,$2,0\n3,$4,1\n", r"line 2, column 2.*'\$2' is not a number"),
    ("1,two,0\n3,4,1\n5,6,0\n", "line 1.*'two'.*--no-header"),
    ("0,1,2\n3,4,1\n5,6,0\n", "line 1 counts.*--header"),
    ("2019,2020,y\n3,4,u\n5,6,u\n", "line 1 has rising numbers.*--header"),
    ("a;y\n1,234;0\n2,500;1\n", "line 2, column 1: '1,234'.*--decimal"),
    ("a;y\n1.234;0\n750;1\n", "line 2, column 1: '1.234'.*--decimal"),
    ("a,a,y\n1,2,0\n", "2 columns named 'a'"),
    ("a,y\n1,0.5\n2,0.7\n3,0.9\n", "--loss squared"),
    ("a,y\n" + "".join(f"1,{n}\n" for n in range(1001)), "1,001 different.*--loss squared"),
    ("1\n2\n", "no columns to use.*--separator"),
    ("a,y\né,0\né,1\n".encode() + b"\xff,1\n", "line 4.*--encoding"),
    (b"\x01\x02\x00\x00\x03\x04" * 9, "binary data"),
    (gzip.compress(b"1,2\n" * 9999, mtime=0)[:-20], "cut short"),
    (bz2.compress(b"1,2\n" * 9999)[:-20], "cut short"),
    (lzma.compress(b"1,2\n" * 9999, preset=0)[:-20], "cut short"),
]


@pytest.mark.parametrize(("content", "message"), FAULTS, ids=[m for _, m in FAULTS])
def test_a_fault_is_refused_with_its_file_and_place(saved, content, message):
    with pytest.raises(InputError, match=rf"data\.csv.*{message}"):
        load(saved(content))


@pytest.mark.slow
@pytest.mark.parametrize("clean", ["12345678,12345678,12345678\n", "0.12345678,0.12345678,1.000\n"])
@pytest.mark.parametrize(
    ("row", "message"), [("1,x,0", ", column 2"), ("1,,0", ", column 2"), ("1,0", ": this row")]
)
def test_a_fault_deep_in_a_large_file_has_its_true_line(saved, clean, row, message):
    path = saved("a,b,y\n\n" + clean * 45_000 + row + "\n" + clean * 10)
    threads = threading.active_count()
    with pytest.raises(InputError, match=f"line 45003{message}"):
        load(path)
    assert threading.active_count() == threads


def test_folders_and_missing_files_are_refused(tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        read_table(tmp_path)
    with pytest.raises(InputError, match="does not exist"):
        read_table(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    ("content", "given", "first"),
    [
        ("a;y\n1,234;0\n", FileFormat(decimal=","), 1.234),
        ("a;y\n1,234;0\n", FileFormat(decimal="."), 1234),
        ("a;y\n1.234;0\n2,5;1\n", FileFormat(), 1234),
        ("0,1,2\n7,8,9\n", FileFormat(header=True), 7),
        ("0,1,2\n7,8,9\n", FileFormat(header=False), 0),
        ("5:0\n6:1\n", FileFormat(separator=":"), 5),
    ],
)
def test_options_and_context_settle_what_is_ambiguous(saved, content, given, first):
    assert load(saved(content), given)[2][0, 0] == first


def test_a_code_page_is_either_named_or_noted(saved):
    path = saved("вес,y\n1,0\n".encode("cp1251"))
    assert "Windows-1252" in load(path)[0].notes[0]
    shard, space, _, _ = load(path, FileFormat(encoding="cp1251"))
    assert (space.feature_names(), shard.notes) == (["вес"], ())
    with pytest.raises(InputError, match="not a text encoding"):
        load(path, FileFormat(encoding="hex"))


def test_a_table_of_only_words_finds_its_header(saved):
    rows = "red,yes\nblue,no\n" * 3
    assert load(saved("colour,y\n" + rows))[1].feature_names() == ["colour=blue", "colour=red"]
    assert load(saved(rows))[0].rows == 6


def test_heavy_libraries_load_only_when_needed(saved):
    path = saved(as_csv(people(6000)))
    people(10).to_parquet(parquet := path.with_name("p"))
    script = (
        "import sys, pathlib, anylag.shards as shards\n"
        "heavy = {'pandas', 'pyarrow', 'scipy', 'sklearn', 'pyreadstat', 'python_calamine'}\n"
        "print(heavy & set(sys.modules))\n"
        "for path in sys.argv[1:]: shards.read_table(pathlib.Path(path))\n"
        "print(heavy & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", script, path, parquet], text=True)
    assert output.split() == ["set()", "{'pyarrow'}"]


@pytest.mark.slow
def test_covertype_equals_numpy_and_is_stored_as_int16(data):
    path = data / "covtype/covtype.data.gz"
    shard = select(read_table(path), Selection())
    assert shard.numbers.dtype == np.int16
    assert_array_equal(shard.numbers, np.loadtxt(path, np.int16, delimiter=",")[:, :-1])


def test_wine_equals_pandas(data):
    path = data / "csv/winequality-red.csv"
    _, _, matrix, labels = load(path, classify=False)
    expected = pd.read_csv(path, sep=";")
    assert_array_equal(np.c_[matrix, labels], expected)


@pytest.mark.parametrize("rows", [60, 6000], ids=["careful parser", "fast parser"])
@pytest.mark.parametrize("marker", [".", ".a", ".Z"])
def test_the_dots_of_sas_and_stata_are_missing_numbers(saved, marker, rows):
    frame = patients(rows)
    gaps = np.arange(rows) % 3 > 0
    text = as_csv(frame.astype(object).assign(score=frame.score.astype(object).mask(gaps, marker)))
    filled = as_read(saved(text), missing="fill")[0]
    np.testing.assert_allclose(filled.score, frame.score.mask(gaps, frame.score[~gaps].mean()))
    text = as_csv(frame.assign(smoker=frame.smoker.astype(object).mask(gaps, marker)))
    assert_reads_as(saved(text), frame[~gaps], missing="drop")


def test_a_dot_among_words_stays_a_word_and_is_pointed_out(saved):
    frame, (note,) = as_read(saved("n,tag,y\n1,.,0\n2,noun,1\n"))
    assert list(frame) == ["n", "tag=.", "tag=noun", "label"] and "has '.'" in note


ROW_NAMES = {
    "write.csv": lambda f: f.to_csv(quoting=2),
    "write.table": lambda f: f.to_csv(quoting=2, sep=" ", index_label=False),
    "write.table with commas": lambda f: f.to_csv(index_label=False),
    "write.table with words": lambda f: f.rename("car {}".format).to_csv(
        sep="\t", index_label=False
    ),
    "saved twice by pandas": lambda f: f.to_csv(index_label="Unnamed: 0"),
}


@pytest.mark.parametrize("form", ROW_NAMES)
def test_row_names_are_left_out_whatever_their_numbers(saved, form):
    frame = patients().set_index(np.arange(60) ** 2 * 7)
    path = saved(ROW_NAMES[form](frame))
    *others, note = assert_reads_as(path, frame)
    assert "taken for row names and left out" in note
    assert ["a cell short" in other for other in others] == [True] * ("write.table" in form)
    assert assert_reads_as(path, frame, ignore=("1",)) == tuple(others)
    assert as_read(path, categorical=("1",))[0].shape[1] == 67


@pytest.mark.parametrize(
    "form",
    [
        "%d.%m.%Y",
        "%d.%m.%y",
        "%d. %m. %Y",
        "%Y.%m.%d",
        "%d.%m.%Y %H:%M",
        "%d%b%Y",
        "%b %d, %Y",
        "%m/%d/%y",
    ],
)
def test_dates_are_known_in_every_spelling(saved, form):
    days = pd.date_range("2024-01-03", periods=60, freq="11D").strftime(form)
    (note,) = as_read(saved(as_csv(patients().assign(city=days))))[1]
    assert "('city') holds dates" in note


@pytest.mark.parametrize("columns", [["city", "ill"], ["age", "city", "ill"], ["age", "score"]])
@pytest.mark.parametrize("rows", [12, 6000])
def test_a_header_in_the_middle_is_refused_with_its_line(saved, columns, rows):
    text = as_csv(patients(rows)[columns])
    with pytest.raises(InputError, match=f"line {rows + 2} repeats .*header"):
        read_table(saved(text + text))


def test_row_names_that_were_saved_twice_are_both_left_out(saved):
    assert_reads_as(saved(patients().reset_index(names="Unnamed: 0").to_csv()), patients())


def test_a_short_first_line_above_measurements_is_not_taken_for_rs_header(saved):
    with pytest.raises(InputError, match="line 1: this row has 2 cells"):
        load(saved("age,bmi\n31,2.5,0\n58,3.5,1\n44,1.5,0\n"))


def test_long_codes_stay_apart_or_are_refused(saved):
    codes = 2**60 + np.arange(200)
    frame, _ = as_read(saved(as_csv(pd.DataFrame({"c": codes[:3], "y": 1}))), categorical=("c",))
    assert list(frame)[:-1] == [f"c={code}" for code in codes[:3]]
    path = saved(as_csv(pd.DataFrame({"c": codes, "y": 1})))
    assert_array_equal(as_read(path)[0].c, codes.astype(float))
    with pytest.raises(InputError, match="too long to be told from its neighbours"):
        as_read(path, categorical=("c",))


@pytest.mark.parametrize("row", [15_000, 119_000], ids=["first block", "last block"])
def test_a_column_whose_first_word_comes_late_is_text(saved, row):
    frame = pd.DataFrame({"dose": np.arange(120_000) / 8, "site": "7", "y": 1})
    frame.loc[row, "site"] = "none"
    _, space, features, _ = load(saved(frame.to_csv(index=False)), categorical=("site",))
    assert list(space.categories) == ["site"]
    assert_array_equal(features, pd.get_dummies(frame.drop(columns="y")).astype(float))
