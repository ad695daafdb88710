"""A random walk for the traits' scales and λ, given the moments of θ. This runs on the driver."""

import math
from typing import NamedTuple

import numpy as np

from hmirt_dask._simd.jit import kernel, routine


class Forest(NamedTuple):
    """
    parent   (trait,)
    free     (trait,) bool: whose λ walks.
    subsets  (subset, trait) bool: the traits that are scaled together.
    """

    parent: np.ndarray
    free: np.ndarray
    subsets: np.ndarray


class Scaled(NamedTuple):
    """What a trait's scale s does to the items' priors, Jacobian included, each (trait,).

    Their log density is

        linear / s - quadratic / (2 s²) - power log s - (square s² + log_square log² s) / 2.
    """

    power: np.ndarray
    quadratic: np.ndarray
    linear: np.ndarray
    square: np.ndarray
    log_square: np.ndarray


class Sample(NamedTuple):
    """`squares` (trait, trait) is the sum of θθ' over `n` subjects.

    The `roots` (root,) have the `correlation` (root, root), whose inverse is `precision`.
    """

    n: float
    squares: np.ndarray
    roots: np.ndarray
    correlation: np.ndarray
    precision: np.ndarray


class Point(NamedTuple):
    """λ, and the `scale` that multiplies θ and divides the slopes, each (trait,)."""

    lam: np.ndarray
    scale: np.ndarray


@kernel
def walk(
    forest: Forest,
    sample: Sample,
    items: Scaled,
    noise: np.ndarray,
    exponentials: np.ndarray,
    here: Point,
) -> None:
    """Update `here` by a step for each subset and free λ, in each sweep.

    `noise` (sweep, subset + trait) holds standard normals. A step is accepted if its log ratio is
    above minus its entry of `exponentials`.
    """
    (parent, free, subsets), (lam, scale), n = forest, here, sample.n
    traits = len(parent)
    current, there = _density(parent, sample, items, here), Point(lam.copy(), scale.copy())
    for sweep in range(len(noise)):
        for move in range(len(subsets) + traits):
            for t in range(traits):
                there.lam[t], there.scale[t] = lam[t], scale[t]
            jacobian, t = 0.0, move - len(subsets)
            if t < 0:
                subset = subsets[move]
                factor = math.exp(
                    2 * noise[sweep, move] / math.sqrt(n * _stiffness(parent, sample, lam, subset))
                )
                for s in range(traits):
                    if subset[s]:
                        there.scale[s] *= factor
            elif free[t]:
                there.lam[t] = math.tanh(math.atanh(lam[t]) + 2 * noise[sweep, move] / math.sqrt(n))
                jacobian = math.log((1 - there.lam[t] ** 2) / (1 - lam[t] ** 2))
            else:
                continue
            proposed = _density(parent, sample, items, there)
            if proposed - current + jacobian > -exponentials[sweep, move]:
                current = proposed
                for t in range(traits):
                    lam[t], scale[t] = there.lam[t], there.scale[t]


@routine
def _stiffness(parent: np.ndarray, sample: Sample, lam: np.ndarray, subset: np.ndarray) -> float:
    """One subject's information on the log of a subset's scale."""
    information = 0.0
    for t in range(len(parent)):
        information += 2 * subset[t]
        if parent[t] >= 0 and subset[t] != subset[parent[t]]:
            information += lam[t] ** 2 / (1 - lam[t] ** 2)
    for j, s in enumerate(sample.roots):
        for k, t in enumerate(sample.roots):
            if subset[s] and not subset[t]:
                information -= sample.precision[j, k] * sample.correlation[j, k]
    return information


@routine
def _density(parent: np.ndarray, sample: Sample, items: Scaled, point: Point) -> float:
    """The log prior of the rescaled θ and items, with the rescaling's Jacobian."""
    n, squares, (lam, scale), density = sample.n, sample.squares, point, 0.0
    for t in range(len(parent)):
        p, s, variance = parent[t], scale[t], 1 - lam[t] ** 2
        density += items.linear[t] / s - items.quadratic[t] / (2 * s * s)
        density -= items.power[t] * math.log(s)
        density -= (items.square[t] * s * s + items.log_square[t] * math.log(s) ** 2) / 2
        # With λ = ±1 a trait is its parent, and has no density of its own.
        if variance > 0:
            beta = lam[t] * scale[p]
            residual = (
                s * s * squares[t, t] - 2 * s * beta * squares[t, p] + beta**2 * squares[p, p]
            )
            density += n * math.log(s / math.sqrt(variance)) - residual / (2 * variance)
    # So far the correlated roots have counted as independent.
    for j, first in enumerate(sample.roots):
        for k, second in enumerate(sample.roots):
            coupling = sample.precision[j, k] - (j == k)
            density -= coupling * scale[first] * scale[second] * squares[first, second] / 2
    return density
