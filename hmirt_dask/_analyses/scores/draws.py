"""A few whole draws of the items and λ that stand in for all of a fit's draws.

Averaging over k draws at random would leave every score with an error of 1/√k of its spread
between draws. So the chosen draws are all moved by one small step that puts their mean on the
mean of the whole posterior, which cancels that error to first order. Each keeps its own shift and
scale of the traits, and so whatever the items have in common.
"""

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtr

from hmirt_dask._model import labels
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.layout import ParameterDraws, layout_of
from hmirt_dask._model.regression import POPULATION_KINDS, Regression, population_parts
from hmirt_dask._posterior.integrator import Integrator, integrator_for
from hmirt_dask._store.fit import LABEL_DIMS, chains_and_draws, design_of, draws_of, free_draws

_BATCH = 64
_CANDIDATES = 512
_ABILITIES = np.array([-1.5, 0.0, 1.5])
_MOST_LAMBDA = 1 - 1e-9

_VALUES_AVERAGED = 2**25
_DRAWS_AVERAGED = (128, 512)
"""A bank's mean is taken from about so many values, within those numbers of draws. With a tenth
of a score's variance between draws, that moves it by 0.015 to 0.03 SD."""


class Draws:
    """A fit's draws, with all chains in a row. Only those that are asked for are copied.

    They are moved in the unconstrained coordinates of `ParameterLayout`.

    origin, unit  (trait,) the fit reports `origin` + `unit` θ.
    is_bank       Whether they are of a fit to a sparse bank. The fit decides how sheets are
                  integrated, so that a sheet's score is the same in any company.
    is_plain      Whether they are of a class, whose fit has compiled none of the grid's kernels.
    """

    def __init__(self, design: Design, draws: xr.DataTree | Parameters) -> None:
        """`draws` is a fit, or values with any leading axes. A regression's are left out."""
        self.design = design = replace(design, regression=Regression())
        if isinstance(draws, Parameters):
            self.size = draws.lam[..., 0].size
            free = labels.pack(design, draws)
        else:
            (chains, each), free = chains_and_draws(draws), free_draws(draws)
            self.size = chains * each
        self._free = {
            kind: values.reshape(self.size, -1)
            for kind, values in free.items()
            if kind not in POPULATION_KINDS
        }
        self._layout = layout_of(design)
        self.origin = np.zeros(len(design.traits))
        self.unit = np.ones(len(design.traits))
        self.is_bank = isinstance(draws, xr.DataTree) and _is_bank(draws)
        self.is_plain = isinstance(draws, xr.DataTree) and is_plain(draws.attrs)

    @classmethod
    def of(cls, fit: xr.DataTree) -> "Draws":
        """As scores and checks take a fit: every trait `standard`, and a bank `thinned`."""
        view = standard(averaged(fit))
        draws = cls(design_of(view.fit), view.fit)
        draws.origin = view.origin
        draws.unit = view.unit
        return draws

    def integrator(self, seed: int) -> Integrator:
        return integrator_for(
            self.design, self.centre(), bank=self.is_bank, plain=self.is_plain, seed=seed
        )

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
        cost = products.diagonal().copy()
        order = []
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


def _is_bank(fit: xr.DataTree) -> bool:
    return bool(fit.attrs.get("sparse"))


def is_plain(attrs: Mapping[Any, Any]) -> bool:
    """`Draws.is_plain`, from a fit's attributes."""
    return attrs.get("steps") == "hamiltonian"


def averaged(fit: xr.DataTree) -> xr.DataTree:
    """With the draws that `Draws.of` takes, on the reported scale."""
    return thinned(fit) if _is_bank(fit) else fit


def thinned(fit: xr.DataTree) -> xr.DataTree:
    """With only as many draws as their mean needs. Going through a bank's would outlast scoring."""
    chains, each = chains_and_draws(fit)
    wanted = np.clip(_VALUES_AVERAGED // design_of(fit).categories.sum(), *_DRAWS_AVERAGED)
    return fit.isel(draw=slice(None, None, max(chains * each // int(wanted), 1)))


class Standard(NamedTuple):
    """The reported trait is `origin` + `unit` times that of `fit`, each (trait,)."""

    fit: xr.DataTree
    origin: np.ndarray
    unit: np.ndarray


def standard(fit: xr.DataTree) -> Standard:
    """A fit with a population, seen as one in which every trait is N(0, 1).

    A score must come from the answers alone. So its prior is the same for everyone: it has the
    whole cohort's means, SDs and correlations, and its shapes too if they are free. A fit without a
    population is its own view. Any other's has only its draws.
    """
    design = design_of(fit)
    if not design.regression.places:
        return Standard(fit, np.zeros(len(design.traits)), np.ones(len(design.traits)))
    draws = draws_of(fit)
    parts = population_parts(design, draws.population)
    mean = parts.group_mean[:, :, -1]
    sd = parts.group_sd[:, :, -1]
    origin = mean.mean((0, 1))
    unit = np.sqrt((sd**2).mean((0, 1)) + mean.var((0, 1)))
    draws.lam, draws.rho = design.graph.fitted_to(parts.correlation, _MOST_LAMBDA)
    draws.shapes = parts.shape[..., design.shaped].mT.reshape(draws.shapes.shape)
    plain = replace(design, regression=Regression())
    plain = replace(plain, fixed=design.rescaled(plain.blank(), origin, unit))
    free = labels.pack(plain, design.rescaled(draws, origin, unit))
    posterior = xr.Dataset(
        {kind: (("chain", "draw", LABEL_DIMS[kind]), values) for kind, values in free.items()},
        coords={dim: fit["posterior"][dim].values for dim in ("chain", "draw")},
    )
    root = xr.Dataset(attrs=fit.attrs | {"design": json.dumps(plain.to_json())})
    return Standard(xr.DataTree.from_dict({"/": root, "posterior": posterior}), origin, unit)
