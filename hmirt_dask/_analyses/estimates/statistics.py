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
from hmirt_dask._simd.vectors import load, store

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
        self._sigma = np.copysign(np.sqrt(np.log1p(variation * variation)), variation)
        self._rate = variation / sd

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probability of lying below each of `points` (k, trait, subject), and the density."""
        stretch = np.maximum((points - self.mean) * self._rate, np.float32(-0.999999))
        z = (np.log1p(stretch) / self._sigma + self._sigma / 2).clip(-9, 9)
        slope = self._rate / self._sigma / (1 + stretch)
        below = np.pad(z.astype(np.float32, copy=False).ravel(), (0, -z.size % LANES))
        _ndtr_in_place(below)
        return below[: z.size].reshape(z.shape), _DENSITY_AT_0 * slope * np.exp(-z * z / 2)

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


@kernel
def _ndtr_in_place(values: np.ndarray) -> None:
    """Many times as fast as SciPy's, to float32's precision."""
    for k in range(0, len(values), LANES):
        store(values, k, special.ndtr(load(values, k)))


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
