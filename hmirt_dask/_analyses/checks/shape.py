"""Populations of other shapes than the normal one: a family of them, and words for one.

A density is the normal one times exp(tilt), with the tilt given on the grid `FINE`.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from hmirt_dask._analyses.checks.margins import FINE

NORMAL_TERMS = 2
"""The first terms only move the mean and the SD."""

_NORMAL = softmax(-(FINE**2) / 2)
_LEAST_HUMP, _DIP = 0.1, 0.8
"""A hump holds this share of the population, behind a dip to this share of its height."""
_LEAST_INFORMATION = 1.5
"""Where a test has less, as below all items of a hard one, a hump may as well be a long tail."""


def _terms() -> np.ndarray:
    """Powers up to the sixth, which level off in the tails, orthonormal under N(0, 1)."""
    bounded = 3 * np.tanh(FINE / 3)
    powers = np.column_stack([FINE**k if k <= NORMAL_TERMS else bounded**k for k in range(7)])
    root = np.linalg.qr(np.sqrt(_NORMAL)[:, None] * powers).R
    return np.linalg.solve(root.T, powers.T).T[:, 1:]


TERMS = _terms()
"""(node, term) a tilt is a combination of these."""


class Shape(NamedTuple):
    """`distance` is the largest gap between its distribution function and the normal one."""

    name: str
    distance: float
    skewness: float
    density: np.ndarray


def _weights(tilt: np.ndarray) -> np.ndarray:
    return softmax(tilt - FINE**2 / 2)


def standardised(tilt: np.ndarray) -> tuple[float, float, np.ndarray]:
    """A population's mean and SD, and its tilt once they are made 0 and 1."""
    weights = _weights(tilt)
    mean = weights @ FINE
    sd = np.sqrt(weights @ (FINE - mean) ** 2)
    old = mean + sd * FINE
    inside = (
        np.interp(old, FINE, tilt - FINE**2 / 2) - np.square(old - old.clip(*FINE[[0, -1]])) * 8
    )
    return mean, sd, inside + FINE**2 / 2


def describe(tilt: np.ndarray, information: np.ndarray) -> Shape:
    """A standardised population's shape. `information` is a typical sheet's, on `FINE`."""
    weights = _weights(tilt)
    below, skewness = np.cumsum(weights), float(weights @ FINE**3)
    distance = float(np.abs(below - np.cumsum(_NORMAL)).max())
    if _has_two_humps(weights, information > _LEAST_INFORMATION):
        name = "two-humped"
    elif np.abs(below - np.cumsum(weights[::-1])).max() > distance:
        # Half of that is the distance's lopsided part.
        name = "skewed"
    else:
        name = "heavy-tailed" if weights @ FINE**4 > 3 else "light-tailed"
    return Shape(name, distance, skewness, weights / (FINE[1] - FINE[0]))


def _has_two_humps(weights: np.ndarray, seen: np.ndarray) -> bool:
    turns = np.pad(np.diff(np.sign(np.diff(weights))), 1)
    tops, is_dip = np.where(seen & (turns < 0), weights, 0), turns > 0
    peaks = np.minimum(np.maximum.accumulate(tops), np.maximum.accumulate(tops[::-1])[::-1])
    inner = np.abs(np.cumsum(weights) - 0.5) < 0.5 - _LEAST_HUMP
    return bool((is_dip & inner & (weights < _DIP * peaks)).any())
