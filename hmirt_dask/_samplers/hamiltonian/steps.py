"""Hamiltonian Monte Carlo (Neal, 2011) for several chains at once, and the tuning of its metric."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

LogDensity = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]
"""(chain, coordinate) -> the rest of a `PhasePoint`."""

_JITTER = 0.6, 1.2
"""The range of each chain's own factor on its steps. The short ones free it from a narrow place."""

_MOST_STEPS = 40

_SHRINKAGE = 0.2
"""The diagonal counts as so many draws for each coordinate, in an estimate of a covariance. More
would hide the directions in which all items move together, which are the slowest."""


class PhasePoint(NamedTuple):
    """Each has the chain as its first axis."""

    x: np.ndarray
    log_density: np.ndarray
    gradient: np.ndarray
    log_likelihood: np.ndarray


def transition(
    density: LogDensity,
    start: PhasePoint,
    root: np.ndarray,
    step: float,
    duration: float,
    rng: np.random.Generator,
) -> tuple[PhasePoint, np.ndarray]:
    """The next point, and (chain,) the probability with which its proposal was accepted.

    `root` @ `root`.T is the inverse of the mass matrix: about the posterior's covariance. A
    leapfrog `step` and the trajectory's `duration` are in those SDs.
    """
    chains = len(start.x)
    steps = step * rng.uniform(*_JITTER, (chains, 1))
    momentum = rng.standard_normal(start.x.shape)
    before = start.log_density - (momentum * momentum).sum(axis=1) / 2
    end = start
    # A trajectory that diverges ends in NaN, and is refused.
    with np.errstate(all="ignore"):
        kick = steps / 2 * (start.gradient @ root)
        for _ in range(min(max(round(duration / step), 1), _MOST_STEPS)):
            momentum += kick
            x = end.x + steps * (momentum @ root.T)
            end = PhasePoint(x, *density(x))
            kick = steps / 2 * (end.gradient @ root)
            momentum += kick
        log_ratio = end.log_density - (momentum * momentum).sum(axis=1) / 2 - before
        acceptance = np.where(np.isfinite(log_ratio), np.exp(np.minimum(log_ratio, 0)), 0.0)
    accepted = rng.random(chains) < acceptance
    kept = (np.where(accepted, new.T, old.T).T for new, old in zip(end, start, strict=True))
    return PhasePoint(*kept), acceptance


def metric_root(x: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """A `root` from (draw, coordinate) points and the gradients there.

    It is that of the geometric mean of the points' covariance and the inverse of the gradients'.
    For a normal posterior that is exact once the draws outnumber the coordinates, where either
    alone would need many times as many.
    """
    sd = np.sqrt(x.std(axis=0) / gradients.std(axis=0))
    of_points = _shrunk_covariance(x / sd)
    half = _power(_shrunk_covariance(gradients * sd), 1 / 2)
    return sd[:, None] * np.linalg.solve(half, _power(half @ of_points @ half, 1 / 4))


def _shrunk_covariance(draws: np.ndarray) -> np.ndarray:
    count, size = draws.shape
    centred = draws - draws.mean(axis=0)
    covariance = centred.T @ centred / count
    return covariance + _SHRINKAGE * size / count * np.diag(covariance.diagonal())


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**power @ vectors.T
