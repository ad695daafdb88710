"""A fit as a factor model: standardised loadings, and McDonald's ω.

Behind each item lies a continuous *response*, aθ plus a residual with a variance of 1 in the normal
metric, which the cuts divide into categories. Guessing comes after it. A loading is a slope over
that response's SD, for traits with an SD of 1 in the whole cohort.

A trait's ω are shares of the variance of the sum of the standardised responses of its items, or of
all below it. That of ω total is due to any traits. That of ω hierarchical is due to the trait
itself, beyond its parents: for a general trait it is ωh, and for one below or beside that, what the
subscale adds (Reise's ωhs).
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import softmax

from hmirt_dask._analyses.scores.draws import Draws
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.items.families import FAMILIES, PROBIT
from hmirt_dask._model.items.table import CategoryRows
from hmirt_dask._model.prior import COARSE
from hmirt_dask._store.fit import design_of, free_draws
from hmirt_dask._store.scores import items_under

_DRAWS = 200
"""They are centred on all the draws, and give an SD to within about 5%."""


class FactorDraws(NamedTuple):
    """`loading` is (draw, slope), as `Design.loads` lists them. The others are (draw, trait)."""

    loading: np.ndarray
    omega_total: np.ndarray
    omega_hierarchical: np.ndarray


def factor_draws(fit: xr.DataTree) -> FactorDraws:
    """At some of a fit's draws. If it has none to use, there is one of NaN."""
    design = design_of(fit)
    is_finite = all(np.isfinite(draws.sum()) for draws in free_draws(fit).values())
    if not (fit["posterior"].sizes["draw"] and is_finite):
        sizes = design.loads.sum(), len(design.traits), len(design.traits)
        return FactorDraws(*(np.full((1, size), np.nan) for size in sizes))
    draws = Draws.of(fit)
    under = items_under(design).astype(float)
    found = [_at(draws.design, values, under) for values in draws.centred(draws.spaced(_DRAWS))]
    return FactorDraws(*map(np.array, zip(*found, strict=True)))


def _at(design: Design, values: Parameters, under: np.ndarray) -> tuple[np.ndarray, ...]:
    """One draw. `under` (trait, item) marks the items of each sum."""
    first = design.n_first
    correlation = design.correlation(values)
    spread = np.sqrt((values.a @ correlation[:first, :first] * values.a).sum(axis=1).clip(1e-24))
    length = spread / np.hypot(1, spread)
    if (partial := ~design.ordered).any():
        length[partial] = _polyserial(design, values, partial, spread[partial])
    loading = values.a * (length / spread)[:, None]

    sums = under @ loading
    with_traits = sums @ correlation[:first]
    common = (with_traits[:, :first] * sums).sum(axis=1)
    variance = common + under @ (1 - length**2)
    residuals = np.eye(len(correlation)) - design.graph.weights(values.lam)
    residual_variance = (residuals @ correlation * residuals).sum(axis=1)
    own = (with_traits * residuals).sum(axis=1) ** 2 / residual_variance.clip(1e-12)
    return loading[design.loads], common / variance, own / variance


def _polyserial(
    design: Design, values: Parameters, items: np.ndarray, slope: np.ndarray
) -> np.ndarray:
    """Partial credit has no response behind it. This is the loading of a graded item with the same
    shares of the categories, and the same covariance with aθ.

    The two are matched in a normal population even under a free shape. Like any other loading, it
    then depends on the item's curves alone.
    """
    rows = CategoryRows(design.categories[items], design.kinds[items])
    at_least = rows.curves(np.outer(slope, COARSE), values.cuts[items], values.c[items]).at_least
    weights = softmax(-(COARSE**2) / 2)
    density = FAMILIES[PROBIT].density_at((at_least @ weights).clip(0, 1)) / np.sqrt(2 * np.pi)
    return np.asarray(rows.by_item(at_least @ (weights * COARSE)) / rows.by_item(density))
