"""Fits against posteriors from an independent sampler (NumPyro's NUTS, in float64)."""

import os

import numpy as np
import pandas as pd
import pytest

import hmirt_dask as hm

KEY = ["parameter", "item", "trait", "step"]
long = pytest.mark.skipif(not os.environ.get("HMIRT_LONG_TESTS"), reason="set HMIRT_LONG_TESTS=1")


@pytest.mark.parametrize(
    ("name", "sampler", "draws"),
    [
        ("icar", "fast", 1000),
        ("three-level", "fast", 1500),
        pytest.param("icar", "paper", 25_000, marks=long),
        pytest.param("three-level", "paper", 50_000, marks=long),
    ],
)
def test_posterior_agrees_with_the_reference(test_data, tmp_path, name, sampler, draws):
    folder = test_data / "reference" / name
    fit = hm.fit(
        folder / "responses.csv",
        folder / "model.toml",
        out=tmp_path / "fit.zarr",
        sampler=sampler,
        warmup=draws // 2 if sampler == "fast" else 3000,
        draws=draws,
        seed=1,
        threads=1,
        progress=False,
    )
    hm.summary(fit, csv=tmp_path / "summary.csv")
    ours, theirs = pd.read_csv(tmp_path / "summary.csv"), pd.read_csv(folder / "parameters.csv")
    both = theirs.merge(ours, on=KEY, suffixes=("_reference", ""))
    assert len(both) == len(theirs) == len(ours)
    sd = both.sd_reference
    allowed = 4 * sd * np.sqrt(1 / both.ess_bulk + 1 / both.ess_bulk_reference) + 0.03 * sd
    assert both[(both["mean"] - both.mean_reference).abs() > allowed].empty
    assert (both.sd / sd).between(3 / 4, 4 / 3).all()
    assert (both.sd / sd).median() == pytest.approx(1, abs=0.03)

    reference = pd.read_csv(folder / "scores.csv")
    for source in fit["scores"]["mean"], fit["subjects"]["mean"].mean("chain"):
        for trait in source.trait.values.tolist():
            error = source.sel(trait=trait).values - reference[f"{trait}_mean"]
            assert np.sqrt(np.mean((error / reference[f"{trait}_sd"]) ** 2)) < 0.1
