"""Scores against brute-force integration."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from hmirt_dask._analyses.scores.draws import Draws
from hmirt_dask._analyses.scores.likelihood import Layout, Likelihood, imagined_sheets
from hmirt_dask._analyses.scores.on_grid import OnGrid
from hmirt_dask._analyses.scores.propagated import Propagated
from hmirt_dask._analyses.scores.scorer import Scorer
from hmirt_dask._model.design import MISSING, Parameters
from hmirt_dask._posterior.quadrature import Drawer
from tests.scoring.exact import items_of, log_likelihood, model, posterior, rms

TREE = [3, 3, 3, -1]
SHARP = {"slopes": (1.5, 3), "c": 0.25}
MODELS = {
    "one trait": ([-1], [0], items_of(1, 20, **SHARP)),
    "no hierarchy": ([-1, -1], [0, 0], items_of(2, 8, **SHARP)),
    "plain tree": (TREE, [0.9, 0.7, 0.5, 0], items_of(3, 6)),
    "guessing": (TREE, [0.97, 0.95, 0.9, 0], items_of(3, 6, **SHARP)),
    "λ of 0": (TREE, [0, 0, 0.8, 0], items_of(3, 5, c=0.2)),
    "λ of ±1": (TREE, [1, -1, 1, 0], items_of(3, 8, **SHARP)),
    "λ of 0.9999": (TREE, [0.9999, 0.9999, 0.9999, 0], items_of(3, 8, **SHARP)),
    "negative slopes": (TREE, [0.9, -0.8, 0.6, 0], items_of(3, 6, slopes=(-2, 2), c=0.1)),
    "sharp graded": ([2, 2, -1], [0.9, 0.8, 0], items_of(2, 3, slopes=(3, 6), categories=11)),
    "some shared": (TREE, [0.9, 0.8, 0.7, 0], items_of(3, 6, c=0.2, shared=0.15)),
    "all shared": ([-1, -1], [0, 0], items_of(2, 15, slopes=(-1, 2), c=0.15, shared=1)),
    "graded shared": (TREE, [0.8, 0.6, 0.4, 0], items_of(3, 4, categories=4, shared=0.5)),
    "three levels": ([3, 3, 4, 4, -1], [0.9, 0.8, 0.7, 0.85, 0], items_of(3, 5, c=0.2)),
    "two roots": ([2, 3, -1, -1], [0.9, 0.6, 0, 0], items_of(2, 6, c=0.2, shared=0.3)),
    "long": (TREE, [1, 1, 1, 0], items_of(3, 600, c=0.2)),
    "far items": ([-1], [0], [([2.0], [b], 0) for b in np.linspace(-13, 13, 60)]),
    "slopes that cancel": ([2, 2, -1], [1, 1, 0], [*items_of(2, 4), ([1, -1], [0.3], 0.1)]),
    "logit": (TREE, [0.97, 0.95, 0.9, 0], items_of(3, 6, **SHARP), "logit"),
    "logit, all shared": ([-1, -1], [0, 0], items_of(2, 8, c=0.15, shared=1), "logit"),
    "mixed kinds": (
        *([2, 2, -1], [0.9, 0.7, 0]),
        [(a, np.roll(cuts, 1), c) for a, cuts, c in items_of(2, 2, categories=5, shared=0.5)]
        + items_of(2, 2, categories=3, shared=0.5, seed=1)
        + items_of(2, 2, c=0.2),
        *("logit", range(4)),
    ),
    "sharp steps": (
        *([-1, -1], [0, 0]),
        [(a, cuts[::-1] / 4, c) for a, cuts, c in items_of(2, 2, categories=6, shared=0.5)],
        *("probit", range(4)),
    ),
}


@pytest.fixture(params=["by choice", "propagated"])
def plan(request):
    """Plans a scorer by the method that suits the model, and by the one that suits any."""

    def plan(design, draws):
        every = Draws(design, draws)
        anywhere = Propagated(Layout(design, every.centre()), every.centre(), 0)
        return Scorer.plan(every, 0, anywhere if request.param == "propagated" else None)

    return plan


def sheets_for(design, values, count=24):
    """From the model; a third with gaps; then the lowest, the highest and an empty one."""
    random = np.random.default_rng(1)
    sheets = imagined_sheets(design, values, count, random)
    sheets[::3][random.random(sheets[::3].shape) < 0.4] = MISSING
    sheets[-3], sheets[-2], sheets[-1] = 0, design.categories - 1, MISSING
    return sheets


@cache
def brute_force(name):
    design, values = model(*MODELS[name])
    return posterior(design, values, sheets_for(design, values), 401 if "0.9999" in name else None)


def covariance(found):
    n, width = found["sd"].shape
    factor = np.zeros((n, width, width))
    factor[:, *np.tril_indices(width)] = found["factor"]
    factor *= found["sd"][:, :, None]
    return factor @ factor.swapaxes(1, 2)


@pytest.mark.parametrize("name", MODELS)
def test_scores_match_brute_force(name, plan):
    design, values = model(*MODELS[name])
    sheets = sheets_for(design, values)
    mean, cov, third, _ = brute_force(name)
    sd = np.sqrt(cov.diagonal(axis1=1, axis2=2))
    found = plan(design, values)(sheets)
    for error in (found["mean"] - mean) / sd, found["sd"] / sd - 1:
        assert rms(error) < 0.02
        assert np.abs(error).max() < 0.08
    assert rms((covariance(found) - cov) / sd[:, None] / sd[..., None]) < 0.04
    assert rms(found["skewness"] - third / sd**3) < 0.2
    assert (found["mean"][-1] == 0).all()
    assert (found["sd"][-1] == 1).all()


@pytest.mark.parametrize(
    ("parent", "lam", "each", "shared", "seed"),
    [([-1, -1], [0, 0], 4, 1, 2), *(([2, 2, -1], [0.8, 0.6, 0], 5, 0.7, seed) for seed in (0, 1))],
)
def test_every_sheet_is_right_on_short_sharp_tests_of_two_trait_items(
    parent, lam, each, shared, seed, plan
):
    """Guessing bends these posteriors: a Gaussian misses some by over 0.08 SD."""
    design, values = model(parent, lam, items_of(2, each, shared=shared, seed=seed, **SHARP))
    sheets = np.indices([2] * 2 * each, np.uint8).reshape(2 * each, -1).T
    mean, cov, _, _ = posterior(design, values, sheets, 71)
    sd = np.sqrt(cov.diagonal(axis1=1, axis2=2))
    found = plan(design, values)(sheets)
    assert np.abs((found["mean"] - mean) / sd).max() < 0.05
    assert np.abs(found["sd"] / sd - 1).max() < 0.05


def test_the_grid_takes_all_but_what_it_cannot_hold():
    without = {name for name, case in MODELS.items() if OnGrid.suiting(*model(*case)) is None}
    assert without == {"graded shared", "two roots"}


@pytest.mark.parametrize(
    "name", ["guessing", "λ of ±1", "graded shared", "sharp graded", "mixed kinds"]
)
def test_evidence_matches_brute_force(name, plan):
    design, values = model(*MODELS[name])
    scorer = plan(design, values)
    errors = scorer.method.log_evidence(scorer.draws, sheets_for(design, values))[0]
    errors -= brute_force(name)[3]
    assert np.abs(errors).max() < (0.005 if isinstance(scorer.method, OnGrid) else 0.1)
    assert abs(errors.mean()) < 0.02


@pytest.mark.parametrize("name", ["guessing", "λ of ±1", "all shared", "three levels"])
def test_plausible_values_have_the_joint_posterior(name):
    design, values = model(*MODELS[name])
    mean, cov, third, _ = (moment[:7] for moment in brute_force(name))
    sheets = np.tile(sheets_for(design, values)[:7], (800, 1))
    drawer = Drawer(design, OnGrid.suiting(design, values).grid, sheets, 0)
    drawn = np.vstack([drawer(values, [[k, j] for j in range(5)]) for k in range(5)])
    apart, sd = drawn.reshape(-1, *mean.shape) - mean, np.sqrt(cov.diagonal(axis1=1, axis2=2))
    assert np.abs(apart.mean(axis=0) / sd).max() < 0.03
    found = np.einsum("kst,ksu->stu", apart, apart) / len(apart)
    assert np.abs((found - cov) / sd[:, None] / sd[..., None]).max() < 0.06
    assert rms(((apart**3).mean(axis=0) - third) / sd**3) < 0.1
    if name == "λ of ±1":
        np.testing.assert_allclose(drawn[..., 0], -drawn[..., 1], atol=1e-5)


def test_plausible_values_follow_a_posterior_with_two_humps():
    """Three moments cannot describe it, and the grid's own points would show as steps."""
    items = [([2.5], [3.0], 0.3)] * 9 + [([0.9], [-0.3], 0.0)] * 3
    design, values = model([-1], [0], items)
    sheet, theta = np.array([[1] * 8 + [MISSING] + [0] * 3], np.uint8), np.linspace(-6, 6, 2401)
    density = np.exp(log_likelihood(values, sheet, theta[:, None])[0] - theta**2 / 2)
    drawer = Drawer(design, OnGrid.suiting(design, values).grid, sheet.repeat(40_000, axis=0), 0)
    below = np.searchsorted(np.sort(drawer(values, [[1]]).ravel()), theta) / 40_000
    assert np.abs(below - np.cumsum(density) / density.sum()).max() < 0.01


