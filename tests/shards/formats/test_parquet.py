"""Folders of parts, and files that are read a few columns at a time."""

import gc
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal
from patients import as_read, assert_reads_as, patients

from anylag.common.errors import InputError
from anylag.shards import read_table

FRAME = patients()


def test_parts_may_differ_in_the_order_and_the_types_of_their_columns(tmp_path):
    (folder := tmp_path / "parts").mkdir()
    FRAME[:20].to_parquet(folder / "part-0.parquet")
    FRAME[20:].astype({"age": float, "city": "category"}).iloc[:, ::-1].to_parquet(
        folder / "part-1"
    )
    FRAME[:0].to_parquet(folder / "part-2.parquet")
    for record in ("_SUCCESS", ".part-0.parquet.crc"):
        (folder / record).touch()
    assert_reads_as(folder, FRAME)
    assert_reads_as(Path(shutil.make_archive(tmp_path / "parts", "zip", tmp_path, "parts")), FRAME)

    FRAME.drop(columns="score").to_parquet(folder / "part-3.parquet")
    with pytest.raises(
        InputError, match=r"part-3\.parquet have different columns, such as 'score'"
    ):
        read_table(folder)
    (folder / "notes.txt").write_text("From the lab")
    with pytest.raises(InputError, match=r"notes\.txt in it is not Parquet"):
        read_table(folder)


def test_the_keys_of_a_partitioned_folder_are_columns_and_the_label_stays_last(tmp_path):
    FRAME.to_parquet(tmp_path, partition_cols=["city", "smoker"], index=False)
    assert_reads_as(tmp_path, FRAME.sort_values(["city", "smoker"], kind="stable"))


@pytest.mark.parametrize("save", [pd.DataFrame.to_parquet, pd.DataFrame.to_feather])
def test_a_wide_file_is_widened_as_its_columns_arrive(tmp_path, monkeypatch, save):
    monkeypatch.setattr("anylag.shards.formats.arrow_parts._OPEN_CELLS", 100)
    rng = np.random.default_rng(0)
    kinds = [np.uint8, np.int16, np.float32, np.int64, np.float64]
    frame = pd.DataFrame(
        {f"x.{n}": rng.uniform(0, 120 * 4 ** (n // 5), 50).astype(kinds[n // 5]) for n in range(23)}
    )
    frame["x.7"] = frame["x.7"].astype("Int16").mask(np.arange(50) % 9 == 3)
    save(frame, tmp_path / "t")
    table = read_table(tmp_path / "t")
    assert_array_equal(np.c_[table.block, table.column(23)], frame.to_numpy(float, na_value=np.nan))


def test_arrow_holds_only_a_few_columns_of_a_wide_file_at_a_time(tmp_path):
    values = np.random.default_rng(0).normal(size=(20_000, 200))
    pd.DataFrame(values).add_prefix("x").to_parquet(tmp_path / "t", use_dictionary=False)
    usual = pa.default_memory_pool()
    pa.set_memory_pool(counting := pa.proxy_memory_pool(usual))
    try:
        block = read_table(tmp_path / "t").block
    finally:
        pa.set_memory_pool(usual)
        gc.collect()  # no buffer may outlive its pool
    assert_array_equal(block, values[:, :-1])
    assert 0 < counting.max_memory() < values.nbytes / 2


def test_columns_of_one_name_are_told_apart_by_number(tmp_path):
    columns = [pa.array([1, 2]), pa.array([3, 4]), pa.array([0, 1])]
    pq.write_table(pa.table(columns, names=["x", "x", "y"]), tmp_path / "t")
    assert as_read(tmp_path / "t", ignore=("1",))[0].x.tolist() == [3, 4]
