"""A random walk for the learnt priors' parameters, given the items. This runs on the driver.

`_model/pools.py` defines them. `pooled` is one chain's vector of them, with one place an entry.
"""

import math
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.items.curve import ItemArrays
from hmirt_dask._model.pools import (
    C_MODE,
    C_WEIGHT,
    CUT_CENTRE,
    CUT_FREEDOM,
    CUT_SCALE,
    DIFFICULTY,
    LEAST_CUT_SCALE,
    LEAST_SLOPE_SCALE,
    MOST_C_WEIGHT,
    SLOPE_CENTRE,
    SLOPE_FREEDOM,
    SLOPE_SCALE,
)
from hmirt_dask._simd.jit import inline, kernel, routine

STEP = 2.4
"""The best length of a random step in one dimension, in conditional SDs."""


class Entries(NamedTuple):
    """Each (entry,). An entry's prior is N(`mean`, `sd`²), on the log scale if it is `positive`."""

    role: np.ndarray
    family: np.ndarray
    rank: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    positive: np.ndarray


class Families(NamedTuple):
    """
    members  The free items, family by family.
    starts   (family + 1,) where each begins in `members`.
    place    (family, role, rank) the number of that entry.
    """

    members: np.ndarray
    starts: np.ndarray
    place: np.ndarray


class Pool(NamedTuple):
    """One family: its items, their `values`, and its entries' `place` (role, rank)."""

    items: ItemArrays
    members: np.ndarray
    values: np.ndarray
    place: np.ndarray


class Randomness(NamedTuple):
    """Standard normals and exponentials, (chain, sweep, entry)."""

    normals: np.ndarray
    exponentials: np.ndarray


@kernel
def walk(
    items: ItemArrays,
    families: Families,
    entries: Entries,
    values: np.ndarray,
    random: Randomness,
    pooled: np.ndarray,
) -> None:
    """Update `pooled` (chain, entry) given `values` (chain, value), one entry at a time."""
    for chain in range(len(pooled)):
        for sweep in range(random.normals.shape[1]):
            for e in range(pooled.shape[1]):
                f = entries.family[e]
                members = families.members[families.starts[f] : families.starts[f + 1]]
                pool = Pool(items, members, values[chain], families.place[f])
                noise, threshold = random.normals[chain, sweep], random.exponentials[chain, sweep]
                _step(pool, entries, e, STEP * noise[e], -threshold[e], pooled[chain])


@kernel
def densities(
    items: ItemArrays,
    families: Families,
    entries: Entries,
    chosen: np.ndarray,
    values: np.ndarray,
    pooled: np.ndarray,
) -> np.ndarray:
    """(chosen, chain) the terms of the log prior that follow a slope's scale and those slopes, or a
    difficulty, the cuts' centre and the cuts."""
    found = np.zeros((len(chosen), len(pooled)))
    for k, e in enumerate(chosen):
        f = entries.family[e]
        members, place = (
            families.members[families.starts[f] : families.starts[f + 1]],
            families.place[f],
        )
        partner = place[CUT_CENTRE, 0] if entries.role[e] == DIFFICULTY else e
        for chain in range(len(pooled)):
            pool = Pool(items, members, values[chain], place)
            found[k, chain] = _density(pool, entries, e, partner, pooled[chain])
            if partner == e and place[CUT_SCALE, 0] >= 0:
                found[k, chain] += _of_cuts(pool, pooled[chain])
    return found


@routine
def _step(
    pool: Pool, entries: Entries, e: int, noise: float, threshold: float, pooled: np.ndarray
) -> None:
    """No step's length depends on what it changes, so only a scale's log needs a Jacobian."""
    role, rank, count = entries.role[e], entries.rank[e], len(pool.members)
    partner = pool.place[CUT_CENTRE, 0] if role == DIFFICULTY else e
    old, old_partner, jacobian = pooled[e], pooled[partner], 0.0
    before = _density(pool, entries, e, partner, pooled)
    if role in (SLOPE_SCALE, CUT_SCALE, C_WEIGHT):
        information = count * (0.4 if role == C_WEIGHT else 1.2)
        jacobian = noise / math.sqrt(information + entries.sd[e] ** -2)
        pooled[e] *= math.exp(jacobian)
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
    if not _density(pool, entries, e, partner, pooled) - before + jacobian > threshold:
        pooled[partner], pooled[e] = old_partner, old


