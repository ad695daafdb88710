"""How the traits depend on one another, such that every trait is N(0, 1).

A trait is a weighted sum of its parents, plus τ times a standard normal residual e:

    θ = Bθ + τ e,    e = Lε,

for independent standard normals ε. The weights in B are the λ, and τ makes the variance 1. The
residuals of a *set* of traits have a free correlation matrix LL'. A root is its own residual.

A λ belongs to an *edge*. The first edges are by child: each trait's to its first parent, or for a
root a placeholder with the parent -1 and a λ of 0. Those to further parents follow.

Several parents' λ limit one another, and so do a set's correlations. Their *partials* do not: any
within (-1, 1) make a model. That of a λ is the child's correlation with the parent, given its
earlier parents. The priors are uniform, over each set's matrices and over the λ that a trait can
have given its parents' correlations. Partials are then independent, and Beta(β, β) on ±1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse.csgraph import connected_components

from hmirt_dask._model import population
from hmirt_dask._model.population import pair_indices, residual_sd

_RIDGE = 1e-13
"""Added to the parents' variances, so that parents which are all but one trait have a factor."""

_DIFFERENCE = 1e-5
"""Of a partial. Central differences then err by about 1e-10."""


class TraitStructure(Protocol):
    """Whatever holds values that link the traits, as `Parameters` does."""

    @property
    def lam(self) -> np.ndarray: ...

    @property
    def rho(self) -> np.ndarray: ...


class StructuralValues(NamedTuple):
    """`lam` (..., edge) and `rho` (..., pair)."""

    lam: np.ndarray
    rho: np.ndarray


