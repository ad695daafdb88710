"""The distribution of a subject's traits: a forest in which every trait is N(0, 1).

A trait is λ times its parent plus τ times its own standard normal residual ε. `parent` (trait,)
is -1 for a root, and every parent comes after its children. `lam` is (..., trait), by child.
"""

import numpy as np


def residual_sd(lam: np.ndarray) -> np.ndarray:
    """τ, which makes every trait's variance 1."""
    return np.sqrt((1 - lam) * (1 + lam))


def paths(parent: np.ndarray, lam: np.ndarray) -> np.ndarray:
    """(..., trait, trait) such that θ = paths @ ε."""
    paths = residual_sd(lam)[..., None] * np.eye(len(parent))
    for t, above in reversed(list(enumerate(parent.tolist()))):
        if above >= 0:
            paths[..., t, :] += lam[..., t, None] * paths[..., above, :]
    return paths


def traits_from(parent: np.ndarray, lam: np.ndarray, eps: np.ndarray) -> np.ndarray:
    """θ from ε, both (trait, subject). Each subject's result is the same in a block of any size."""
    theta = eps.copy()
    for t in reversed(np.flatnonzero(parent >= 0)):
        theta[t] = lam[t] * theta[parent[t]] + np.sqrt(1 - lam[t] ** 2) * eps[t]
    return theta


def trait_correlation(parent: np.ndarray, lam: np.ndarray) -> np.ndarray:
    """(..., trait, trait) prior correlations: the product of λ along the path between two."""
    n = len(parent)
    corr = np.zeros((*lam.shape[:-1], n, n))
    for t in reversed(range(n)):
        if parent[t] >= 0:
            corr[..., t, :] = corr[..., :, t] = lam[..., t, None] * corr[..., parent[t], :]
        corr[..., t, t] = 1.0
    return corr
