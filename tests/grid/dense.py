"""Small models, their data, and their integrals by brute force in float64."""

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import norm

from hmirt_dask._model.design import MISSING
from tests import curves
from tests.scoring import exact


def model(parent, lam, loads, seed=0, slope=1.0):
    """A design and its parameters. `loads` has each item's traits; kinds of item take turns."""
    random = np.random.default_rng(seed)
    on = np.array([[t in traits for t in range(1 + max(map(max, loads)))] for traits in loads])
    categories = np.resize([2, 2, 4, 2, 2, 3, 2], len(on))
    cuts = np.sort(random.normal(size=(len(on), 3)), axis=1) + np.array([-0.2, 0, 0.2])
    a = on * random.uniform(0.5, 1.5, on.shape) * slope
    guessing = (categories == 2) & (np.arange(len(on)) % 2 == 0)
    c = guessing * random.uniform(0.1, 0.3, len(on))
    return exact.model(
        parent, lam, [(a[i], cuts[i, : k - 1], c[i]) for i, k in enumerate(categories)]
    )


def traits_from(design, lam, noise):
    """(..., trait) θ from standard normal residuals."""
    theta = np.array(noise, float)
    for t in reversed(range(len(lam))):
        if design.parent[t] >= 0:
            above = theta[..., design.parent[t]]
            theta[..., t] = lam[t] * above + np.sqrt(1 - lam[t] ** 2) * noise[..., t]
    return theta


def answers(design, parameters, subjects, seed=0, missing=0.15):
    random = np.random.default_rng(seed)
    theta = traits_from(design, parameters.lam, random.normal(size=(subjects, len(design.traits))))
    responses = np.empty((subjects, len(design.items)), np.uint8)
    for item in range(len(design.items)):
        eta = theta[:, : design.n_first] @ parameters.a[item]
        below = np.exp(curves.of_item(design, parameters, item, eta)).T.cumsum(axis=0)[:-1]
        responses[:, item] = (random.random(subjects) > below).sum(axis=0)
    responses[random.random(responses.shape) < missing] = MISSING
    return responses


def integrate(design, parameters, responses, theta, log_weights):
    """Each subject's log likelihood, and its posterior over the (node, trait) nodes `theta`."""
    logs = log_weights + exact.log_likelihood(parameters, responses, theta[:, : design.n_first])
    return logsumexp(logs, axis=1), softmax(logs, axis=1)


def on_points(design, lam, points):
    """Every combination of the points, with the trapezoid rule's log weights."""
    theta = np.stack(np.meshgrid(*[points] * len(lam), indexing="ij"), -1).reshape(-1, len(lam))
    mean = np.where(design.parent >= 0, lam * theta[:, design.parent], 0)
    weights = norm.logpdf(theta, mean, np.sqrt(1 - lam**2)) + np.log(points[1] - points[0])
    return theta, weights.sum(axis=1)


def on_residuals(design, lam, points):
    """The same in the residuals, which suits any λ. Those that λ = ±1 removes get one point."""
    axes = [points if abs(value) < 1 else np.zeros(1) for value in lam]
    noise = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(lam))
    weights = -(noise**2).sum(axis=1) / 2
    return traits_from(design, lam, noise), weights - np.log(np.exp(weights).sum())
