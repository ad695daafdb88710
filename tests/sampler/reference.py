"""What it means for a fit to agree with a posterior from an independent sampler."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hmirt_dask as hm

SMALL_CASE = Path(__file__).with_name("small_case")
KEY = ["parameter", "item", "trait", "step"]


def assert_agrees(fit, folder, tmp_path):
    """With the `parameters.csv` and `scores.csv` in `folder`."""
    hm.summary(fit, csv=tmp_path / "agreement.csv")
    ours = pd.read_csv(tmp_path / "agreement.csv")
    theirs = pd.read_csv(folder / "parameters.csv")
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
