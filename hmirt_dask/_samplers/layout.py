"""A design in the forms that the samplers take."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.design import Design
from hmirt_dask._model.layout import ParameterLayout
from hmirt_dask._samplers.pools import HierarchicalPriors


class TraitTree(NamedTuple):
    """The traits' shape.

    parent   (trait,) its first, or -1 for a root. Only the moves of a forest follow it.
    pairs    (pair, 2) first-level traits (s, t), s >= t, that are equal or share an item.
    nonzero  (trait, trait) bool: the lower Cholesky factor's pattern, for a subject's precision.
    """

    parent: np.ndarray
    pairs: np.ndarray
    nonzero: np.ndarray


class KernelLayout(ParameterLayout):
    """The places of the parameters, and which traits the moves must treat together.

    traits  How many there are, on all levels.
    free    (item,) bool: it is not fixed.
    """

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self.traits = len(design.traits)
        self.free = ~design.fixed_item
        self.tree = self._tree()

    @cached_property
    def anchored(self) -> np.ndarray:
        """(trait,) bool: a fixed item pins the trait's origin, unit and direction."""
        anchored = np.zeros(self.traits, bool)
        anchored[self.slope_trait[~self.free[self.slope_item]]] = True
        return anchored

    @cached_property
    def turning_together(self) -> np.ndarray:
        """(cluster, trait) bool: the traits that a fixed λ makes turn together, children first."""
        return self.design.graph.joined_by(self.design.fixed_lam & (self.design.fixed.lam != 0))

    @cached_property
    def reflectable(self) -> np.ndarray:
        """Those of `turning_together` that no fixed or rising item holds."""
        design = self.design
        held = self.anchored.copy()
        held[: design.n_first] |= design.rising_slope.any(axis=0)
        return self.turning_together[~(self.turning_together @ held)]

    @cached_property
    def identical(self) -> np.ndarray:
        """(cluster, trait) bool: the traits that fixed λ of ±1 make one, up to sign."""
        graph = self.design.graph
        return graph.joined_by((np.abs(graph.given) == 1) & ~graph.shared[graph.child])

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
        below = self.design.graph.below
        subsets = np.r_[self.identical, self.identical @ below.T]
        if self.design.correlated:
            subsets = np.vstack([subsets, below[:, self.design.correlated].any(axis=1)])
        subsets = np.unique(subsets, axis=0)
        return subsets[~(subsets @ self.anchored)]

    @cached_property
    def pools(self) -> HierarchicalPriors:
        return HierarchicalPriors(self)

    def _tree(self) -> TraitTree:
        loads = self.design.loads.astype(np.int64)
        coupled = np.eye(self.traits, dtype=bool)
        coupled[: loads.shape[1], : loads.shape[1]] |= loads.T @ loads > 0
        graph = self.design.graph
        mixed = np.eye(self.traits, dtype=bool)
        mixed[graph.pairs[:, 1], graph.pairs[:, 0]] = True
        paths = graph.below @ mixed
        nonzero = np.tril(paths.T @ coupled @ paths)
        for column in range(self.traits):
            nonzero |= np.tril(np.outer(nonzero[:, column], nonzero[:, column]))
        pairs = np.argwhere(np.tril(coupled)[: loads.shape[1]])
        parent = graph.parent[: self.traits].astype(np.int64)
        return TraitTree(parent, np.ascontiguousarray(pairs), nonzero)
