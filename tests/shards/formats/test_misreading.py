"""Files that could be misread in silence, or refused for a wrong reason."""

import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from pooling import alone

from anylag.common.errors import InputError
from anylag.shards import Selection, parse_formula, read_table, select


def with_remarks(remarks, rows=40, separator=","):
    lines = ["x,y,remark", *(f"{n}.5,{n % 2},{remarks.get(n + 2, 'fine')}" for n in range(rows))]
    return "\n".join(lines).replace(",", separator) + "\n"


@pytest.mark.parametrize("separator", [",", "\t", " "])
@pytest.mark.parametrize(("last", "rows"), [(6, 40), (30, 40), (900, 10_000)])
def test_a_stray_quote_that_swallows_rows_is_refused_with_its_line(table, separator, last, rows):
    with pytest.raises(InputError, match=f"line 5: a quote takes the lines up to {last} "):
        table(with_remarks({5: '"dizzy', last: 'said"better"'}, rows, separator))


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (with_remarks({5: '"', 6: '"'}), 5),
        (with_remarks({5: '"dizzy', 9: 'grew 2"'}), 5),
        (with_remarks({9: 'grew 2"'}).replace("remark", '"remark'), 1),
        (with_remarks({5: 'fine\n# see,"below', 6: 'grew 2"'}), 6),
    ],
    ids=["ditto marks", "an inch mark", "in the header", "in a comment"],
)
def test_sound_quotes_around_lines_that_look_like_rows_get_a_warning(table, text, line):
    (note,) = table(text).notes
    assert f"line {line}: a quote takes the lines" in note


def test_a_cell_of_several_lines_is_no_swallowed_row(table):
    address = table(with_remarks({5: '"1 Main Street\nSpringfield, Illinois, USA"'}))
    first = table('note,x,y\n"two\nlines",1,0\none,2,1\n')
    assert (address.rows, address.notes, first.rows, first.notes) == (40, (), 2, ())


def days_of(path):
    formula = parse_formula("y ~ date(seen)")
    return select(read_table(path), Selection(formula=formula)).numbers[:, 0].tolist()


@pytest.mark.parametrize(
    ("write", "display", "count", "day"),
    [
        (pyreadstat.write_dta, "%tdDD/NN/CCYY", 22000, "2020-03-26"),
        (pyreadstat.write_dta, "%-td", -1, "1959-12-31"),
        (pyreadstat.write_dta, "%tcCCYY.NN.DD_HH:MM", 86_400_000 * 1.5, "1960-01-02 12:00"),
        (pyreadstat.write_dta, "%tw", 52 * 60 + 2, "2020-01-15"),
        (pyreadstat.write_dta, "%tm", 722, "2020-03-01"),
        (pyreadstat.write_dta, "%tq", -1, "1959-10-01"),
        (pyreadstat.write_dta, "%ty", 2020, "2020-01-01"),
        (pyreadstat.write_xport, "MONYY7.", 22000, "2020-03-26"),
        (pyreadstat.write_sav, "MOYR8", 86_400 * 141_428, "1970-01-01"),
    ],
)
def test_rarer_date_formats_are_dates_in_a_formula_and_else_numbers(
    tmp_path, write, display, count, day
):
    frame = pd.DataFrame({"seen": [float(count)] * 2, "y": [0.0, 1.0]})
    write(frame, path := tmp_path / "t", variable_format={"seen": display})
    assert days_of(path) == [pd.Timestamp(day).timestamp() / 86_400] * 2
    assert select(read_table(path), Selection()).numbers.tolist() == [[count]] * 2


@pytest.mark.parametrize(
    ("write", "display", "counts"),
    [
        (pyreadstat.write_sav, "DATETIME20", [1.38e10, 5.9e11]),
        (pyreadstat.write_dta, "%td", [22000.0, 7e6]),
        (pyreadstat.write_dta, "%tdDD/NN/CCYY", [22000.0, 7e6]),
    ],
)
def test_an_impossible_date_matters_only_where_it_is_used(tmp_path, write, display, counts):
    frame = pd.DataFrame({"x": [3.0, 4.0], "seen": counts, "born": counts[0], "y": [0.0, 1.0]})
    write(frame, path := tmp_path / "t", variable_format={"seen": display, "born": display})
    shard = select(read_table(path), Selection(formula=parse_formula("y ~ x + date(born)")))
    assert shard.numbers[:, 0].tolist() == [3, 4] and 18_000 < shard.numbers[0, 1] < 19_000
    with pytest.raises(InputError, match=r"row 2, column 2 \('seen'\).*beyond the years"):
        days_of(path)


def test_a_workbook_may_keep_its_parts_in_any_folder(tmp_path):
    pd.DataFrame({"x": [3, 4], "y": [0, 1]}).to_excel(tmp_path / "plain.xlsx", index=False)
    with (
        zipfile.ZipFile(tmp_path / "plain.xlsx") as old,
        zipfile.ZipFile(tmp_path / "t", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name.replace("xl/", "a/"), old.read(name).replace(b"xl/", b"a/"))
    assert select(read_table(tmp_path / "t"), Selection()).numbers.tolist() == [[3], [4]]


def test_numbers_that_parquet_saved_as_categories_are_categories(tmp_path):
    pd.DataFrame({"k": pd.Categorical([10, 2]), "y": [0, 1]}).to_parquet(tmp_path / "pandas")
    codes = pa.array([10, 2]).dictionary_encode()
    pq.write_table(pa.table({"k": codes, "y": np.arange(2)}), tmp_path / "arrow")
    for path in tmp_path.iterdir():
        assert alone(read_table(path))[1].feature_names() == ["k=2", "k=10"]


@pytest.mark.parametrize("twin", ["\uff21fi", "A\ufb01"], ids=["full width", "ligature"])
def test_letters_that_differ_only_in_form_are_pointed_out(table, twin):
    rows = table(f"arm,x,y\nAfi,1,0\n{twin},2,1\n")
    (note,) = select(rows, Selection()).notes
    assert f"has both 'Afi' and '{twin}'" in note
