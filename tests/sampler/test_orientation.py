from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

import hmirt_dask as hm
from hmirt_dask._model.regression import population_parts
from hmirt_dask._samplers.directions import Reflections, TraitDirections
from hmirt_dask._samplers.layout import KernelLayout
from hmirt_dask._store import checkpoint
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.fit import design_of, draws_of
from tests.sampler.test_saved import rewrite

pytestmark = pytest.mark.slow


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


def test_a_steep_item_that_changes_its_sign_does_not_turn_its_trait_round():
    cohort = hm.import_table(answers(np.ones((3, 6)))[0], progress=False)
    reflections = Reflections(KernelLayout(MODEL._bind(Cohort(cohort.attrs["url"]).observed)))
    slopes = np.ones((3, 18))
    slopes[:, 0] = 3, -3, 3
    slopes[2] *= -1
    first_trait = np.arange(4) == 0
    turns = reflections.turns(TraitDirections(slopes, np.ones((3, 4))), first_trait)
    assert turns[:, 0].tolist() == [1, 1, -1]


def test_empty_perfect_and_hopeless_sheets_get_the_prior_and_finite_scores():
    data = answers(np.ones((3, 6)))[0].astype(float)
    data.iloc[0] = np.nan
    data.iloc[1] = 1
    data.iloc[2] = 0
    scores = fit(data, 1)["scores"]
    np.testing.assert_allclose(scores["mean"][0], 0, atol=1e-3)
    np.testing.assert_allclose(scores["sd"][0], 1, atol=1e-3)
    assert ((scores["mean"][1] > 1) & (scores["mean"][1] < 4)).all()
    assert ((scores["mean"][2] < -1) & (scores["mean"][2] > -4)).all()


def weak_tree():
    """The traits are unrelated and `w` is not measured, so chains cross between their images."""
    rng = np.random.default_rng(0)
    size = 40
    theta = rng.normal(size=(size, 6)) * [1.5, 1.5, 1.5, 1.5, 1.5, 0]
    right = np.repeat(theta, 3, axis=1) + rng.normal(size=(size, 18)) > 0
    data = pd.DataFrame(right.astype(int), columns=[t + k for t in "xyzuvw" for k in "123"])
    return data.assign(age=rng.normal(theta[:, 0]), school=np.arange(size) % 5)


def test_kept_draws_are_the_chains_own_or_their_images_and_all_face_one_way(tmp_path):
    model = hm.Model(
        {t: f"{t}?" for t in "xyzuvw"},
        traits={"middle": ["x", "y", "z"], "top": ["middle", "u", "v"]},
        correlated=["top", "w"],
        priors={"a": {"mean": 0, "sd": 1}},
        rising="x*",
        population={"covariates": "age", "clusters": "school"},
    )
    options = {"chains": 4, "warmup": 40, "draws": 30, "theta_every": 1}
    mirrored = ["w", "middle", "top"]

    def run(name):
        return hm.fit(
            weak_tree(), model, out=tmp_path / name, seed=1, threads=1, progress=False, **options
        )

    shown = run("shown")
    with patch.object(Reflections, "symmetric", []):
        chain = run("chain")
    design = design_of(shown)
    theta, own_theta = (f["subjects"]["theta"] for f in (shown, chain))
    sign = np.sign((theta * own_theta).sum("subject"))
    np.testing.assert_array_equal(theta, own_theta * sign)
    assert (sign.sel(trait=mirrored) < 0).any(("chain", "draw")).all()
    assert (sign.sel(trait="x") > 0).all()

    now = draws_of(shown)
    own = draws_of(chain)
    sign = sign.values
    both = sign[..., None] * sign[..., None, :]
    np.testing.assert_array_equal(now.a, own.a * sign[..., None, : design.n_first])
    np.testing.assert_allclose(design.correlation(now), design.correlation(own) * both)
    parts, own_parts = (population_parts(design, x.population) for x in (now, own))
    np.testing.assert_array_equal(parts.effect, own_parts.effect * sign[..., None, :])
    np.testing.assert_array_equal(parts.correlation, own_parts.correlation * both)

    (file,) = (tmp_path / "shown").glob("hmirt-work/checkpoint-*/chains.npz")
    reference = checkpoint.read(str(file))
    for trait in mirrored[1:]:
        children = design.parent == design.traits.index(trait)
        assert (now.lam[..., children] @ reference["orientation.lam"][0, children] > 0).all()
    assert (now.a[..., -3:, -1] @ reference["orientation.slopes"][0, -3:] > 0).all()
    np.testing.assert_allclose(shown["subjects"]["mean"], theta.mean("draw"), atol=1e-4)
    np.testing.assert_allclose(shown["subjects"]["variance"], theta.var("draw", ddof=1), atol=1e-3)


def test_a_checkpoint_with_no_reference_keeps_its_direction_though_its_lambdas_sum_below_0(
    tmp_path,
):
    data = answers(np.ones((3, 6)))[0]
    options = {"out": tmp_path, "warmup": 30, "seed": 1, "threads": 1, "progress": False}
    hm.fit(data, MODEL, draws=1, **options)

    def mirrored(state):
        state = {name: x for name, x in state.items() if not name.startswith("orientation.")}
        state["lam"] = -state["lam"]
        state["affine"][:, -1] *= -1
        state["redraw"][:, -1] *= -1
        return state

    rewrite(tmp_path, mirrored)
    resumed = hm.fit(data, MODEL, draws=10, resume=True, **options)
    assert (resumed["posterior"]["lambda"][:, 1:] < 0).all()
