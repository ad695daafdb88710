"""The density of the items' priors, for kernels. `priors.py` defines them."""

import math

import numpy as np

from hmirt_dask._model.items.curve import ItemArrays
from hmirt_dask._model.items.priors import ItemPriors
from hmirt_dask._simd.jit import inline, kernel, view


@view
def priors_from(priors: ItemPriors, i: int, offset: int) -> ItemPriors:
    """Views that begin at item i, whose values begin at `offset`."""
    return ItemPriors(
        priors.centre[offset:],
        priors.scale[offset:],
        priors.freedom[offset:],
        priors.pull[offset:],
        priors.alpha[i:],
        priors.beta[i:],
    )


@inline
def log_student(z: float, freedom: float) -> float:
    """The log density of a standard t, but for a constant."""
    if freedom == np.inf:
        return -0.5 * z**2
    return -0.5 * (freedom + 1) * math.log(1 + z * z / freedom)


@inline
def log_prior(own: ItemPriors, values: np.ndarray, width: int, cuts: int) -> float:
    """The log density of an item's `width` slopes and then `cuts` cuts, but for a constant."""
    density = pulled = 0.0
    for s in range(width + cuts):
        centre = own.centre[s] + (pulled if s >= width else 0.0)
        density += log_student((values[s] - centre) / own.scale[s], own.freedom[s])
        pulled += own.pull[s] * values[s]
    return density


@inline
def log_guessing_prior(priors: ItemPriors, i: int, c: float) -> float:
    """The log density of item i's c, but for a constant."""
    return (priors.alpha[i] - 1) * math.log(c) + (priors.beta[i] - 1) * math.log1p(-c)


@kernel
def log_priors(
    items: ItemArrays, chosen: np.ndarray, priors: ItemPriors, candidates: np.ndarray
) -> np.ndarray:
    """(candidate, item) `log_prior` under each vector of values; 0 for the items not `chosen`."""
    found = np.zeros((len(candidates), len(items.width)))
    for i in chosen:
        at = items.offset[i]
        width = items.width[i]
        cuts = items.categories[i] - 1
        own = priors_from(priors, i, at)
        for k in range(len(candidates)):
            found[k, i] = log_prior(own, candidates[k, at:], width, cuts)
    return found
