"""A tiny job, and ways to watch it and to compare its results."""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import fsspec
import xarray as xr

import hmirt_dask as hm
from tests.tiny import ITEMS, MODEL

DEPLOY = Path(__file__).parents[2] / "deploy"
FIT = ["--fit", "--chains", "2", "--warmup", "10", "--seed", "5", "--checkpoint-every", "1"]
ENDLESS = 10**8
"""Draws that no machine gets through. A stopped job is then finished with just a few more."""


def write_source(folder):
    """Write a table and its model, and return the words that import them."""
    (folder / "model.toml").write_text(MODEL)
    cohort = hm.simulate(hm.Model.parse(MODEL), items=ITEMS, subjects=900, seed=1)
    cohort["responses"].to_pandas().to_csv(folder / "table.csv")
    return ["import", f"{folder}/table.csv", "--model", f"{folder}/model.toml"]


def environment(**more):
    """In which `python` and `dask` are this environment's."""
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    return os.environ | {"PATH": path} | {name: str(value) for name, value in more.items()}


def job(*words):
    return [sys.executable, str(DEPLOY / "job.py"), *map(str, words)]


@contextmanager
def running(command, **options):
    with subprocess.Popen([str(word) for word in command], **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(5)
            except subprocess.TimeoutExpired:
                process.kill()


def until(condition, what, *processes, seconds=600):
    for _ in range(2 * seconds):
        if value := condition():
            return value
        assert all(p.poll() is None for p in processes), f"a process ended before {what}"
        time.sleep(0.5)
    raise AssertionError(f"waited in vain for {what}")


def draws_in(folder):
    try:
        return json.loads(read(f"{folder}/fit.zarr/zarr.json"))["attributes"].get("draws", 0)
    except (OSError, ValueError):
        return 0


def read(url):
    fs, path = fsspec.core.url_to_fs(str(url))
    return fs.cat_file(path)


def assert_as_undisturbed(folder, source, draws, scratch):
    """Compare with the same job run in one go on one thread."""
    words = [*source, *FIT, "--draws", draws, "--threads", 1]
    subprocess.run(job(scratch, *words), check=True, stdout=subprocess.DEVNULL)
    fit = hm.open_fit(f"{folder}/fit.zarr")
    expected = hm.open_fit(f"{scratch}/fit.zarr")
    assert fit["posterior"].sizes["draw"] == draws
    for group in ("posterior", "sample_stats"):
        xr.testing.assert_equal(fit[group].to_dataset(), expected[group].to_dataset())
    for name in ("scores.csv", "parameters.csv"):
        assert read(f"{folder}/{name}") == read(f"{scratch}/{name}")
