"""Any cohort, written in any supported form, reads back the same."""

import gc
import gzip
import tracemalloc
from random import Random

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

from hmirt_dask import InputError, import_table
from hmirt_dask._readers.as_cohort import as_cohort
from hmirt_dask._readers.formats import delimited
from hmirt_dask._readers.formats import table as source
from hmirt_dask._store.cohort_writer import CohortWriter

pytestmark = pytest.mark.slow


def words(random, most):
    """From one to `most` different words, full of delimiters, quotes and accents."""
    drawn = (random.choices("0123abXÉçã ,;|\"'.-<=", k=random.randint(1, 8)) for _ in range(most))
    different = dict.fromkeys(" ".join("".join(letters).split()) or "a" for letters in drawn)
    return list(different)[: random.randint(1, most)]


def any_cohort(random):
    # A spreadsheet takes a leading = for a formula.
    ids = [id for id in words(random, 8) if id[0] != "="] or ["a"]
    answers = [*range(-2, 10), None, None, None]
    columns = {
        f"q{name}": pd.array(random.choices(answers, k=len(ids)), "Int64")
        for name in words(random, 4)
    }
    return pd.DataFrame(columns, pd.Index(ids, name="subject"))


def text(frame, folder, random):
    frame = random.choice([frame, frame.astype(dict.fromkeys(frame.select_dtypes("Int64"), float))])
    content = random.choice(["", "\n", "Spring exam\n\n"]) + frame.to_csv(
        sep=random.choice(",;\t|"),
        decimal=random.choice(".,"),
        na_rep=random.choice(["", "NA", "."]),
        quoting=random.choice([0, 1, 2]),
        lineterminator=random.choice(["\n", "\r\n", "\r"]),
    )
    data = content.encode(random.choice(["utf-8", "utf-8-sig", "cp1252", "utf-16"]))
    (folder / "t").write_bytes(random.choice([data, gzip.compress(data)]))
    return folder / "t"


def parquet(frame, folder, random):
    data = frame.to_parquet(row_group_size=random.randint(1, 9))
    (folder / "t").write_bytes(random.choice([data, gzip.compress(data)]))
    return folder / "t"


def excel(frame, folder, random):
    frame.to_excel(folder / "t.xlsx", startrow=random.randint(0, 2))
    return folder / "t.xlsx"


def pandas(frame, folder, random):
    return random.choice([frame, frame.reset_index()])


def dask_frame(frame, folder, random):
    return dd.from_pandas(frame.reset_index(), npartitions=random.randint(1, 3))


def labelled_array(frame, folder, random):
    array = xr.DataArray(frame.astype(float), dims=["subject", "item"])
    return random.choice([array.chunk(subject=2), array.T])


def bare_array(frame, folder, random):
    array = frame.astype(float).to_numpy()
    return random.choice([array, da.from_array(array, 2)])


def to_long(frame):
    return frame.melt(var_name="item", value_name="response", ignore_index=False)


TABLES = [text, parquet, excel, pandas, dask_frame]
FORMS = [(form, False) for form in [*TABLES, labelled_array, bare_array]]
FORMS += [(form, True) for form in TABLES]


@pytest.mark.parametrize(("form", "long"), FORMS)
def test_a_cohort_reads_back_the_same(tmp_path, form, long):
    for case in range(60 if form is text else 12):
        random = Random(f"{form.__name__} {long} {case}")
        frame = any_cohort(random)
        read = import_table(
            form(to_long(frame) if long else frame, tmp_path, random), progress=False
        )
        np.testing.assert_array_equal(read["responses"], frame.astype(float), f"case {case}")
        if form is not bare_array:
            assert read["subject"].values.tolist() == frame.index.tolist()
            assert read["item"].values.tolist() == frame.columns.tolist()


def large(subjects, items):
    rng = np.random.default_rng(3)
    ids = pd.Index([f"s{k}" for k in rng.permutation(subjects)], name="subject")
    return pd.DataFrame(rng.integers(0, 3, (subjects, items)), ids).add_prefix("q")


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(delimited, "_CHUNK", 1 << 16)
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
        (f"{wide}x,1,0.37,\n", "line 80002, column 'q1'"),
        (f"{wide}x,1\n", "line 80002: the row is too short"),
        (f"{long}{first},q1,1\n", "line 80002: .* repeated from line 40002"),
    ]:
        with pytest.raises(InputError, match=message):
            import_table(write(content), progress=False)


def test_responses_do_not_pile_up_in_memory(tmp_path, monkeypatch):
    """Memory is read between two blocks, when no other thread is at work."""
    held, append = [], CohortWriter.append

    def watched(*arguments, **options):
        held.append(tracemalloc.get_traced_memory()[0] + pa.total_allocated_bytes() - before)
        append(*arguments, **options)

    large(200_000, 120).astype("int8").to_parquet(path := tmp_path / "t.parquet")
    as_cohort(large(2, 2))  # The first import loads modules.
    monkeypatch.setattr(source, "_CELLS_IN_BLOCK", 1 << 19)
    monkeypatch.setattr(CohortWriter, "append", watched)
    gc.collect()
    before = pa.total_allocated_bytes()
    tracemalloc.start()
    try:
        as_cohort(path)
    finally:
        tracemalloc.stop()
    # Keeping them would cost 120 bytes a subject.
    assert max(held) / 200_000 < 120
