"""What every `Integrator` must do, held against brute-force integration."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from hmirt_dask._model.design import MISSING
from hmirt_dask._model.prior import FINE, Prior
from hmirt_dask._model.regression import Placement
from hmirt_dask._model.responses import DenseResponses
from hmirt_dask._posterior.ep import Propagation
from hmirt_dask._posterior.integrator import integrator_for
from hmirt_dask._posterior.marginals import MarginalGrid
from hmirt_dask._posterior.moments import item_variables
from hmirt_dask._posterior.quadrature import TreeQuadrature
from tests.posterior.cases import (
    MODELS,
    SHARP,
    TREE,
    as_draws,
    brute_force,
    case,
    covariance_of,
    sheets_for,
)
from tests.scoring.exact import items_of, log_likelihood, model, posterior, rms

WITHOUT_GRID = {"graded shared", "two roots"}


@pytest.fixture(params=["quadrature", "propagation"])
def method(request):
    return request.param


def integrator_of(method, design, values, like=None):
    if method == "propagation":
        return Propagation(design, values, seed=0)
    return TreeQuadrature.suiting(design, values, like)


def pairs(*names):
    """Each method with each of the named models that it takes."""
    both = [(method, name) for method in ("quadrature", "propagation") for name in names]
    taken = [(m, name) for m, name in both if m == "propagation" or name not in WITHOUT_GRID]
    return pytest.mark.parametrize(("method", "name"), taken)


def only_batch(integrator, sheets, start=0):
    (batch,) = integrator.batches(DenseResponses(sheets), start)
    return batch


def moments_of(method, design, values, sheets):
    integrator = integrator_of(method, design, values)
    return integrator.moments(only_batch(integrator, sheets), as_draws(design, values))


def posterior_of(method, design, values, sheets, placement=None):
    integrator = integrator_of(method, design, values, placement)
    return integrator.posterior(only_batch(integrator, sheets), values, Prior(placement))


def sd_of(covariance):
    return np.sqrt(covariance.diagonal(axis1=1, axis2=2))


def test_the_grid_takes_all_but_what_it_cannot_hold():
    chosen = {name: integrator_for(*case(name)[:2]) for name in MODELS}
    assert {name for name in MODELS if isinstance(chosen[name], Propagation)} == WITHOUT_GRID


@pairs(*MODELS)
def test_moments_match_brute_force(method, name):
    mean, cov, third, _ = brute_force(name)
    sd = sd_of(cov)
    found = moments_of(method, *case(name))
    own_sd = np.sqrt(found.variance)
    for error in (found.mean - mean) / sd, own_sd / sd - 1:
        assert rms(error) < 0.02
        assert np.abs(error).max() < 0.08
    assert rms((covariance_of(own_sd, found.factor) - cov) / sd[:, None] / sd[..., None]) < 0.04
    assert rms(found.third / own_sd**3 - third / sd**3) < 0.2


@pairs("one trait", "plain tree", "sharp graded", "graded shared", "mixed kinds", "three levels")
def test_an_uncorrected_posterior_matches_brute_force(method, name):
    mean, cov, third, evidence = brute_force(name)
    sd = sd_of(cov)
    found = posterior_of(method, *case(name))
    assert rms((found.mean - mean) / sd) < 0.02
    assert rms(np.sqrt(found.variance) / sd - 1) < 0.02
    if method == "propagation":
        assert rms((found.covariance - cov) / sd[:, None] / sd[..., None]) < 0.04
    assert rms((found.third - third) / sd**3) < 0.2
    assert rms(found.log_evidence - evidence) < 0.03


@pairs("guessing", "λ of ±1", "graded shared", "sharp graded", "mixed kinds")
def test_the_log_likelihood_matches_brute_force(method, name):
    design, values, sheets = case(name)
    integrator = integrator_of(method, design, values)
    easier = replace(values, cuts=values.cuts - 0.05)
    draws = as_draws(design, easier, values)
    errors = integrator.log_likelihood(only_batch(integrator, sheets), draws)[1]
    errors -= brute_force(name)[3]
    assert np.abs(errors).max() < (0.005 if method == "quadrature" else 0.1)
    assert abs(errors.mean()) < 0.02


def test_moments_are_those_of_the_mixture_over_draws(method):
    design, values, sheets = case("plain tree")
    draws = values, replace(values, cuts=values.cuts + 0.5)
    means, covs, _, _ = map(
        np.array, zip(*(posterior(design, v, sheets) for v in draws), strict=True)
    )
    variance = covs.diagonal(axis1=2, axis2=3).mean(axis=0) + means.var(axis=0)
    integrator = integrator_of(method, design, values)
    found = integrator.moments(only_batch(integrator, sheets), as_draws(design, *draws))
    assert rms((found.mean - means.mean(axis=0)) / np.sqrt(variance)) < 0.02
    assert rms(np.sqrt(found.variance / variance) - 1) < 0.02
    assert rms((found.between - means.var(axis=0)) / variance) < 0.01


@pytest.mark.parametrize(
    ("parent", "lam", "each", "shared", "seed"),
    [([-1, -1], [0, 0], 4, 1, 2), *(([2, 2, -1], [0.8, 0.6, 0], 5, 0.7, seed) for seed in (0, 1))],
)
def test_every_sheet_is_right_on_short_sharp_tests_of_two_trait_items(
    parent, lam, each, shared, seed
):
    """Guessing bends these posteriors: a Gaussian misses some by over 0.08 SD."""
    design, values = model(parent, lam, items_of(2, each, shared=shared, seed=seed, **SHARP))
    sheets = np.indices([2] * 2 * each, np.uint8).reshape(2 * each, -1).T
    mean, cov, _, _ = posterior(design, values, sheets, 71)
    for method in "quadrature", "propagation":
        found = moments_of(method, design, values, sheets)
        assert np.abs((found.mean - mean) / sd_of(cov)).max() < 0.05
        assert np.abs(np.sqrt(found.variance) / sd_of(cov) - 1).max() < 0.05


@pytest.mark.parametrize("split", ["one site", "three sites"])
def test_two_modes_are_both_counted(split, method):
    """Hard items right and easy ones wrong: either lucky guesses or careless slips."""
    slopes = np.eye(3) if split == "three sites" else np.eye(3)[[0, 0, 0]]
    items = [(2.5 * a, [3.0], 0.3) for a in slopes for _ in range(3)]
    items += [(0.9 * a, [-0.3], 0.0) for a in np.eye(3)]
    design, values = model(TREE, [1, 1, 1, 0], items)
    sheets = np.array([[1] * 9 + [0] * 3, [1] * 8 + [MISSING] + [0] * 3], np.uint8)
    mean, cov, _, _ = posterior(design, values, sheets)
    sd = np.sqrt(cov[:, 0, :1])
    assert sd.max() > 0.8
    found = moments_of(method, design, values, sheets)
    assert np.abs((found.mean - mean) / sd).max() < 0.03
    assert np.abs(np.sqrt(found.variance) / sd - 1).max() < 0.03


@pytest.mark.parametrize("n", [19, 60])
def test_many_traits_match_quadrature_up_the_tree(n):
    """Given the upper trait, the first-level traits are independent."""
    design, values = model([n] * n + [-1], [0.8] * n + [0], items_of(n, 4, c=0.2))
    sheets = sheets_for(design, values, 60)
    grid = np.linspace(-6, 6, 161)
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
    for method in "quadrature", "propagation":
        found = moments_of(method, design, values, sheets)
        assert rms((found.mean - mean) / sd) < 0.02
        assert rms(np.sqrt(found.variance) / sd - 1) < 0.02


PLACED = {
    "one trait": ([-1], [0], items_of(1, 20, **SHARP)),
    "tree": ([2, 2, -1], [0.9, 0.7, 0], items_of(2, 8, c=0.1)),
    "shared": ([2, 2, -1], [0.9, -0.6, 0], items_of(2, 4, categories=4, shared=0.5)),
}


@pytest.mark.parametrize("name", PLACED)
@pytest.mark.parametrize(("spread", "sds"), [(1, (0.6, 1.5)), (4, (0.8, 1.2)), (0.5, (0.1, 0.3))])
def test_placed_posteriors_match_brute_force(name, spread, sds):
    design, values = model(*PLACED[name])
    sheets = sheets_for(design, values, 12)
    random = np.random.default_rng(0)
    first = design.n_first
    shape = len(sheets), len(design.traits)
    means = spread * random.normal(size=(len(sheets), 1)) + random.normal(0, 0.2, shape)
    placement = Placement(means, random.uniform(*sds, shape))

    # The standardised traits η have the standard prior, under rescaled items.
    each = [
        posterior(design, design.rescaled(values, *placement.at(j)), sheets[[j]])
        for j in range(len(sheets))
    ]
    eta, cov, _, evidence = map(np.concatenate, zip(*each, strict=True))
    sd = placement.sd * sd_of(cov)
    precision = np.linalg.inv(design.first_correlation(values))
    squares = (cov + eta[:, :, None] * eta[:, None])[:, :first, :first]
    for integrator in (
        integrator_for(design, values, like=placement),
        Propagation(design, values, 0),
    ):
        found = integrator.posterior(only_batch(integrator, sheets), values, Prior(placement))
        assert rms((found.mean - placement.mean - placement.sd * eta) / sd) < 0.02
        assert rms(np.sqrt(found.variance) / sd - 1) < 0.02
        assert rms(found.log_evidence - evidence) < 0.02
    by_mean, by_log_sd = found.prior_gradient()
    assert rms(by_mean * placement.sd[:, :first] - eta[:, :first] @ precision) < 0.02
    assert rms(by_log_sd + 1 - (precision @ squares).diagonal(axis1=1, axis2=2)) < 0.05
    assert np.abs([by_mean[-1], by_log_sd[-1]]).max() < 0.01


def test_a_prior_with_a_shape_is_refused(method):
    design, values, sheets = case("one trait")
    integrator = integrator_of(method, design, values)
    with pytest.raises(ValueError, match="shape"):
        integrator.posterior(only_batch(integrator, sheets), values, Prior(shapes={0: FINE}))


@pytest.mark.parametrize("name", ["one trait", "plain tree", "graded shared", "mixed kinds"])
def test_expected_counts_have_the_moments_of_each_items_variable(name):
    design, values, sheets = case(name)
    mean, cov, _, _ = brute_force(name)
    weights = np.random.default_rng(0).uniform(0.5, 2, len(sheets))
    grid = MarginalGrid(design, values, FINE)
    counts = grid.empty_table()
    for marginals in grid.marginals(DenseResponses(sheets)):
        marginals.add_counts(counts, weights)
    item = np.arange(len(design.items)).repeat(design.categories)
    gave = weights * (sheets[:, item] == np.hstack(list(map(np.arange, design.categories)))).T
    first = design.n_first
    axes = item_variables(design, values)[0][item]
    means = axes @ mean[:, :first].T
    squares = np.einsum("rt,jtu,ru->rj", axes, cov[:, :first, :first], axes) + means**2
    members = gave.sum(axis=1)
    np.testing.assert_allclose(counts.sum(axis=1), members, atol=1e-3)
    assert rms((counts @ FINE - (gave * means).sum(axis=1)) / members.clip(1)) < 0.01
    assert rms((counts @ FINE**2 - (gave * squares).sum(axis=1)) / members.clip(1)) < 0.03


@pytest.mark.parametrize(
    ("method", "name"),
    [
        *(("quadrature", name) for name in ["guessing", "λ of ±1", "all shared", "three levels"]),
        *(("propagation", name) for name in ["plain tree", "graded shared"]),
    ],
)
def test_samples_have_the_joint_posterior(method, name):
    mean, cov, third, _ = (moment[:7] for moment in brute_force(name))
    design, values, sheets = case(name)
    copies = posterior_of(method, design, values, np.tile(sheets[:7], (800, 1)))
    drawn = np.vstack([copies.sample([[k, j] for j in range(5)]) for k in range(5)])
    apart = drawn.reshape(-1, *mean.shape) - mean
    sd = sd_of(cov)
    assert np.abs(apart.mean(axis=0) / sd).max() < 0.03
    found = np.einsum("kst,ksu->stu", apart, apart) / len(apart)
    assert np.abs((found - cov) / sd[:, None] / sd[..., None]).max() < 0.06
    assert rms(((apart**3).mean(axis=0) - third) / sd**3) < 0.1
    if name == "λ of ±1":
        np.testing.assert_allclose(drawn[..., 0], -drawn[..., 1], atol=1e-5)


def test_the_grids_samples_follow_a_posterior_with_two_humps():
    """Three moments cannot describe it, and the grid's own points would show as steps."""
    design, values = model([-1], [0], [([2.5], [3.0], 0.3)] * 9 + [([0.9], [-0.3], 0.0)] * 3)
    sheet = np.array([[1] * 8 + [MISSING] + [0] * 3], np.uint8)
    theta = np.linspace(-6, 6, 2401)
    density = np.exp(log_likelihood(values, sheet, theta[:, None])[0] - theta**2 / 2)
    drawn = posterior_of("quadrature", design, values, sheet.repeat(40_000, axis=0)).sample([[1]])
    below = np.searchsorted(np.sort(drawn.ravel()), theta) / 40_000
    assert np.abs(below - np.cumsum(density) / density.sum()).max() < 0.01