@routine
def _density(pool: Pool, entries: Entries, e: int, partner: int, pooled: np.ndarray) -> float:
    """The terms of the log posterior that entry e, or its partner, is part of."""
    density, role = _log_hyperprior(entries, e, pooled[e]), entries.role[e]
    if partner != e:
        density += _log_hyperprior(entries, partner, pooled[partner])
    if role in (C_MODE, C_WEIGHT):
        return density + _of_guesses(pool, pooled)
    if role in (SLOPE_CENTRE, SLOPE_SCALE):
        return density + _of_slopes(pool, entries.rank[e], pooled)
    return density + _of_cuts(pool, pooled)


@inline
def _log_hyperprior(entries: Entries, e: int, x: float) -> float:
    if not entries.positive[e]:
        return -0.5 * ((x - entries.mean[e]) / entries.sd[e]) ** 2
    if x <= 0:
        return -np.inf
    return -0.5 * ((math.log(x) - entries.mean[e]) / entries.sd[e]) ** 2 - math.log(x)


@inline
def _slope_moments(pool: Pool, rank: int) -> tuple[float, float]:
    """The slopes' mean, and the sum of their squared deviations."""
    total = squares = 0.0
    for i in pool.members:
        a = pool.values[pool.items.offset[i] + rank]
        total, squares = total + a, squares + a * a
    return total / len(pool.members), max(squares - total * total / len(pool.members), 0.0)


@inline
def _times(product: float, log: float, z: float, freedom: float) -> tuple[float, float]:
    """`product` × exp(`log`), times a t's 1 + z² / `freedom`. That spares most logarithms."""
    product *= 1 + z * z * (1 / freedom)
    return (product, log) if product < 1e100 else (1.0, log + math.log(product))


@inline
def _of_slopes(pool: Pool, rank: int, pooled: np.ndarray) -> float:
    centre, scale = pooled[pool.place[SLOPE_CENTRE, rank]], pooled[pool.place[SLOPE_SCALE, rank]]
    if scale < LEAST_SLOPE_SCALE * abs(centre):
        return -np.inf
    product, log = 1.0, 0.0
    for i in pool.members:
        z = (pool.values[pool.items.offset[i] + rank] - centre) / scale
        product, log = _times(product, log, z, SLOPE_FREEDOM)
    log += math.log(product)
    return -0.5 * (SLOPE_FREEDOM + 1) * log - len(pool.members) * math.log(scale)


@inline
def _of_cuts(pool: Pool, pooled: np.ndarray) -> float:
    """Thresholds are the order statistics of such draws, which only adds a constant."""
    items, values, scale = pool.items, pool.values, pooled[pool.place[CUT_SCALE, 0]]
    if scale < LEAST_CUT_SCALE:
        return -np.inf
    product, log, count = 1.0, 0.0, 0
    for i in pool.members:
        at, centre = items.offset[i], pooled[pool.place[CUT_CENTRE, 0]]
        for rank in range(items.width[i]):
            centre += pooled[pool.place[DIFFICULTY, rank]] * values[at + rank]
        for m in range(items.categories[i] - 1):
            z = (values[at + items.width[i] + m] - centre) / scale
            product, log = _times(product, log, z, CUT_FREEDOM)
            count += 1
    return -0.5 * (CUT_FREEDOM + 1) * (log + math.log(product)) - count * math.log(scale)


@inline
def _of_guesses(pool: Pool, pooled: np.ndarray) -> float:
    mode, weight = pooled[pool.place[C_MODE, 0]], pooled[pool.place[C_WEIGHT, 0]]
    if not 0 < mode < 1 or weight > MOST_C_WEIGHT:
        return -np.inf
    right, wrong = weight * mode, weight * (1 - mode)
    log_beta = math.lgamma(1 + right) + math.lgamma(1 + wrong) - math.lgamma(2 + weight)
    density = -len(pool.members) * log_beta
    for i in pool.members:
        c = pool.values[pool.items.offset[i] + pool.items.width[i] + 1]
        density += right * math.log(c) + wrong * math.log(1 - c)
    return density
