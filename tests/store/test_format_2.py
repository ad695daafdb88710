"""Stores of format 2 open whole, and their checkpoints resume. See `write_format_2.py`."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hmirt_dask as hm
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.location import FORMAT_VERSION


@pytest.fixture(autouse=True)
def unpacked(tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).with_name("format-2.zip"), tmp_path)
    monkeypatch.chdir(tmp_path)


def test_the_dense_cohort_holds_its_table_with_the_options_and_the_columns():
    table = pd.read_csv("wide.csv", dtype={"id": str}, index_col="id")
    cohort = Cohort("cohort.zarr")
    letters = table.filter(regex="^q")
    found = cohort.to_xarray()
    assert not cohort.is_listed
    assert found["subject"].values.tolist() == list(table.index)
    marks = letters.eq(list("ABCDAB")).mask(letters.isna())
    scored = marks.assign(essay=table["essay"]).astype(float)
    np.testing.assert_array_equal(found["responses"].sel(item=list(scored)), scored)
    for name in "região", "age", "weight":
        assert found[name].values.tolist() == table[name].tolist()
    for item, chosen in zip(cohort.options, cohort.chosen(0, cohort.size).dense().T, strict=True):
        labels = dict(enumerate(cohort.options[item].labels))
        assert [labels.get(k, "") for k in chosen] == letters[item].fillna("").tolist()


def test_the_sparse_cohort_holds_its_table():
    table = pd.read_csv("long.csv", index_col=["id", "item"])
    cohort = Cohort("sparse.zarr")
    assert cohort.is_listed
    found = cohort.to_xarray()["responses"].to_series().dropna()
    assert found.to_dict() == table["right"].to_dict()


@pytest.mark.parametrize("name", ["fit", "marginal", "bank"])
def test_a_fit_gives_its_summary(name):
    tree = xr.open_datatree(f"{name}.zarr").load()
    assert (tree.attrs["format_version"], tree["posterior"].sizes["draw"]) == (2, 20)
    hm.summary(f"{name}.zarr", csv="now.csv")
    columns = ["parameter", "item", "trait", "step", "term", "curve", "mean", "sd"]
    now, then = (pd.read_csv(file)[columns] for file in ("now.csv", f"{name}-summary.csv"))
    pd.testing.assert_frame_equal(now, then)
    assert name == "bank" or {"effect", "group_mean", "threshold", "c"} <= set(now["parameter"])


@pytest.mark.parametrize(
    ("store", "name"),
    [("fit", "fit"), ("scores", "fit"), ("marginal", "marginal"), ("bank", "bank")],
)
def test_the_scores_export_as_they_did(store, name):
    hm.export(f"{store}.zarr", out="now.csv", interval=0.9)
    then = pd.read_csv(f"{name}-scores.csv")
    pd.testing.assert_frame_equal(pd.read_csv("now.csv")[then.columns], then, atol=1e-5)


def test_the_scores_keep_what_plausible_values_need():
    table = hm.export("scores.zarr", plausible_values=1).to_dataframe()
    assert table["reading_pv1"].corr(table["reading_mean"]) > 0.6


@pytest.mark.parametrize(
    ("store", "cohort", "had"),
    [("unfinished", "cohort", 10), ("marginal", "cohort", 20), ("bank", "sparse", 20)],
)
def test_the_checkpoint_resumes_and_keeps_the_draws_before_it(store, cohort, had):
    before = hm.open_fit(f"{store}.zarr")["posterior"].to_dataset()
    assert before.sizes["draw"] == had
    after = hm.fit(f"{cohort}.zarr", out=f"{store}.zarr", resume=True, draws=25, threads=1)
    assert after.attrs["finished"]
    assert after.attrs["format_version"] == FORMAT_VERSION > 2
    draws = after["posterior"].to_dataset()
    assert draws.sizes["draw"] == 25
    assert np.isfinite(draws["a"]).all()
    xr.testing.assert_equal(draws.isel(draw=slice(had)), before)