def test_a_sample_depends_on_its_row_and_not_on_the_batch(method):
    design, values, sheets = case("plain tree")
    integrator = integrator_of(method, design, values)
    whole, part = (
        integrator.posterior(only_batch(integrator, sheets[start:], start), values).sample([[3]])
        for start in (0, 11)
    )
    np.testing.assert_array_equal(part, whole[:, 11:])


@pairs(
    "guessing", "all shared", "three levels", "mixed kinds", "steps among probit items", "far items"
)
def test_a_result_depends_on_its_own_sheet_alone(method, name):
    """Not on its company, on the layout of the responses, or on a journey to a worker."""
    design, values, _ = case(name)
    sheets = sheets_for(design, values, 300)
    integrator = integrator_of(method, design, values)
    draws = as_draws(design, values, replace(values, cuts=values.cuts + 0.03))
    whole = integrator.moments(only_batch(integrator, sheets), draws)
    integrator = pickle.loads(pickle.dumps(integrator))
    shuffled = np.random.default_rng(0).integers(300, size=1100)
    for rows in shuffled, *np.arange(6)[:, None], np.arange(37, 70), np.array([299]):
        (batch,) = integrator.batches(DenseResponses(sheets[rows]).sparse())
        for part, every in zip(integrator.moments(batch, draws), whole, strict=True):
            np.testing.assert_array_equal(part, every[rows])


def test_batches_cover_the_responses_and_take_their_own_part_of_a_prior(method):
    n = 60
    design, values = model([n] * n + [-1], [0.6] * n + [0], items_of(n, 1))
    sheets = np.full((3500, n), MISSING, np.uint8)
    means = np.linspace(-0.5, 0.5, len(sheets))[:, None].repeat(n + 1, axis=1)
    prior = Prior(Placement(means, np.ones_like(means)))
    integrator = integrator_of(method, design, values, prior.placement)
    batches = list(integrator.batches(DenseResponses(sheets)))
    rows = np.arange(len(sheets))
    assert len(batches) > 1
    np.testing.assert_array_equal(np.hstack([rows[batch.rows] for batch in batches]), rows)
    last = integrator.posterior(batches[-1], values, prior)
    np.testing.assert_allclose(last.mean, means[batches[-1].rows], atol=1e-3)
