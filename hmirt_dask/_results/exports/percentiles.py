"""Percentile ranks of any number of subjects, from a fine histogram of their scores."""

import numpy as np
import xarray as xr

from hmirt_dask._results.answered import Scores, measured

_LIMIT = 8
_BINS_PER_UNIT = 2**16


class Percentiles:
    """The per cent of the cohort that scores lower, plus half of those that score the same.

    Scores count as the same within a bin, 1/65,536 wide on the N(0, 1) scale. Whoever answered
    nothing on a trait has no rank on it, and is not counted in the ranks of others.
    """

    def __init__(self, scores: Scores) -> None:
        width = len(scores.design.traits)
        self._below = np.zeros((width, 2 * _LIMIT * _BINS_PER_UNIT + 2), np.uint32)
        self._traits = np.arange(width)
        for _, block in scores.blocks(["mean"]):
            places = self._traits, _bins(block["mean"].values) + 1
            np.add.at(self._below, places, measured(block).astype(np.uint32))
        np.cumsum(self._below, axis=1, out=self._below)

    def __call__(self, block: xr.Dataset) -> np.ndarray:
        """(subject, trait) ranks of a block of the same scores."""
        bins, size = _bins(block["mean"].values), self._below[:, -1].clip(1)
        below, up_to = self._below[self._traits, bins], self._below[self._traits, bins + 1]
        return np.where(measured(block), 50 * (below.astype(float) + up_to) / size, np.nan)


def _bins(mean: np.ndarray) -> np.ndarray:
    return ((mean.astype(float).clip(-_LIMIT, _LIMIT) + _LIMIT) * _BINS_PER_UNIT).astype(np.intp)
