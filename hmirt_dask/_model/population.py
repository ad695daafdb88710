"""Correlation matrices: free ones, and those of a forest. `graph.py` joins traits in any way.

`rho` (..., pair) holds its entries below the diagonal, row by row. The entry of `partials` for a
pair is their correlation given all the traits before the earlier of the two. Any partials within
[-1, 1] make a correlation matrix (Lewandowski, Kurowicka and Joe, 2009).
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np


class Correlated(NamedTuple):
    """The numbers of the roots that correlate, ascending, and `rho` (..., pair) among them."""

    traits: np.ndarray
    rho: np.ndarray


def residual_sd(lam: np.ndarray) -> np.ndarray:
    """τ, which makes every trait's variance 1."""
    return np.sqrt((1 - lam) * (1 + lam))


def trait_correlation(
    parent: np.ndarray, lam: np.ndarray, correlated: Correlated | None = None
) -> np.ndarray:
    """(..., trait, trait) prior correlations: the product of λ along the path between two.

    `parent` (trait,) is -1 for a root, and every parent comes after its children. `lam` is by
    child. A path may cross from one correlated root to another, with their correlation as a factor.
    """
    n = len(parent)
    corr = np.zeros((*lam.shape[:-1], n, n))
    if correlated:
        corr[..., correlated.traits[:, None], correlated.traits] = correlation_matrix(
            correlated.rho
        )
    for t in reversed(range(n)):
        if parent[t] >= 0:
            corr[..., t, :] = corr[..., :, t] = lam[..., t, None] * corr[..., parent[t], :]
        corr[..., t, t] = 1.0
    return corr


_SINGULAR = 1e-15
"""A residual variance below this is rounding error."""


@cache
def pair_indices(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's row and column in a matrix of `size` traits."""
    rows, columns = np.tril_indices(size, -1)
    rows.flags.writeable = columns.flags.writeable = False
    return rows, columns


def correlation_matrix(rho: np.ndarray) -> np.ndarray:
    """(..., size, size)."""
    lower = _below_diagonal(rho)
    return lower + lower.swapaxes(-1, -2) + np.eye(lower.shape[-1])


def cholesky_factor(rho: np.ndarray) -> np.ndarray:
    """(..., size, size) the lower Cholesky factor, of a singular matrix too."""
    return cholesky_from_partials(to_partials(rho))


def cholesky_from_partials(partials: np.ndarray) -> np.ndarray:
    """Each entry of a row explains its share, the partial squared, of what is left before it."""
    shares = _below_diagonal(partials)
    left = np.ones_like(shares)
    left[..., 1:] = np.cumprod((1 - shares) * (1 + shares), axis=-1)[..., :-1]
    return (shares + np.eye(shares.shape[-1])) * np.sqrt(left)


def from_partials(partials: np.ndarray) -> np.ndarray:
    lower = cholesky_from_partials(partials)
    return (lower @ lower.swapaxes(-1, -2))[..., *pair_indices(lower.shape[-1])]


def to_partials(rho: np.ndarray) -> np.ndarray:
    """Condition the matrix on one trait after another. A trait with nothing left has partials 0."""
    rest = correlation_matrix(rho)
    size = rest.shape[-1]
    found = np.zeros_like(rest)
    for t in range(size - 1):
        variance = np.einsum("...tt->...t", rest)
        sd = np.sqrt(np.where(variance > _SINGULAR, variance, np.inf))
        column = rest[..., t] / sd[..., t, None]
        found[..., t] = column / sd
        rest = rest - column[..., :, None] * column[..., None, :]
    return found[..., *pair_indices(size)].clip(-1, 1)


def partial_beta_shapes(size: int) -> np.ndarray:
    """(pair,) β. If all matrices are equally likely, partials are independent Beta(β, β) on ±1."""
    return (size - pair_indices(size)[1]) / 2


def _below_diagonal(entries: np.ndarray) -> np.ndarray:
    size = (1 + math.isqrt(1 + 8 * entries.shape[-1])) // 2
    lower = np.zeros((*entries.shape[:-1], size, size))
    lower[..., *pair_indices(size)] = entries
    return lower
