"""Random walks on the driver for λ and the roots' correlations, given the moments of θ."""

import math
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.design import Design
from hmirt_dask._model.graph import StructuralValues
from hmirt_dask._model.population import from_partials, partial_beta_shapes, to_partials
from hmirt_dask._samplers.conditional.move import ChainState, Iteration, Move
from hmirt_dask._samplers.conditional.rescaling import (
    cross_products,
    redraw_upper_traits,
    rescale,
    weighted_count,
)
from hmirt_dask._simd.jit import inline, kernel, routine

_LAMBDA_BUDGET = 20_000
_MOST_LAMBDA_SWEEPS = 25
_ROOTS_BUDGET = 30_000
_MOST_ROOT_SWEEPS = 8
"""A step costs the cube of the traits, so large models get fewer sweeps within these budgets."""


class FirstLevelSample(NamedTuple):
    """θ of `n` subjects on the traits `observed`: its sum of θθ' is `root` @ `root`'.

    Of `among_roots` (trait, trait), only the correlations between two roots are read.
    """

    n: float
    observed: np.ndarray
    root: np.ndarray
    among_roots: np.ndarray


class MarginalLambda(Move):
    """Metropolis steps for λ, and then the upper traits drawn afresh given the first-level ones.

    This crosses the long ridges that λ has near 0 and high in a tree. It comes last, since the
    moments after its redraw are not known on the driver.
    """

    name = "marginal_lambda"

    @classmethod
    def suits(cls, design: Design) -> bool:
        return design.graph.is_simple

    def apply(self, state: ChainState, it: Iteration) -> None:
        layout = self.layout
        n = weighted_count(it)
        free = np.flatnonzero(self.design.free_lam)
        observed = layout.distinct
        if not len(free):
            return
        roots = _square_roots(cross_products(state, layout, it), observed)
        cost = len(free) * len(observed) ** 3
        sweeps = int(np.clip(_LAMBDA_BUDGET / cost, 1, _MOST_LAMBDA_SWEEPS))
        shape = len(state.lam), sweeps, len(free)
        # A step's length is anything from 1 / √n to 1.
        steps = it.rng.standard_normal(shape) * n ** (-it.rng.random(shape) / 2)
        exponentials = it.rng.standard_exponential(shape)
        lam = state.lam.copy()
        among_roots = self.design.correlation(state)
        for k, root in enumerate(roots):
            sample = FirstLevelSample(n, observed, root, among_roots[k])
            walk_lambda(layout.tree.parent, free, sample, steps[k], exponentials[k], lam[k])
        redraw_upper_traits(state, layout, StructuralValues(lam, state.rho), np.ones_like(lam))


def _square_roots(squares: np.ndarray, traits: np.ndarray) -> np.ndarray:
    """(chain, trait, trait) R with RR' the block of `squares` for some traits, singular or not."""
    sizes, axes = np.linalg.eigh(squares[:, traits[:, None], traits])
    return axes * np.sqrt(sizes.clip(0))[:, None]


@inline
def atanh_jacobian(old: float, new: float) -> float:
    """The change of the log Jacobian, for a correlation that steps on the scale of its atanh."""
    return math.log((1 - new**2) / (1 - old**2))


@kernel
def walk_lambda(
    parent: np.ndarray,
    free: np.ndarray,
    sample: FirstLevelSample,
    steps: np.ndarray,
    exponentials: np.ndarray,
    lam: np.ndarray,
) -> None:
    """Update `lam` at the indices `free` by `steps` (sweep, free) on the scale of atanh λ.

    A step is accepted if its log ratio is above minus its entry of `exponentials`.
    """
    work = np.empty((3, len(parent), len(parent)))
    current = _first_level_log_density(parent, sample, lam, work)
    for sweep in range(len(steps)):
        for k in range(len(free)):
            old = lam[free[k]]
            new = lam[free[k]] = math.tanh(math.atanh(old) + steps[sweep, k])
            proposed = _first_level_log_density(parent, sample, lam, work)
            log_ratio = proposed - current + atanh_jacobian(old, new)
            if log_ratio > -exponentials[sweep, k]:
                current = proposed
            else:
                lam[free[k]] = old


