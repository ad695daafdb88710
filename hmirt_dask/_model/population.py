"""The distribution of a subject's traits: a forest in which every trait is N(0, 1).

A trait is λ times its parent plus τ times its own standard normal residual ε. `parent` (trait,)
is -1 for a root, and every parent comes after its children. `lam` is (..., trait), by child.

Roots are independent, but for those in `correlated`, whose θ are their ε times the Cholesky factor
of a correlation matrix. `Design` has these functions as methods, which pass that on.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._model import correlations


class Correlated(NamedTuple):
    """The numbers of the roots that correlate, ascending, and `rho` (..., pair) among them."""

    traits: np.ndarray
    rho: np.ndarray


def residual_sd(lam: np.ndarray) -> np.ndarray:
    """τ, which makes every trait's variance 1."""
    return np.sqrt((1 - lam) * (1 + lam))


def paths(parent: np.ndarray, lam: np.ndarray, correlated: Correlated | None = None) -> np.ndarray:
    """(..., trait, trait) such that θ = paths @ ε."""
    paths = residual_sd(lam)[..., None] * np.eye(len(parent))
    if correlated:
        paths[..., correlated.traits[:, None], correlated.traits] = correlations.factor(
            correlated.rho
        )
    for t, above in reversed(list(enumerate(parent.tolist()))):
        if above >= 0:
            paths[..., t, :] += lam[..., t, None] * paths[..., above, :]
    return paths


def traits_from(
    parent: np.ndarray, lam: np.ndarray, eps: np.ndarray, correlated: Correlated | None = None
) -> np.ndarray:
    """θ from ε, both (trait, subject). Each subject's result is the same in a block of any size."""
    theta = eps.copy()
    if correlated:
        for t, weights in zip(correlated.traits, correlations.factor(correlated.rho), strict=True):
            theta[t] = sum(w * eps[s] for s, w in zip(correlated.traits, weights, strict=True))
    for t in reversed(np.flatnonzero(parent >= 0)):
        theta[t] = lam[t] * theta[parent[t]] + np.sqrt(1 - lam[t] ** 2) * eps[t]
    return theta


def trait_correlation(
    parent: np.ndarray, lam: np.ndarray, correlated: Correlated | None = None
) -> np.ndarray:
    """(..., trait, trait) prior correlations: the product of λ along the path between two.

    A path may cross from one correlated root to another, with their correlation as a factor.
    """
    n = len(parent)
    corr = np.zeros((*lam.shape[:-1], n, n))
    if correlated:
        corr[..., correlated.traits[:, None], correlated.traits] = correlations.matrix(
            correlated.rho
        )
    for t in reversed(range(n)):
        if parent[t] >= 0:
            corr[..., t, :] = corr[..., :, t] = lam[..., t, None] * corr[..., parent[t], :]
        corr[..., t, t] = 1.0
    return corr
