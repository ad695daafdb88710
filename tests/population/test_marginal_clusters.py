"""Clusters in the marginal sampler: the weights against a numerical Jacobian, and whole fits."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
import xarray as xr
from scipy.stats import multivariate_normal, wishart

import hmirt_dask as hm
from benchmarks.made_up_groups import survey
from benchmarks.schools import covered
from hmirt_dask._engine.threads import Threads
from hmirt_dask._model.census import LOADING_SD
from hmirt_dask._posterior.quadrature import sets
from hmirt_dask._samplers.marginal import exact_steps, resampling, sampler
from hmirt_dask._samplers.marginal.clusters.resampling import ClusterResampler
from hmirt_dask._samplers.marginal.clusters.transport import ClusterTransport
from tests.population.test_fits import POPULATION, QUIET, assert_near_truth, rows_of

pytestmark = pytest.mark.slow

OPTIONS = {"sampler": "marginal", "chains": 2, "seed": 1} | QUIET


@pytest.fixture(scope="module")
def small():
    """Three traits and twelve schools: a function that fits them, one fit, and its resampler."""
    made = survey(4000, 18, seed=4, traits=3, schools=12)
    made.table.loc[:1600, "school"] = np.nan
    population = POPULATION | {"clusters": "school"}
    model = hm.Model(**made.exam.model(population=population, priors={"learn": False}))

    def fit(**options):
        return hm.fit(made.table, model, **OPTIONS | options)

    with patch.object(ClusterResampler, "step", autospec=True, side_effect=ClusterResampler.step):
        return fit, fit(draws=16), ClusterResampler.step.call_args.args[0]


def weights_error(transport, point, rng):
    """A point's log weight, less that from the model's densities and a numerical Jacobian."""
    space = transport.space
    density = transport.density
    priors = transport.clusters.free.item_priors(point.eta)
    lower = np.tril_indices(3)
    prior = wishart(3, LOADING_SD**2 * np.eye(3))
    noise = rng.standard_normal(transport.clusters.shape)
    z = rng.standard_normal(point.clusters.z.shape)
    loading = density.loading(density.updated(density.centre, 3, rng))
    covariance = loading.T @ loading
    start = [point.x, covariance[lower], noise.ravel(), z.ravel()]
    bounds = np.cumsum([len(part) for part in start[:-1]])

    def factor_of(entries):
        covariance = np.zeros((3, 3))
        covariance[lower] = covariance.T[lower] = entries
        inverse = np.linalg.inv(density.basis)
        return np.linalg.cholesky(inverse.T @ covariance @ inverse)

    def in_the_model(flat):
        x, entries, noise, z = np.split(flat, bounds)
        given = transport.at(x, point.eta, factor_of(entries), noise.reshape(-1, 3))
        effects = given.standard(z.reshape(-1, 3)) @ given.loading
        values, _ = transport.traded(x, point.eta, given)
        k = transport.move(x, point.eta) @ transport.centre.gauge
        covariance = given.loading.T @ given.loading
        return np.concatenate([space.coordinates(values), covariance[lower], k, effects.ravel()])

    flat = np.concatenate(start)
    end = in_the_model(flat)
    jacobian = [(in_the_model(flat + step) - end) / 1e-7 for step in 1e-7 * np.eye(len(flat))]
    x, entries, k, effects = np.split(end, bounds)
    reached = density.loading(factor_of(entries))
    target = space.log_prior(priors, x) + prior.logpdf(reached.T @ reached) - k @ k / 2
    target += multivariate_normal(cov=reached.T @ reached).logpdf(effects.reshape(-1, 3)).sum()
    factor = factor_of(start[1])
    proposed = space.log_prior(priors, point.x) + prior.logpdf(covariance)
    proposed += density.log_likelihood(factor) - np.square(noise).sum() / 2
    _, found = transport.log_weight(point.x, point.eta, factor, noise, z)
    return found - (target + np.linalg.slogdet(jacobian)[1] - proposed)


@pytest.mark.parametrize("dropped", [None, "of_effects", "of_covariance", "of_between", "of_gauge"])
def test_weights_have_every_density_and_jacobian(small, dropped, monkeypatch):
    *_, resampler = small
    if dropped:
        monkeypatch.setattr(ClusterTransport, dropped, lambda *_: 0.0)
    rng = np.random.default_rng(0)
    errors = [weights_error(tilted(resampler), point, rng) for point in resampler.points]
    assert (np.ptp(errors) < 2e-3) == (dropped is None)


def tilted(resampler):
    """Its transport, as it would be with many clusters."""
    own = resampler.transport
    return ClusterTransport(own.clusters, own.with_tilts(), resampler.proposals.surrogate)


def test_the_tilts_are_the_mixed_derivatives_of_the_sites_likelihood(small):
    *_, resampler = small
    transport = tilted(resampler)
    density = transport.density
    rng = np.random.default_rng(0)

    def summed_out(move, factor):
        """The sites' log-likelihood but for terms without Σ, and its gradient by the offsets."""
        shared = transport.clusters.between @ transport._between(move)
        gradient, information, _ = transport._sites(move, shared)
        covariance = density.loading(factor).T @ density.loading(factor)
        widened = np.eye(3) + information @ covariance
        mean = np.linalg.solve(widened, gradient[..., None])[..., 0] @ covariance
        total = (mean * gradient).sum() / 2 - np.linalg.slogdet(widened)[1].sum() / 2
        return total, gradient - np.einsum("ctu,cu->ct", information, mean)

    factor = density.centre + 1e-4 * np.tril(rng.standard_normal((3, 3)))
    change = density.precision_change(factor)
    f = 1e-4 * rng.standard_normal(len(transport.centre.tilt))
    items, structural = np.split(f, [transport.centre.bends.shape[1]])
    move = np.r_[transport.centre.bends @ items, structural]
    (both, _), (widened, there), (moved, _), (neither, here) = (
        summed_out(m, one) for one in (factor, density.centre) for m in (move, 0 * move)
    )
    mixed = both - moved - widened + neither
    assert f @ np.tensordot(transport.centre.tilt, change) == pytest.approx(mixed, rel=0.02)
    root = transport.centre.posterior.between_root
    newton = transport.clusters.summed(there - here) @ root.T @ root
    following = np.tensordot(transport.centre.between_tilt, change)
    np.testing.assert_allclose(following, newton, atol=0.02 * np.abs(newton).max())


