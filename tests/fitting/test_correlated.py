"""Fits with correlated traits, from the draws to the report."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import ndtr

import hmirt_dask as hm
from hmirt_dask._results.terminal import summary_text

pytestmark = pytest.mark.slow


QUIET = {"threads": 1, "progress": False}
SLOPES = np.linspace(1, 2, 5)
CUTS = np.array([0.0, -1.0, 1.0, -0.5, 0.5])


def answers(correlation, subjects, traits="xyz"):
    """Five items a trait, a tenth of them unanswered, and the true traits."""
    rng = np.random.default_rng(1)
    theta = rng.multivariate_normal(np.zeros(len(correlation)), correlation, subjects)
    right = theta[..., None] * SLOPES + rng.normal(size=(*theta.shape, 5)) > CUTS
    values = np.where(rng.random(right.shape) < 0.1, np.nan, right).reshape(subjects, -1)
    names = [f"{trait}{k}" for trait in traits[: len(correlation)] for k in range(5)]
    return pd.DataFrame(values, columns=names), theta


def exact_moments(table):
    """The correlation's posterior mean and SD at the true items, with y = ρx + √(1 - ρ²) e."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(31)
    angles = (np.arange(120) + 0.5) / 120 * np.pi - np.pi / 2

    def likelihood(trait, theta):
        y = table.filter(like=trait).values
        p = ndtr(np.outer(SLOPES, theta) - CUTS[:, None])
        return np.exp((y == 1) @ np.log(p + 1e-300) + (y == 0) @ np.log(1 - p + 1e-300))

    first = likelihood("x", nodes) * weights
    logs = []
    for angle in angles:
        second = likelihood("y", np.add.outer(np.sin(angle) * nodes, np.cos(angle) * nodes))
        logs.append(np.log((first * (second.reshape(-1, 31, 31) @ weights)).sum(axis=1)).sum())
    mass = np.exp(logs - np.max(logs)) * np.cos(angles)
    mean = np.average(np.sin(angles), weights=mass)
    return mean, np.average((np.sin(angles) - mean) ** 2, weights=mass) ** 0.5


@pytest.mark.parametrize(("sampler", "true"), [("fast", 0.97), ("paper", -0.4)])
def test_the_posterior_is_that_of_quadrature(sampler, true):
    table, _ = answers([[1, true], [true, 1]], 150)
    items = {
        name: {"a": a, "b": b, "codes": [0, 1]}
        for name, a, b in zip(table, np.tile(SLOPES, 2), np.tile(CUTS, 2), strict=True)
    }
    model = hm.Model({"x": "x*", "y": "y*"}, correlated=True, fixed={"items": items})
    draws = 300 if sampler == "fast" else 800
    fit = hm.fit(
        table, model, sampler=sampler, warmup=80, draws=draws, seed=1, scores="chain", **QUIET
    )
    found = hm.summary(fit).sel(label="correlation[x, y]")
    mean, sd = exact_moments(table)
    assert found["ess_bulk"] > 150
    assert found["mean"].item() == pytest.approx(mean, abs=4 * sd / found["ess_bulk"].item() ** 0.5)
    assert found["sd"].item() == pytest.approx(sd, rel=0.2)


TRUE = np.array([[1, 0.8, -0.5], [0.8, 1, -0.3], [-0.5, -0.3, 1]])
MODEL = hm.Model({trait: f"{trait}*" for trait in "xyz"}, correlated=["z", "x", "y"])
OPTIONS = {"chains": 2, "warmup": 60, "seed": 1, **QUIET}


@pytest.fixture(scope="module")
def fit():
    return hm.fit(answers(TRUE, 600)[0], MODEL, draws=60, **OPTIONS)


def test_every_summary_has_the_correlations(fit, tmp_path):
    table = hm.summary(fit, csv=tmp_path / "bank.csv")
    rows = pd.read_csv(tmp_path / "bank.csv").query("parameter == 'correlation'")
    assert list(rows.trait + rows.term) == ["xy", "xz", "yz"]
    assert (np.abs(rows["mean"] - TRUE[np.triu_indices(3, 1)]) < 4 * rows.sd).all()
    assert "Warning" not in table.attrs["verdict"]

    traits = hm.trait_summary(fit)
    for matrix in traits["implied_correlation"], hm.structure(fit)["correlation"]:
        np.testing.assert_allclose(matrix.values[np.triu_indices(3, 1)], rows["mean"])
    hm.report(fit, out=tmp_path / "report.html", **QUIET)
    for text in summary_text(fit, table), (tmp_path / "report.html").read_text("utf-8"):
        assert all(f"{mean:.3f}" in text for mean in rows["mean"])
    assert "x0" in repr(hm.Model({"x": "x*"}, fixed={"summary": tmp_path / "bank.csv"}))


def test_scores_and_plausible_values_borrow_from_the_other_traits(fit):
    table, theta = answers(TRUE, 1500)
    scored = hm.score(table.drop(columns=table.filter(like="y")), fit=fit, seed=1, **QUIET)
    scores = hm.export(scored, interval=0.9, plausible_values=1).to_dataframe()
    assert np.corrcoef(scores.y_mean, theta[:, 1])[0, 1] > 0.6
    covered = (scores.y_lower < theta[:, 1]) & (theta[:, 1] < scores.y_upper)
    assert covered.mean() == pytest.approx(0.9, abs=0.05)
    implied = hm.trait_summary(fit)["implied_correlation"]
    np.testing.assert_allclose(scores.filter(like="_pv1").corr(), implied, atol=0.08)


def test_a_resumed_fit_on_two_threads_gives_the_same_draws(fit, tmp_path):
    table = answers(TRUE, 600)[0]
    options = OPTIONS | {"out": tmp_path / "f.zarr", "scores": "chain"}
    hm.fit(table, MODEL, draws=3, **options)
    resumed = hm.fit(table, draws=10, resume=True, **options | {"threads": 2})
    first = fit["posterior"].to_dataset().isel(draw=slice(10))
    xr.testing.assert_equal(resumed["posterior"].to_dataset(), first)
