"""A random walk for λ given the first-level traits alone. This runs on the driver."""

import math
from typing import NamedTuple

import numpy as np

from hmirt_dask._simd.jit import kernel, routine


class Sample(NamedTuple):
    """θ of `n` subjects on the traits `observed`: its sum of θθ' is `root` @ `root`'.

    Of `among_roots` (trait, trait), only the correlations between two roots are read.
    """

    n: float
    observed: np.ndarray
    root: np.ndarray
    among_roots: np.ndarray


class Workspace(NamedTuple):
    correlation: np.ndarray
    factor: np.ndarray
    solved: np.ndarray


@kernel
def walk(
    parent: np.ndarray,
    free: np.ndarray,
    sample: Sample,
    steps: np.ndarray,
    exponentials: np.ndarray,
    lam: np.ndarray,
) -> None:
    """Update `lam` at the indices `free` by `steps` (sweep, free) on the scale of atanh λ.

    A step is accepted if its log ratio is above minus its entry of `exponentials`.
    """
    square = len(parent), len(parent)
    work = Workspace(np.empty(square), np.empty(square), np.empty(square))
    current = _density(parent, sample, lam, work)
    for sweep in range(len(steps)):
        for k in range(len(free)):
            old = lam[free[k]]
            new = lam[free[k]] = math.tanh(math.atanh(old) + steps[sweep, k])
            proposed = _density(parent, sample, lam, work)
            log_ratio = proposed - current + math.log((1 - new**2) / (1 - old**2))
            if log_ratio > -exponentials[sweep, k]:
                current = proposed
            else:
                lam[free[k]] = old


@routine
def _density(parent: np.ndarray, sample: Sample, lam: np.ndarray, work: Workspace) -> float:
    """The normal log density of the sample, under the correlations that λ implies."""
    (n, observed, root, among_roots), (correlation, factor, solved) = sample, work
    for t in range(len(parent) - 1, -1, -1):
        correlation[t, t] = 1.0
        for s in range(len(parent) - 1, t, -1):
            if parent[t] >= 0:
                entry = lam[t] * correlation[parent[t], s]
            elif parent[s] >= 0:
                entry = lam[s] * correlation[t, parent[s]]
            else:
                entry = among_roots[t, s]
            correlation[t, s] = correlation[s, t] = entry
    density = 0.0
    for r in range(len(observed)):
        for c in range(r + 1):
            rest = correlation[observed[r], observed[c]]
            for m in range(c):
                rest -= factor[r, m] * factor[c, m]
            factor[r, c] = rest / factor[c, c] if c < r else math.sqrt(rest)
        density -= n * math.log(factor[r, r])
        for c in range(len(observed)):
            rest = root[r, c]
            for m in range(r):
                rest -= factor[r, m] * solved[m, c]
            solved[r, c] = rest / factor[r, r]
            density -= solved[r, c] ** 2 / 2
    return density
