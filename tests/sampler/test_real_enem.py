"""The paper's analysis of Enem 2017, with the defaults, on the real sample."""

import numpy as np
import pytest

import hmirt_dask as hm

PAPER = {"CH": 0.980, "CN": 0.964, "LC": 0.936, "MT": 0.892}


def test_the_default_fit_converges_near_the_papers_result(test_data):
    cohort = hm.import_enem(test_data / "enem/2017/MICRODADOS_ENEM_2017.csv", paper=True)
    fit = hm.fit(cohort, seed=1, threads=1, progress=False)
    summary = hm.summary(fit)
    assert summary.ess_bulk.min() >= 200
    assert summary.r_hat.max() <= 1.03

    lam = fit["posterior"]["lambda"].mean(("chain", "draw")).to_series()
    assert lam.idxmin() == "essay"
    scores = hm.export(fit)
    assert scores.sizes["subject"] == 1857
    for area, published in PAPER.items():
        assert lam[area] == pytest.approx(published, abs=0.04)
        assert np.corrcoef(scores[f"{area}_mean"], scores[f"official_{area}"])[0, 1] >= 0.84
