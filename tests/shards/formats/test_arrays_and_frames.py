"""LIBSVM, IDX, Parquet, NPZ, and data that is already in memory."""

import gzip
import struct
import tracemalloc
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from pooling import alone, dense
from scipy import sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from anylag.common.errors import InputError
from anylag.shards import (
    encode_for_prediction,
    read_table,
    table_from_arrays,
)


def prepare(table, **selection):
    return alone(table, **selection)[1:]


def assert_reads_like_scikit_learn(path):
    X, y = load_svmlight_file(path)
    _, encoded = prepare(read_table(path), classify=False)
    assert encoded.matrix.shape == X.shape
    assert (encoded.matrix != X).nnz == 0
    assert encoded.matrix.indices.dtype == np.int32
    assert_array_equal(encoded.labels, y)


@pytest.mark.parametrize("rows", [40, 9000])
@pytest.mark.parametrize("zero_based", [False, True])
def test_libsvm_is_read_like_scikit_learn(tmp_path, rows, zero_based):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 30)) * (rng.random((rows, 30)) < 0.2)
    X[3] = 0
    path, queries = tmp_path / "rows", np.arange(rows)
    dump_svmlight_file(X, X[:, 0], str(path), zero_based=zero_based, comment="c", query_id=queries)
    assert_reads_like_scikit_learn(path)


@pytest.mark.parametrize(
    "name",
    ["a9a", "a9a.t", "heart_scale", "housing_scale", "mushrooms", "svmlight_classification.txt"],
)
def test_public_libsvm_files_are_read_like_scikit_learn(data, name):
    assert_reads_like_scikit_learn(data / "libsvm" / name)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("invalid", "line 1: the label 'python'"),
        ("invalid_order", "line 1: the index 2 comes after 5"),
        ("multilabel", "line 2.*Multilabel"),
    ],
)
def test_public_invalid_libsvm_files_are_refused(data, name, message):
    with pytest.raises(InputError, match=message):
        read_table(data / f"libsvm/svmlight_{name}.txt")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1 1000000000000:1", "beyond the limit"),
        ("1 2:1 2:1", "each index once"),
        ("1 -2:1", "not a pair"),
        ("1 2.5:1", "not a pair"),
        ("1 2:", "not a pair"),
        ("1 2: 3", "not a pair"),
        ("1 2:3:4", "not a pair"),
        ("1 2:x", "not a pair"),
        ("1 7", "not a pair"),
        ("2:1", "label first"),
        ("1,2 2:1", "Multilabel"),
        ("1 2:nan", "missing"),
        ("1 2:inf", "infinite"),
    ],
)
def test_a_faulty_libsvm_row_is_refused_with_its_line(tmp_path, row, message):
    (path := tmp_path / "rows").write_text(f"# comment\n1 1:1 3:2\n\n{row}\n0 1:1 2:2\n")
    with pytest.raises(InputError, match=f"rows, line 4.*{message}"):
        prepare(read_table(path))


def test_a_table_with_times_is_not_taken_for_libsvm(tmp_path):
    (path := tmp_path / "t").write_text("1\t12:30\t5\t0\n2\t12:30\t6\t1\n")
    assert prepare(read_table(path))[0].feature_names() == ["1", "2=12:30", "3"]


def test_a_million_sparse_columns_take_memory_in_proportion(tmp_path):
    rows = (f"{n % 2} {n + 1}:0.5 {1_000_000 - n}:2\n" for n in range(100_000))
    (path := tmp_path / "wide").write_text("".join(rows))
    tracemalloc.start()
    try:
        _, encoded = prepare(read_table(path))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert (encoded.matrix.shape, encoded.matrix.nnz) == ((100_000, 1_000_000), 200_000)
    assert peak < 250e6


def idx(array):
    header = struct.pack(f">2xBB{array.ndim}I", 0x08, array.ndim, *array.shape)
    return header + array.astype(np.uint8).tobytes()


