"""Shifts of the traits' origins, which the free items follow, so that only priors weigh them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.census import Census, coefficient_precision, unlinked_traits
from hmirt_dask._model.items.priors import DIFFICULTY
from hmirt_dask._model.regression import ClusterEffects
from hmirt_dask._samplers.layout import KernelLayout


@dataclass
class ItemValues:
    """The items' `values` (chain, value), and the parameters of their learnt priors, `pooled`."""

    values: np.ndarray
    pooled: np.ndarray


class OriginPrior(NamedTuple):
    """The items' log prior is linear′d - d′ precision d / 2, if they follow a shift d of θ."""

    precision: np.ndarray
    linear: np.ndarray


def origin_prior(layout: KernelLayout, items: ItemValues) -> OriginPrior:
    """What a shift of θ does to the items' log prior.

    Fixed normal priors count for their cuts. A learnt prior follows its cuts by a change of its
    `difficulty`, whose own prior counts instead.
    """
    pools = layout.pools
    at = layout.cut_at
    first = layout.design.n_first
    following = pools.has(DIFFICULTY)
    normal = np.isinf(pools.written.freedom[at])
    of_difficulties = np.tile(np.eye(first)[pools.trait[following]], (len(items.values), 1, 1))
    effect = np.concatenate([_of_cuts(layout, items.values)[:, normal], of_difficulties], axis=1)
    now = np.concatenate([items.values[:, at[normal]], items.pooled[:, following]], axis=1)
    mean = np.r_[pools.written.centre[at[normal]], pools.entries.mean[following]]
    sd = np.r_[pools.written.scale[at[normal]], pools.entries.sd[following]]
    weighted = effect.swapaxes(1, 2) / sd**2
    return OriginPrior(weighted @ effect, (weighted @ (mean - now)[..., None])[..., 0])


def follow_origin(layout: KernelLayout, items: ItemValues, shift: np.ndarray) -> None:
    """θ has gained `shift` (chain, first-level trait). `items` are changed in place."""
    following = layout.pools.has(DIFFICULTY)
    items.values[:, layout.cut_at] += (_of_cuts(layout, items.values) @ shift[..., None])[..., 0]
    items.pooled[:, following] += shift[:, layout.pools.trait[following]]


def _of_cuts(layout: KernelLayout, values: np.ndarray) -> np.ndarray:
    return layout.slopes(values)[:, layout.cut_item] * layout.free[layout.cut_item, None]


def recentre(
    layout: KernelLayout,
    census: Census,
    items: ItemValues,
    table: np.ndarray,
    effects: ClusterEffects,
    rng: np.random.Generator,
) -> ClusterEffects:
    """Trade the effects of what whole clusters share, such as their state, against their own.

    The likelihood does not change, so the trade is drawn from a Gaussian of priors. Where a trait's
    scale is the population's, its origin then moves to keep the groups' average, and the items must
    follow. They and the `table` of coefficients are changed in place.
    """
    axes, values = census.between
    if not axes.size:
        return effects
    xi, loading = effects
    design = layout.design
    rows = design.regression.locations
    locations = table[:, rows]
    precision = coefficient_precision(design, census)[:, rows, rows]
    origin = origin_prior(layout, items)
    chains, _, traits = xi.shape
    size = axes.shape[1] * traits
    groups = len(census.sizes)
    # The trade is a (k, trait) matrix D: ξ loses values @ D, and the locations gain axes @ D @ Λ.
    gain = np.einsum("lk,cut->cltku", axes, loading).reshape(*locations.shape, size)
    shift = (
        -np.einsum("g,cgtd->ctd", census.shares, gain[:, :groups])
        * unlinked_traits(design)[:, None]
    )
    gain[:, :groups] += shift[:, None]
    weighted = values.T * census.cluster_weights
    prior_gain = np.einsum("tlm,cmtd->cltd", precision, gain, optimize=True)
    total = shift.swapaxes(1, 2) @ origin.precision @ shift
    total += np.kron(weighted @ values, np.eye(traits))
    total += np.einsum("cltd,clte->cde", gain, prior_gain, optimize=True)
    linear = (weighted @ xi).reshape(chains, size) + np.einsum("ct,ctd->cd", origin.linear, shift)
    linear -= np.einsum("clt,cltd->cd", locations, prior_gain)
    noise = np.linalg.cholesky(total) @ rng.standard_normal((chains, size, 1))
    trade = np.linalg.solve(total, linear[..., None] + noise)
    locations += (gain @ trade[:, None])[..., 0]
    follow_origin(layout, items, (shift @ trade)[..., 0])
    return ClusterEffects(xi - values @ trade.reshape(chains, -1, traits), loading)
