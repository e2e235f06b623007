"""Workbooks as people lay them out."""

import datetime

import openpyxl
import pytest
from patients import as_read, assert_reads_as, patients

from anylag.common.errors import InputError
from anylag.shards import FileFormat, read_table

FRAME = patients(20)
HEADER, ROWS = list(FRAME), FRAME.to_numpy().tolist()


@pytest.fixture
def book(tmp_path):
    def save(change=lambda _: None, **sheets):
        workbook = openpyxl.Workbook()
        workbook.remove(workbook.active)
        for title, rows in sheets.items():
            sheet = workbook.create_sheet(title)
            for row in rows:
                sheet.append(row)
        change(workbook)
        workbook.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


LAYOUTS = {
    "a title": [["Patients, 2024"], [], HEADER, *ROWS],
    "away from the corner": [[], [], *([None, None, *row] for row in [HEADER, *ROWS])],
    "a title in the margin": [["Patients"], [], *([None, None, *row] for row in [HEADER, *ROWS])],
    "headings": [[None, "Patients"], ["Site:", "Oslo"], ["Person", None, "Place"], HEADER, *ROWS],
    "a spacer": [[*row[:2], None, *row[2:]] for row in [HEADER, *ROWS]],
    "blank rows": [HEADER, *ROWS[:5], [], [], *ROWS[5:], [" "]],
    "numbers as text": [HEADER, *([str(cell) for cell in row] for row in ROWS)],
    "row names": [[None, *HEADER], *([n, *row] for n, row in enumerate(ROWS))],
    "padded cells": [
        [f" {name}\n" for name in HEADER],
        *([*row[:-1], f"{row[-1]} "] for row in ROWS),
    ],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_features_of_pandas(book, layout):
    notes = assert_reads_as(book(data=LAYOUTS[layout]), FRAME)
    assert any("row names" in note for note in notes) == (layout == "row names")


def test_a_first_sheet_that_cannot_be_read_points_to_the_others(book):
    codebook = [["name", "meaning"], ["age", "In years"], ["score", "Of the test"]]
    with pytest.raises(InputError, match=r"and not 'data'. Choose one with --sheet"):
        read_table(book(codebook=codebook, data=[HEADER, *ROWS]))


def test_the_first_table_is_read_and_the_other_sheets_are_named(book):
    def hide(workbook):
        workbook["old"].sheet_state = "hidden"

    first, second = [HEADER, *ROWS[:10]], [HEADER, *ROWS[10:]]
    path = book(hide, cover=[["Our study"]], old=second, blank=[], spring=first, autumn=second)
    (note,) = assert_reads_as(path, FRAME[:10])
    assert "'spring' was read, and not 'cover', 'autumn'. Choose one with --sheet" in note
    for sheet in ("Autumn", "5", "old"):
        assert assert_reads_as(path, FRAME[10:], FileFormat(sheet=sheet)) == ()
    for sheet, message in [
        ("winter", "no sheet 'winter'.*'autumn'"),
        ("blank", "'blank' is empty"),
    ]:
        with pytest.raises(InputError, match=message):
            read_table(path, FileFormat(sheet=sheet))


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("#DIV/0!", "the value is missing"),
        ("=A1/2", "the value is missing"),
        ("1,234", "'1,234' is not a number.*--decimal"),
    ],
)
def test_a_fault_has_the_sheet_and_the_row_that_excel_shows(book, cell, message):
    rows = [
        [],
        [],
        HEADER,
        [50, 1.5, "two\nlines", True, "no"],
        [],
        [50, cell, *ROWS[0][2:]],
        *ROWS,
    ]
    with pytest.raises(InputError, match=rf"sheet 'data', line 6, column 2 \('score'\): {message}"):
        as_read(book(data=[[None, *row] for row in rows]))


def test_a_decimal_mark_applies_to_text_and_leaves_numbers_alone(book):
    path = book(data=[["x", "y"], [1.234, 0], ["1.234", 1], ["0,5", 0], [2.5e-9, 1]])
    assert as_read(path, FileFormat(decimal=","))[0].x.tolist() == [1.234, 1234, 0.5, 2.5e-9]


def test_dates_and_a_row_of_totals_are_pointed_out(book):
    rows = [[datetime.date(2024, 1, n % 2 + 1), n * n, n / 4] for n in range(1, 9)]
    totals = [rows[0][0], sum(row[1] for row in rows), sum(row[2] for row in rows)]
    dates, total = as_read(book(data=[["day", "x", "y"], *rows, totals]), classify=False)[1]
    assert "('day') holds dates" in dates and "line 10 looks like a row of totals" in total


def test_a_stray_cell_in_the_far_corner_is_refused_before_the_sheet_is_laid_out(book):
    def stray(workbook):
        workbook["data"]["XFD1048576"] = "x"

    def bold(workbook):
        workbook["data"]["XFD1048576"].font = openpyxl.styles.Font(bold=True)

    with pytest.raises(InputError, match=r"row 1,048,576 and column 16,384.*stray cell"):
        read_table(book(stray, data=[HEADER, *ROWS]))
    assert_reads_as(book(bold, data=[HEADER, *ROWS]), FRAME)


@pytest.mark.parametrize("name", ["dummy.xls", "dummy.xlsx"])
def test_public_workbooks(data, name):
    assert as_read(data / "formats" / name)[0].to_dict("list") == {
        "a": [1],
        "b": [2],
        "label": ["3"],
    }