@pytest.mark.parametrize("split", ["one site", "three sites"])
def test_two_modes_are_both_counted(split, plan):
    """Hard items right and easy ones wrong: either lucky guesses or careless slips."""
    slopes = np.eye(3) if split == "three sites" else np.eye(3)[[0, 0, 0]]
    items = [(2.5 * a, [3.0], 0.3) for a in slopes for _ in range(3)]
    items += [(0.9 * a, [-0.3], 0.0) for a in np.eye(3)]
    design, values = model(TREE, [1, 1, 1, 0], items)
    sheets = np.array([[1] * 9 + [0] * 3, [1] * 8 + [MISSING] + [0] * 3], np.uint8)
    mean, cov, _, _ = posterior(design, values, sheets)
    sd = np.sqrt(cov[:, 0, :1])
    assert sd.max() > 0.8
    found = plan(design, values)(sheets)
    assert np.abs((found["mean"] - mean) / sd).max() < 0.03
    assert np.abs(found["sd"] / sd - 1).max() < 0.03


def uncertain(values, size, count=400):
    """Draws that share a shift and a scale of each trait, with each item's own noise on top."""
    random = np.random.default_rng(2)
    shift, scale = random.normal(0, size, (2, count, 1, values.a.shape[1]))
    a = values.a * np.exp(scale + random.normal(0, size, (count, *values.a.shape)))
    moved = (a * shift).sum(axis=2) + random.normal(0, size, a.shape[:2])
    c = values.c * np.exp(random.normal(0, size, a.shape[:2]))
    lam = np.tanh(np.arctanh(values.lam) * np.exp(random.normal(0, size, (count, len(values.lam)))))
    return Parameters(a, values.cuts + moved[..., None], c, lam)


