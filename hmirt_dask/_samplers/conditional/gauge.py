"""What the priors make of a change of the traits' origins or units that the free items follow."""

from typing import NamedTuple

import numpy as np

from hmirt_dask._model.census import LOADING_SD, Census, coefficient_precision, unlinked_traits
from hmirt_dask._model.clusters import Effects, Origin, recentred
from hmirt_dask._model.pools import DIFFICULTY, SLOPE_CENTRE, SLOPE_SCALE
from hmirt_dask._samplers.conditional.layout import Layout
from hmirt_dask._samplers.conditional.state import State
from hmirt_dask._samplers.conditional.walks.scale_walk import Scaled


class Items(NamedTuple):
    """(chain, any) as in `State`. The functions here change them in place."""

    values: np.ndarray
    pooled: np.ndarray


def origin_prior(layout: Layout, items: Items) -> Origin:
    """Fixed normal priors count for their cuts. A learnt prior follows its cuts by a change of its
    `difficulty`, whose own prior counts instead."""
    pools, at, first = layout.pools, layout.cut_at, layout.design.n_first
    following, normal = pools.has(DIFFICULTY), np.isinf(pools.written.freedom[at])
    of_difficulties = np.tile(np.eye(first)[pools.trait[following]], (len(items.values), 1, 1))
    effect = np.concatenate([_of_cuts(layout, items.values)[:, normal], of_difficulties], axis=1)
    now = np.concatenate([items.values[:, at[normal]], items.pooled[:, following]], axis=1)
    mean = np.r_[pools.written.centre[at[normal]], pools.entries.mean[following]]
    sd = np.r_[pools.written.scale[at[normal]], pools.entries.sd[following]]
    weighted = effect.swapaxes(1, 2) / sd**2
    return Origin(weighted @ effect, (weighted @ (mean - now)[..., None])[..., 0])


def follow_origin(layout: Layout, items: Items, shift: np.ndarray) -> None:
    """θ has gained `shift` (chain, first-level trait)."""
    following = layout.pools.has(DIFFICULTY)
    items.values[:, layout.cut_at] += (_of_cuts(layout, items.values) @ shift[..., None])[..., 0]
    items.pooled[:, following] += shift[:, layout.pools.trait[following]]


def _of_cuts(layout: Layout, values: np.ndarray) -> np.ndarray:
    return layout.slopes(values)[:, layout.cut_item] * layout.free[layout.cut_item, None]


def recentre(
    layout: Layout,
    census: Census,
    items: Items,
    table: np.ndarray,
    effects: Effects,
    rng: np.random.Generator,
) -> Effects:
    """`clusters.recentred`, with the `table` of coefficients and the items changed in place."""
    design, rows = layout.design, layout.design.regression.locations
    if not census.between[0].size:
        return effects
    precision = coefficient_precision(design, census)[:, rows, rows]
    priors = precision, unlinked_traits(design), origin_prior(layout, items)
    table[:, rows], effects, shift = recentred(census, priors, table[:, rows], effects, rng)
    follow_origin(layout, items, shift)
    return effects


def unit_prior(layout: Layout, census: Census | None, state: State) -> Scaled:
    """Under a learnt prior the slopes' density and their Jacobian cancel. What is left is that
    of the prior's own parameters, and of the slopes that items share.

    The population's means are multiplied like θ.
    """
    design, pools, at = layout.design, layout.pools, layout.slope_at
    scaled, first = Scaled(*np.zeros((5, *state.lam.shape))), design.n_first
    written = design.free_slope[design.loads] & np.isinf(pools.written.freedom[at])
    if written.any():
        at, trait = at[written], layout.slope_trait[written]
        a, mean, sd = state.values[:, at], pools.written.centre[at], pools.written.scale[at]
        repeats = (design.shared_slope.sum(axis=0) - 1).clip(0)
        scaled.power[:, :first] = np.bincount(trait, minlength=first) - repeats
        np.add.at(scaled.quadratic.T, trait, (a / sd).T ** 2)
        np.add.at(scaled.linear.T, trait, (a * mean / sd**2).T)
    if len(pools):
        x, entries, precision = state.pooled, pools.entries, pools.entries.sd**-2
        divided, multiplied = pools.has(SLOPE_CENTRE, SLOPE_SCALE), pools.has(DIFFICULTY)
        normal, lognormal = divided & ~entries.positive, divided & entries.positive
        offset = np.log(np.where(lognormal, x, 1.0)) - entries.mean
        by_trait = np.eye(layout.traits)[pools.trait]
        scaled.power[:] += (1.0 * normal - multiplied - lognormal * offset * precision) @ by_trait
        scaled.quadratic[:] += (normal * x**2 * precision) @ by_trait
        scaled.linear[:] += (normal * x * entries.mean * precision) @ by_trait
        scaled.square[:] = (multiplied * x**2 * precision) @ by_trait
        scaled.log_square[:] = (lognormal * precision) @ by_trait
    if census and design.regression.places:
        rows = design.regression.locations
        means = state.coefficients[:, rows].transpose(2, 1, 0)
        squares = (
            (means * (coefficient_precision(design, census)[:, rows, rows] @ means)).sum(axis=1).T
        )
        scaled.square[:, :first] += squares + (state.loading**2).sum(axis=1) / LOADING_SD**2
        scaled.power[:, :first] -= rows.stop + state.loading.shape[1]
    return scaled


def follow_unit(layout: Layout, state: State, scale: np.ndarray) -> None:
    """θ is multiplied by `scale` (chain, trait), and so are its means."""
    design = layout.design
    free, first = design.free_slope[design.loads], scale[:, None, : design.n_first]
    state.values[:, layout.slope_at[free]] /= scale[:, layout.slope_trait[free]]
    state.pooled = layout.pools.rescaled(state.pooled, scale)
    state.coefficients[:, layout.design.regression.locations] *= first
    state.loading = state.loading * first
