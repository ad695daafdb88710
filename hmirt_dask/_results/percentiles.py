"""Percentile ranks of any number of subjects, from a fine histogram of their scores."""

import numpy as np
import xarray as xr

from hmirt_dask._results.source import blocks

_LIMIT = 8
_BINS_PER_UNIT = 2**16


class Percentiles:
    """The per cent of the cohort that scores lower, plus half of those that score the same.

    Scores count as the same within a bin, 1/65,536 wide on the N(0, 1) scale.
    """

    def __init__(self, scores: xr.Dataset) -> None:
        self._size, width = scores["mean"].shape
        self._below = np.zeros((width, 2 * _LIMIT * _BINS_PER_UNIT + 2), np.uint32)
        self._traits = np.arange(width)
        for _, block in blocks(scores[["mean"]].drop_vars("subject")):
            np.add.at(self._below, (self._traits, _bins(block["mean"].values) + 1), np.uint32(1))
        np.cumsum(self._below, axis=1, out=self._below)

    def __call__(self, mean: np.ndarray) -> np.ndarray:
        """(subject, trait) ranks of the cohort's own (subject, trait) means."""
        bins = _bins(mean)
        below, up_to = self._below[self._traits, bins], self._below[self._traits, bins + 1]
        return 50 * (below.astype(float) + up_to) / self._size


def _bins(mean: np.ndarray) -> np.ndarray:
    return ((mean.astype(float).clip(-_LIMIT, _LIMIT) + _LIMIT) * _BINS_PER_UNIT).astype(np.intp)
