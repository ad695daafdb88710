"""Stores written by the first release open whole, and its checkpoint resumes.

`format-1.zip` is never written again. It holds a table, a model and what these made:

    hmirt import responses.csv --model model.toml --out cohort.zarr
    hmirt fit cohort.zarr --chains 2 --warmup 30 --draws 20 --seed 1 --out fit.zarr
    hmirt score cohort.zarr --fit fit.zarr --out scores.zarr
    hmirt summary fit.zarr --csv summary.csv
    hmirt export fit.zarr --out scores.csv

`unfinished.zarr` is the same fit, interrupted after 10 draws.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hmirt_dask as hm
from hmirt_dask._store.cohort import Cohort


@pytest.fixture(autouse=True)
def unpacked(tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).with_name("format-1.zip"), tmp_path)
    monkeypatch.chdir(tmp_path)


def test_the_cohort_holds_its_table():
    table = pd.read_csv("responses.csv", index_col=0)
    found = Cohort("cohort.zarr").to_xarray().responses.to_pandas()
    assert list(found.index) == list(table.index)
    np.testing.assert_array_equal(found[table.columns], table)


def test_the_fit_gives_its_summary():
    assert xr.open_datatree("fit.zarr")["posterior"].sizes["draw"] == 20
    hm.summary("fit.zarr", csv="now.csv")
    columns = ["parameter", "item", "trait", "step", "mean", "sd"]
    pd.testing.assert_frame_equal(*(pd.read_csv(f)[columns] for f in ("now.csv", "summary.csv")))


@pytest.mark.parametrize("store", ["fit.zarr", "scores.zarr"])
def test_the_scores_export_as_they_did(store):
    hm.export(store, out="now.csv")
    then = pd.read_csv("scores.csv")
    pd.testing.assert_frame_equal(pd.read_csv("now.csv")[then.columns], then)


@pytest.mark.parametrize(("store", "had"), [("unfinished.zarr", 10), ("fit.zarr", 20)])
def test_the_checkpoint_resumes_and_keeps_the_draws_before_it(store, had):
    before = hm.open_fit(store)["posterior"].to_dataset()
    assert before.sizes["draw"] == had
    after = hm.fit("cohort.zarr", out=store, resume=True, draws=25, threads=1)
    assert after.attrs["finished"]
    assert after["posterior"].sizes["draw"] == 25
    xr.testing.assert_equal(after["posterior"].to_dataset().isel(draw=slice(had)), before)