@pytest.mark.parametrize(("size", "few"), [(0.002, 1), (0.08, 16), (0.25, 256)])
def test_uncertainty_in_the_items_is_carried(size, few, plan):
    design, values = model([-1], [0], items_of(1, 40, c=0.2) + items_of(1, 2, categories=5))
    draws, sheets = uncertain(values, size), sheets_for(design, values, 40)
    each = [posterior(design, draws[k], sheets, 161) for k in range(400)]
    means, variances = np.array([e[0] for e in each]), np.array([e[1][:, 0] for e in each])
    sd = np.sqrt(variances.mean(axis=0) + means.var(axis=0))
    scorer = plan(design, draws)
    found = scorer(sheets)
    assert len(scorer.draws) <= few
    assert rms((found["mean"] - means.mean(axis=0)) / sd) < 0.03
    assert rms(found["sd"] / sd - 1) < 0.03
    if few > 1:
        plugged_in = plan(design, values)(sheets)
        assert rms(plugged_in["sd"] / sd - 1) > 0.06


def test_uncertainty_in_lambda_is_carried(plan):
    """With λ of either sign, the answers say nothing of the upper trait's direction."""
    design, values = model([2, 2, -1], [0.8, 0.8, 0], items_of(2, 10))
    draws = values[None][np.zeros(200, int)]
    draws.lam[100:] *= -1
    sheets = sheets_for(design, values)
    mean, cov, _, _ = posterior(design, values, sheets)
    sd = np.sqrt(cov.diagonal(axis1=1, axis2=2) + np.square(mean) * [0, 0, 1])
    found = plan(design, draws)(sheets)
    assert rms((found["mean"] - mean * [1, 1, 0]) / sd) < 0.03
    assert rms(found["sd"] / sd - 1) < 0.03


