"""A design in the forms that the kernels take."""

from functools import cached_property

import numpy as np

from hmirt_dask._model import population
from hmirt_dask._model.design import Design, Parameters, TraitStructure
from hmirt_dask._model.items.curve import ItemArrays
from hmirt_dask._samplers.conditional.pools import HierarchicalPriors
from hmirt_dask._samplers.conditional.subjects import Edges, TraitTree


class Layout:
    """The places of the item parameters in one vector of values, and the kernels' index arrays.

    `slope_at`, `cut_at` and `c_at` are places; `slope_item` and the like say whose they are.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        self.traits = len(design.traits)
        self.free = ~design.fixed_item

        width = design.loads.sum(axis=1)
        cuts = design.categories - 1
        self.c_at = np.cumsum(width + cuts + 1) - 1
        offset = self.c_at - cuts - width
        self.owner = np.repeat(np.arange(len(width)), width + cuts + 1)
        self.slope_item, self.slope_trait = np.nonzero(design.loads)
        self.slope_rank = (np.cumsum(design.loads, axis=1) - 1)[design.loads]
        self.slope_at = offset[self.slope_item] + self.slope_rank
        self.cut_item, cut_rank = np.nonzero(design.has_cut)
        self.cut_at = (offset + width)[self.cut_item] + cut_rank

        traits = np.zeros((len(width), width.max()), np.int64)
        traits[self.slope_item, self.slope_rank] = self.slope_trait
        self.items = ItemArrays(
            offset, width, traits, design.categories.astype(np.int64), design.kinds
        )
        self.tree = self._tree()

    @cached_property
    def anchored(self) -> np.ndarray:
        """(trait,) bool: a fixed item pins the trait's origin, unit and direction."""
        anchored = np.zeros(self.traits, bool)
        anchored[self.slope_trait[~self.free[self.slope_item]]] = True
        return anchored

    @cached_property
    def rising(self) -> np.ndarray:
        """(value,) bool: it is a slope that is held above 0."""
        rising = np.zeros(len(self.owner), bool)
        rising[self.slope_at] = self.design.rising_slope[self.design.loads]
        return rising

    @cached_property
    def reflectable(self) -> np.ndarray:
        """(cluster, trait) bool: the traits that a fixed λ makes turn together, children first.

        Those that a fixed or a rising item holds are left out.
        """
        design = self.design
        held = self.anchored.copy()
        held[: design.n_first] |= design.rising_slope.any(axis=0)
        clusters = self.clusters(design.fixed_lam & (design.fixed.lam != 0))
        return clusters[~(clusters @ held)]

    @cached_property
    def shared(self) -> dict[int, np.ndarray]:
        """By trait that has a free slope which items share: its places among the values."""
        shared = self.design.shared_slope[self.design.loads]
        traits = np.unique(self.slope_trait[shared]).tolist()
        return {t: self.slope_at[shared & (self.slope_trait == t)] for t in traits}

    @cached_property
    def below(self) -> np.ndarray:
        """(trait, trait) bool: the first trait is the second or descends from it."""
        return population.paths(self.design.parent, np.where(self.design.parent >= 0, 0.7, 0.0)) > 0

    @cached_property
    def identical(self) -> np.ndarray:
        """(cluster, trait) bool: the traits that fixed λ of ±1 make one, up to sign."""
        return self.clusters(self.design.fixed_lam & (np.abs(self.design.fixed.lam) == 1))

    @cached_property
    def distinct(self) -> np.ndarray:
        """The first-level traits, less those that are identical to an earlier one."""
        firsts = self.identical.argmax(axis=1)
        return np.sort(firsts[firsts < self.design.n_first])

    @cached_property
    def scalable(self) -> np.ndarray:
        """(subset, trait) bool: each trait and each subtree that can be rescaled by itself.

        Correlated roots' trees also make one subset, which moves even if they are nearly one trait.
        """
        subsets = np.r_[self.identical, self.identical @ self.below.T]
        if self.design.correlated:
            subsets = np.vstack([subsets, self.below[:, self.design.correlated].any(axis=1)])
        subsets = np.unique(subsets, axis=0)
        return subsets[~(subsets @ self.anchored)]

    def clusters(self, tied: np.ndarray) -> np.ndarray:
        """(cluster, trait) bool: the traits joined by the edges that are `tied`, by child."""
        top = np.arange(self.traits)
        for t in np.flatnonzero(tied)[::-1]:
            top[t] = top[self.design.parent[t]]
        return np.unique(top)[:, None] == top

    def paths(self, links: TraitStructure) -> np.ndarray:
        """(..., trait, trait) such that θ = paths @ ε, for standardised residuals ε."""
        return self.design.paths(links)

    def edges(self, lam: np.ndarray) -> Edges:
        return Edges(lam.astype(np.float32), population.residual_sd(lam).astype(np.float32))

    @cached_property
    def pools(self) -> HierarchicalPriors:
        return HierarchicalPriors(self)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """(chain, item, first-level trait)."""
        a = np.zeros((len(values), *self.design.loads.shape))
        a[:, self.slope_item, self.slope_trait] = values[:, self.slope_at]
        return a

    def to_parameters(self, values: np.ndarray, links: TraitStructure) -> Parameters:
        cuts = np.full((len(values), *self.design.has_cut.shape), np.inf)
        cuts[:, self.design.has_cut] = values[:, self.cut_at]
        items = self.slopes(values), cuts, values[:, self.c_at]
        return Parameters(*items, links.lam.copy(), links.rho.copy())

    def to_values(self, parameters: Parameters) -> np.ndarray:
        values = np.empty((len(parameters.c), len(self.owner)))
        values[:, self.slope_at] = parameters.a[:, self.design.loads]
        values[:, self.cut_at] = parameters.cuts[:, self.design.has_cut]
        values[:, self.c_at] = parameters.c
        return values

    def _tree(self) -> TraitTree:
        loads = self.design.loads.astype(np.int64)
        coupled = np.eye(self.traits, dtype=bool)
        coupled[: loads.shape[1], : loads.shape[1]] |= loads.T @ loads > 0
        roots = np.array(self.design.correlated, int)
        mixed = np.eye(self.traits, dtype=bool)
        mixed[roots[:, None], roots] = np.tri(len(roots))
        paths = self.below @ mixed
        nonzero = np.tril(paths.T @ coupled @ paths)
        for column in range(self.traits):
            nonzero |= np.tril(np.outer(nonzero[:, column], nonzero[:, column]))
        pairs = np.argwhere(np.tril(coupled)[: loads.shape[1]])
        return TraitTree(self.design.parent.astype(np.int64), np.ascontiguousarray(pairs), nonzero)
