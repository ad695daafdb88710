"""A free correlation matrix, and coordinates in which any step gives a valid one.

`rho` (..., pair) holds the entries below the diagonal, row by row. The entry of `partials` for a
pair is their correlation given all the traits before the earlier of the two. Any partials within
[-1, 1] make a correlation matrix (Lewandowski, Kurowicka and Joe, 2009).
"""

import math
from functools import cache

import numpy as np

_SINGULAR = 1e-15
"""A residual variance below this is rounding error."""


@cache
def pairs(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's row and column in a matrix of `size` traits."""
    rows, columns = np.tril_indices(size, -1)
    rows.flags.writeable = columns.flags.writeable = False
    return rows, columns


def matrix(rho: np.ndarray) -> np.ndarray:
    """(..., size, size)."""
    lower = _below_diagonal(rho)
    return lower + lower.swapaxes(-1, -2) + np.eye(lower.shape[-1])


def factor(rho: np.ndarray) -> np.ndarray:
    """(..., size, size) the lower Cholesky factor, of a singular matrix too."""
    return factor_of(to_partials(rho))


def factor_of(partials: np.ndarray) -> np.ndarray:
    """Each entry of a row explains its share, the partial squared, of what is left before it."""
    shares = _below_diagonal(partials)
    left = np.ones_like(shares)
    left[..., 1:] = np.cumprod((1 - shares) * (1 + shares), axis=-1)[..., :-1]
    return (shares + np.eye(shares.shape[-1])) * np.sqrt(left)


def from_partials(partials: np.ndarray) -> np.ndarray:
    lower = factor_of(partials)
    return (lower @ lower.swapaxes(-1, -2))[..., *pairs(lower.shape[-1])]


def to_partials(rho: np.ndarray) -> np.ndarray:
    """Condition the matrix on one trait after another. A trait with nothing left has partials 0."""
    rest = matrix(rho)
    size = rest.shape[-1]
    found = np.zeros_like(rest)
    for t in range(size - 1):
        variance = np.einsum("...tt->...t", rest)
        sd = np.sqrt(np.where(variance > _SINGULAR, variance, np.inf))
        column = rest[..., t] / sd[..., t, None]
        found[..., t] = column / sd
        rest = rest - column[..., :, None] * column[..., None, :]
    return found[..., *pairs(size)].clip(-1, 1)


def prior_powers(size: int) -> np.ndarray:
    """(pair,) β. If all matrices are equally likely, partials are independent Beta(β, β) on ±1."""
    return (size - pairs(size)[1]) / 2


def _below_diagonal(entries: np.ndarray) -> np.ndarray:
    size = (1 + math.isqrt(1 + 8 * entries.shape[-1])) // 2
    lower = np.zeros((*entries.shape[:-1], size, size))
    lower[..., *pairs(size)] = entries
    return lower