@dataclass(frozen=True, eq=False)
class TraitGraph:
    """Every parent comes after its children.

    child, parent  (edge,)
    given          (edge,) a fixed λ, 0 for a root, and NaN where λ is free.
    sets           Each ascending. None holds both a trait and an ancestor of it.
    """

    child: np.ndarray
    parent: np.ndarray
    given: np.ndarray
    sets: tuple[tuple[int, ...], ...] = ()

    # The shape

    @cached_property
    def size(self) -> int:
        """The number of traits."""
        return int(self.child.max()) + 1

    @cached_property
    def roots(self) -> np.ndarray:
        """(trait,) bool."""
        return self.parent[: self.size] < 0

    @cached_property
    def free(self) -> np.ndarray:
        """(edge,) bool."""
        return np.isnan(self.given)

    @cached_property
    def edges_of(self) -> list[np.ndarray]:
        """By trait, the edges to its parents. The free ones come first."""
        edges = np.argsort(~self.free, kind="stable")
        edges = edges[self.parent[edges] >= 0]
        return [edges[self.child[edges] == t] for t in range(self.size)]

    @cached_property
    def shared(self) -> np.ndarray:
        """(trait,) bool: it has several parents."""
        return np.bincount(self.child) > 1

    @cached_property
    def pairs(self) -> np.ndarray:
        """(pair, 2) the two traits of each free correlation, set by set, the earlier first."""
        found = [np.zeros((0, 2), int)]
        for members in self.sets:
            later, earlier = pair_indices(len(members))
            found.append(np.array(members)[np.column_stack([earlier, later])])
        return np.vstack(found)

    @cached_property
    def is_residual(self) -> np.ndarray:
        """(pair,) bool: its traits have parents."""
        return ~self.roots[self.pairs[:, 0]]

    @cached_property
    def is_simple(self) -> bool:
        """No trait has several parents, and only roots are in a set."""
        return not (self.shared.any() or self.is_residual.any())

    @property
    def is_forest(self) -> bool:
        """No trait has several parents, and there is no set."""
        return self.is_simple and not self.sets

    @cached_property
    def below(self) -> np.ndarray:
        """(trait, trait) bool: the first trait is the second or descends from it."""
        below = np.eye(self.size, dtype=bool)
        for t in reversed(range(self.size)):
            below[t] |= below[self.parent[self.edges_of[t]]].any(axis=0)
        return below

    def joined_by(self, edges: np.ndarray) -> np.ndarray:
        """(cluster, trait) bool: the traits that some `edges` (edge,) connect, by their last."""
        adjacent = np.zeros((self.size, self.size), bool)
        adjacent[self.child[edges], self.parent[edges]] = True
        _, component = connected_components(adjacent, directed=False)
        last = np.array([np.flatnonzero(component == k)[-1] for k in component])
        return np.unique(last)[:, None] == last

    def leaving(self, traits: np.ndarray) -> np.ndarray:
        """(edge,) bool: from a parent among some `traits` (trait,) to a child that is not."""
        return (self.parent >= 0) & traits[self.parent] & ~traits[self.child]

    # What values imply

    def weights(self, lam: np.ndarray) -> np.ndarray:
        """(..., child, parent) B."""
        real = self.parent >= 0
        weights = np.zeros((*lam.shape[:-1], self.size, self.size))
        weights[..., self.child[real], self.parent[real]] = lam[..., real]
        return weights

    def residual_factor(self, values: TraitStructure) -> np.ndarray:
        """(..., trait, trait) L."""
        return self._factor(self._set_partials(values.rho), values.lam.shape[:-1])

    def residual_sds(self, values: TraitStructure) -> np.ndarray:
        """(..., trait) τ."""
        if not self.shared.any():
            return residual_sd(values.lam)
        return self._descend(values.lam, self.residual_factor(values))[1]

    def paths(self, values: TraitStructure) -> np.ndarray:
        """(..., trait, trait) such that θ = paths @ ε."""
        return self._descend(values.lam, self.residual_factor(values))[0]

    def correlation(self, values: TraitStructure) -> np.ndarray:
        """(..., trait, trait)."""
        if self.is_simple:
            roots = population.Correlated(np.array(self.sets[0]), values.rho) if self.sets else None
            return population.trait_correlation(self.parent, values.lam, roots)
        paths = self.paths(values)
        correlation = paths @ paths.swapaxes(-1, -2)
        correlation[..., *np.diag_indices(self.size)] = 1.0
        return correlation

    def traits_from(self, values: TraitStructure, eps: np.ndarray) -> np.ndarray:
        """θ from ε, both (trait, subject). A subject's result is the same in any company."""
        factor = self.residual_factor(values)
        tau = self.residual_sds(values)
        theta = eps.copy()
        for t in reversed(range(self.size)):
            residual = sum(factor[t, s] * eps[s] for s in np.flatnonzero(factor[t]))
            inherited = sum(values.lam[e] * theta[self.parent[e]] for e in self.edges_of[t])
            theta[t] = inherited + tau[t] * residual
        return theta

    def reflected(self, values: TraitStructure, signs: np.ndarray) -> StructuralValues:
        """The values for the traits times `signs` (..., trait)."""
        rho = values.rho * signs[..., self.pairs].prod(axis=-1)
        return StructuralValues(self.reflected_lam(values.lam, signs), rho)

    def reflected_lam(self, lam: np.ndarray, signs: np.ndarray) -> np.ndarray:
        # Adding 0 keeps a λ of 0 from becoming -0.
        return lam * signs[..., self.child] * signs[..., self.parent] + 0.0

    def _descend(
        self, lam: np.ndarray, factor: np.ndarray, *, from_partials: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The paths and τ. With `from_partials`, `lam` holds those, and is turned into λ."""
        tau = residual_sd(np.where(self.shared, 0.0, lam[..., : self.size]))
        paths = tau[..., None] * factor
        for t, edges in reversed(list(enumerate(self.edges_of))):
            if len(edges) == 1:
                paths[..., t, :] += lam[..., t, None] * paths[..., self.parent[t], :]
            elif len(edges):
                above = paths[..., self.parent[edges], :]
                if from_partials:
                    among = above @ above.swapaxes(-1, -2)
                    lam[..., edges] = _to_lam(lam[..., edges], among, self.free[edges].sum())
                inherited = np.einsum("...p,...pt->...t", lam[..., edges], above)
                tau[..., t] = np.sqrt((1 - (inherited**2).sum(axis=-1)).clip(0))
                paths[..., t, :] = inherited + tau[..., t, None] * factor[..., t, :]
        return paths, tau

    def _factor(self, partials: np.ndarray, leading: tuple[int, ...]) -> np.ndarray:
        factor = np.zeros((*leading, self.size, self.size)) + np.eye(self.size)
        for members, pairs in self._set_places:
            of_set = population.cholesky_from_partials(partials[..., pairs])
            factor[..., members[:, None], members] = of_set
        return factor

    @cached_property
    def _set_places(self) -> list[tuple[np.ndarray, slice]]:
        """Each set's traits, and its pairs."""
        ends = np.cumsum([0, *(len(members) * (len(members) - 1) // 2 for members in self.sets)])
        spans = zip(self.sets, pairwise(ends), strict=True)
        return [(np.array(members), slice(*span)) for members, span in spans]

    # The partials: of the free λ, and then of the pairs

    @cached_property
    def beta_shapes(self) -> np.ndarray:
        """(partial,) the β of each one's prior."""
        of_edges = np.ones(len(self.child))
        for edges in self.edges_of:
            free = edges[self.free[edges]]
            of_edges[free] = (len(free) + 1 - np.arange(len(free))) / 2
        of_sets = [population.partial_beta_shapes(len(members)) for members in self.sets]
        return np.concatenate([of_edges[self.free], *of_sets])

    def partials(self, values: TraitStructure, correlation: np.ndarray | None = None) -> np.ndarray:
        """(..., partial). The parents have the `correlation` that `values` imply, by default."""
        of_edges = np.array(values.lam, float)
        for t in np.flatnonzero(self.shared):
            if correlation is None:
                correlation = self.correlation(values)
            edges = self.edges_of[t]
            among = correlation[..., self.parent[edges, None], self.parent[edges]]
            of_edges[..., edges] = _to_partials(of_edges[..., edges], among, self.free[edges].sum())
        return np.concatenate([of_edges[..., self.free], self._set_partials(values.rho)], axis=-1)

    def values(self, partials: np.ndarray) -> StructuralValues:
        """The inverse of `partials`, with the fixed λ in place."""
        lam, of_sets = self._split(partials)
        if self.shared.any():
            self._descend(lam, self._factor(of_sets, lam.shape[:-1]), from_partials=True)
        rho = np.empty_like(of_sets)
        for _, pairs in self._set_places:
            rho[..., pairs] = population.from_partials(of_sets[..., pairs])
        return StructuralValues(lam, rho)

    def paths_at(self, partials: np.ndarray) -> np.ndarray:
        """`paths` of `values`, which stays accurate where a set is nearly singular."""
        lam, of_sets = self._split(partials)
        factor = self._factor(of_sets, lam.shape[:-1])
        if self.is_simple:
            # Another order of the products would round otherwise, and change a seed's draws.
            return np.asarray(self._descend(lam, np.eye(self.size))[0] @ factor)
        return self._descend(lam, factor, from_partials=True)[0]

    def names(self, traits: Sequence[str]) -> list[str]:
        """(partial,) the λ or correlation that each stands for, in words."""
        names = [
            f"the lambda of {traits[t]}" + (f" on {traits[p]}" if self.shared[t] else "")
            for t, p in zip(self.child[self.free], self.parent[self.free], strict=True)
        ]
        for (s, t), is_residual in zip(self.pairs, self.is_residual, strict=True):
            kind = "residual correlation" if is_residual else "correlation"
            names.append(f"the {kind} of {traits[s]} and {traits[t]}")
        return names

    def typical_partials(self) -> np.ndarray:
        """(partial,) a point in general position, where ranks are as almost everywhere."""
        random = np.random.default_rng(0)
        alone = ~self.shared[self.child[self.free]]
        of_edges = random.uniform(0.7, 0.95, len(alone)) * np.where(alone, 1.0, 0.7)
        return np.r_[of_edges, random.uniform(0.1, 0.3, len(self.pairs))]

    def typical_correlations(self) -> np.ndarray:
        """(2, trait, trait) at two such points. They differ wherever the free values matter."""
        partials = self.typical_partials()
        return self.correlation(self.values(np.array([partials, 0.9 * partials])))

    def jacobian(self, partials: np.ndarray, traits: int) -> np.ndarray:
        """(partial, trait, trait) of the correlations of the first so many `traits`."""
        found = np.empty((len(partials), traits, traits))
        for k, step in enumerate(_DIFFERENCE * np.eye(len(partials))):
            paths = self.paths_at(partials + np.array([step, -step]))[:, :traits]
            ahead, behind = paths @ paths.swapaxes(1, 2)
            found[k] = (ahead - behind) / (2 * _DIFFERENCE)
        return found

    def fitted_to(self, correlation: np.ndarray, most: float) -> StructuralValues:
        """From regressions on the parents in any `correlation`, with no partial beyond `most`."""
        lam, _ = self._split(np.zeros((*correlation.shape[:-2], len(self.beta_shapes))))
        for t, edges in enumerate(self.edges_of):
            free = edges[self.free[edges]]
            rows = correlation[..., self.parent[free], :]
            given = (rows[..., self.parent[edges]] * lam[..., None, edges]).sum(axis=-1)
            among = rows[..., self.parent[free]] + _RIDGE * np.eye(len(free))
            lam[..., free] = np.linalg.solve(among, (rows[..., t] - given)[..., None])[..., 0]
        to_residuals = np.eye(self.size) - self.weights(lam)
        covariance = to_residuals @ correlation @ to_residuals.swapaxes(-1, -2)
        sd = np.sqrt(np.einsum("...tt->...t", covariance).clip(_RIDGE))
        rho = covariance[..., *self.pairs.T] / sd[..., self.pairs].prod(axis=-1)
        partials = self.partials(StructuralValues(lam, rho), correlation)
        return self.values(partials.clip(-most, most))

    def _split(self, partials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(..., edge) with the fixed λ in place, and (..., pair)."""
        of_free, of_sets = np.split(partials, [self.free.sum()], axis=-1)
        of_edges = np.tile(self.given, (*partials.shape[:-1], 1))
        of_edges[..., self.free] = of_free
        return of_edges, of_sets

    def _set_partials(self, rho: np.ndarray) -> np.ndarray:
        partials = np.empty(rho.shape)
        for _, pairs in self._set_places:
            partials[..., pairs] = population.to_partials(rho[..., pairs])
        return partials


# One trait with several parents, whose correlation matrix `among` is KK'. Its weights on the
# whitened parents are w = K'λ, and τ² = 1 - |w|². The `free` λ come first, so the last entries of
# w follow from the fixed ones alone. The others lie in a ball, where each takes its partial's
# share of the radius that is left.


def _upper_factor(among: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(among + _RIDGE * np.eye(among.shape[-1])).swapaxes(-1, -2)


def _to_lam(partials: np.ndarray, among: np.ndarray, free: int) -> np.ndarray:
    """The entries of `partials` from `free` on are λ already."""
    upper = _upper_factor(among)
    w = (upper @ partials[..., None])[..., 0]
    left = 1 - (w[..., free:] ** 2).sum(axis=-1)
    for k in range(free):
        w[..., k] = partials[..., k] * np.sqrt(left)
        left = left * (1 - partials[..., k]) * (1 + partials[..., k])
    lam = np.linalg.solve(upper, w[..., None])[..., 0]
    lam[..., free:] = partials[..., free:]
    return lam


def _to_partials(lam: np.ndarray, among: np.ndarray, free: int) -> np.ndarray:
    w = (_upper_factor(among) @ lam[..., None])[..., 0]
    left = 1 - (w[..., free:] ** 2).sum(axis=-1)
    partials = lam.copy()
    for k in range(free):
        partials[..., k] = w[..., k] / np.sqrt(np.maximum(left, _RIDGE))
        left = left - w[..., k] ** 2
    return partials.clip(-1, 1)
