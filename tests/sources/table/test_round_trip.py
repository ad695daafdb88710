"""Any cohort, written in any supported form, reads back the same."""

import gzip
import tempfile
import tracemalloc
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import Phase, given, seed, settings
from hypothesis import strategies as st

from hmirt_dask import InputError
from hmirt_dask._sources import delimited
from hmirt_dask._sources.as_cohort import as_cohort
from hmirt_dask._sources.table import source

TEXT = st.text("0123abXÉçã ,;|\"'.-<=", min_size=1, max_size=8).map(str.strip).filter(bool)


@st.composite
def cohorts(draw):
    ids = draw(st.lists(TEXT.filter(lambda id: id[0] != "="), min_size=1, max_size=8, unique=True))
    names = draw(st.lists(TEXT.map("q{}".format), min_size=1, max_size=4, unique=True))
    answers = st.lists(st.none() | st.integers(-2, 9), min_size=len(ids), max_size=len(ids))
    columns = {name: pd.array(draw(answers), "Int64") for name in names}
    return pd.DataFrame(columns, pd.Index(ids, name="subject"))


def text(frame, folder, draw):
    delimiter = draw(st.sampled_from(",;\t|"))
    if draw(st.booleans()):
        frame = frame.astype(dict.fromkeys(frame.select_dtypes("Int64"), float))
    content = draw(st.sampled_from(["", "\n", "Spring exam\n\n"])) + frame.to_csv(
        sep=delimiter,
        decimal=draw(st.sampled_from(".,")),
        na_rep=draw(st.sampled_from(["", "NA", "."])),
        quoting=draw(st.sampled_from([0, 1, 2])),
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"])),
    )
    data = content.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "cp1252", "utf-16"])))
    (folder / "t").write_bytes(gzip.compress(data) if draw(st.booleans()) else data)
    return folder / "t"


def parquet(frame, folder, draw):
    data = frame.to_parquet(row_group_size=draw(st.integers(1, 9)))
    (folder / "t").write_bytes(gzip.compress(data) if draw(st.booleans()) else data)
    return folder / "t"


def excel(frame, folder, draw):
    frame.to_excel(folder / "t.xlsx", startrow=draw(st.integers(0, 2)))
    return folder / "t.xlsx"


def pandas(frame, folder, draw):
    return frame.reset_index() if draw(st.booleans()) else frame


def dask_frame(frame, folder, draw):
    return dd.from_pandas(frame.reset_index(), npartitions=draw(st.integers(1, 3)))


def labelled_array(frame, folder, draw):
    array = xr.DataArray(frame.astype(float), dims=["subject", "item"])
    return array.chunk(subject=2) if draw(st.booleans()) else array.T


def bare_array(frame, folder, draw):
    array = frame.astype(float).to_numpy()
    return da.from_array(array, 2) if draw(st.booleans()) else array


def to_long(frame):
    return frame.melt(var_name="item", value_name="response", ignore_index=False)


TABLES = [text, parquet, excel, pandas, dask_frame]
FORMS = [(form, False) for form in [*TABLES, labelled_array, bare_array]]
FORMS += [(form, True) for form in TABLES]


@pytest.mark.parametrize(("form", "long"), FORMS)
def test_a_cohort_reads_back_the_same(form, long):
    @seed(5)
    @settings(
        max_examples=60 if form is text else 12,
        deadline=None,
        database=None,
        phases=[Phase.generate],
    )
    @given(cohorts(), st.data())
    def check(frame, data):
        with tempfile.TemporaryDirectory() as folder:
            table = form(to_long(frame) if long else frame, Path(folder), data.draw)
            read = as_cohort(table, out=f"{folder}/cohort.zarr").to_xarray().compute()
        np.testing.assert_array_equal(read["responses"], frame.astype(float))
        if form is not bare_array:
            assert read["subject"].values.tolist() == frame.index.tolist()
            assert read["item"].values.tolist() == frame.columns.tolist()

    check()


def large(subjects, items):
    rng = np.random.default_rng(3)
    ids = pd.Index([f"s{k}" for k in rng.permutation(subjects)], name="subject")
    return pd.DataFrame(rng.integers(0, 3, (subjects, items)), ids).add_prefix("q")


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(delimited, "MAX_LINE", 1 << 16)
    monkeypatch.setattr(source, "_CELLS_IN_BLOCK", 1 << 14)


@pytest.mark.usefixtures("small_blocks")
def test_many_blocks_and_chunks_give_one_cohort_in_every_form(tmp_path):
    frame = large(70_000, 2)
    # The only accent, and a new code, come on the last line.
    frame.loc["João"] = [7, 0]
    frame.to_csv(tmp_path / "wide.csv", encoding="latin-1")
    to_long(frame).to_csv(tmp_path / "long.csv")
    to_long(frame).to_parquet(tmp_path / "long.parquet", row_group_size=50_000)
    cohort = as_cohort(frame)
    np.testing.assert_array_equal(cohort.to_xarray()["responses"], frame)
    assert cohort.subjects().tolist() == frame.index.tolist()
    for name in "wide.csv", "long.csv", "long.parquet":
        assert as_cohort(tmp_path / name).fingerprint == cohort.fingerprint


@pytest.mark.usefixtures("small_blocks")
def test_a_late_fault_has_the_right_line(write):
    frame = large(40_000, 2).assign(note="one\ntwo")
    wide, long, first = frame.to_csv(), to_long(large(40_000, 2)).to_csv(), frame.index[0]
    for content, message in [
        (f"{wide}\n{first},1,1,\n", "line 80003: .* repeated from line 2"),
        (f"{wide}x,1,0.5,\n", "line 80002, column 'q1'"),
        (f"{wide}x,1\n", "line 80002: the row is too short"),
        (f"{long}{first},q1,1\n", "line 80002: .* repeated from line 40002"),
    ]:
        with pytest.raises(InputError, match=message):
            as_cohort(write(content))


@pytest.mark.usefixtures("small_blocks")
def test_responses_do_not_pile_up_in_memory(tmp_path):
    peaks = []
    for subjects in 70_000, 140_000:
        large(subjects, 60).astype("int8").to_parquet(path := tmp_path / "t.parquet")
        tracemalloc.start()
        as_cohort(path)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # Keeping them would cost 60 bytes a subject.
    assert (peaks[1] - peaks[0]) / 70_000 < 40
