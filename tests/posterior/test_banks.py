"""Expectation propagation on sheets of very different lengths, and its cavities."""

import numpy as np
import pytest
from scipy.special import softmax

from hmirt_dask._model.design import MISSING
from hmirt_dask._model.prior import STANDARD, Prior
from hmirt_dask._model.regression import Placement
from hmirt_dask._model.responses import DenseResponses
from hmirt_dask._posterior.integrator import integrator_for
from hmirt_dask._posterior.moments import item_variables
from tests.posterior.cases import bank_sheets, case
from tests.scoring import exact

FAR = [([1.5], [1.5 * place], 0.0) for place in np.linspace(-7, 7, 400)]
CASES = {
    "one trait": ([-1], [0], exact.items_of(1, 900, c=0.2), 0.005),
    "graded": ([-1], [0], exact.items_of(1, 400, categories=5), 0.005),
    "steep": ([-1], [0], exact.items_of(1, 100, slopes=(1, 30)), 0.005),
    "far out": ([-1], [0], FAR, 0.005),
    "unrelated": ([-1, -1], [0, 0], exact.items_of(2, 20, c=0.2), 0.005),
    "tree": ([2, 2, -1], [0.9, -0.8, 0], exact.items_of(2, 20, c=0.2), 0.03),
    "one in all but name": ([2, 2, -1], [1, 1, 0], exact.items_of(2, 20), 0.03),
    "shared": ([2, 2, -1], [0.7, 0.7, 0], exact.items_of(2, 20, shared=0.4, categories=3), 0.03),
}


def posterior_of(design, values, sheets, prior=STANDARD):
    integrator = integrator_for(design, values, bank=True)
    (batch,) = integrator.batches(DenseResponses(sheets).sparse())
    return integrator.posterior(batch, values, prior)


@pytest.mark.parametrize("name", CASES)
def test_posteriors_match_brute_force(name):
    *model, tolerance = CASES[name]
    design, values = exact.model(*model)
    sheets = bank_sheets(design, values, 42, [900, 900, 0, 1, 3, 10, 30])
    found = posterior_of(design, values, sheets)
    mean, cov, third, evidence = exact.posterior(design, values, sheets)
    sd = np.sqrt(cov.diagonal(axis1=1, axis2=2))
    assert exact.rms((found.mean - mean) / sd) < tolerance
    assert exact.rms((found.covariance - cov) / sd[:, None] / sd[:, :, None]) < 2 * tolerance
    assert exact.rms((found.third - third) / sd**3) < 5 * tolerance
    assert exact.rms(found.log_evidence - evidence) < tolerance


@pytest.mark.parametrize(("mean", "sd"), [(40, 1), (-7, 0.02), (0, 8)])
def test_the_grid_follows_a_prior_that_is_far_out_narrow_or_wide(mean, sd):
    design, values = exact.model([-1], [0], [([1.0], [mean + b], 0.0) for b in range(-3, 4)])
    sheets = np.array([[0] * 7, [1] * 7, [1] * 4 + [0] * 3], np.uint8)
    prior = Prior(Placement(np.full((3, 1), float(mean)), np.full((3, 1), float(sd))))
    found = posterior_of(design, values, sheets, prior)
    eta, cov, _, _ = exact.posterior(
        design, design.rescaled(values, *prior.placement.at(0)), sheets
    )
    own_sd = sd * np.sqrt(cov[:, 0])
    assert np.abs((found.mean - mean - sd * eta) / own_sd).max() < 0.01
    assert np.abs(np.sqrt(found.variance) / own_sd - 1).max() < 0.01


def test_a_table_that_is_made_in_parts_gives_the_same_bits(monkeypatch):
    design, values = exact.model(*CASES["shared"][:3])
    sheets = bank_sheets(design, values, 42, [0, 3, 30])
    whole = posterior_of(design, values, sheets)
    monkeypatch.setattr("hmirt_dask._posterior.ep.posterior._TABLE_CELLS", 4000)
    np.testing.assert_array_equal(posterior_of(design, values, sheets).mean, whole.mean)


@pytest.mark.parametrize("width", [1, 2])
def test_a_cavity_times_the_answers_on_its_variable_is_the_posterior(width):
    design, values, sheets = case("mixed kinds")
    item = np.flatnonzero(design.loads.sum(axis=1) == width)[0]
    own = (design.loads == design.loads[item]).all(axis=1) if width == 1 else [item]
    on_variable = np.full_like(sheets, MISSING)
    on_variable[:, own] = sheets[:, own]
    axis = item_variables(design, values)[0][item]
    subjects = np.arange(len(sheets))
    found = posterior_of(design, values, sheets)
    cavity = found.cavities(subjects, np.full(len(sheets), item))
    x = np.linspace(-7, 7, 701)
    logs = exact.log_likelihood(values, on_variable, np.outer(x, axis / (axis @ axis)), design)
    tilted = softmax(logs - np.square(x - cavity[0, :, None]) / cavity[1, :, None] / 2, axis=1)
    sd = np.sqrt(found.covariance[:, :2, :2] @ axis @ axis)
    assert exact.rms((tilted @ x - found.mean[:, :2] @ axis) / sd) < 0.005
    assert exact.rms(np.sqrt(tilted @ x**2 - (tilted @ x) ** 2) / sd - 1) < 0.005
