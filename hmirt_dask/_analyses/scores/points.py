"""Points in a posterior's standardised coordinates, weighted to integrate against N(0, I)."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit, logit

from hmirt_dask._model.design import Design
from hmirt_dask._simd.tiles import aligned
from hmirt_dask._simd.trace import LANES


class Points(NamedTuple):
    """Sets of points: z (set, trait, point) and log_weight (set, point), both float32."""

    z: np.ndarray
    log_weight: np.ndarray


def quasi_random(design: Design, sets: int, count: int, seed: int) -> Points:
    """Scrambled Sobol' points from a density with heavy tails; `count` is a power of 2.

    Guessing gives a posterior a long tail, or a second mode, chiefly along the upper traits, so
    their coordinates are the widest. Each coordinate is a function of a logistic variable.
    """
    from scipy.stats import qmc

    width, total = len(design.traits), sets * count
    sobol = qmc.Sobol(width, rng=np.random.default_rng(seed))
    x = logit(sobol.random_base2((total - 1).bit_length())[:total] + 2.0**-31)
    wide = (np.arange(width) >= design.n_first) | (width <= 3)
    bend = np.where(wide, 0.45, 0.1)
    z = 0.6 * np.sinh(bend * x) / bend
    log_density = log_expit(x) + log_expit(-x) - np.log(0.6 * np.cosh(bend * x))
    log_weight = (-(z**2) / 2 - np.log(2 * np.pi) / 2 - log_density).sum(axis=1) - np.log(count)
    return _points(
        z.reshape(sets, count, width).transpose(0, 2, 1), log_weight.reshape(sets, count)
    )


@cache
def axis_scan(width: int) -> tuple[Points, np.ndarray]:
    """A trapezoid rule along each axis in turn, out to 11 SDs; and its steps along one axis."""
    x = np.linspace(-2.0, 2.0, 12)
    steps = 3 * np.sinh(x)
    z = np.pad(np.kron(np.eye(width), steps), [(0, 0), (0, -width * len(x) % LANES)])
    log_weight = np.resize(np.log(np.cosh(x)) - steps**2 / 2, z.shape[1])
    return _points(z[None], log_weight[None]), steps


def _points(z: np.ndarray, log_weight: np.ndarray) -> Points:
    points = Points(aligned(z.shape), log_weight.astype(np.float32))
    points.z[:] = z
    return points
