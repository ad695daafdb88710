"""The items' priors in a sampler: the written ones, and the learnt ones of `_model/pools.py`."""

import math
from typing import TYPE_CHECKING

import numpy as np

from hmirt_dask._model import pools
from hmirt_dask._model.items.priors import ItemPriors
from hmirt_dask._model.pools import (
    C_MODE,
    C_WEIGHT,
    CUT_CENTRE,
    CUT_SCALE,
    DIFFICULTY,
    SLOPE_CENTRE,
    SLOPE_SCALE,
)
from hmirt_dask._samplers.conditional.walks import pool_walk

if TYPE_CHECKING:
    from hmirt_dask._samplers.conditional.layout import Layout

_HYPERPRIORS = {
    SLOPE_CENTRE: (0.7, 1.2, False),
    SLOPE_SCALE: (math.log(0.3), 0.7, True),
    DIFFICULTY: (0.0, 1.5, False),
    CUT_CENTRE: (0.0, 2.0, False),
    CUT_SCALE: (math.log(1.2), 0.7, True),
    C_MODE: (0.15, 0.08, False),
    C_WEIGHT: (math.log(40), 0.7, True),
}
"""Mean and SD of a normal, and whether it is for the log. They matter where a family is small."""

_LEADING_CENTRE = math.log(0.9), 0.7, True
"""For the slopes of a trait's largest family. That it is positive keeps the trait's direction."""

_FIRST_C_WEIGHT = 15.0
"""Loose, since items often start with equal c."""

_SWEEPS = 3
"""A random walk needs about this many steps to forget its start."""


