"""The items' priors, as kernels take them."""

from typing import NamedTuple

import numpy as np

from hmirt_dask._vector.jit import inline, view


class ItemPriors(NamedTuple):
    """One chain's priors. Outside kernels, each array may have the chain as a leading axis.

    centre, scale  (value,) of the normal prior of each slope and cut.
    alpha, beta    (item,) of the beta prior of c.
    """

    centre: np.ndarray
    scale: np.ndarray
    alpha: np.ndarray
    beta: np.ndarray


@view
def priors_from(priors: ItemPriors, i: int, offset: int) -> ItemPriors:
    """Views that begin at item i, whose values begin at `offset`."""
    return ItemPriors(
        priors.centre[offset:], priors.scale[offset:], priors.alpha[i:], priors.beta[i:]
    )


@inline
def log_prior(own: ItemPriors, values: np.ndarray, start: int, stop: int) -> float:
    """The log density of an item's `values[start:stop]`, but for a constant."""
    density = 0.0
    for s in range(start, stop):
        density -= 0.5 * ((values[s] - own.centre[s]) / own.scale[s]) ** 2
    return density
