"""A Newton-Langevin step, in coordinates in which the posterior is about a standard normal.

A `length` of 1 draws afresh from the normal that the gradient implies. For an exact standard normal
every length is always accepted, in any number of dimensions.
"""

import numpy as np


def step(gradient: np.ndarray, length: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The change to propose. `length` broadcasts against the `gradient` of the log posterior."""
    return length * gradient + np.sqrt(length * (2 - length)) * rng.standard_normal(gradient.shape)


def hastings(
    change: np.ndarray, here: np.ndarray, there: np.ndarray, length: np.ndarray
) -> np.ndarray:
    """The log Hastings factor, summed over the last axis, from the gradients at both ends."""
    squares = (change - length * here) ** 2 - (change + length * there) ** 2
    return (squares / (2 * length * (2 - length))).sum(axis=-1)


def accepts(log_ratio: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Metropolis verdicts. NaN rejects."""
    return log_ratio > -rng.standard_exponential(log_ratio.shape)
