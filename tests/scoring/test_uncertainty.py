"""Scores carry a fit's uncertainty, though they use only a few of its draws."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from hmirt_dask._analyses.scores.draws import Draws
from hmirt_dask._analyses.scores.scorer import Scorer
from hmirt_dask._model.design import MISSING, Parameters
from hmirt_dask._model.responses import DenseResponses
from hmirt_dask._posterior.ep import Propagation
from tests.posterior.cases import MODELS, TREE, bank_sheets, case, sheets_for
from tests.scoring.exact import items_of, model, posterior, rms

pytestmark = pytest.mark.slow


@pytest.fixture(params=["by choice", "propagated"])
def plan(request):
    """Plans a scorer with the integrator that suits the model, and with the one that suits any."""

    def plan(design, draws):
        every = Draws(design, draws)
        anywhere = Propagation(design, every.centre(), seed=0)
        return Scorer.plan(every, 0, anywhere if request.param == "propagated" else None)

    return plan


def test_an_empty_sheet_gets_exactly_the_prior(plan):
    design, values, sheets = case("guessing")
    found = plan(design, values)(DenseResponses(sheets))
    assert (found["mean"][-1] == 0).all()
    assert (found["sd"][-1] == 1).all()


def uncertain(values, size, count=400):
    """Draws that share a shift and a scale of each trait, with each item's own noise on top."""
    random = np.random.default_rng(2)
    shift, scale = random.normal(0, size, (2, count, 1, values.a.shape[1]))
    a = values.a * np.exp(scale + random.normal(0, size, (count, *values.a.shape)))
    moved = (a * shift).sum(axis=2) + random.normal(0, size, a.shape[:2])
    c = values.c * np.exp(random.normal(0, size, a.shape[:2]))
    lam = np.tanh(np.arctanh(values.lam) * np.exp(random.normal(0, size, (count, len(values.lam)))))
    return Parameters(a, values.cuts + moved[..., None], c, lam)


@cache
def averaged_by_brute_force(size):
    design, values = model([-1], [0], items_of(1, 40, c=0.2) + items_of(1, 2, categories=5))
    draws = uncertain(values, size)
    sheets = sheets_for(design, values, 40)
    each = [posterior(design, draws[k], sheets, 161) for k in range(400)]
    means = np.array([one[0] for one in each])
    variance = np.mean([one[1][:, 0] for one in each], axis=0) + means.var(axis=0)
    return design, values, draws, sheets, means.mean(axis=0), np.sqrt(variance)


@pytest.mark.parametrize(("size", "few"), [(0.002, 1), (0.08, 16), (0.25, 256)])
def test_uncertainty_in_the_items_is_carried(size, few, plan):
    design, values, draws, sheets, mean, sd = averaged_by_brute_force(size)
    scorer = plan(design, draws)
    found = scorer(DenseResponses(sheets))
    assert len(scorer.draws) <= few
    assert rms((found["mean"] - mean) / sd) < 0.03
    assert rms(found["sd"] / sd - 1) < 0.03
    if few > 1:
        plugged_in = plan(design, values)(DenseResponses(sheets))
        assert rms(plugged_in["sd"] / sd - 1) > 0.06


def test_uncertainty_in_lambda_is_carried(plan):
    """With λ of either sign, the answers say nothing of the upper trait's direction."""
    design, values = model([2, 2, -1], [0.8, 0.8, 0], items_of(2, 10))
    draws = values[None][np.zeros(200, int)]
    draws.lam[100:] *= -1
    sheets = sheets_for(design, values)
    mean, cov, _, _ = posterior(design, values, sheets)
    sd = np.sqrt(cov.diagonal(axis1=1, axis2=2) + np.square(mean) * [0, 0, 1])
    found = plan(design, draws)(DenseResponses(sheets))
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
    whole = scorer(DenseResponses(sheets))
    shuffled = np.random.default_rng(0).integers(300, size=4200)
    for rows in shuffled, *np.arange(12)[:, None], np.arange(37, 70):
        for key, part in scorer(DenseResponses(sheets[rows])).items():
            np.testing.assert_array_equal(part, whole[key][rows])


def test_the_doubt_in_a_sheets_own_items_reaches_its_score():
    """Half of the items are hardly known. A few draws must do what all 400 would."""
    design, values = model([-1], [0], items_of(1, 200, slopes=(0.6, 1.4)))
    random, doubt = np.random.default_rng(1), np.repeat([0.02, 0.5], 100)[:, None]
    draws = [
        replace(
            values,
            a=values.a * np.exp(doubt / 2 * random.normal(size=doubt.shape)),
            cuts=values.cuts + doubt * random.normal(size=doubt.shape),
        )
        for _ in range(400)
    ]
    sheets = bank_sheets(design, values, 60, [40])
    sheets[::2, :100] = sheets[1::2, 100:] = MISSING
    integrator = Propagation(design, values)
    (batch,) = integrator.batches(DenseResponses(sheets))
    posteriors = (integrator.posterior(batch, draw) for draw in draws)
    each = np.array([np.hstack([one.variance, one.mean]) for one in posteriors])
    mean, variance = each[..., 1].mean(0), each[..., 0].mean(0) + each[..., 1].var(0)
    assert (each[:, ::2, 1].var(0) / variance[::2]).mean() > 0.1

    stacked = Parameters(*map(np.array, zip(*(vars(d).values() for d in draws), strict=True)))
    every = Draws(design, stacked)
    every.is_bank = True
    scorer = Scorer.plan(every, seed=1)
    found = scorer(DenseResponses(sheets).sparse())
    for half in (slice(0, None, 2), slice(1, None, 2)):
        sd = np.sqrt(variance[half])
        assert rms((found["mean"][half, 0] - mean[half]) / sd) < 0.03
        assert rms(found["sd"][half, 0] / sd - 1) < 0.03
    alone = scorer(DenseResponses(sheets[7:8]).sparse())
    for name, value in alone.items():
        np.testing.assert_array_equal(value[0], found[name][7])
