"""Draws of the slopes, and of how much of each shows in the population."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from hmirt_dask._store.fit import design_of, free_draws

NEGLIGIBLE = 0.03
"""An effective slope with which the ablest and the weakest differ by 0.05 in their chances."""


class Slopes(NamedTuple):
    """The free slopes, in the order of their labels, and in the normal metric.

    item, trait  (slope,) their numbers.
    drawn        (chain, draw, slope)
    effective    The same, less what guessing hides. A steep item that is too hard for everyone is
                 answered by guessing alone, and so has a flat curve over the population.
    """

    item: np.ndarray
    trait: np.ndarray
    drawn: np.ndarray
    effective: np.ndarray


def slopes_of(fit: xr.DataTree) -> Slopes:
    """An effective slope gives the item's biserial correlation to an item without guessing."""
    design, draws = design_of(fit), free_draws(fit)
    free = ~design.fixed_item
    item, trait = np.nonzero(design.free_slope)
    a = draws.get("a", np.empty((0, 0, 0))) / design.unit
    effective = a.copy()
    place_of_b = np.cumsum(free & ~design.graded) - 1
    for k, i in enumerate(np.flatnonzero(free & design.guessing) if a.size else ()):
        mine = slice(*np.searchsorted(item, [i, i + 1]))
        own, c = a[..., mine], draws["c"][..., k]
        spread = np.sqrt(1 + np.square(own).sum(axis=2))
        hard = draws["b"][..., place_of_b[i]] / (design.unit * spread)
        seems = ndtri(((1 - c) * ndtr(hard)).clip(1e-12, 1 - 1e-12))
        shown = ((1 - c) * np.exp((seems**2 - hard**2) / 2)).clip(max=1)
        biserial = own * (shown / spread)[..., None]
        left = 1 - np.square(biserial).sum(axis=2, keepdims=True)
        effective[..., mine] = biserial / np.sqrt(left)
    return Slopes(item, trait, a, effective)
