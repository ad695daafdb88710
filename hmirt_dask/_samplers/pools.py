"""The items' priors in a sampler, written or learnt, and a random walk for the learnt ones.

`_model/items/priors.py` defines their hyperparameters. `pooled` holds those, each in an *entry*.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hmirt_dask._model.items.curve import ItemArrays
from hmirt_dask._model.items.priors import (
    C_MODE,
    C_WEIGHT,
    CUT_CENTRE,
    CUT_FREEDOM,
    CUT_SCALE,
    DIFFICULTY,
    LEAST_CUT_SCALE,
    LEAST_SLOPE_SCALE,
    MOST_C_WEIGHT,
    ROLES,
    SLOPE_CENTRE,
    SLOPE_FREEDOM,
    SLOPE_SCALE,
    ItemPriors,
    hyperparameters_of,
    item_pools,
    written_priors,
)
from hmirt_dask._simd.jit import inline, kernel, routine

if TYPE_CHECKING:
    from hmirt_dask._samplers.layout import KernelLayout

_HYPERPRIORS = {
    SLOPE_CENTRE: (0.7, 1.2, False),
    SLOPE_SCALE: (math.log(0.3), 0.7, True),
    DIFFICULTY: (0.0, 1.5, False),
    CUT_CENTRE: (0.0, 2.0, False),
    CUT_SCALE: (math.log(1.2), 0.7, True),
    C_MODE: (0.15, 0.08, False),
    C_WEIGHT: (math.log(40), 0.7, True),
}
"""Mean and SD of a normal, and whether it is for the log. They matter where a pool is small."""

_LEADING_CENTRE = math.log(0.9), 0.7, True
"""For the slopes of a trait's largest pool. That it is positive keeps the trait's direction."""

_FIRST_C_WEIGHT = 15.0
"""Loose, since items often start with equal c."""

_SWEEPS = 3
"""A random walk needs about this many steps to forget its start."""

STEP = 2.4
"""The best length of a random step in one dimension, in conditional SDs."""


class Hyperpriors(NamedTuple):
    """Each (entry,). An entry's prior is N(`mean`, `sd`²), on the log scale if it is `positive`."""

    role: np.ndarray
    pool: np.ndarray
    rank: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    positive: np.ndarray


class PoolArrays(NamedTuple):
    """All pools.

    members  The free items, pool by pool.
    starts   (pool + 1,) where each begins in `members`.
    place    (pool, role, rank) the number of that entry.
    """

    members: np.ndarray
    starts: np.ndarray
    place: np.ndarray


class PoolValues(NamedTuple):
    """One pool: its items, their `values`, and its entries' `place` (role, rank)."""

    items: ItemArrays
    members: np.ndarray
    values: np.ndarray
    place: np.ndarray


