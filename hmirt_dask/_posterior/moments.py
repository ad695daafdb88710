"""The three moments by which scores are stored, draws from them, and the items' variables."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hmirt_dask._model.design import Design, Parameters

Key = Sequence[int]
"""Seeds one draw for every subject of a cohort."""


class Moments(NamedTuple):
    """(subject, trait) the mean, and the second and third central moments.

    factor   (subject, pair) float16: the lower Cholesky factor of the correlations, by rows.
    between  (subject, trait) the part of the variance that lies between the draws' means.
    """

    mean: np.ndarray
    variance: np.ndarray
    third: np.ndarray
    factor: np.ndarray
    between: np.ndarray


def item_variables(design: Design, values: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """Each item's variable as weights (item, first-level trait), and the slope (item,) of aθ on it.

    The variable is the item's trait or, for an item on several, aθ scaled to an SD of 1.
    """
    correlation = design.first_correlation(values)
    several = design.loads.sum(axis=1, keepdims=True) > 1
    axes = np.where(several & values.a.any(axis=1, keepdims=True), values.a, design.loads)
    axes = np.where(axes.sum(axis=1, keepdims=True) < 0, -axes, axes)
    axes /= np.sqrt((axes @ correlation * axes).sum(axis=1, keepdims=True).clip(1e-12))
    return axes, (values.a @ correlation * axes).sum(axis=1)


def correlated_normals(factor: np.ndarray, width: int, key: Key, start: int) -> np.ndarray:
    """(subject, trait) standard normals with the correlations of `Moments.factor`.

    The first subject is its cohort's row `start`. Each one's depend on `key` and its row alone.
    """
    root = np.zeros((len(factor), width, width))
    root[:, *np.tril_indices(width)] = factor
    root /= np.linalg.norm(root, axis=2, keepdims=True)
    stream = np.random.PCG64(key).advance(start * width)
    uniform = np.random.Generator(stream).random((len(factor), width)).clip(2.0**-54)
    return np.einsum("jtu,ju->jt", root, ndtri(uniform))


def skewed(
    mean: np.ndarray, sd: np.ndarray, skewness: np.ndarray, z: np.ndarray | float
) -> np.ndarray:
    """Map standard normal quantiles to those of the shifted log-normal with these moments."""
    v, sigma = _log_normal(skewness)
    return mean + sd * np.expm1(sigma * z - sigma**2 / 2) / v


def unskewed(mean: np.ndarray, sd: np.ndarray, skewness: np.ndarray, x: float) -> np.ndarray:
    """The inverse of `skewed`. It is infinite beyond the end of the short tail."""
    v, sigma = _log_normal(skewness)
    with np.errstate(divide="ignore"):
        return np.log1p((v * (np.float64(x) - mean) / sd).clip(-1)) / sigma + sigma / 2


def _log_normal(skewness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its coefficient of variation v and the SD of its logarithm, with the sign of the skewness."""
    skewness = np.copysign(np.abs(skewness, dtype=float).clip(1e-6), skewness)
    # The skewness is v³ + 3v.
    v = 2 * np.sinh(np.arcsinh(skewness / 2) / 3)
    return v, np.copysign(np.sqrt(np.log1p(v * v)), v)
