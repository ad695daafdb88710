"""A random walk for λ given the first-level traits alone. This runs on the driver."""

import math

import numpy as np

from hmirt_dask._vector.jit import kernel, routine


@kernel
def walk(
    parent: np.ndarray,
    free: np.ndarray,
    seen: np.ndarray,
    n: float,
    root: np.ndarray,
    steps: np.ndarray,
    slack: np.ndarray,
    lam: np.ndarray,
) -> None:
    """Update `lam` at the indices `free` by `steps` (sweep, free) on the scale of atanh λ.

    `root` @ `root`' is the sum of θθ' over `n` subjects, for the traits `seen`. `slack` holds
    standard exponentials, one a step.
    """
    correlation, work = np.empty((len(parent), len(parent))), np.empty((2, len(seen), len(seen)))
    current = _density(parent, seen, n, root, lam, correlation, work)
    for sweep in range(len(steps)):
        for k in range(len(free)):
            old = lam[free[k]]
            new = lam[free[k]] = math.tanh(math.atanh(old) + steps[sweep, k])
            proposed = _density(parent, seen, n, root, lam, correlation, work)
            if proposed - current + math.log((1 - new**2) / (1 - old**2)) > -slack[sweep, k]:
                current = proposed
            else:
                lam[free[k]] = old


@routine
def _density(
    parent: np.ndarray,
    seen: np.ndarray,
    n: float,
    root: np.ndarray,
    lam: np.ndarray,
    correlation: np.ndarray,
    work: np.ndarray,
) -> float:
    """The normal log density of the seen traits, under the correlations that λ implies."""
    for t in range(len(parent) - 1, -1, -1):
        correlation[t, t] = 1.0
        for s in range(t + 1, len(parent)):
            above = correlation[parent[t], s] if parent[t] >= 0 else 0.0
            correlation[t, s] = correlation[s, t] = lam[t] * above
    factor, solved, density = work[0], work[1], 0.0
    for r in range(len(seen)):
        for c in range(r + 1):
            rest = correlation[seen[r], seen[c]]
            for m in range(c):
                rest -= factor[r, m] * factor[c, m]
            factor[r, c] = rest / factor[c, c] if c < r else math.sqrt(rest)
        density -= n * math.log(factor[r, r])
        for c in range(len(seen)):
            rest = root[r, c]
            for m in range(r):
                rest -= factor[r, m] * solved[m, c]
            solved[r, c] = rest / factor[r, r]
            density -= solved[r, c] ** 2 / 2
    return density
