"""Characteristic curves and information, averaged over draws."""

import numpy as np
import xarray as xr

from hmirt_dask._analyses.checks.rows import Rows
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.layout import ParameterDraws

THETA = np.linspace(-4, 4, 81)
_ITEMS_AT_ONCE = 1024


def item_axes(design: Design, values: Parameters) -> np.ndarray:
    """(item, first-level trait) weights of the variable that an item's curve is drawn against.

    It is the item's trait or, for an item on several, its combination aθ scaled to an SD of 1.
    """
    several = design.loads.sum(axis=1, keepdims=True) > 1
    weights = np.where(several & values.a.any(axis=1, keepdims=True), values.a, design.loads)
    weights = weights * np.where(weights.sum(axis=1, keepdims=True) < 0, -1.0, 1.0)
    variance = (weights @ design.first_correlation(values) * weights).sum(axis=1, keepdims=True)
    return weights / np.sqrt(variance.clip(1e-12))


def slopes_along(design: Design, values: Parameters, axes: np.ndarray | None = None) -> np.ndarray:
    """(item,) the slope of η on each item's variable. `axes` are by default those of `values`."""
    axes = item_axes(design, values) if axes is None else axes
    return (values.a @ design.first_correlation(values) * axes).sum(axis=1)


def curves(design: Design, draws: ParameterDraws, axes: np.ndarray) -> xr.Dataset:
    """`curve`, `information` and `test_information`, as `item_fit` describes them."""
    count, shape = len(draws), (len(design.items), len(THETA))
    curve, information = np.zeros(shape), np.zeros(shape)
    test = np.zeros((design.n_first, len(THETA)))
    for values in draws:
        slope = slopes_along(design, values, axes)
        # Along one trait, with the others at their expected values given it.
        along = values.a @ design.first_correlation(values)
        for start in range(0, len(slope), _ITEMS_AT_ONCE):
            some = slice(start, start + _ITEMS_AT_ONCE)
            rows = Rows(design.categories[some], design.kinds[some])
            chances = rows.chances(np.outer(slope[some], THETA), values.cuts[some], values.c[some])
            curve[some] += (rows.by_item(chances.at_least) - 1) / (
                design.categories[some, None] - 1
            )
            information[some] += slope[some, None] ** 2 * (own := rows.information(chances))
            item, trait = design.loads[some].nonzero()
            item = item + start
            if len(item) > len(own):
                rows, eta = (
                    Rows(design.categories[item], design.kinds[item]),
                    np.outer(along[item, trait], THETA),
                )
                own = rows.information(rows.chances(eta, values.cuts[item], values.c[item]))
            np.add.at(test, trait, values.a[item, trait, None] ** 2 * own)
    return xr.Dataset(
        {
            "curve": (("item", "theta"), curve / count),
            "information": (("item", "theta"), information / count),
            "test_information": (("trait", "theta"), test / count),
        },
        coords={"theta": THETA, "trait": list(design.traits[: design.n_first])},
    )
