"""Which differences are both beyond chance and large enough to matter."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr
from scipy.stats import false_discovery_control

from hmirt_dask._analyses.dif.contrast import Contrast

LEVEL = 0.01
"""The false discovery rate over all items and groups, for shifts and for slopes."""
MODERATE, LARGE = 0.25, 0.5
"""Shifts, in SDs. For an item of ordinary slope, ETS's class B starts at about the first."""
STEEPER = 1.35
"""The ratio of slopes, either way up."""
VISIBLE = 0.025
"""A change in the expected score. It spares flat items, and those that nearly all get right."""


def stacked(contrasts: Sequence[Contrast]) -> Contrast:
    """With each field (item, contrast)."""
    return Contrast(*(np.column_stack(field) for field in zip(*contrasts, strict=True)))


def flags_of(found: Contrast) -> np.ndarray:
    """Text: "moderate" or "large" for a shift, "slope", both with a comma, or nothing."""
    size, ratio = np.abs(found.shift), found.slope_ratio
    shifted = _significant(found.shift_z) & (size >= MODERATE) & (found.shift_effect >= VISIBLE)
    tilted = _significant(found.slope_z) & (found.slope_effect >= VISIBLE)
    tilted &= (ratio >= STEEPER) | (ratio <= 1 / STEEPER)
    names = np.array([["", "slope"], ["moderate", "moderate, slope"], ["large", "large, slope"]])
    return names[shifted * (1 + (size >= LARGE)), tilted.astype(int)]


def _significant(z: np.ndarray) -> np.ndarray:
    tested, found = np.isfinite(z), np.zeros(z.shape, bool)
    if tested.any():
        found[tested] = false_discovery_control(2 * ndtr(-np.abs(z[tested]))) < LEVEL
    return found
