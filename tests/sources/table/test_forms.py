"""Long tables, Parquet, Excel and objects in memory."""

import dask.dataframe as dd
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

from hmirt_dask import InputError

WIDE = "subject,q1,q2\nb,1,0\na,,1\n"
NUMBERED = "subject,q1,q2\n1,1,0\n2,,1\n"
FRAME = pd.DataFrame({"q1": [1, np.nan], "q2": [0, 1]}, index=["b", "a"])


@pytest.mark.parametrize(
    ("table", "options"),
    [
        ("subject,item,response\nb,q1,1\na,q2,1\n,,\nb,q2,0\n", {}),
        ("id,item,y\nb,q1,1\na,q1,NA\nb,q2,0\na,q2,1\n", {}),
        (",Score,Question,time,Student ID\n0,1,q1,3,b\n1,0,q2,4,b\n2,1,q2,9,a\n", {}),
        ("x,y,z,t\nq1,b,1,\nq2,b,0,\nq2,a,1,\n", {"id": "y", "long": ("x", "z")}),
    ],
)
def test_a_long_table_reads_as_a_wide_one(read, caplog, table, options):
    assert read(table, **options) == WIDE
    assert "is read as one response a row" in caplog.text


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("id,item,response\na,q1,1\nb,q1,0\na,q1,1\n", "line 4: .*'a' and item 'q1'.* from line 2"),
        ("id,item,response\na,q1,1\nb,q1,0.37\n", "line 3, column 'q1': '0.37'"),
        ("id,item,response\na,q1,1\nb,,0\n", "line 3: the row has no item"),
        ("id,item,answer,score\na,q1,C,1\n", "long=.'ITEM', 'RESPONSE'"),
        ("id,x,y\na,q1,1\na,q2,0\n", "line 3: the id 'a' is repeated.*`long`"),
    ],
)
def test_a_faulty_long_table_is_refused(read, table, message):
    with pytest.raises(InputError, match=message):
        read(table)


@pytest.mark.parametrize(
    ("frame", "expected"),
    [
        (FRAME, WIDE),
        (FRAME.rename_axis("who"), WIDE),
        (FRAME.reset_index(names="id").set_axis([7, 3]), WIDE),
        (FRAME.astype("boolean"), WIDE),
        (FRAME.astype("float16"), WIDE),
        (FRAME.astype("category"), WIDE),
        (FRAME.astype("string"), WIDE),
        (FRAME.reset_index(drop=True), NUMBERED),
        (FRAME.set_axis(pd.RangeIndex(1, 3, name="who")), NUMBERED),
        (FRAME.set_axis(pd.Index([1.0, 2.0], name="id")), NUMBERED),
        (FRAME.stack().rename_axis(["person", "item"]).to_frame("score"), WIDE),
        (FRAME.rename(columns={"q2": "q1.2"}), WIDE.replace("q2", "q1.2")),
    ],
)
def test_a_frame_reads_alike_in_memory_and_as_parquet(read, tmp_path, frame, expected):
    assert read(frame) == expected
    frame.to_parquet(tmp_path / "t.parquet")
    assert read(tmp_path / "t.parquet") == expected


def test_other_objects(read):
    assert read(FRAME.stack()) == WIDE
    assert read(pd.concat({"north": FRAME}, names=["school", "student"])) == WIDE
    assert read(pd.DataFrame({"id": ["b", "a"], "q1": [True, None], "q2": ["0", 1.0]})) == WIDE
    assert read(xr.DataArray(FRAME, dims=["person", "items"]).T) == WIDE
    assert read(FRAME.rename_axis("id").to_xarray()) == WIDE
    masked = np.ma.masked_equal([[1, 0], [9, 1]], 9)
    assert read(masked) == NUMBERED.replace("q", "item")


def test_dask_partitions_keep_their_order_in_memory_and_on_disk(read, tmp_path):
    parts = dd.from_map(lambda k: pd.DataFrame({"q1": [k % 3]}), range(12))
    expected = "subject,q1\n" + "".join(f"{k + 1},{k % 3}\n" for k in range(12))
    assert read(parts) == expected
    parts.to_parquet(tmp_path / "parts")
    assert read(tmp_path / "parts") == expected


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.DataFrame({"id": [1.2345678901234567e17], "q1": [1]}), "row 1: .* all its digits"),
        (pd.DataFrame([[0, 1]], columns=["q1", "q1"]), "'q1' is repeated"),
        (FRAME.set_axis(["a", "a"]), "row 2: the id 'a' is repeated"),
        (np.array([[1, 0], [0.37, 1]]), "row 2, column 'item1': '0.37'"),
        (pd.DataFrame({"id": [b"Jos\xe9"], "q1": [1]}), "not valid Unicode, b'Jos"),
        (np.zeros(3), r"shape is \(3,\)"),
        ([[0, 1]], "A list cannot be read"),
    ],
)
def test_a_faulty_object_is_refused(read, data, message):
    with pytest.raises(InputError, match=message):
        read(data)


@pytest.fixture
def book():
    """A table at B3 of the second sheet, under a title."""
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Answers")
    rows = [["Exam"], [], [None, "id", "q1", 2], [None, 123, True, 0], [], [None, "a", "#N/A", 1.0]]
    for row in rows:
        sheet.append(row)
    sheet["B4"].number_format = "00000"
    return book


def test_a_workbook_reads_as_it_looks(read, book, tmp_path, caplog):
    book.save(path := tmp_path / "t.xlsx")
    assert read(path, sheet="Answers") == "subject,q1,2\n00123,1,0\na,,1\n"
    assert "`sheet`" not in caplog.text
    assert read(path) == read(path, sheet="Answers")
    assert "only 'Answers' is read" in caplog.text
    with pytest.raises(InputError, match="no sheet 'x'"):
        read(path, sheet="x")


@pytest.mark.parametrize(
    ("cell", "value", "message"),
    [
        ("D6", "=1+0", "cell D6: the formula has no saved result"),
        ("D6", "#DIV/0!", "row 6, column '2': '#DIV/0!'"),
        ("B6", 123456789012345678, "row 6: the id .* all its digits"),
    ],
)
def test_a_faulty_cell_is_refused(read, book, tmp_path, cell, value, message):
    book["Answers"][cell] = value
    book.save(path := tmp_path / "t.xlsx")
    with pytest.raises(InputError, match=message):
        read(path)


def test_a_damaged_parquet_file_is_refused(read):
    data = FRAME.to_parquet()
    for damaged in data[:-20], data.replace(b"__index_level_0__", b"__index_level_\xff__"):
        with pytest.raises(InputError, match="damaged, cut short"):
            read(damaged)