def test_centring_keeps_constants_and_order():
    design, values = model(
        TREE, [1, -1, 0, 0], items_of(3, 2, categories=4) + items_of(3, 1, c=0.2)
    )
    moved = Draws(design, values[None][np.zeros(5, int)]).centred(np.array([1, 3]))
    for name in ("a", "cuts", "c", "lam"):
        np.testing.assert_allclose(getattr(moved[1], name), getattr(values, name), atol=1e-12)


def test_chosen_draws_keep_their_places_and_the_fixed_values():
    items = items_of(3, 2, categories=4, shared=0.4) + items_of(3, 2, c=0.2, shared=0.4)
    design, values = model(TREE, [0.9, 0.8, 0.7, 0], items)
    design = replace(design, fixed_item=np.arange(12) % 5 == 1, fixed_lam=np.arange(4) == 1)
    draws = uncertain(values, 0.1, 150)
    for name in ("a", "cuts", "c"):
        getattr(draws, name)[:, design.fixed_item] = getattr(values, name)[design.fixed_item]
    draws.lam[:, 1] = 0.8
    every = Draws(design, draws)
    for found in every.taken(np.arange(150)), every.centred(np.arange(150)):
        for name in ("a", "cuts", "c", "lam"):
            np.testing.assert_allclose([getattr(v, name) for v in found], getattr(draws, name))


@pytest.mark.parametrize("name", ["guessing", "all shared", "three levels"])
def test_a_score_depends_on_its_own_sheet_alone(name, plan):
    design, values = model(*MODELS[name])
    scorer = plan(design, uncertain(values, 0.03, 40))
    sheets = sheets_for(design, values, 300)
    whole = scorer(sheets)
    shuffled = np.random.default_rng(0).integers(300, size=4200)
    for rows in shuffled, *np.arange(12)[:, None], np.arange(37, 70):
        for key, part in scorer(sheets[rows]).items():
            np.testing.assert_array_equal(part, whole[key][rows])


def test_tables_made_afresh_for_each_block_give_the_same_bits(monkeypatch):
    design, values = model(*MODELS["graded shared"])
    scorer = Scorer.plan(Draws(design, uncertain(values, 0.2, 40)), seed=0)
    sheets, size = sheets_for(design, values), Likelihood(scorer.method.layout, values).bytes
    kept = scorer(sheets)
    assert len(scorer.draws) > 2
    monkeypatch.setattr("hmirt_dask._analyses.scores.propagated._ROOM", 2 * size)
    np.testing.assert_equal(scorer(sheets), kept)


@pytest.mark.parametrize("n", [19, 60])
def test_many_traits_match_quadrature_up_the_tree(n, plan):
    """Given the upper trait, the first-level traits are independent."""
    design, values = model([n] * n + [-1], [0.8] * n + [0], items_of(n, 4, c=0.2))
    sheets, grid = sheets_for(design, values, 60), np.linspace(-6, 6, 161)
    down = np.exp(-np.square((grid - 0.8 * grid[:, None]) / 0.6) / 2)
    likes = []
    for t in range(n):
        own = np.where(design.loads[:, t], sheets, MISSING)
        likes.append(np.exp(log_likelihood(values, own, np.outer(grid, np.eye(n)[t]))))
    up = [like @ down.T for like in likes]
    top = np.exp(-(grid**2) / 2) * np.prod(up, axis=0)
    each = np.array(
        [like * (top / own @ down) for like, own in zip(likes, up, strict=True)] + [top]
    )
    each /= each.sum(axis=2, keepdims=True)
    mean = (each @ grid).T
    sd = np.sqrt((each @ grid**2).T - mean**2)
    found = plan(design, values)(sheets)
    assert rms((found["mean"] - mean) / sd) < 0.02
    assert rms(found["sd"] / sd - 1) < 0.02