class HierarchicalPriors:
    """`pooled` is (chain, entry), ordered as `hyperparameters_of`; empty if nothing is learnt.

    entries  Their roles and priors.
    written  The priors that are not learnt; elsewhere only its `freedom` holds.
    trait    (entry,) the trait that a slope's centre, scale or difficulty is for.
    of_slopes, of_cuts, of_guesses  (role, slope), (role, cut) and (role, item) the entry, or -1.
    """

    def __init__(self, layout: "KernelLayout") -> None:
        self._layout = layout
        design = layout.design
        found = hyperparameters_of(design)
        self._pools = item_pools(design)
        role, pool_of_entry, rank = np.array(found, np.int64).reshape(-1, 3).T.copy()
        self.trait = np.array([self._pools[p].traits[k] for _, p, k in found], np.int64)
        priors = np.array([_HYPERPRIORS[r] for r in role], float).reshape(-1, 3)
        priors[self._leading(role, pool_of_entry)] = _LEADING_CENTRE
        mean, sd, positive = priors.T.copy()
        self.entries = Hyperpriors(role, pool_of_entry, rank, mean, sd, positive > 0)

        place = np.full((len(self._pools) + 1, len(ROLES), layout.items.width.max()), -1)
        place[pool_of_entry, role, rank] = np.arange(len(found))
        members = [np.zeros(0, np.int64), *(own.items for own in self._pools)]
        starts = np.cumsum([len(items) for items in members])
        self.arrays = PoolArrays(np.concatenate(members), starts, place)
        # Fixed items belong to the last row of `place`, which names no entry.
        pool_of_item = np.full(len(layout.free), -1)
        pool_of_item[self.arrays.members] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        self.of_slopes = place[pool_of_item[layout.slope_item], :, layout.slope_rank].T
        self.of_cuts = place[pool_of_item[layout.cut_item], :, 0].T
        self.of_guesses = place[pool_of_item, :, 0].T
        self.written = written_priors(layout)

    def __len__(self) -> int:
        return len(self.trait)

    def has(self, *roles: int) -> np.ndarray:
        """(entry,) bool."""
        return (self.entries.role[:, None] == roles).any(axis=1)

    def first(self, values: np.ndarray) -> np.ndarray:
        """Priors under which the items' `values` (chain, value) are ordinary."""
        layout = self._layout
        pooled = np.zeros((len(values), len(self)))
        for e in np.flatnonzero(self.has(SLOPE_CENTRE)):
            slopes = values[:, layout.slope_at[self.of_slopes[SLOPE_CENTRE] == e]]
            centre = slopes.mean(axis=1)
            pooled[:, e] = np.maximum(centre, 0.1) if self.entries.positive[e] else centre
            pooled[:, e + 1] = np.hypot(slopes.std(axis=1), 0.3 * np.maximum(abs(centre), 1))
        for e in np.flatnonzero(self.has(CUT_CENTRE)):
            cuts = values[:, layout.cut_at[self.of_cuts[CUT_CENTRE] == e]]
            pooled[:, e] = cuts.mean(axis=1)
            pooled[:, e + 1] = np.hypot(cuts.std(axis=1), 0.5)
        for e in np.flatnonzero(self.has(C_MODE)):
            pooled[:, e] = values[:, layout.c_at[self.of_guesses[C_MODE] == e]].mean(axis=1)
        pooled[:, self.has(C_WEIGHT)] = _FIRST_C_WEIGHT
        return pooled

    def priors(self, pooled: np.ndarray) -> ItemPriors:
        """Every value's prior, with the chain as first axis."""
        layout = self._layout
        priors = ItemPriors(*(array[None].repeat(len(pooled), 0) for array in self.written))
        if not len(self):
            return priors
        for array, at, entry in (
            (priors.centre, layout.slope_at, self.of_slopes[SLOPE_CENTRE]),
            (priors.scale, layout.slope_at, self.of_slopes[SLOPE_SCALE]),
            (priors.pull, layout.slope_at, self.of_slopes[DIFFICULTY]),
            (priors.centre, layout.cut_at, self.of_cuts[CUT_CENTRE]),
            (priors.scale, layout.cut_at, self.of_cuts[CUT_SCALE]),
        ):
            array[:, at[entry >= 0]] = pooled[:, entry[entry >= 0]]
        learnt = self.of_guesses[C_MODE] >= 0
        mode, weight = (pooled[:, self.of_guesses[role, learnt]] for role in (C_MODE, C_WEIGHT))
        priors.alpha[:, learnt] = 1 + weight * mode
        priors.beta[:, learnt] = 1 + weight * (1 - mode)
        return priors

    def update(
        self,
        pooled: np.ndarray,
        values: np.ndarray,
        rng: np.random.Generator,
        sweeps: int = _SWEEPS,
    ) -> np.ndarray:
        """Metropolis steps that leave the distribution of `pooled` given `values` unchanged."""
        pooled = pooled.copy()
        shape = len(pooled), sweeps, len(self)
        if len(self):
            random = rng.standard_normal(shape), rng.standard_exponential(shape)
            items = self._layout.items
            values = np.ascontiguousarray(values)
            walk_hyperparameters(items, self.arrays, self.entries, values, *random, pooled)
        return pooled

    def log_densities(
        self, chosen: np.ndarray, pooled: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """As `_log_densities`."""
        items = self._layout.items
        values = np.ascontiguousarray(values)
        return _log_densities(items, self.arrays, self.entries, chosen, values, pooled)

    def rescaled(self, pooled: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The same priors after θ is multiplied by `scale` (chain, trait), which may reflect it.

        An entry that must be positive stays so, which suits warm-up and is no exact move.
        """
        factor = scale[:, self.trait]
        pooled = np.where(self.has(SLOPE_CENTRE, SLOPE_SCALE), pooled / factor, pooled)
        pooled = np.where(self.has(DIFFICULTY), pooled * factor, pooled)
        return np.where(self.entries.positive, np.abs(pooled), pooled)

    def _leading(self, role: np.ndarray, pool_of_entry: np.ndarray) -> list[int]:
        """The slopes' centre of the largest pool, among each lot of traits that turn together.

        None leads where as many items share a slope.
        """
        layout = self._layout
        design = self._layout.design
        leading = []
        sizes = np.array([len(p.items) / len(p.traits) ** 2 for p in self._pools])[pool_of_entry]
        for cluster in layout.turning_together:
            own = np.flatnonzero((role == SLOPE_CENTRE) & cluster[self.trait])
            shared = design.shared_slope[:, cluster[: design.n_first]].sum()
            if len(own) and not (cluster & layout.anchored).any() and sizes[own].max() > shared:
                leading.append(int(own[sizes[own].argmax()]))
        return leading


@kernel
def walk_hyperparameters(
    items: ItemArrays,
    pools: PoolArrays,
    entries: Hyperpriors,
    values: np.ndarray,
    normals: np.ndarray,
    exponentials: np.ndarray,
    pooled: np.ndarray,
) -> None:
    """Update `pooled` (chain, entry) given `values` (chain, value), one entry at a time.

    The standard `normals` and `exponentials` are (chain, sweep, entry).
    """
    for chain in range(len(pooled)):
        for sweep in range(normals.shape[1]):
            for e in range(pooled.shape[1]):
                p = entries.pool[e]
                members = pools.members[pools.starts[p] : pools.starts[p + 1]]
                pool = PoolValues(items, members, values[chain], pools.place[p])
                noise = STEP * normals[chain, sweep, e]
                _step(pool, entries, e, noise, -exponentials[chain, sweep, e], pooled[chain])


@kernel
def _log_densities(
    items: ItemArrays,
    pools: PoolArrays,
    entries: Hyperpriors,
    chosen: np.ndarray,
    values: np.ndarray,
    pooled: np.ndarray,
) -> np.ndarray:
    """(chosen, chain) the terms of the log prior that a non-centred step of an entry changes.

    With a slopes' scale go those slopes. With a difficulty go the cuts' centre and the cuts.
    """
    found = np.zeros((len(chosen), len(pooled)))
    for k, e in enumerate(chosen):
        p = entries.pool[e]
        members = pools.members[pools.starts[p] : pools.starts[p + 1]]
        place = pools.place[p]
        partner = place[CUT_CENTRE, 0] if entries.role[e] == DIFFICULTY else e
        for chain in range(len(pooled)):
            pool = PoolValues(items, members, values[chain], place)
            found[k, chain] = _log_conditional(pool, entries, e, partner, pooled[chain])
            if partner == e and place[CUT_SCALE, 0] >= 0:
                found[k, chain] += _log_prior_of_cuts(pool, pooled[chain])
    return found


@routine
def _step(
    pool: PoolValues,
    entries: Hyperpriors,
    e: int,
    noise: float,
    threshold: float,
    pooled: np.ndarray,
) -> None:
    """No step's length depends on what it changes, so only a scale's log needs a Jacobian."""
    role = entries.role[e]
    rank = entries.rank[e]
    count = len(pool.members)
    partner = pool.place[CUT_CENTRE, 0] if role == DIFFICULTY else e
    old = pooled[e]
    old_partner = pooled[partner]
    jacobian = 0.0
    before = _log_conditional(pool, entries, e, partner, pooled)
    if role in (SLOPE_SCALE, CUT_SCALE, C_WEIGHT):
        information = count * (0.4 if role == C_WEIGHT else 1.2)
        pooled[e] *= math.exp(noise / math.sqrt(information + entries.sd[e] ** -2))
        jacobian = log_scale_jacobian(old, pooled[e])
    elif role == C_MODE:
        pooled[e] += noise * 0.4 / math.sqrt((count + 1) * (pooled[pool.place[C_WEIGHT, 0]] + 1))
    elif role == DIFFICULTY:
        # The cuts' centre makes up for it, so that the line turns about the typical item.
        mean, squares = _slope_moments(pool, rank)
        change = noise / math.sqrt(squares / pooled[pool.place[CUT_SCALE, 0]] ** 2 + 1)
        pooled[e] += change
        pooled[partner] -= change * mean
    else:
        scale = pooled[pool.place[SLOPE_SCALE if role == SLOPE_CENTRE else CUT_SCALE, rank]]
        pooled[e] += noise / math.sqrt(count / scale**2 + 1)
    if not _log_conditional(pool, entries, e, partner, pooled) - before + jacobian > threshold:
        pooled[partner] = old_partner
        pooled[e] = old


@routine
def _log_conditional(
    pool: PoolValues, entries: Hyperpriors, e: int, partner: int, pooled: np.ndarray
) -> float:
    """The terms of the log posterior that entry e, or its partner, is part of."""
    log_density = _log_hyperprior(entries, e, pooled[e])
    role = entries.role[e]
    if partner != e:
        log_density += _log_hyperprior(entries, partner, pooled[partner])
    if role in (C_MODE, C_WEIGHT):
        return log_density + _log_prior_of_guesses(pool, pooled)
    if role in (SLOPE_CENTRE, SLOPE_SCALE):
        return log_density + _log_prior_of_slopes(pool, entries.rank[e], pooled)
    return log_density + _log_prior_of_cuts(pool, pooled)


@inline
def _log_hyperprior(entries: Hyperpriors, e: int, x: float) -> float:
    if not entries.positive[e]:
        return -0.5 * ((x - entries.mean[e]) / entries.sd[e]) ** 2
    if x <= 0:
        return -np.inf
    return -0.5 * ((math.log(x) - entries.mean[e]) / entries.sd[e]) ** 2 - math.log(x)


@inline
def _slope_moments(pool: PoolValues, rank: int) -> tuple[float, float]:
    """The slopes' mean, and the sum of their squared deviations."""
    total = squares = 0.0
    for i in pool.members:
        a = pool.values[pool.items.offset[i] + rank]
        total += a
        squares += a * a
    return total / len(pool.members), max(squares - total * total / len(pool.members), 0.0)


@inline
def _multiply_t_term(product: float, log: float, z: float, freedom: float) -> tuple[float, float]:
    """`product` × exp(`log`), times a t's 1 + z² / `freedom`. That spares most logarithms."""
    product *= 1 + z * z * (1 / freedom)
    return (product, log) if product < 1e100 else (1.0, log + math.log(product))


@inline
def _log_prior_of_slopes(pool: PoolValues, rank: int, pooled: np.ndarray) -> float:
    centre = pooled[pool.place[SLOPE_CENTRE, rank]]
    scale = pooled[pool.place[SLOPE_SCALE, rank]]
    if scale < LEAST_SLOPE_SCALE * abs(centre):
        return -np.inf
    product = 1.0
    log = 0.0
    for i in pool.members:
        z = (pool.values[pool.items.offset[i] + rank] - centre) / scale
        product, log = _multiply_t_term(product, log, z, SLOPE_FREEDOM)
    log += math.log(product)
    return -0.5 * (SLOPE_FREEDOM + 1) * log - len(pool.members) * math.log(scale)


@inline
def _log_prior_of_cuts(pool: PoolValues, pooled: np.ndarray) -> float:
    """Thresholds are the order statistics of such draws, which only adds a constant."""
    items = pool.items
    values = pool.values
    scale = pooled[pool.place[CUT_SCALE, 0]]
    if scale < LEAST_CUT_SCALE:
        return -np.inf
    product = 1.0
    log = 0.0
    count = 0
    for i in pool.members:
        at = items.offset[i]
        centre = pooled[pool.place[CUT_CENTRE, 0]]
        for rank in range(items.width[i]):
            centre += pooled[pool.place[DIFFICULTY, rank]] * values[at + rank]
        for m in range(items.categories[i] - 1):
            z = (values[at + items.width[i] + m] - centre) / scale
            product, log = _multiply_t_term(product, log, z, CUT_FREEDOM)
            count += 1
    return -0.5 * (CUT_FREEDOM + 1) * (log + math.log(product)) + cuts_normaliser(count, scale)


@inline
def _log_prior_of_guesses(pool: PoolValues, pooled: np.ndarray) -> float:
    mode = pooled[pool.place[C_MODE, 0]]
    weight = pooled[pool.place[C_WEIGHT, 0]]
    if not 0 < mode < 1 or weight > MOST_C_WEIGHT:
        return -np.inf
    right = weight * mode
    wrong = weight * (1 - mode)
    log_density = -len(pool.members) * log_beta(1 + right, 1 + wrong)
    for i in pool.members:
        c = pool.values[pool.items.offset[i] + pool.items.width[i] + 1]
        log_density += right * math.log(c) + wrong * math.log(1 - c)
    return log_density


@inline
def log_scale_jacobian(old: float, new: float) -> float:
    """The change of the log Jacobian, for a scale that steps on its log."""
    return math.log(new / old)


@inline
def cuts_normaliser(count: int, scale: float) -> float:
    return -count * math.log(scale)


@inline
def log_beta(alpha: float, beta: float) -> float:
    return math.lgamma(alpha) + math.lgamma(beta) - math.lgamma(alpha + beta)
