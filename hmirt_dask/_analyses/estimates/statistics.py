"""The statistics of a group on a trait, as equations in its members' posteriors.

A table of them is (group, trait, statistic): the mean, the SD, the percentiles, and the shares
above the cuts. A subject's *gaps* say how far their posterior lies from each value in the table,
and the table is right when the gaps average to 0. A posterior is taken as the shifted log-normal
with its three moments, as in `_store/scores.py`.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from hmirt_dask._analyses.scores.method import Placed
from hmirt_dask._posterior.ep.chances import normal_below

LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
MEAN, SD, PERCENTILES, SHARES = 0, 1, slice(2, 2 + len(LEVELS)), slice(2 + len(LEVELS), None)
NAMES = "mean", "sd", *(f"p{100 * level:.0f}" for level in LEVELS)

_DENSITY_AT_0 = (2 * np.pi) ** -0.5
_DENSITIES = _DENSITY_AT_0 * np.exp(-(ndtri(LEVELS) ** 2) / 2)
_LEAST_SKEWNESS = 1e-3
_NORMAL_SUBJECTS = 20
"""A normal density counts as so many subjects, since a small group's own is bumpy."""


class Shapes:
    """Posteriors as (trait, subject) float32."""

    def __init__(self, found: Placed) -> None:
        self.mean, self.variance, third = (x.T.astype("f4", order="C") for x in found[:3])
        self._sd = np.sqrt(self.variance.clip(1e-12))
        skewness = third / self._sd / self._sd / self._sd
        skewness = np.copysign(np.abs(skewness).clip(_LEAST_SKEWNESS), skewness)
        v = 2 * np.sinh(np.arcsinh(skewness / 2) / 3)
        self._sigma, self._rate = np.copysign(np.sqrt(np.log1p(v * v)), v), v / self._sd

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chance of lying below each of `points` (k, trait, subject), and the density."""
        stretch = np.maximum((points - self.mean) * self._rate, np.float32(-0.999999))
        z = (np.log1p(stretch) / self._sigma + self._sigma / 2).clip(-9, 9)
        slope = self._rate / self._sigma / (1 + stretch)
        return normal_below(z), _DENSITY_AT_0 * slope * np.exp(-z * z / 2)

    def gaps(self, own: np.ndarray, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gaps from each subject's `own` values, both (statistic, trait, subject), and the
        densities at the percentiles. `cuts` is (cut, trait)."""
        gaps = np.empty_like(own)
        gaps[MEAN] = d = self.mean - own[MEAN]
        gaps[SD] = ((self.variance + d * d) / own[SD] - own[SD]) / 2
        below, density = self.at(own[PERCENTILES])
        gaps[PERCENTILES] = LEVELS.astype("f4")[:, None, None] - below
        gaps[SHARES] = 1 - self.at(cuts.astype("f4")[..., None])[0] - own[SHARES]
        return gaps, density


def normal_table(mean: np.ndarray, sd: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """For normal distributions with (group, trait) means and SDs."""
    mean, sd = mean[..., None], sd[..., None]
    return np.concatenate([mean, sd, mean + sd * ndtri(LEVELS), ndtr((mean - cuts.T) / sd)], -1)


def normal_variances(sd: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """(trait, statistic) for one subject, seen exactly, from normals about 0 with these SDs."""
    above = ndtr(-cuts.T / sd[:, None])
    of_unit = np.r_[1, 0.5, LEVELS * (1 - LEVELS) / _DENSITIES**2]
    return np.hstack([sd[:, None] ** 2 * of_unit, above * (1 - above)])


def units(table: np.ndarray, density: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """(group, trait, statistic) how far each moves for a unit of its average gap.

    `density` (group, trait, percentile) is the average over so many `subjects` (group, trait).
    """
    normal = _DENSITIES / table[..., SD, None]
    own = (subjects / (subjects + _NORMAL_SUBJECTS))[..., None]
    found = np.ones_like(table)
    found[..., PERCENTILES] = 1 / (own * density + (1 - own) * normal)
    return found


def straightened(gaps: np.ndarray) -> np.ndarray:
    """Average gaps, such that a Newton step would reach a normal distribution's percentiles."""
    found = gaps.copy()
    z = ndtri((LEVELS - gaps[..., PERCENTILES]).clip(LEVELS / 4, (3 + LEVELS) / 4))
    found[..., PERCENTILES] = (ndtri(LEVELS) - z) * _DENSITY_AT_0 * np.exp(-z * z / 2)
    return found


def corrected(table: np.ndarray, gaps: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """After one Newton step, for average `gaps` and their `units`."""
    found, sd = table + gaps, table[..., SD]
    variance = sd * (sd + 2 * gaps[..., SD]) - gaps[..., MEAN] ** 2
    found[..., SD] = np.sqrt(np.maximum(variance, sd * sd / 16))
    step = (gaps * slopes)[..., PERCENTILES].clip(-sd[..., None], sd[..., None])
    found[..., PERCENTILES] = np.sort(table[..., PERCENTILES] + step)
    found[..., SHARES] = found[..., SHARES].clip(0, 1)
    return found
