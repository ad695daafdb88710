"""The prior on the grid: the probability of each point of a trait, given its parent's point.

Where τ = √(1 − λ²) is above the spacing, that is the normal density times the spacing. Below, the
density's points no longer have its mean and variance, so the link is the discrete Gaussian that
has them. It tends to the identity as λ tends to 1, and the likelihood is smooth up to there.
"""

import numpy as np

from hmirt_dask._posterior.quadrature.points import Grid

_RESOLVED = 1.5
"""From this variance, in squared spacings, the density's points have its moments to 1e-11."""

_NEIGHBOURS = np.arange(-9.0, 10.0)
"""The points about the mean that hold a discrete Gaussian of less variance."""

_LEAST_VARIANCE = 1e-30
_ROOM = 1.02
"""The variance is at least this times that of the two points about the mean, the least possible."""

_NEWTON_STEPS = 6
_NEVER = -1e30
"""The log probability of a point that does not exist."""


def log_links(
    grid: Grid, parent: np.ndarray, lam: np.ndarray, shifts: np.ndarray | None = None
) -> np.ndarray:
    """(..., trait, point, parent's point) log probabilities. A root has only the first column.

    `shifts` (trait,) moves each trait's points by so many spacings.
    """
    lam = np.where(parent < 0, 0.0, lam)[..., None]
    index = np.arange(grid.size)
    middle = (grid.size - 1) / 2
    mean = middle + lam * (index - middle)
    if shifts is not None:
        mean += lam * shifts[parent, None] - shifts[:, None]
    variance = np.maximum((1 - lam) * (1 + lam) / grid.spacing**2, _LEAST_VARIANCE)
    centre, linear = mean.copy(), np.zeros_like(mean)
    square, constant = linear - 0.5 / variance, linear - 0.5 * np.log(2 * np.pi * variance)
    if (narrow := variance[..., 0] < _RESOLVED).any():
        centre[narrow] = np.rint(mean[narrow])
        matched = _discrete_gaussian(mean[narrow] - centre[narrow], variance[narrow])
        linear[narrow], square[narrow], constant[narrow] = matched
    k = index[:, None] - centre[..., None, :]
    logs = (square[..., None, :] * k + linear[..., None, :]) * k + constant[..., None, :]
    logs[..., parent < 0, :, 1:] = _NEVER
    return logs


def link_slopes(grid: Grid, parent: np.ndarray, lam: np.ndarray) -> np.ndarray:
    """The derivative of `log_links` in each trait's own λ, by central differences."""
    lam = np.clip(lam, -1 + 1e-9, 1 - 1e-9)
    step = 1e-4 * (1 - lam**2)
    above, below = lam + step, lam - step
    change = log_links(grid, parent, above) - log_links(grid, parent, below)
    return change / (above - below)[..., None, None]


def _discrete_gaussian(
    mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(b, c, a) that give exp(a + bk + ck²) on the integers these moments, for |mean| <= 1/2."""
    variance = np.maximum(variance, _ROOM * abs(mean) * (1 - abs(mean)))
    second = variance + mean**2
    # Start from the three points that have the moments, or where there are none, from the density.
    few = second < 0.6
    up, down, stay = (second + mean) / 2, (second - mean) / 2, np.where(few, 1 - second, 1.0)
    linear = np.where(few, np.log(up / down) / 2, mean / variance)
    square = np.where(few, np.log(up * down) / 2 - np.log(stay), -0.5 / variance)
    powers = _NEIGHBOURS[:, None] ** np.arange(5)

    def sums() -> np.ndarray:
        weights = np.exp((square[..., None] * _NEIGHBOURS + linear[..., None]) * _NEIGHBOURS)
        return np.einsum("...k,kp->p...", weights, powers)

    for _ in range(_NEWTON_STEPS):
        totals = sums()
        m1, m2, m3, m4 = totals[1:] / totals[0]
        c11, c12, c22 = m2 - m1 * m1, m3 - m1 * m2, m4 - m2 * m2
        determinant = c11 * c22 - c12 * c12
        linear = linear + (c22 * (mean - m1) - c12 * (second - m2)) / determinant
        square = square + (c11 * (second - m2) - c12 * (mean - m1)) / determinant
    return linear, square, -np.log(sums()[0])
