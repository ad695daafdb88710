"""A random walk for the traits' scales and λ, given the moments of θ. This runs on the driver."""

import math

import numpy as np

from hmirt_dask._vector.jit import kernel, routine


@kernel
def walk(
    parent: np.ndarray,
    free: np.ndarray,
    subsets: np.ndarray,
    n: float,
    squares: np.ndarray,
    slopes: np.ndarray,
    noise: np.ndarray,
    slack: np.ndarray,
    lam: np.ndarray,
    scale: np.ndarray,
) -> None:
    """Update `lam` where it is `free`, and `scale`, which multiplies θ and divides the slopes.

    subsets  (subset, trait) bool: the traits that are scaled together.
    squares  (trait, trait) the sum of θθ' over the `n` subjects.
    slopes   (trait, 3) the free slopes' count, Σ a² / sd² and Σ a mean / sd² under their prior.
    noise    (sweep, subset + trait) standard normals; `slack` is the same of exponentials.
    """
    traits = len(parent)
    current = _density(parent, n, squares, slopes, lam, scale)
    new_lam, new_scale = np.empty(traits), np.empty(traits)
    for sweep in range(len(noise)):
        for move in range(len(subsets) + traits):
            for t in range(traits):
                new_lam[t], new_scale[t] = lam[t], scale[t]
            jacobian, t = 0.0, move - len(subsets)
            if t < 0:
                subset = subsets[move]
                factor = math.exp(
                    2 * noise[sweep, move] / math.sqrt(n * _stiffness(parent, lam, subset))
                )
                for s in range(traits):
                    if subset[s]:
                        new_scale[s] *= factor
            elif free[t]:
                new_lam[t] = math.tanh(math.atanh(lam[t]) + 2 * noise[sweep, move] / math.sqrt(n))
                jacobian = math.log((1 - new_lam[t] ** 2) / (1 - lam[t] ** 2))
            else:
                continue
            proposed = _density(parent, n, squares, slopes, new_lam, new_scale)
            if proposed - current + jacobian > -slack[sweep, move]:
                current = proposed
                for t in range(traits):
                    lam[t], scale[t] = new_lam[t], new_scale[t]


@routine
def _stiffness(parent: np.ndarray, lam: np.ndarray, subset: np.ndarray) -> float:
    """One subject's information on the log of a subset's scale."""
    information = 0.0
    for t in range(len(parent)):
        information += 2 * subset[t]
        if parent[t] >= 0 and subset[t] != subset[parent[t]]:
            information += lam[t] ** 2 / (1 - lam[t] ** 2)
    return information


@routine
def _density(
    parent: np.ndarray,
    n: float,
    squares: np.ndarray,
    slopes: np.ndarray,
    lam: np.ndarray,
    scale: np.ndarray,
) -> float:
    """The log prior of the rescaled θ and slopes, with the rescaling's Jacobian."""
    density = 0.0
    for t in range(len(parent)):
        p, s, variance = parent[t], scale[t], 1 - lam[t] ** 2
        density += slopes[t, 2] / s - slopes[t, 1] / (2 * s * s) - slopes[t, 0] * math.log(s)
        # With λ = ±1 a trait is its parent, and has no density of its own.
        if variance > 0:
            beta = lam[t] * scale[p]
            residual = (
                s * s * squares[t, t] - 2 * s * beta * squares[t, p] + beta**2 * squares[p, p]
            )
            density += n * math.log(s / math.sqrt(variance)) - residual / (2 * variance)
    return density
