"""A few whole draws of the items and λ that stand in for all of a fit's draws.

Averaging over k draws at random would leave every score with an error of 1/√k of its spread
between draws. So the chosen draws are all moved by one small step that puts their mean on the
mean of the whole posterior, which cancels that error to first order. Each keeps its own shift and
scale of the traits, and so whatever the items have in common.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.special import ndtr

from hmirt_dask._model import labels
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.layout import ParameterDraws, layout_of
from hmirt_dask._model.regression import POPULATION_KINDS, Regression
from hmirt_dask._store.fit import chains_and_draws, free_draws

_BATCH = 64
_CANDIDATES = 512
_ABILITIES = np.array([-1.5, 0.0, 1.5])


class Draws:
    """A fit's draws, with all chains in a row. Only those that are asked for are copied.

    They are moved in the unconstrained coordinates of `ParameterLayout`.
    """

    def __init__(self, design: Design, draws: xr.DataTree | Parameters) -> None:
        """`draws` is a fit, or values with any leading axes. A regression's are left out."""
        self.design = design = replace(design, regression=Regression())
        if isinstance(draws, Parameters):
            self.size, free = draws.lam[..., 0].size, labels.pack(design, draws)
        else:
            (chains, each), free = chains_and_draws(draws), free_draws(draws)
            self.size = chains * each
        self._free = {
            kind: values.reshape(self.size, -1)
            for kind, values in free.items()
            if kind not in POPULATION_KINDS
        }
        self._layout = layout_of(design)

    def spaced(self, count: int) -> np.ndarray:
        """The numbers of up to `count` draws, spread over all chains."""
        count = min(count, self.size)
        return (2 * np.arange(count) + 1) * self.size // (2 * count)

    @cached_property
    def representative(self) -> np.ndarray:
        """The numbers of many draws, in an order whose first few always resemble all.

        They do so in the mean and the variance of what moves all scores together: each trait's
        expected sum score at three abilities, and the links between traits.
        """
        chosen = self.spaced(_CANDIDATES)
        parts = np.array_split(chosen, -(-len(chosen) // _BATCH))
        z = np.vstack([self._outline(self.taken(part)) for part in parts])
        z = (z - z.mean(axis=0)) / (z.std(axis=0) + 1e-9)
        errors = np.hstack([z, z * z - (z * z).mean(axis=0)])
        products = np.einsum("ik,jk->ij", errors, errors)
        cost, order = products.diagonal().copy(), []
        for _ in chosen:
            order.append(best := int(cost.argmin()))
            cost += 2 * products[best]
            cost[best] = np.inf
        return chosen[order]

    def _outline(self, draws: ParameterDraws) -> np.ndarray:
        layout = self._layout
        a, cuts, c, lam, rho = layout.parts(draws.rows)
        item = layout.cut_item
        trait = self.design.loads.argmax(axis=1)[item]
        slopes = np.add.reduceat(a, np.flatnonzero(layout.slope_rank == 0), axis=1)
        sums = [
            [np.bincount(trait, row) for row in (1 - c[:, item]) * ndtr(cuts - slopes[:, item] * x)]
            for x in _ABILITIES
        ]
        return np.hstack([*sums, lam, rho])

    def taken(self, chosen: np.ndarray) -> ParameterDraws:
        return ParameterDraws(self.design, self._layout.from_labelled(self._free, chosen))

    def batches(self) -> Iterator[ParameterDraws]:
        """All draws, a few at a time."""
        for start in range(0, self.size, _BATCH):
            yield self.taken(np.arange(start, min(start + _BATCH, self.size)))

    def centred(self, chosen: np.ndarray) -> ParameterDraws:
        """The chosen draws, moved to have the mean of all."""
        x = self._encode(self.taken(chosen))
        return self._decode(x + (self._mean - x.mean(axis=0)))

    def centre(self) -> Parameters:
        return self._decode(self._mean[None])[0]

    @cached_property
    def _mean(self) -> np.ndarray:
        return np.asarray(sum(self._encode(b).sum(axis=0) for b in self.batches())) / self.size

    def _encode(self, draws: ParameterDraws) -> np.ndarray:
        return self._layout.to_unconstrained(draws.rows)

    def _decode(self, x: np.ndarray) -> ParameterDraws:
        return ParameterDraws(self.design, self._layout.from_unconstrained(x))
