"""Stores of format 3 open whole, and their checkpoints resume. See `write_format_3.py`."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hmirt_dask as hm
from hmirt_dask._samplers.conditional.chains import Chains
from hmirt_dask._samplers.hamiltonian.sampler import HamiltonianSampler
from hmirt_dask._samplers.marginal.sampler import MarginalSampler
from hmirt_dask._store import checkpoint
from hmirt_dask._store.cohort import Cohort

MARKS = {
    "drawing": "iteration",
    "correlated": "plan.correction.counts",
    "schools": "plan.clusters.tilt",
    "shape": "walk.surrogate.space.warp.places",
    "class": "root",
}
"""The unfinished marginal fits, each with a key of the state that it is there for."""
FITS = ["fast", *(f"{name}-finished" for name in MARKS)]


@pytest.fixture(autouse=True)
def unpacked(tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).with_name("format-3.zip"), tmp_path)
    monkeypatch.chdir(tmp_path)


def resumed(store, draws):
    cohort = Path(hm.open_fit(store).attrs["cohort_url"]).name
    return hm.fit(cohort, out=store, resume=True, draws=draws, threads=1)


def saved(store):
    (file,) = Path(store).glob("**/chains.npz")
    return str(file.resolve())


def resumed_whole(store, draws, sampler, mark, monkeypatch):
    """The fit, after a check that its sampler took over all of a checkpoint that has `mark`."""
    stored = checkpoint.read(saved(store))
    loaded = {}
    load = sampler.load
    assert mark in stored

    def spy(chains, *arguments):
        load(chains, *arguments)
        loaded.update({name: np.copy(values) for name, values in chains.state().items()})

    monkeypatch.setattr(sampler, "load", spy)
    fit = resumed(store, draws)
    for name in stored.keys() - {"version"}:
        np.testing.assert_array_equal(loaded[name], stored[name], err_msg=name)
    assert fit.attrs["finished"]
    return fit


@pytest.mark.parametrize(("store", "absent"), [("cohort.zarr", []), ("forms.zarr", ["essay"])])
def test_a_cohort_holds_its_half_points_or_its_marked_forms(store, absent):
    marks = pd.read_csv("marks.csv", index_col="id").drop(columns=absent)
    found = Cohort(store).to_xarray()["responses"].to_pandas()
    assert list(found.index) == list(marks.index)
    assert sorted(found) == sorted(marks)
    np.testing.assert_array_equal(found[marks.columns], marks)


@pytest.mark.parametrize("name", FITS)
def test_a_fit_gives_its_summary(name):
    tree = xr.open_datatree(f"{name}.zarr").load()
    assert (tree.attrs["format_version"], tree["posterior"].sizes["draw"]) == (3, 20)
    hm.summary(f"{name}.zarr", csv="now.csv")
    columns = ["parameter", "item", "trait", "step", "mean", "sd"]
    now, then = (pd.read_csv(file)[columns] for file in ("now.csv", f"{name}-summary.csv"))
    pd.testing.assert_frame_equal(now, then)


@pytest.mark.parametrize("name", [*FITS, "scores", "wle"])
def test_the_scores_export_as_they_did(name):
    hm.export(f"{name}.zarr", out="now.csv", interval=0.9)
    then = pd.read_csv(f"{name}-scores.csv")
    now = pd.read_csv("now.csv", nrows=len(then))
    pd.testing.assert_frame_equal(now[then.columns], then, atol=1e-5)


@pytest.mark.parametrize(
    ("table", "fit", "expected"),
    [("marks.csv", "fast.zarr", "fast"), ("sheets.csv", "forms-fit.zarr", "scores")],
)
def test_a_fit_reads_new_sheets_by_its_points_or_its_forms(table, fit, expected):
    hm.score(table, fit=fit, out="new.zarr", threads=1)
    now = hm.export("new.zarr").to_dataframe()
    then = pd.read_csv(f"{expected}-scores.csv")
    (mean,) = then.filter(regex="_mean$")
    np.testing.assert_allclose(now[mean][: len(then)], then[mean], atol=0.02)


@pytest.mark.parametrize(
    ("store", "sampler", "mark"),
    [
        ("fast.zarr", Chains, "iteration"),
        ("searching.zarr", MarginalSampler, "search.stage"),
    ],
)
def test_a_checkpoint_is_loaded_whole_and_its_slopes_stay_rising(store, sampler, mark, monkeypatch):
    before = hm.open_fit("fast.zarr")["posterior"].to_dataset().load()
    after = resumed_whole(store, 60, sampler, mark, monkeypatch)
    assert (after["posterior"]["a"] > 0).all()
    for name in "a", "b", "threshold":
        now = after["posterior"][name]
        then = before[name]
        gap = abs(now.mean(["chain", "draw"]) - then.mean(["chain", "draw"]))
        assert (gap < 1.5 * now.std(["chain", "draw"])).all()


def misses(fit, name):
    """By how much the log-likelihoods differ from those with which release 0.3.0 goes on."""
    then = hm.open_fit(f"{name}-finished.zarr")
    now, then = (one["sample_stats"]["log_likelihood_total"] for one in (fit, then))
    return abs(now - then).max()


@pytest.mark.parametrize("name", MARKS)
def test_the_marginal_draws_go_on_as_they_would_have(name, monkeypatch):
    assert hm.open_fit(f"{name}.zarr")["posterior"].sizes["draw"] == 4
    sampler = HamiltonianSampler if name == "class" else MarginalSampler
    fit = resumed_whole(f"{name}.zarr", 20, sampler, MARKS[name], monkeypatch)
    assert misses(fit, name) < 0.05
    assert name != "drawing" or (fit["posterior"]["a"] > 0).all()


@pytest.mark.parametrize("name", ["place0.x", "walk.factor"])
def test_a_wrong_state_would_show(name):
    state = checkpoint.read(saved("drawing.zarr"))
    checkpoint.write(saved("drawing.zarr"), state | {name: 1.3 * state[name]})
    assert misses(resumed("drawing.zarr", 20), "drawing") > 0.05
