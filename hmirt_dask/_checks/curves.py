"""Characteristic curves and information, averaged over draws."""

import numpy as np
import xarray as xr

from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._scoring.likelihood import at_least
from hmirt_dask._scoring.packed import Packed

THETA = np.linspace(-4, 4, 81)


def item_axes(design: Design, values: Parameters) -> np.ndarray:
    """(item, first-level trait) weights of the variable that an item's curve is drawn against.

    It is the item's trait or, for an item on several, its combination aθ scaled to an SD of 1.
    """
    several = design.loads.sum(axis=1, keepdims=True) > 1
    weights = np.where(several & values.a.any(axis=1, keepdims=True), values.a, design.loads)
    weights = weights * np.where(weights.sum(axis=1, keepdims=True) < 0, -1.0, 1.0)
    variance = (weights @ _first_level(design, values) * weights).sum(axis=1, keepdims=True)
    return weights / np.sqrt(variance.clip(1e-12))


def curves(design: Design, draws: Packed, axes: np.ndarray) -> xr.Dataset:
    """`curve`, `information` and `test_information`, as `item_fit` describes them."""
    count, shape = len(draws), (len(THETA), len(design.items))
    curve, information = np.zeros(shape), np.zeros(shape)
    test = np.zeros((design.n_first, len(THETA)))
    for values in draws:
        with_trait = values.a @ _first_level(design, values)
        slope = (with_trait * axes).sum(axis=1)
        eta = np.outer(THETA, slope)
        curve += at_least(values, eta).sum(axis=2) / (design.categories - 1)
        information += slope**2 * _information(values, eta)
        for t, rows in enumerate(design.loads.T):
            some = Parameters(values.a[rows], values.cuts[rows], values.c[rows], values.lam)
            test[t] += _information(some, np.outer(THETA, with_trait[rows, t])) @ some.a[:, t] ** 2
    return xr.Dataset(
        {
            "curve": (("item", "theta"), curve.T / count),
            "information": (("item", "theta"), information.T / count),
            "test_information": (("trait", "theta"), test / count),
        },
        coords={"theta": THETA, "trait": list(design.traits[: design.n_first])},
    )


def _first_level(design: Design, values: Parameters) -> np.ndarray:
    return design.correlation(values)[: design.n_first, : design.n_first]


def _information(values: Parameters, eta: np.ndarray) -> np.ndarray:
    """(..., item) Fisher information about η."""
    rise = (1 - values.c[:, None]) * np.exp(-((eta[..., None] - values.cuts) ** 2) / 2)
    chance = -np.diff(at_least(values, eta), prepend=1, append=0)
    return (np.diff(rise, prepend=0, append=0) ** 2 / chance.clip(1e-15)).sum(axis=-1) / (2 * np.pi)