@routine
def _first_level_log_density(
    parent: np.ndarray, sample: FirstLevelSample, lam: np.ndarray, work: np.ndarray
) -> float:
    """The normal log density of the sample, under the correlations that λ implies.

    `work` is scratch for three square matrices.
    """
    n, observed, root, among_roots = sample
    correlation = work[0]
    factor = work[1]
    solved = work[2]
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
    log_density = 0.0
    for r in range(len(observed)):
        for c in range(r + 1):
            remainder = correlation[observed[r], observed[c]]
            for m in range(c):
                remainder -= factor[r, m] * factor[c, m]
            factor[r, c] = remainder / factor[c, c] if c < r else math.sqrt(remainder)
        log_density -= n * math.log(factor[r, r])
        for c in range(len(observed)):
            remainder = root[r, c]
            for m in range(r):
                remainder -= factor[r, m] * solved[m, c]
            solved[r, c] = remainder / factor[r, r]
            log_density -= solved[r, c] ** 2 / 2
    return log_density


class RootCorrelations(Move):
    """A Metropolis step for each partial correlation in turn, under the roots' normal density.

    On the scale of atanh its conditional SD is about 1 / √n wherever it lies, so nothing is tuned.
    """

    name = "correlations"
    stream = 4

    @classmethod
    def suits(cls, design: Design) -> bool:
        return bool(design.correlated) and design.graph.is_simple

    def apply(self, state: ChainState, it: Iteration) -> None:
        roots = np.array(self.design.correlated)
        n = weighted_count(it)
        partials = np.ascontiguousarray(to_partials(state.rho))
        chains, pairs = partials.shape
        sweeps = int(np.clip(_ROOTS_BUDGET / (pairs * len(roots) ** 3), 1, _MOST_ROOT_SWEEPS))
        shape = chains, sweeps, pairs
        steps = 2 * it.rng.standard_normal(shape) / np.sqrt(n)
        exponentials = it.rng.standard_exponential(shape)
        powers = partial_beta_shapes(len(roots))
        for k, root in enumerate(_square_roots(cross_products(state, self.layout, it), roots)):
            walk_partials(n, root, powers, steps[k], exponentials[k], partials[k])
        rho = from_partials(partials)
        rescale(state, self.layout, state.lam, np.ones_like(state.lam), rho)


@kernel
def walk_partials(
    n: float,
    root: np.ndarray,
    powers: np.ndarray,
    steps: np.ndarray,
    exponentials: np.ndarray,
    partials: np.ndarray,
) -> None:
    """Update `partials` (pair,) one by one, by `steps` (sweep, pair) on the scale of their atanh.

    On that scale a partial z has the prior (1 - z²) to its entry of `powers`. A step is accepted if
    its log ratio is above minus its entry of `exponentials`. The sum of θθ' over the `n` subjects
    is `root` @ `root`'.
    """
    residuals = np.empty_like(root)
    current = _roots_log_density(n, root, partials, residuals)
    for sweep in range(len(steps)):
        for k in range(len(partials)):
            old = partials[k]
            new = partials[k] = math.tanh(math.atanh(old) + steps[sweep, k])
            proposed = _roots_log_density(n, root, partials, residuals)
            prior = powers[k] * atanh_jacobian(old, new)
            if proposed - current + prior > -exponentials[sweep, k]:
                current = proposed
            else:
                partials[k] = old


@routine
def _roots_log_density(
    n: float, root: np.ndarray, partials: np.ndarray, residuals: np.ndarray
) -> float:
    """The sample's normal log density, from each trait's regression on the earlier ones' ε."""
    size = len(residuals)
    log_density = 0.0
    pair = 0
    for t in range(size):
        for k in range(size):
            residuals[t, k] = root[t, k]
        sd = 1.0
        for earlier in range(t):
            weight = partials[pair] * sd
            for k in range(size):
                residuals[t, k] -= weight * residuals[earlier, k]
            sd *= math.sqrt(1 - partials[pair] ** 2)
            pair += 1
        log_density -= n * math.log(sd)
        for k in range(size):
            residuals[t, k] /= sd
            log_density -= residuals[t, k] ** 2 / 2
    return log_density
