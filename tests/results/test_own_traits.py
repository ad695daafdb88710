"""A fit names the items that form a trait of their own, whichever mode it has settled in."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import hmirt_dask as hm
from benchmarks import made_up
from hmirt_dask._analyses.checks.view import dependent_pairs, pairs_advice
from hmirt_dask._cli import main
from hmirt_dask._store.fit import design_of

QUIET = {"threads": 1, "progress": False}
SHORT = {"chains": 1, "warmup": 80, "draws": 30, "seed": 1} | QUIET


def table(slopes, subjects=1500, cuts=(0.0,)):
    """Items named by their traits, which are unrelated."""
    random, columns = np.random.default_rng(1), {}
    for trait, own in slopes.items():
        theta = random.normal(size=subjects)
        for k, slope in enumerate(own):
            latent = slope * (theta - random.normal(0, 0.5)) + random.normal(size=subjects)
            columns[f"{trait}{k}"] = np.digitize(latent, cuts)
    return pd.DataFrame(columns)


def named(fit):
    return [entry["items"] for entry in fit.attrs["own_traits"]]


@pytest.mark.parametrize("sampler", ["fast", "marginal"])
def test_the_items_that_a_trait_leaves_behind_are_named(sampler, caplog):
    data = table({"x": [0.7] * 15, "y": [3.0] * 5})
    length = {"warmup": 5} if sampler == "marginal" else {}
    fit = hm.fit(data, sampler=sampler, **SHORT | length)
    slopes = np.abs(fit["posterior"]["a"].values.mean(axis=(0, 1)))
    behind = list(data.columns[slopes < 0.3])
    assert len(behind) in (5, 15)
    assert named(fit) == [behind]
    warning = f"form a trait of their own: {', '.join(behind)}."
    assert warning in caplog.text
    assert warning in hm.summary(fit.attrs["url"]).attrs["verdict"]
    advice = pairs_advice(dependent_pairs(hm.pair_fit(fit, progress=False)), design_of(fit))
    assert "further trait" in advice
    assert "add" not in advice


def test_two_sets_are_told_apart_among_gaps_and_reversed_graded_items(tmp_path):
    data = table({"x": [1.5] * 14, "y": [1, -1, 1, -1], "z": [1] * 3}, cuts=(-1, 0, 1))
    data = data.mask(np.random.default_rng(0).random(data.shape) < 0.2)
    fit = hm.fit(data, **SHORT)
    assert named(fit) == [["y0", "y1", "y2", "y3"], ["z0", "z1", "z2"]]
    hm.report(fit, out=tmp_path / "report.html", **QUIET)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "form a trait of their own" in page
    assert "adding little" not in page
    checked = CliRunner().invoke(main, ["check", fit.attrs["url"], "--threads", "1"])
    assert "form a trait of their own: z0, z1, z2." in checked.stdout
    assert named(hm.fit(data, hm.Model({t: f"{t}*" for t in "xyz"}), **SHORT)) == []


@pytest.mark.parametrize(("subjects", "items"), [(35, 120), (2000, 30)])
def test_noise_flat_items_and_a_repeated_pair_are_no_trait(subjects, items):
    exam = made_up.exam(subjects, items, seed=2, guessing=0.2, population="skewed")
    exam.responses[:, :6] = np.random.default_rng(0).integers(2, size=(subjects, 6))
    exam.responses[:, 1] = exam.responses[:, 0]
    assert named(hm.fit(exam.table(), **SHORT)) == []


def test_real_sheets_with_reading_passages_are_one_trait(test_data):
    sheets = pd.read_csv(test_data / "real/enem2019/LC.csv.gz", nrows=4000)
    assert named(hm.fit(sheets, hm.Model({"t": "[0-9]*"}, guessing=True), **SHORT)) == []
