import numpy as np
import pandas as pd
import pytest

import hmirt_dask as hm

TRAITS = "xyz"
MODEL = hm.Model({t: [f"{t}*"] for t in TRAITS}, traits={"general": list(TRAITS)})


def answers(signs):
    """Six items a trait, each keyed by its sign, and the true traits."""
    rng = np.random.default_rng(0)
    theta = 0.8 * rng.normal(size=(500, 1)) + 0.6 * rng.normal(size=(500, 3))
    latent = np.repeat(theta, 6, axis=1) * 1.3 * np.ravel(signs) + rng.normal(size=(500, 18))
    names = [f"{t}{k}" for t in TRAITS for k in range(6)]
    return pd.DataFrame((latent > 0).astype(int), columns=names), theta


def fit(data, seed, sampler="fast"):
    return hm.fit(data, MODEL, warmup=200, draws=100, seed=seed, sampler=sampler, progress=False)


@pytest.mark.parametrize(("seed", "sampler"), [(1, "fast"), (2, "fast"), (3, "paper")])
def test_reverse_keyed_items_are_negative_and_flagged_and_the_traits_keep_their_direction(
    seed, sampler
):
    signs = np.ones((3, 6))
    signs[0, 0] = signs[1, 4:] = -1
    data, theta = answers(signs)
    result = fit(data, seed, sampler)
    assert (np.sign(result["posterior"]["a"].mean("draw")) == signs.ravel()).all()
    assert (result["posterior"]["lambda"] > 0).all()
    assert np.corrcoef(result["scores"]["mean"].sel(trait="y"), theta[:, 1])[0, 1] > 0.8
    rows = hm.summary(result).to_dataframe()
    assert set(rows.item[rows.flag == "negative"]) == {"x0", "y4", "y5"}


def test_chains_face_the_same_way_on_a_balanced_scale():
    signs = np.ones((3, 6))
    signs[2, 3:] = -1
    slopes = fit(answers(signs)[0], 1)["posterior"]["a"].mean("draw").values[:, 12:]
    assert (np.abs(slopes) > 0.5).all()
    assert (np.sign(slopes) == np.sign(slopes[0])).all()


def test_empty_perfect_and_hopeless_sheets_get_the_prior_and_finite_scores():
    data = answers(np.ones((3, 6)))[0].astype(float)
    data.iloc[0], data.iloc[1], data.iloc[2] = np.nan, 1, 0
    scores = fit(data, 1)["scores"]
    np.testing.assert_allclose(scores["mean"][0], 0, atol=1e-3)
    np.testing.assert_allclose(scores["sd"][0], 1, atol=1e-3)
    assert ((scores["mean"][1] > 1) & (scores["mean"][1] < 4)).all()
    assert ((scores["mean"][2] < -1) & (scores["mean"][2] > -4)).all()