def test_idx_pixels_stay_bytes_and_find_their_labels(tmp_path):
    images = np.random.default_rng(0).integers(0, 256, (5, 2, 3))
    (path := tmp_path / "a-images-idx3-ubyte.gz").write_bytes(gzip.compress(idx(images)))
    with pytest.raises(InputError, match="a-labels-idx1-ubyte"):
        prepare(read_table(path))
    (tmp_path / "a-labels-idx1-ubyte").write_bytes(idx(np.array([7, 2, 7, 10, 2])))
    space, encoded = prepare(read_table(path))
    assert (encoded.matrix.dtype, encoded.unit) == (np.uint8, 1 / 255)
    assert_array_equal(encoded.matrix, images.reshape(5, 6))
    assert (space.classes, encoded.labels.tolist()) == (("2", "7", "10"), [1, 0, 1, 2, 0])

    path.write_bytes(idx(images)[:-1])
    with pytest.raises(InputError, match="cut short"):
        read_table(path)
    path.write_bytes(idx(images[:4]))
    with pytest.raises(InputError, match="4 images"):
        read_table(path)


FRAME = pd.DataFrame(
    {
        "age": pd.array([30, None, 50, 40], "Int64"),
        "ward": pd.Categorical([10, 2, 2, 10]),
        "smoker": [True, False, False, True],
        "dose": [Decimal("0.1"), Decimal("0.3"), Decimal("1.1"), Decimal("2.7")],
        "city": ["Oslo", None, "Bern", "Oslo"],
        "ill": [True, False, True, False],
    },
    index=[7, 3, 9, 1],
)


@pytest.mark.parametrize("source", ["pandas", "arrow", "parquet", "parquet.gz", "csv"])
def test_a_typed_table_is_the_same_from_every_source(tmp_path, source):
    path = tmp_path / "table"
    if source == "csv":
        FRAME.to_csv(path, index=False)
    else:
        FRAME.to_parquet(path)
    if source == "parquet.gz":
        path.write_bytes(gzip.compress(path.read_bytes()))
    frames = {"pandas": FRAME, "arrow": pa.Table.from_pandas(FRAME)}
    table = table_from_arrays(frames[source]) if source in frames else read_table(path)
    forced = () if source in frames else ("ward",)
    space, encoded = prepare(table, missing="fill", categorical=forced)
    assert dict(zip(space.feature_names(), encoded.matrix.T.tolist(), strict=True)) == {
        "age": [30, 40, 50, 40],
        "ward=2": [0, 1, 1, 0],
        "ward=10": [1, 0, 0, 1],
        "smoker": [1, 0, 0, 1],
        "dose": [0.1, 0.3, 1.1, 2.7],
        "city=(missing)": [0, 1, 0, 0],
        "city=Bern": [0, 0, 1, 0],
        "city=Oslo": [1, 0, 0, 1],
    }
    assert (space.classes, encoded.labels.tolist()) == (("False", "True"), [1, 0, 1, 0])


@pytest.mark.parametrize("kind", ["dense", "csr", "csc", "coo"])
def test_npz_holds_dense_or_sparse_rows(tmp_path, kind):
    X, y, path = np.array([[0, 1.5, 0], [2, 0, 3]]), np.array(["b", "a"]), tmp_path / "d.npz"
    if kind == "dense":
        np.savez(path, X=X, y=y)
    else:
        sparse.save_npz(path, sparse.coo_array(X).asformat(kind))
        np.savez(path, **dict(np.load(path)), y=y)
    _, encoded = prepare(read_table(path))
    assert sparse.issparse(encoded.matrix) == (kind != "dense")
    assert_array_equal(dense(encoded.matrix), X)
    assert_array_equal(encoded.labels, [1, 0])


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"X": np.array([[{}]]), "y": [1]}, "Python objects"),
        ({"features": [[1]]}, "no array named X"),
        ({"X": [[1, 2]]}, "without labels"),
        ({"X": [[1, 2]], "y": [1, 2]}, "one label for each row"),
        ({"data": [1], "indices": [9], "indptr": [0, 1], "shape": [1, 2]}, "cannot be read"),
        ({"data": [1], "indices": [9], "indptr": [0, 1], "shape": [1, 10**12]}, "limit"),
    ],
)
def test_a_faulty_npz_is_refused(tmp_path, arrays, message):
    np.savez(tmp_path / "d.npz", **arrays)
    with pytest.raises(InputError, match=message):
        prepare(read_table(tmp_path / "d.npz"))


