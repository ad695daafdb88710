"""Stores written by the first release open whole, and their checkpoints resume.

`format-1.zip` is never written again. It holds a table, a model and what these made:

    hmirt import responses.csv --model model.toml --out cohort.zarr
    hmirt fit cohort.zarr --chains 2 --warmup 30 --draws 20 --seed 1 --out fit.zarr
    hmirt score cohort.zarr --fit fit.zarr --out scores.zarr
    hmirt summary fit.zarr --csv summary.csv
    hmirt export fit.zarr --out scores.csv

`unfinished.zarr` is the same fit, interrupted after 10 draws.

`format-1-warmup.zip`, which is never written again either, holds fits that were interrupted in
warm-up. `write_format_1_warmup.py` made it.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hmirt_dask as hm
from hmirt_dask._store.cohort import Cohort
from tests.sampler.reference import SMALL_CASE, assert_agrees

pytestmark = pytest.mark.slow


COHORTS = {
    "unfinished.zarr": "cohort.zarr",
    "fast.zarr": "small.zarr",
    "paper.zarr": "small.zarr",
    "growing.zarr": "large.zarr",
}


@pytest.fixture(autouse=True)
def unpacked(tmp_path, monkeypatch):
    for archive in "format-1.zip", "format-1-warmup.zip":
        shutil.unpack_archive(Path(__file__).with_name(archive), tmp_path)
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


def test_a_fit_stopped_in_warm_up_goes_on_to_the_right_posterior(tmp_path):
    options = {"draws": 700, "threads": 1, "progress": False}
    fit = hm.fit("small.zarr", out="fast.zarr", resume=True, **options)
    assert (fit.attrs["warmup"], fit.attrs["iterations"]) == (200, 900)
    assert_agrees(fit, SMALL_CASE, tmp_path)


def resumed_copy(store, copy, altered=None):
    """The slopes that follow if the checkpoint's array `altered` is a tenth smaller."""
    shutil.copytree(store, copy)
    for path in Path(copy).glob("hmirt-work/checkpoint-*/*.npz"):
        with np.load(path) as saved:
            arrays = dict(saved)
        if altered in arrays:
            arrays[altered] *= 0.9
            np.savez(path, **arrays)
    fit = hm.fit(COHORTS[store], out=copy, resume=True, scores="chain", threads=1, progress=False)
    assert fit.attrs["finished"]
    return fit["posterior"]["a"].values


@pytest.mark.parametrize(
    ("store", "arrays"),
    [
        ("unfinished.zarr", ["values", "lam", "affine", "sd_items", "eps", "standin"]),
        ("fast.zarr", ["eps"]),
        ("paper.zarr", ["values", "lam", "sd_lambda", "eps"]),
        ("growing.zarr", ["values"]),
    ],
)
def test_the_draws_follow_from_the_saved_state(store, arrays):
    """Another CPU rounds to other draws, so these are compared with each other, not with a record.

    `eps` and `standin` are the shards', and the other arrays the driver's.
    """
    plain = resumed_copy(store, "plain.zarr")
    assert np.isfinite(plain).all()
    np.testing.assert_array_equal(resumed_copy(store, "again.zarr"), plain)
    unused = [n for n in arrays if np.array_equal(resumed_copy(store, f"{n}.zarr", n), plain)]
    assert unused == []


def test_the_subjects_moments_go_on_from_the_saved_ones():
    before = hm.open_fit("fit.zarr")["subjects"].to_dataset().load()
    after = hm.fit("cohort.zarr", out="fit.zarr", resume=True, draws=21, threads=1)["subjects"]
    # The 21st draw adds to the sum of squares 20 × 21 times the square of the mean's change.
    added = 20 * 21 * (after["mean"] - before["mean"]) ** 2
    assert added.mean() > 0.1
    np.testing.assert_allclose(20 * after["variance"], 19 * before["variance"] + added, rtol=1e-3)
