"""The statistics of a group on a trait, as estimating equations in its members' posteriors.

A *table* of them is (group, trait, statistic): the mean, the SD, the percentiles, and the shares
above the cuts. A subject's *residuals* say how far their posterior lies from each value in the
table, and the table is right when the residuals average to 0.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from hmirt_dask._simd import special
from hmirt_dask._simd.jit import kernel
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import load, maximum, minimum, store, where

LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
NAMES = "mean", "sd", *(f"p{100 * level:.0f}" for level in LEVELS)
MEAN, SD = 0, 1
PERCENTILES = slice(2, len(NAMES))
SHARES = slice(len(NAMES), None)

_DENSITY_AT_0 = (2 * np.pi) ** -0.5
_DENSITIES = _DENSITY_AT_0 * np.exp(-(ndtri(LEVELS) ** 2) / 2)
_LEAST_SKEWNESS = 1e-3
_NORMAL_SUBJECTS = 20
"""A normal density counts as so many subjects, since a small group's own is bumpy."""


class ShiftedLognormals:
    """Posteriors with three given moments, as in `_store/scores.py`: (trait, subject) float32."""

    def __init__(self, mean: np.ndarray, variance: np.ndarray, third: np.ndarray) -> None:
        self.mean = mean
        self.variance = variance
        sd = np.sqrt(variance.clip(1e-12))
        skewness = third / sd / sd / sd
        skewness = np.copysign(np.abs(skewness).clip(_LEAST_SKEWNESS), skewness)
        variation = 2 * np.sinh(np.arcsinh(skewness / 2) / 3)  # Solves skewness = v³ + 3v.
        self._sigma = _padded(np.copysign(np.sqrt(np.log1p(variation * variation)), variation), 1)
        self._rate = _padded(variation / sd, 1)

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probability of lying below each of `points` (k, trait, subject), and the density."""
        shape = len(points), *self.mean.shape
        below = _padded(points - self.mean, 0)
        density = np.empty_like(below)
        _distribution(self._rate[0], self._sigma[0], below, density)
        size = self.mean.size
        return below[:, :size].reshape(shape), density[:, :size].reshape(shape)

    def residuals(self, own: np.ndarray, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those from each subject's `own` values, both (statistic, trait, subject), and the
        densities at the percentiles. `cuts` is (cut, trait)."""
        residuals = np.empty_like(own)
        residuals[MEAN] = self.mean - own[MEAN]
        residuals[SD] = ((self.variance + residuals[MEAN] ** 2) / own[SD] - own[SD]) / 2
        below, density = self.at(own[PERCENTILES])
        residuals[PERCENTILES] = LEVELS.astype("f4")[:, None, None] - below
        residuals[SHARES] = 1 - self.at(cuts.astype("f4")[..., None])[0] - own[SHARES]
        return residuals, density


def _padded(values: np.ndarray, fill: float) -> np.ndarray:
    """Float32 rows of whole vectors, each from the last two axes."""
    size = values.shape[-2] * values.shape[-1]
    rows = values.astype(np.float32, copy=False).reshape(-1, size)
    return np.pad(rows, [(0, 0), (0, -size % LANES)], constant_values=fill)


@kernel
def _distribution(rate: np.ndarray, sigma: np.ndarray, x: np.ndarray, density: np.ndarray) -> None:
    """Turn each row of `x`, the distances from the means, into the probabilities below them."""
    for k in range(len(x)):
        for j in range(0, len(rate), LANES):
            stretch = maximum(load(x[k], j) * load(rate, j), -0.999999)
            # A near-normal posterior has a tiny stretch, which 1 + stretch would round away.
            series = stretch * (1.0 - stretch * (0.5 - stretch * (1 / 3 - stretch * 0.25)))
            log1p = where(abs(stretch) < 0.03, series, special.log(1.0 + stretch))
            own = load(sigma, j)
            z = minimum(maximum(log1p / own + own * 0.5, -9.0), 9.0)
            slope = load(rate, j) / (own * (1.0 + stretch))
            store(x[k], j, special.ndtr(z))
            store(density[k], j, special.exp(z * z * -0.5) * slope * _DENSITY_AT_0)


def normal_table(mean: np.ndarray, sd: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """For normal distributions with (group, trait, 1) means and SDs."""
    return np.dstack([mean, sd, mean + sd * ndtri(LEVELS), ndtr((mean - cuts.T) / sd)])


def normal_variances(sd: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """(trait, statistic) for one subject, seen exactly, from normals about 0 with these SDs."""
    above = ndtr(-cuts.T / sd[:, None])
    of_unit = np.r_[1, 0.5, LEVELS * (1 - LEVELS) / _DENSITIES**2]
    return np.hstack([sd[:, None] ** 2 * of_unit, above * (1 - above)])


def inverse_slopes(table: np.ndarray, density: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """(group, trait, statistic) how far each moves for a unit of its average residual.

    `density` (group, trait, percentile) is the average over so many `subjects` (group, trait).
    """
    normal = _DENSITIES / table[..., SD, None]
    own = (subjects / (subjects + _NORMAL_SUBJECTS))[..., None]
    found = np.ones_like(table)
    found[..., PERCENTILES] = 1 / (own * density + (1 - own) * normal)
    return found


def straightened(residuals: np.ndarray) -> np.ndarray:
    """Average residuals, such that a Newton step would reach a normal's percentiles."""
    found = residuals.copy()
    z = ndtri((LEVELS - residuals[..., PERCENTILES]).clip(LEVELS / 4, (3 + LEVELS) / 4))
    found[..., PERCENTILES] = (ndtri(LEVELS) - z) * _DENSITY_AT_0 * np.exp(-z * z / 2)
    return found


def corrected(table: np.ndarray, residuals: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """After one Newton step, for average `residuals` and their `inverse_slopes`."""
    found = table + residuals
    sd = table[..., SD]
    variance = sd * (sd + 2 * residuals[..., SD]) - residuals[..., MEAN] ** 2
    found[..., SD] = np.sqrt(np.maximum(variance, sd * sd / 16))
    step = (residuals * inverse)[..., PERCENTILES].clip(-sd[..., None], sd[..., None])
    found[..., PERCENTILES] = np.sort(table[..., PERCENTILES] + step)
    found[..., SHARES] = found[..., SHARES].clip(0, 1)
    return found


def with_difference(table: np.ndarray, reference: int) -> np.ndarray:
    """With a last statistic: each mean less that of the group `reference`."""
    return np.dstack([table, table[..., MEAN] - table[reference, :, MEAN]])
