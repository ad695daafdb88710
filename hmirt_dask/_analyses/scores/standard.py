"""A fit with a population, seen as one in which every trait is N(0, 1).

A score must come from the answers alone. So its prior is the same for everyone: the normal
distribution with the whole cohort's means, SDs and correlations. The checks take that view too.
"""

import json
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from hmirt_dask._model import labels
from hmirt_dask._model.regression import Regression, population_parts
from hmirt_dask._store.fit import LABEL_DIMS, design_of, draws_of

_MOST_LAMBDA = 1 - 1e-9


class Standard(NamedTuple):
    """The reported trait is `origin` + `unit` times that of `fit`, each (trait,)."""

    fit: xr.DataTree
    origin: np.ndarray
    unit: np.ndarray


def standard(fit: xr.DataTree) -> Standard:
    """A fit that has no such population is its own view. Any other's has only its draws."""
    design = design_of(fit)
    if not design.regression.places:
        return Standard(fit, np.zeros(len(design.traits)), np.ones(len(design.traits)))
    draws = draws_of(fit)
    parts = population_parts(design, draws.population)
    mean, sd = parts.group_mean[:, :, -1], parts.group_sd[:, :, -1]
    origin, unit = mean.mean((0, 1)), np.sqrt((sd**2).mean((0, 1)) + mean.var((0, 1)))
    child = np.flatnonzero(design.free_lam)
    whole = parts.correlation.clip(-_MOST_LAMBDA, _MOST_LAMBDA)
    draws.lam[..., child] = whole[..., child, design.parent[child]]
    draws.rho = whole[..., *design.pairs.T]
    plain = replace(design, regression=Regression())
    plain = replace(plain, fixed=design.rescaled(plain.blank(), origin, unit))
    free = labels.pack(plain, design.rescaled(draws, origin, unit))
    posterior = xr.Dataset(
        {kind: (("chain", "draw", LABEL_DIMS[kind]), values) for kind, values in free.items()},
        coords={dim: fit["posterior"][dim].values for dim in ("chain", "draw")},
    )
    root = xr.Dataset(attrs=fit.attrs | {"design": json.dumps(plain.to_json())})
    return Standard(xr.DataTree.from_dict({"/": root, "posterior": posterior}), origin, unit)