@pytest.mark.parametrize("most_bytes", [0, sets._MOST_BYTES])
def test_each_set_has_its_own_offsets(small, most_bytes, monkeypatch):
    *_, resampler = small
    monkeypatch.setattr(sets, "_MOST_BYTES", most_bytes)
    own = resampler.likelihood
    problem = replace(own.problem, engine=Threads(1))
    likelihood = type(own)(problem, own.subjects, own.grid, own.truncation, own.offsets)
    values = resampler.transport.centre.values
    offsets = likelihood.offsets + np.random.default_rng(0).normal(0, 0.1, (3, 12, 3))
    e_steps = likelihood.e_steps(np.array([values] * 3), offsets=offsets)
    totals = [one.log_likelihood for one in e_steps]
    np.testing.assert_allclose(likelihood.at(np.array([values] * 3), offsets), totals, atol=0.01)
    gaps = likelihood.by_cluster(values, offsets) - [one.by_cluster[:, 0] for one in e_steps]
    np.testing.assert_allclose(gaps - gaps[0], 0, atol=0.002)


def test_stops_change_no_draw(small, tmp_path):
    fit, whole, _ = small
    assert whole.attrs["steps"] == "flow"
    fit(draws=9, out=tmp_path / "fit")
    resumed = fit(draws=16, out=tmp_path / "fit", resume=True)
    for group in "posterior", "scores":
        xr.testing.assert_equal(whole[group].to_dataset(), resumed[group].to_dataset())


def test_uneven_weights_lead_to_exact_steps(small, monkeypatch):
    fit, whole, _ = small
    monkeypatch.setattr(resampling, "UNEVEN_SD", 0.0)
    monkeypatch.setattr(exact_steps, "_TUNING_STAGES", (1,))
    monkeypatch.setattr(sampler, "_tightened", lambda _: [])
    found = fit(draws=2, warmup=0)
    assert found.attrs["steps"] == "guided"
    ours, theirs = (one["scores"]["cluster_mean"].values for one in (found, whole))
    assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 0.8


def test_intervals_cover_schools_of_any_size_by_default():
    made = survey(12_000, 14, seed=3, schools=1500, skewed=True)
    model = hm.Model(**made.exam.model(population=POPULATION | {"clusters": "school"}))
    fit = hm.fit(made.table, model, seed=1, draws=60, **QUIET)
    assert (fit.attrs["sampler"], fit.attrs["steps"]) == ("marginal", "flow")
    assert_near_truth(rows_of(fit), made.truth)
    hits, sizes = covered(made, fit)
    for some in hits[sizes < 5], hits[sizes >= 5]:
        assert some.mean() == pytest.approx(0.9, abs=3 * 0.3 / np.sqrt(len(some)))
