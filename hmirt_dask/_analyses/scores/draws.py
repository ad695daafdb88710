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

from hmirt_dask._analyses.scores.packed import Packed, fields, pack
from hmirt_dask._model import labels
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.population import from_partials, to_partials
from hmirt_dask._model.regression import POPULATION_KINDS, Regression
from hmirt_dask._store.fit import chains_and_draws, free_draws

_BATCH = 64
_CANDIDATES = 512
_ABILITIES = np.array([-1.5, 0.0, 1.5])


class Draws:
    """A fit's draws, with all chains in a row. Only those that are asked for are copied.

    They are moved in coordinates where any step gives valid parameters: asinh(a), or its root
    for a rising slope; the first cut, and the roots of the gaps between cuts (or each step of
    partial credit), on the scale of the item's marginal quantiles; √c; and the arcsine of λ and of
    the partial correlations.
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
        self._fixed = pack(design, design.blank())
        numbered = Packed(design, np.arange(len(self._fixed))[None])[0]
        # Packed draws hold nothing of a population.
        plain = replace(design, regression=Regression())
        self._places = {
            kind: np.rint(at / labels.unit_of(design, kind)).astype(int)
            for kind, at in labels.pack(plain, numbered).items()
        }
        self._item_of_a, self._item_of_cut = design.loads.nonzero()[0], design.has_cut.nonzero()[0]
        self._step = design.has_cut.nonzero()[1] * ~design.partial[self._item_of_cut]
        self._rising = design.rising_slope[design.loads]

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

    def _outline(self, draws: Packed) -> np.ndarray:
        design, (a, cuts, c, lam, rho) = self.design, fields(self.design, draws.rows)
        item, trait = self._item_of_cut, design.loads.argmax(axis=1)[self._item_of_cut]
        slopes = np.add.reduceat(a, np.searchsorted(self._item_of_a, range(len(c.T))), axis=1)
        sums = [
            [np.bincount(trait, row) for row in (1 - c[:, item]) * ndtr(cuts - slopes[:, item] * x)]
            for x in _ABILITIES
        ]
        return np.hstack([*sums, lam, rho])

    def taken(self, chosen: np.ndarray) -> Packed:
        rows = np.tile(self._fixed, (len(chosen), 1))
        for kind, places in self._places.items():
            rows[:, places] = self._free[kind][chosen] / labels.unit_of(self.design, kind)
        return Packed(self.design, rows)

    def batches(self) -> Iterator[Packed]:
        """All draws, a few at a time."""
        for start in range(0, self.size, _BATCH):
            yield self.taken(np.arange(start, min(start + _BATCH, self.size)))

    def centred(self, chosen: np.ndarray) -> Packed:
        """The chosen draws, moved to have the mean of all."""
        x = self._encode(self.taken(chosen))
        return self._decode(x + (self._mean - x.mean(axis=0)))

    def centre(self) -> Parameters:
        return self._decode(self._mean[None])[0]

    @cached_property
    def _mean(self) -> np.ndarray:
        return np.asarray(sum(self._encode(b).sum(axis=0) for b in self.batches())) / self.size

    def _encode(self, draws: Packed) -> np.ndarray:
        a, cuts, c, lam, rho = fields(self.design, draws.rows)
        cuts = cuts / self._spread(a)
        cuts = np.where(self._step > 0, np.sqrt(np.abs(np.diff(cuts, prepend=0))), cuts)
        angles = np.arcsin(lam), np.arcsin(to_partials(rho))
        slopes = np.arcsinh(a)
        slopes[:, self._rising] = np.sqrt(np.abs(slopes[:, self._rising]))
        return np.hstack([slopes, cuts, np.sqrt(c), *angles])

    def _decode(self, x: np.ndarray) -> Packed:
        a, cuts, c, lam, angles = fields(self.design, x.copy())
        for step in range(1, self._step.max() + 1):
            at = np.flatnonzero(self._step == step)
            cuts[:, at] = cuts[:, at - 1] + cuts[:, at] ** 2
        a = np.sinh(np.where(self._rising, a * a, a))
        values = a, cuts * self._spread(a), np.minimum(c**2, 1 - 1e-6), np.sin(lam)
        return Packed(self.design, np.hstack([*values, from_partials(np.sin(angles))]))

    def _spread(self, a: np.ndarray) -> np.ndarray:
        """(draw, cut) √(1 + Σ a²) of each cut's item."""
        squares = [np.bincount(self._item_of_a, row, len(self.design.items)) for row in a * a]
        return np.sqrt(1 + np.array(squares))[:, self._item_of_cut]