def test_cut_binary_files_and_hollow_workbooks_are_refused(tmp_path):
    FRAME.to_parquet(tmp_path / "t.parquet")
    np.savez(tmp_path / "t.npz", X=np.eye(9))
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-30])
        with pytest.raises(InputError, match="again"):
            read_table(path)
    with zipfile.ZipFile(tmp_path / "t.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    with pytest.raises(InputError, match="not a whole workbook"):
        read_table(tmp_path / "t.xlsx")


@pytest.mark.parametrize(
    ("value", "dtype"),
    [
        (255, "u1"),
        (256, "i2"),
        (-1, "i2"),
        (2**15, "f4"),
        (0.5, "f4"),
        (2**24 + 1, "f8"),
        (0.1, "f8"),
    ],
)
@pytest.mark.parametrize("container", [np.asfortranarray, sparse.lil_matrix, np.ndarray.tolist])
def test_storage_is_the_narrowest_that_loses_nothing(value, dtype, container):
    X = np.array([[1, 0], [0, value]], float)
    _, encoded = prepare(table_from_arrays(container(X), [0, 1]))
    assert encoded.matrix.dtype == dtype
    assert sparse.issparse(encoded.matrix) or encoded.matrix.flags.c_contiguous
    assert_array_equal(dense(encoded.matrix), X)


def test_arrays_are_neither_copied_nor_changed():
    X = np.random.default_rng(0).normal(size=(4, 3))
    assert np.shares_memory(prepare(table_from_arrays(X, [0, 1, 0, 1]))[1].matrix, X)
    unsorted = sparse.csr_array(([0.1, 0.2, 0.4], [1, 0, 1], [0, 3]), shape=(1, 2))
    assert_array_equal(dense(prepare(table_from_arrays(unsorted, [1]))[1].matrix), [[0.2, 0.5]])
    assert unsorted.indices.tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("X", "y", "message"),
    [
        ([1, 2], [0, 1], "Reshape"),
        ([[1, 2], [3]], [0, 1], "differ in length"),
        ([[1j]], [0], "Complex"),
        (np.empty((0, 2)), [], "no rows"),
        ([[1, None], [2, 3]], [0, 1], "row 1, column 2.*missing"),
        (np.ma.masked_equal([[1], [2]], 2), [0, 1], "row 2, column 1.*missing"),
        ([[1], [2]], ["a", None], "row 2.*label is missing"),
        ([[1], [2]], pd.Series(["a", None], dtype="string"), "row 2.*label is missing"),
    ],
)
def test_faulty_arrays_are_refused(X, y, message):
    with pytest.raises(InputError, match=message):
        prepare(table_from_arrays(X, y))


def from_parquet(frame, folder):
    frame.to_parquet(folder / "t")
    return read_table(folder / "t")


TYPED_SOURCES = {
    "pandas": lambda frame, _: table_from_arrays(frame),
    "arrow": lambda frame, _: table_from_arrays(pa.table(frame)),
    "parquet": from_parquet,
}


@pytest.mark.parametrize("source", TYPED_SOURCES)
def test_integers_beyond_float64_stay_apart_as_categories_and_classes(tmp_path, source):
    codes = pd.array([2**60 + 1, None, 7, 2**60], "Int64")
    frame = pd.DataFrame({"c": codes, "y": np.array([1, 0, 0, 1], np.uint64) + 2**63})
    space, encoded = prepare(
        TYPED_SOURCES[source](frame, tmp_path), categorical=("c",), missing="fill"
    )
    words = np.array(space.categories["c"])[encoded.matrix.argmax(axis=1)]
    assert words.tolist() == [str(2**60 + 1), "(missing)", "7", str(2**60)]
    assert (space.classes, encoded.labels.tolist()) == ((str(2**63), str(2**63 + 1)), [1, 0, 0, 1])
    space, _ = prepare(
        table_from_arrays(np.array([[2**60], [2**60 + 1]]), [0, 1]), categorical=("1",)
    )
    assert space.width == 2


@pytest.mark.parametrize("source", TYPED_SOURCES)
def test_a_declared_category_may_be_named_like_a_missing_value(tmp_path, source):
    frame = pd.DataFrame(
        {"c": pd.Categorical(["NA", "EU", None]), "y": pd.Categorical(["NA", "EU", "NA"])}
    )
    space, _ = prepare(TYPED_SOURCES[source](frame, tmp_path), missing="fill")
    assert (space.categories, space.classes) == ({"c": ("(missing)", "EU", "NA")}, ("EU", "NA"))
    new = encode_for_prediction(table_from_arrays(pd.DataFrame({"c": ["NA", "?"]})), space, "fill")
    assert new.matrix.tolist() == [[0, 0, 1], [1, 0, 0]]
