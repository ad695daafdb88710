"""A random walk for a correlation matrix, given its traits. This runs on the driver."""

import math
from typing import NamedTuple

import numpy as np

from hmirt_dask._simd.jit import kernel, routine


class Sample(NamedTuple):
    """The traits of `n` subjects: their sum of θθ' is `root` @ `root`'."""

    n: float
    root: np.ndarray


@kernel
def walk(
    sample: Sample,
    powers: np.ndarray,
    steps: np.ndarray,
    exponentials: np.ndarray,
    partials: np.ndarray,
) -> None:
    """Update `partials` (pair,) one by one, by `steps` (sweep, pair) on the scale of their atanh.

    On that scale a partial z has the prior (1 - z²) to its entry of `powers`. A step is accepted if
    its log ratio is above minus its entry of `exponentials`.
    """
    residuals = np.empty_like(sample.root)
    current = _density(sample, partials, residuals)
    for sweep in range(len(steps)):
        for k in range(len(partials)):
            old = partials[k]
            new = partials[k] = math.tanh(math.atanh(old) + steps[sweep, k])
            proposed = _density(sample, partials, residuals)
            prior = powers[k] * math.log((1 - new**2) / (1 - old**2))
            if proposed - current + prior > -exponentials[sweep, k]:
                current = proposed
            else:
                partials[k] = old


@routine
def _density(sample: Sample, partials: np.ndarray, residuals: np.ndarray) -> float:
    """The sample's normal log density, from each trait's regression on the earlier ones' ε."""
    size, density, pair = len(residuals), 0.0, 0
    for t in range(size):
        for k in range(size):
            residuals[t, k] = sample.root[t, k]
        sd = 1.0
        for earlier in range(t):
            weight = partials[pair] * sd
            for k in range(size):
                residuals[t, k] -= weight * residuals[earlier, k]
            sd *= math.sqrt(1 - partials[pair] ** 2)
            pair += 1
        density -= sample.n * math.log(sd)
        for k in range(size):
            residuals[t, k] /= sd
            density -= residuals[t, k] ** 2 / 2
    return density
