"""SPSS, Stata and SAS files."""

import gzip
import sys
import zipfile

import fsspec
import numpy as np
import pandas as pd
import pyreadstat
import pytest

from hmirt_dask import InputError, import_table
from hmirt_dask._readers.as_cohort import as_cohort
from hmirt_dask._readers.formats import statistical

WRITERS = {
    "sav": pyreadstat.write_sav,
    "sav by rows": lambda *given, **more: pyreadstat.write_sav(*given, row_compress=True, **more),
    "zsav": lambda *given, **more: pyreadstat.write_sav(*given, compress=True, **more),
    "por": pyreadstat.write_por,
    "xpt 5": lambda *given: pyreadstat.write_xport(*given, file_format_version=5),
    "xpt 8": pyreadstat.write_xport,
    # pandas writes these with code of its own, apart from the reader's.
    "dta 114": lambda frame, path: frame.to_stata(path, write_index=False, version=114),
    "dta 118": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "dta big-endian": lambda frame, path: frame.to_stata(path, write_index=False, byteorder=">"),
}


def answers(rows=40, items=4, seed=0):
    random = np.random.default_rng(seed)
    codes = random.integers(0, 3, (rows, items)).astype(float)
    codes[1:][random.random((rows - 1, items)) < 0.2] = np.nan
    frame = pd.DataFrame(codes, columns=[f"Q{k + 1}" for k in range(items)])
    frame.insert(0, "ID", [f"{k:04}" for k in range(rows)])
    return frame


def as_csv(frame):
    frame = frame.rename(columns={"ID": "subject"})
    return frame.to_csv(index=False, float_format="%d", lineterminator="\n")


@pytest.fixture
def saved(tmp_path):
    def saved(frame, form="sav", **options):
        WRITERS[form](frame, str(tmp_path / "answers"), **options)
        return tmp_path / "answers"

    return saved


@pytest.mark.parametrize("form", WRITERS)
def test_any_table_comes_back_in_pieces_of_any_size(read, saved, monkeypatch, form):
    random = np.random.default_rng(list(form.encode()))
    monkeypatch.setattr(statistical, "_COLUMNS_AT_ONCE", 3)
    monkeypatch.setattr(statistical, "_MOST_ROWS", size := int(random.integers(2, 9)))
    # Some end just where a piece does.
    frame = answers(3 * size + int(random.integers(0, 2)), int(random.integers(2, 7)), seed=size)
    assert read(saved(frame, form)) == as_csv(frame)


def test_a_packed_file_or_a_url_is_read(read, saved, tmp_path):
    data = saved(frame := answers()).read_bytes()
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("answers.sav", data)
    fsspec.filesystem("memory").pipe("/statistical.sav", data)
    assert read(gzip.compress(data)) == read(tmp_path / "a.zip") == as_csv(frame)
    np.testing.assert_array_equal(
        import_table("memory://statistical.sav").responses, frame.iloc[:, 1:]
    )


@pytest.mark.parametrize("form", ["sav", "zsav"])
def test_spss_declares_missing_codes_item_by_item(read, saved, caplog, form):
    frame = pd.DataFrame(
        {"ID": [1, 2, 3, 4], "Q1": [0, 1, 2, 9], "Q2": [2, 1, 0, 97], "Q3": [-9, 1, 0, 1]}
    )
    path = saved(
        frame,
        form,
        missing_ranges={
            "Q1": [2, 9],
            "Q2": [{"lo": 96, "hi": sys.float_info.max}],
            "Q3": [{"lo": -sys.float_info.max, "hi": -1}],
        },
        variable_value_labels={"Q1": {9: "Omitted"}},
    )
    assert read(path) == "subject,Q1,Q2,Q3\n1,0,2,\n2,1,1,1\n3,,0,0\n4,,,1\n"
    assert "1 of 9 (Omitted)" in caplog.text


def test_a_missing_letter_is_no_wrong_answer(read, saved):
    frame = pd.DataFrame({"ID": [1, 2, 3], "Q1": ["A", "X", "B"]})
    path = saved(frame, missing_ranges={"Q1": ["X"]})
    assert read(path, key={"Q1": "A"}) == "subject,Q1\n1,1\n2,\n3,0\n"


def test_statas_lettered_missing_values(read, tmp_path):
    frame = pd.DataFrame({"ID": [1, 2, 3], "Q1": [0, "a", 1], "Q2": [1.0, 0.0, "z"]})
    missing = {"Q1": ["a"], "Q2": ["z"]}
    pyreadstat.write_dta(frame, str(tmp_path / "a.dta"), missing_user_values=missing)
    assert read(tmp_path / "a.dta") == "subject,Q1,Q2\n1,0,1\n2,,0\n3,1,\n"


def test_an_id_that_statas_float_has_rounded_is_refused(read, saved):
    frame = answers(3).assign(ID=np.array([20250001, 20250005, 20250009], np.float32))
    with pytest.raises(InputError, match=r"row 1: .* too long to keep all its digits"):
        read(saved(frame, "dta 118"))


@pytest.mark.parametrize("form", ["sav", "sav by rows", "zsav", "dta 114", "dta 118"])
def test_a_file_that_is_cut_short_is_refused(read, saved, form):
    data = saved(answers(), form).read_bytes()
    for size in np.random.default_rng(0).integers(20, len(data) - 100, 6):
        with pytest.raises(InputError, match="cut short"):
            read(data[:size])


def test_without_pyreadstat_the_extra_is_named(read, saved, monkeypatch):
    path = saved(answers())
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"an SPSS file. .* hmirt-dask\[readstat\]"):
        read(path)


@pytest.mark.parametrize(
    ("form", "shown", "count", "date"),
    [
        ("sav", "EDATE10", 13928630400, "2024-03-01"),
        ("sav", "DATETIME20", 13928668200, "2024-03-01T10:30:00"),
        ("dta", "%tdDD/NN/CCYY", 23436, "2024-03-01"),
        ("dta", "%td", -1, "1959-12-31"),
        ("dta", "%tc", 2024908200000, "2024-03-01T10:30:00"),
        ("dta", "%tm", 770, "2024-03"),
        ("xport", "DATE9", 23436, "2024-03-01"),
    ],
)
def test_a_carried_date_is_a_date(tmp_path, form, shown, count, date):
    frame, path = pd.DataFrame({"Q1": [0, 1], "D": [count, np.nan]}), tmp_path / "answers"
    getattr(pyreadstat, f"write_{form}")(frame, str(path), variable_format={"D": shown})
    assert import_table(path, carry="D")["D"].values.tolist() == [date, ""]
    # A fit of an earlier release had the number as its covariate, to resume and to score.
    before = {"reading": '{"carry": ["D"]}'}
    for items in None, ["Q1"]:
        assert as_cohort(path, like=before, items=items).to_xarray()["D"].values[0] == count
