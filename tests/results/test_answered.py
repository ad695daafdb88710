"""A score that rests on no answer shows as one, and moves nobody else's figures."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import rankdata

import hmirt_dask as hm
from hmirt_dask._results.scores import StoredScores, binned_scores
from tests.scoring.fits import simulated, table_of, true_fit

QUIET = {"progress": False, "threads": 1}
COUNTS = ["x_answered", "y_answered", "z_answered"]


@pytest.fixture(scope="module")
def scored():
    """A fit, its answers and their scores: 60 rows are empty, and 40 more have nothing on z."""
    data = simulated(300, missing=0.1)
    answers, fit = table_of(data), true_fit(data)
    answers.iloc[:60] = np.nan
    answers.loc[answers.index[60:100], answers.columns.str.startswith("z")] = np.nan
    scores = hm.score(answers, fit=fit, **QUIET)
    fit["scores"] = scores["scores"].to_dataset()
    return fit, answers, scores


def test_exports_count_answers_and_rank_only_those_who_gave_some(scored, caplog):
    _, answers, scores = scored
    table = hm.export(scores, percentiles=True, progress=False).to_dataframe()
    assert list(table)[-3:] == COUNTS
    patterns = {"x": "^x", "y": "^y|^x1$", "z": "^z", "g": "."}
    for trait, pattern in patterns.items():
        count = answers.filter(regex=pattern).count(axis=1).values
        if trait != "g":
            np.testing.assert_array_equal(table[f"{trait}_answered"], count)
        ranked = table[count > 0]
        ranks = 100 * (rankdata(ranked[f"{trait}_mean"]) - 0.5) / len(ranked)
        np.testing.assert_allclose(ranked[f"{trait}_percentile"], ranks, atol=50.1 / len(ranked))
        assert table[f"{trait}_percentile"][count == 0].isna().all()
    assert "x (60), y (60), z (100)" in caplog.text


def test_reliability_correlations_and_histograms_leave_them_out(scored):
    fit = scored[0]
    found, mean, sd = hm.trait_summary(fit), fit["scores/mean"].values, fit["scores/sd"].values
    for t, first in enumerate([60, 60, 100, 60]):
        variance = mean[first:, t].var()
        expected = variance / (variance + np.square(sd[first:, t]).mean())
        assert found["reliability"][t] == pytest.approx(expected, rel=1e-5)
    assert found["score_correlation"][0, 2] == pytest.approx(np.corrcoef(mean[100:].T)[0, 2])
    binned = binned_scores(StoredScores(fit), ["x", "z"])
    assert [one.marginal.counts.sum() for one in binned] == [240, 200]


def test_scores_remember_that_their_fit_had_not_converged(scored, caplog):
    fit, answers, _ = scored
    scores = hm.score(answers[-5:], fit=fit, **QUIET)
    assert caplog.text.count("has not converged") == 1
    hm.export(scores.attrs["url"], progress=False)
    assert caplog.text.count("has not converged") == 2


@pytest.mark.parametrize("store", ["fit.zarr", "scores.zarr"])
def test_the_first_release_s_stores_take_the_counts_from_their_cohort(store, tmp_path, caplog):
    shutil.unpack_archive(Path(__file__).parents[1] / "store/format-1.zip", tmp_path)
    answers = pd.read_csv(tmp_path / "responses.csv", index_col=0)
    counts = np.transpose([answers.filter(regex=p).count(axis=1) for p in ("x|y2", "y", "z")])
    np.testing.assert_array_equal(hm.export(tmp_path / store)[COUNTS].to_dataframe(), counts)
    assert "has not converged" in caplog.text

    shutil.rmtree(tmp_path / "cohort.zarr")
    table = hm.export(tmp_path / store)[COUNTS].to_dataframe()
    settled = answers.count(axis=1).isin([0, 9]).values
    assert 0 < settled.sum() < len(settled)
    np.testing.assert_array_equal(table, np.where(settled[:, None], counts, np.nan))
    assert "cohort is not at hand" in caplog.text


def test_a_selection_of_old_scores_is_not_set_against_other_rows(scored):
    fit = scored[0].copy()
    fit.attrs |= {key: scored[2].attrs[key] for key in ("cohort_url", "cohort_fingerprint")}
    expected = hm.trait_summary(fit)["reliability"]
    fit["scores"] = fit["scores"].to_dataset().drop_vars("answered_by_trait")
    xr.testing.assert_allclose(hm.trait_summary(fit)["reliability"], expected)
    backwards = hm.trait_summary(fit.isel(subject=slice(None, None, -1)))["reliability"]
    xr.testing.assert_allclose(backwards.drop_sel(trait="z"), expected.drop_sel(trait="z"))
