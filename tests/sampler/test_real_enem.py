"""The paper's analysis of Enem 2017, with the defaults, on the real sample."""

import logging

import numpy as np
import pandas as pd
import pytest

import hmirt_dask as hm

pytestmark = pytest.mark.slow


PAPER = {"CH": 0.980, "CN": 0.964, "LC": 0.936, "MT": 0.892}


@pytest.fixture(scope="module")
def fit(test_data):
    cohort = hm.import_enem(test_data / "enem/2017/MICRODADOS_ENEM_2017.csv", paper=True)
    return hm.fit(cohort, seed=1, threads=1, progress=False)


def test_the_default_fit_converges_near_the_papers_result(fit):
    assert "rising" not in fit.attrs["model"]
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


def test_on_ineps_scale_the_best_quarter_is_within_8_points(fit):
    table = hm.export(fit, scale="enem").to_dataframe()
    overall = table[[f"official_{area}" for area in PAPER]].mean(axis=1)
    for area in PAPER:
        ours = table[f"{area}_mean"]
        official = table[f"official_{area}"]
        for merit in (official, ours, ours + official, overall):
            assert abs((ours - official)[merit >= merit.quantile(0.75)].mean()) < 8
        assert ours.std() == pytest.approx(official.std(), rel=0.02)
    five = table.filter(like="official_").mean(axis=1)
    assert table["general_mean"].median() == pytest.approx(five.median(), abs=2)


def test_the_item_parameters_alone_give_the_same_link(fit, test_data, tmp_path, caplog):
    """Three of 2017's tests have misplaced parameters, which the answers must then reveal."""
    folder = test_data / "enem/2017"
    rows = pd.read_csv(folder / "MICRODADOS_ENEM_2017.csv", sep=";", encoding="latin-1", dtype=str)
    bare = rows.drop(columns=[f"NU_NOTA_{test}" for test in (*PAPER, "REDACAO")])
    bare.to_csv(tmp_path / "bare.csv", index=False)
    cohort = hm.import_enem(tmp_path / "bare.csv", items=folder, paper=True)
    scores = hm.score(cohort, fit=fit, threads=1, progress=False)
    caplog.set_level(logging.INFO, "hmirt_dask")
    table = hm.export(scores, scale="enem")
    assert caplog.text.count("to the scores from INEP's item parameters in") == 4
    assert "to the totals of the marks in essay" in caplog.text
    expected = hm.export(fit, scale="enem")
    for trait in (*PAPER, "essay", "general"):
        np.testing.assert_allclose(table[f"{trait}_mean"], expected[f"{trait}_mean"], atol=0.5)