class Pools:
    """`pooled` is (chain, entry), in the order of `pools.entries`, and empty if nothing is learnt.

    entries  Their roles and priors.
    written  The priors that are not learnt; elsewhere only its `freedom` holds.
    trait    (entry,) the trait that a slope's centre, scale or difficulty is for.
    """

    def __init__(self, layout: "Layout") -> None:
        self._layout, design = layout, layout.design
        found, self._members = pools.entries(design), pools.families(design)
        role, family, rank = np.array(found, np.int64).reshape(-1, 3).T.copy()
        self.trait = np.array([self._members[f].traits[k] for _, f, k in found], np.int64)
        priors = np.array([_HYPERPRIORS[r] for r in role], float).reshape(-1, 3)
        priors[self._leading(role, family)] = _LEADING_CENTRE
        mean, sd, positive = priors.T.copy()
        self.entries = pool_walk.Entries(role, family, rank, mean, sd, positive > 0)

        place = np.full((len(self._members) + 1, len(pools.ROLES), layout.items.width.max()), -1)
        place[family, role, rank] = np.arange(len(found))
        members = [np.zeros(0, np.int64), *(family.items for family in self._members)]
        starts = np.cumsum([len(items) for items in members])
        self.families = pool_walk.Families(np.concatenate(members), starts, place)
        # Fixed items belong to the last row of `place`, which names no entry.
        family_of = np.full(len(layout.free), -1)
        family_of[self.families.members] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        self._of_slopes = place[family_of[layout.slope_item], :, layout.slope_rank].T
        self._of_cuts = place[family_of[layout.cut_item], :, 0].T
        self._of_guesses = place[family_of, :, 0].T
        self.written = self._written_priors()

    def __len__(self) -> int:
        return len(self.trait)

    def has(self, *roles: int) -> np.ndarray:
        """(entry,) bool."""
        return np.isin(self.entries.role, roles)

    def first(self, values: np.ndarray) -> np.ndarray:
        """Priors under which the items' `values` (chain, value) are ordinary."""
        layout, pooled = self._layout, np.zeros((len(values), len(self)))
        for e in np.flatnonzero(self.has(SLOPE_CENTRE)):
            slopes = values[:, layout.slope_at[self._of_slopes[SLOPE_CENTRE] == e]]
            centre = slopes.mean(axis=1)
            pooled[:, e] = np.maximum(centre, 0.1) if self.entries.positive[e] else centre
            pooled[:, e + 1] = np.hypot(slopes.std(axis=1), 0.3 * np.maximum(abs(centre), 1))
        for e in np.flatnonzero(self.has(CUT_CENTRE)):
            cuts = values[:, layout.cut_at[self._of_cuts[CUT_CENTRE] == e]]
            pooled[:, e], pooled[:, e + 1] = cuts.mean(axis=1), np.hypot(cuts.std(axis=1), 0.5)
        for e in np.flatnonzero(self.has(C_MODE)):
            pooled[:, e] = values[:, layout.c_at[self._of_guesses[C_MODE] == e]].mean(axis=1)
        pooled[:, self.has(C_WEIGHT)] = _FIRST_C_WEIGHT
        return pooled

    def priors(self, pooled: np.ndarray) -> ItemPriors:
        """Every value's prior, with the chain as first axis."""
        layout = self._layout
        priors = ItemPriors(*(np.tile(array, (len(pooled), 1)) for array in self.written))
        if not len(self):
            return priors
        for array, at, entry in (
            (priors.centre, layout.slope_at, self._of_slopes[SLOPE_CENTRE]),
            (priors.scale, layout.slope_at, self._of_slopes[SLOPE_SCALE]),
            (priors.pull, layout.slope_at, self._of_slopes[DIFFICULTY]),
            (priors.centre, layout.cut_at, self._of_cuts[CUT_CENTRE]),
            (priors.scale, layout.cut_at, self._of_cuts[CUT_SCALE]),
        ):
            array[:, at[entry >= 0]] = pooled[:, entry[entry >= 0]]
        learnt = self._of_guesses[C_MODE] >= 0
        mode, weight = (pooled[:, self._of_guesses[role, learnt]] for role in (C_MODE, C_WEIGHT))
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
        pooled, shape = pooled.copy(), (len(pooled), sweeps, len(self))
        if len(self):
            random = pool_walk.Randomness(
                rng.standard_normal(shape), rng.standard_exponential(shape)
            )
            items, values = self._layout.items, np.ascontiguousarray(values)
            pool_walk.walk(items, self.families, self.entries, values, random, pooled)
        return pooled

    def densities(self, chosen: np.ndarray, pooled: np.ndarray, values: np.ndarray) -> np.ndarray:
        """As `pool_walk.densities`."""
        items, values = self._layout.items, np.ascontiguousarray(values)
        return pool_walk.densities(items, self.families, self.entries, chosen, values, pooled)

    def rescaled(self, pooled: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The same priors after θ is multiplied by `scale` (chain, trait), which may reflect it.

        An entry that must be positive stays so, which suits warm-up and is no exact move.
        """
        factor = scale[:, self.trait]
        pooled = np.where(self.has(SLOPE_CENTRE, SLOPE_SCALE), pooled / factor, pooled)
        pooled = np.where(self.has(DIFFICULTY), pooled * factor, pooled)
        return np.where(self.entries.positive, np.abs(pooled), pooled)

    def _leading(self, role: np.ndarray, family: np.ndarray) -> list[int]:
        """The slopes' centre of the largest family, among each lot of traits that turn together.

        None leads where as many items share a slope.
        """
        layout, design, leading = self._layout, self._layout.design, []
        sizes = np.array([len(f.items) / len(f.traits) ** 2 for f in self._members])[family]
        for cluster in layout.clusters(design.fixed_lam & (design.fixed.lam != 0)):
            own = np.flatnonzero((role == SLOPE_CENTRE) & cluster[self.trait])
            shared = design.shared_slope[:, cluster[: design.n_first]].sum()
            if len(own) and not (cluster & layout.anchored).any() and sizes[own].max() > shared:
                leading.append(int(own[sizes[own].argmax()]))
        return leading

    def _written_priors(self) -> ItemPriors:
        """The normal and beta priors of the model, with the t's freedom where one is learnt."""
        layout, given, count = self._layout, self._layout.design.priors, len(self._layout.owner)
        normal, freedom = np.tile([0.0, 1.0], (count, 1)), np.full(count, np.inf)
        graded = layout.design.graded[layout.cut_item, None]
        normal[layout.slope_at] = given.a
        for at in layout.shared.values():
            normal[at, 1] *= math.sqrt(len(at))  # Each of its items takes a share of the one prior.
        normal[layout.cut_at] = np.where(graded, given.threshold, given.b)
        freedom[layout.slope_at[self._of_slopes[SLOPE_CENTRE] >= 0]] = pools.SLOPE_FREEDOM
        freedom[layout.cut_at[self._of_cuts[CUT_CENTRE] >= 0]] = pools.CUT_FREEDOM
        alpha, beta = (np.full(len(layout.free), x, float) for x in given.c)
        return ItemPriors(normal[:, 0], normal[:, 1], freedom, np.zeros(count), alpha, beta)
