"""Small models, and their posteriors by brute force in float64."""

import numpy as np
from scipy.special import logsumexp

from hmirt_dask._model.design import MISSING, Design, Parameters
from tests import curves


def model(parent, lam, items, link="probit", partial=()):
    """`items` holds (slopes, cuts, c) for each item. `partial` numbers those of partial credit."""
    a = np.array([item[0] for item in items], float)
    cuts = np.full((len(items), max(len(item[1]) for item in items)), np.inf)
    for row, item in zip(cuts, items, strict=True):
        row[: len(item[1])] = item[1]
    values = Parameters(a, cuts, np.array([item[2] for item in items], float), np.array(lam, float))
    design = Design(
        traits=tuple(f"t{k}" for k in range(len(parent))),
        parent=np.array(parent),
        items=tuple(f"q{i}" for i in range(len(items))),
        codes=tuple(tuple(range(len(item[1]) + 1)) for item in items),
        loads=a != 0,
        guessing=values.c > 0,
        fixed_item=np.zeros(len(items), bool),
        fixed_lam=np.zeros(len(parent), bool),
        fixed=values,
    )
    return curves.with_kinds(design, link, partial), values


def items_of(traits, each, *, slopes=(0.5, 2), c=0.0, categories=2, shared=0.0, seed=0):
    random, items = np.random.default_rng(seed), []
    for t in np.repeat(np.arange(traits), each):
        loads = (np.arange(traits) == t) | (random.random(traits) < shared)
        a = loads * random.uniform(*slopes, traits)
        cuts = np.sort(np.abs(a).sum() * random.normal(0.4, 1, categories - 1))
        items.append((a, cuts, c))
    return items


def log_likelihood(values, sheets, theta, design=None):
    """(sheet, point), for θ (point, first-level trait). With no `design` the items are probit."""
    total = np.zeros((len(sheets), len(theta)))
    for i, (a, cuts, c) in enumerate(zip(values.a, values.cuts, values.c, strict=True)):
        curve = curves.curve_of(design, i) if design else "probit"
        logs = curves.log_chances(curve, theta @ a, cuts[np.isfinite(cuts)], c).T
        given = sheets[:, i] != MISSING
        total[given] += logs[sheets[given, i]]
    return total


def posterior(design, values, sheets, nodes=None):
    """Means, covariances, third central moments and log evidence, on a grid of up to 3 dimensions.

    The prior is built from the model's definition: each trait is λ times its parent plus noise.
    """
    width, first = len(design.traits), design.n_first
    mixing = np.eye(width)
    for t in np.flatnonzero(design.parent >= 0)[::-1]:
        lam = values.lam[t]
        mixing[t] = lam * mixing[design.parent[t]] + np.sqrt(1 - lam**2) * mixing[t]
    _, sizes, directions = np.linalg.svd(mixing[:first], full_matrices=False)
    sizes, seen = sizes[sizes > 1e-7], mixing @ directions[sizes > 1e-7].T
    nodes = nodes or {1: 3001, 2: 181, 3: 49}[len(sizes)]
    reach = 10 if len(sizes) < 3 else 6
    axes = [
        np.linspace(-reach, reach, nodes) if s > 0.05 else np.linspace(-5, 5, 13) for s in sizes
    ]
    z = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    theta, prior = z @ seen.T, -np.square(z).sum(axis=1) / 2
    logs = log_likelihood(values, sheets, theta[:, :first], design) + prior - logsumexp(prior)
    evidence = logsumexp(logs, axis=1)
    weights = np.exp(logs - evidence[:, None])
    mean = weights @ theta
    cov = np.stack([(w * (theta - m).T) @ (theta - m) for w, m in zip(weights, mean, strict=True)])
    third = np.stack([w @ ((d := theta - m) * d * d) for w, m in zip(weights, mean, strict=True)])
    return mean, cov + mixing @ mixing.T - seen @ seen.T, third, evidence


def rms(values):
    """The root mean square over sheets, on the worst trait."""
    return np.sqrt(np.square(values).mean(axis=0)).max()
