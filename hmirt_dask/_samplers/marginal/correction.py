"""A cubic, fitted to exact likelihoods, that mends the surrogate where θ hides the most.

Along a trait's unit or origin, the surrogate is a small difference between two large terms. Their
third orders do not cancel, which tilts the walk, and in a small cohort gives a false peak.
"""

from dataclasses import replace
from itertools import combinations_with_replacement, permutations

import numpy as np
from scipy import linalg

from hmirt_dask._model.items.priors import ItemPriors
from hmirt_dask._samplers.marginal.mode import Information, solve
from hmirt_dask._samplers.marginal.passes import Passes
from hmirt_dask._samplers.marginal.surrogate import Cubic, Surrogate

_MOST_SHOWN, _MOST_AXES = 0.35, 8
"""The cubic's axes are the directions in which at most this share of the information shows."""

_WIDE, _WIDE_SHOWN = 0.2, 0.02
"""A coefficient with a posterior SD beyond the first ranks as if the second showed."""

_BASES, _EACH, _SPREAD = 48, 4, 2.0
"""It is fitted around so many draws, at so many points each, so many SDs apart along the axes."""

_LARGE, _FEW_BASES = 200_000, 8
"""With so many subjects the points are dear and only the linear terms matter, which take fewer."""

_LEAST_SHOWN = 0.003
_PRIOR_SDS = 3.0, 0.5, 0.2
"""Of the linear, square and cubic terms along the most hidden axis, in units of the fit's noise."""


def corrected(
    surrogate: Surrogate,
    priors: ItemPriors,
    passes: Passes,
    information: Information,
    draws: np.ndarray,
    rng: np.random.Generator,
) -> Surrogate:
    """`draws` (draw, coordinate) lie about the posterior's mean, and vary with the others held."""
    # A coefficient that few subjects tell of may be far from normal, so it gets an axis too.
    reference, first = information.complete.copy(), surrogate.space.plain.start
    variances = np.diag(
        solve(information.factor(0.0)[0], np.eye(len(reference))[:, first:])[first:]
    )
    wide = np.flatnonzero(variances > _WIDE**2)
    reference[first + wide, first + wide] += 1 / (_WIDE_SHOWN * variances[wide])
    shown, directions = linalg.eigh(information.observed, reference)
    shown = shown.clip(_LEAST_SHOWN, 1)
    if not (count := min(int((shown < _MOST_SHOWN).sum()), _MOST_AXES)):
        return surrogate
    space, directions = surrogate.space, directions / np.sqrt(shown)
    degree, number = (3, _BASES) if passes.subjects < _LARGE else (1, _FEW_BASES)
    steps = np.empty((number, _EACH, len(shown)))
    steps[:] = rng.standard_normal((number, 1, len(shown))) * np.sqrt(1 - shown)
    steps[..., :count] = rng.normal(0, _SPREAD, (number, _EACH, count))
    bases = draws[np.linspace(0, len(draws) - 1, number).astype(int), None]
    xs = (bases + steps @ directions.T).reshape(-1, len(shown))

    points = [surrogate.at(priors, x) for x in xs]
    misses = passes.log_likelihoods(np.array([space.values(x) for x in xs]))
    misses -= [surrogate.log_likelihood(point) for point in points]
    moved = information.jacobian @ directions[:, :count]
    weighted = moved.copy()
    stretch = space.rest.stretch(surrogate.origin[surrogate.plain])[:, None]
    complete = reference[space.plain, space.plain] / stretch / stretch.T
    weighted[surrogate.plain] = complete @ moved[surrogate.plain]
    axes = np.linalg.pinv(weighted.T @ moved) @ weighted.T
    u = np.array([axes @ point.position.f for point in points])
    terms = _regressed(u, misses, np.sqrt(shown[0] / shown[:count]), degree)
    return replace(surrogate, cubic=Cubic(axes, terms, np.full(count, np.inf)))


def _regressed(u: np.ndarray, misses: np.ndarray, sizes: np.ndarray, degree: int) -> np.ndarray:
    """`Cubic.terms` up to a `degree`, by ridge regression, with an intercept for each base.

    `sizes` (axis,) is how large terms are expected to be along each axis.
    """
    v, sizes = np.column_stack([np.ones(len(u)), u]), np.r_[1.0, sizes]
    products = np.array([*combinations_with_replacement(range(len(sizes)), 3)][1:])
    products = products[(products > 0).sum(axis=1) <= degree]
    prior_sd = sizes[products].prod(axis=1) * np.take(_PRIOR_SDS, (products > 0).sum(axis=1) - 1)
    both = np.column_stack([v[:, products].prod(axis=2) * prior_sd, misses])
    both = both.reshape(-1, _EACH, both.shape[1])
    both = both[np.isfinite(both).all(axis=(1, 2))]
    both = (both - both.mean(axis=1, keepdims=True)).reshape(-1, both.shape[2])
    design, wanted, weights = both[:, :-1], both[:, -1], np.ones(len(both))
    # A base with an item far out in its tail must not steer the fit.
    for _ in range(4):
        weighted = design.T * weights
        fitted = np.linalg.solve(weighted @ design + np.eye(len(products)), weighted @ wanted)
        squares = np.square(wanted - design @ fitted).reshape(-1, _EACH).mean(axis=1)
        weights = (1.5 / (1 + squares / (2 * np.median(squares) + 1e-9))).repeat(_EACH)
    terms = np.zeros((len(sizes),) * 3)
    for product, value in zip(products, fitted * prior_sd, strict=True):
        for order in permutations(product):
            terms[order] += value / 6
    return terms
