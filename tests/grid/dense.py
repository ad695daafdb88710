"""Small models, their data, and their integrals by brute force in float64."""

import numpy as np
from scipy.stats import norm

from hmirt_dask._model.design import MISSING, Design, Parameters


def model(parent, lam, loads, seed=0, slope=1.0):
    """A design and its parameters. `loads` has each item's traits; kinds of item take turns."""
    random = np.random.default_rng(seed)
    count, first = len(loads), 1 + max(max(traits) for traits in loads)
    categories = np.resize([2, 2, 4, 2, 2, 3, 2], count)
    guessing = (categories == 2) & (np.arange(count) % 2 == 0)
    on = np.array([[t in traits for t in range(first)] for traits in loads])
    cuts = np.sort(random.normal(size=(count, 3)), axis=1) + np.array([-0.2, 0, 0.2])
    parameters = Parameters(
        a=on * random.uniform(0.5, 1.5, on.shape) * slope,
        cuts=np.where(np.arange(3) < categories[:, None] - 1, cuts, np.inf),
        c=guessing * random.uniform(0.1, 0.3, count),
        lam=np.array(lam, float),
    )
    design = Design(
        traits=tuple(f"t{t}" for t in range(len(parent))),
        parent=np.array(parent),
        items=tuple(f"i{i}" for i in range(count)),
        codes=tuple(tuple(range(k)) for k in categories),
        loads=on,
        guessing=guessing,
        fixed_item=np.zeros(count, bool),
        fixed_lam=np.zeros(len(parent), bool),
        fixed=parameters,
    )
    return design, parameters


def traits_from(design, lam, noise):
    """(..., trait) θ from standard normal residuals."""
    theta = np.array(noise, float)
    for t in reversed(range(len(lam))):
        if design.parent[t] >= 0:
            above = theta[..., design.parent[t]]
            theta[..., t] = lam[t] * above + np.sqrt(1 - lam[t] ** 2) * noise[..., t]
    return theta


def log_probabilities(design, parameters, item, theta):
    """(category, ...) at θ (..., trait)."""
    linear = theta[..., : design.n_first] @ parameters.a[item]
    cuts = [-np.inf, *parameters.cuts[item, : design.categories[item] - 1], np.inf]
    z = np.subtract.outer(cuts, linear)
    p = np.where(z[:-1] > 0, -np.diff(norm.sf(z), axis=0), np.diff(norm.cdf(z), axis=0))
    p *= 1 - parameters.c[item]
    p[-1] += parameters.c[item]
    return np.log(np.maximum(p, 1e-300))


def answers(design, parameters, subjects, seed=0, missing=0.15):
    random = np.random.default_rng(seed)
    theta = traits_from(design, parameters.lam, random.normal(size=(subjects, len(design.traits))))
    responses = np.empty((subjects, len(design.items)), np.uint8)
    for item in range(len(design.items)):
        below = np.exp(log_probabilities(design, parameters, item, theta)).cumsum(axis=0)[:-1]
        responses[:, item] = (random.random(subjects) > below).sum(axis=0)
    responses[random.random(responses.shape) < missing] = MISSING
    return responses


def integrate(design, parameters, responses, theta, log_weights):
    """Each subject's log likelihood, and its posterior over the (node, trait) nodes `theta`."""
    logs = np.tile(log_weights, (len(responses), 1))
    for item, column in enumerate(responses.T):
        table = log_probabilities(design, parameters, item, theta)
        logs[column != MISSING] += table[column[column != MISSING]]
    top = logs.max(axis=1, keepdims=True)
    posterior = np.exp(logs - top)
    total = posterior.sum(axis=1, keepdims=True)
    return (top + np.log(total))[:, 0], posterior / total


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
