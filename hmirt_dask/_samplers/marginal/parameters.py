"""ξ, the free parameters as one vector of *values*, and their priors.

The free items come first, as `ParameterLayout` orders them. The *structural* parameters follow: the
free λ, the correlations, and the coefficients of the latent regression, row by row.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from hmirt_dask._model.census import Census, coefficient_precision, flat_precision
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.items.families import starting_cuts
from hmirt_dask._model.items.priors import ItemPriors, select_priors
from hmirt_dask._model.population import (
    cholesky_from_partials,
    correlation_matrix,
    from_partials,
    pair_indices,
    to_partials,
)
from hmirt_dask._model.regression import Placement
from hmirt_dask._model.shapes import ENTRY_KINDS, REFLECTION, TERMS, Shape
from hmirt_dask._samplers.layout import KernelLayout

_FIRST_SLOPE = 0.8
_FIRST_LAMBDA = 0.7
_FIRST_SHARED = 0.5
_FIRST_CORRELATION = 0.2
_FIRST_C = 0.15

_HYPERPARAMETER_SWEEPS = 6
"""The items move far between two updates, so their priors need this many steps to follow them."""


@dataclass(frozen=True)
class Structural:
    """The coordinates and prior of the structural parameters.

    The first `n_lambdas` link the traits. Each has a partial correlation p that is Beta(β, β) on
    ±1 for its entry of `beta_shapes`, and the coordinate atanh p. Its value is p, except among
    those that are `is_pair`. Their values are the correlations that their partials make, in which
    ℓ is much nearer a quadratic. The coefficients are normal with this `precision`, and are their
    own coordinates.
    """

    n_lambdas: int
    precision: np.ndarray
    beta_shapes: np.ndarray
    is_pair: np.ndarray

    @property
    def has_coefficients(self) -> bool:
        return len(self.precision) > 0

    def values(self, x: np.ndarray) -> np.ndarray:
        if not self.n_lambdas:
            return x.copy()
        links = np.tanh(x[: self.n_lambdas])
        if self.is_pair.any():
            links[self.is_pair] = from_partials(links[self.is_pair])
        return np.concatenate([links, x[self.n_lambdas :]])

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([np.arctanh(self._partials(values)), values[self.n_lambdas :]])

    def _partials(self, values: np.ndarray) -> np.ndarray:
        partials = values[: self.n_lambdas].copy()
        if self.is_pair.any():
            partials[self.is_pair] = to_partials(partials[self.is_pair])
        return partials

    def jacobian(self, values: np.ndarray) -> np.ndarray:
        """(value, coordinate)."""
        partials = self._partials(values)
        jacobian = np.diag(np.concatenate([1 - partials**2, np.ones(len(self.precision))]))
        if len(pairs := np.flatnonzero(self.is_pair)):
            jacobian[np.ix_(pairs, pairs)] = _through_partials(partials[pairs], np.eye(len(pairs)))
        return jacobian

    def log_prior(self, x: np.ndarray) -> float:
        """By (5), atanh p has the density (1 - p²)^β, and 1 - p² = 1 / cosh² x."""
        if not len(x):
            return 0.0
        atanh_p = x[: self.n_lambdas]
        coefficients = x[self.n_lambdas :]
        of_links = -2 * float((self.beta_shapes * np.logaddexp(atanh_p, -atanh_p)).sum())
        return of_links - float(coefficients @ self.precision @ coefficients) / 2

    def gradient(self, x: np.ndarray, by_values: np.ndarray | float) -> np.ndarray:
        """Of the log posterior, from the log-likelihood's gradient `by_values`."""
        if not len(x):
            return x
        partials = np.tanh(x[: self.n_lambdas])
        by_values = by_values + np.zeros(len(x))
        by_links = by_values[: self.n_lambdas]
        by_atanh = by_links * (1 - partials**2)
        if self.is_pair.any():
            by_atanh[self.is_pair] = _through_partials(
                partials[self.is_pair], by_links[self.is_pair]
            )
        by_atanh -= 2 * self.beta_shapes * partials
        by_coefficients = by_values[self.n_lambdas :] - self.precision @ x[self.n_lambdas :]
        return np.concatenate([by_atanh, by_coefficients])

    def information(
        self, values: np.ndarray, subjects: int = 0, on_coefficients: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """What the prior and the bend of tanh give between them at the mode, plus what so many
        `subjects` with known θ tell of the links, plus any information `on_coefficients`."""
        on_links = np.diag((2 * self.beta_shapes + subjects) * (1 + self._partials(values) ** 2))
        both = linalg.block_diag(on_links, self.precision + on_coefficients)
        return both.reshape(len(values), len(values))


def _through_partials(partials: np.ndarray, by_rho: np.ndarray) -> np.ndarray:
    """(..., pair) gradients by the correlations, as gradients by the atanh of their `partials`.

    The matrix is LL′. A partial scales its own entry of L up, and the rest of that row down.
    """
    lower = cholesky_from_partials(partials)
    pairs = pair_indices(len(lower))
    by_lower = (correlation_matrix(by_rho) - np.eye(len(lower))) @ lower
    left = np.cumsum(lower[:, ::-1] ** 2, axis=1)[:, ::-1]
    from_here = np.cumsum((by_lower * lower)[..., ::-1], axis=-1)[..., ::-1]
    return by_lower[..., *pairs] * np.sqrt(left[pairs]) - partials * from_here[..., *pairs]


@dataclass(frozen=True)
class EqualSlopes:
    """Slopes that several items share.

    Every item keeps a coordinate for each of its slopes. Where items share one, the first of them,
    the *leader*, has it for all. The others' coordinates are *dummies*: standard normals on which
    nothing depends, so that the proposals and their matrices need not know of them.

    leaders  (shared slope,) coordinates.
    dummies  (dummy,) coordinates.
    leader   (dummy,) the leader of each, or -1 where fixed items give the slope.
    fixed    (dummy,) the coordinate that it then stands for.
    """

    leaders: np.ndarray
    dummies: np.ndarray
    leader: np.ndarray
    fixed: np.ndarray

    def expand(self, x: np.ndarray) -> np.ndarray:
        """A copy in which every item has its slopes' coordinates, as the kernels take it."""
        x = np.array(x)
        if len(self.dummies):
            x[self.dummies] = np.where(self.leader < 0, self.fixed, x[self.leader])
        return x

    def log_prior(self, x: np.ndarray) -> float:
        return -float(x[self.dummies] @ x[self.dummies]) / 2

    def gradient(self, x: np.ndarray, by_expanded: np.ndarray) -> np.ndarray:
        """Turn a gradient by the expanded coordinates into one by `x`, with `log_prior`'s."""
        if not len(self.dummies):
            return by_expanded
        led = self.leader >= 0
        np.add.at(by_expanded, self.leader[led], by_expanded[self.dummies[led]])
        by_expanded[self.dummies] = -x[self.dummies]
        return by_expanded

    def jacobian(self, by_expanded: sparse.csr_array) -> sparse.csr_array:
        """The same for the columns of a Jacobian."""
        if not len(self.dummies):
            return by_expanded
        size = by_expanded.shape[1]
        taken_from = np.arange(size)
        taken_from[self.dummies] = self.leader
        rows = np.flatnonzero(taken_from >= 0)
        expansion = sparse.csr_array((np.ones(len(rows)), (rows, taken_from[rows])), (size, size))
        return by_expanded @ expansion

    def information(self, by_expanded: sparse.csr_array) -> np.ndarray:
        """The same for minus a Hessian, with `log_prior`'s."""
        information = self.jacobian(self.jacobian(by_expanded).T).T.toarray()
        information[self.dummies, self.dummies] = 1.0
        return information


class FreeParameters:
    """
    items   The free items, as indices into the design's.
    first   (item + 1,) where each one's slopes, cuts and c start among the values.
    places  For each value of an item, its place in the layout, which has the fixed ones too.
    lam     The slice of the values that links the traits: λ, and then the correlations. They are
            the partials of the design's graph, but for the roots' correlations themselves.
    shapes  That which holds the β of any free shapes. `Structural` counts them as coefficients.
    """

    def __init__(self, design: Design, census: Census | None = None) -> None:
        self.design = design
        self.census = census
        self.layout = KernelLayout(design)
        self.items: np.ndarray = np.flatnonzero(~design.fixed_item)
        self.places = np.flatnonzero(self.layout.is_free)
        owners = self.layout.owner[self.places]
        self.first = np.searchsorted(owners, np.append(self.items, len(design.items)))
        graph = design.graph
        self._is_pair = np.concatenate([np.zeros(graph.free.sum(), bool), ~graph.is_residual])
        self.lam = slice(len(self.places), len(self.places) + len(self._is_pair))
        self.shapes = slice(self.lam.stop, self.lam.stop + len(design.shaped) * TERMS)
        self._is_beta = np.tile(ENTRY_KINDS, len(design.shaped)) == "shape"
        self.size = self.shapes.stop + design.regression.rows * design.n_first
        self._fixed_values = self.layout.to_values(design.blank(1))

    def item_name(self, i: int | np.integer) -> str:
        return self.design.items[self.items[i]]

    def structural(self) -> Structural:
        precision = np.zeros((0, 0))
        if self.census:
            precision = flat_precision(coefficient_precision(self.design, self.census))
        if self.design.free_shape:
            precision = linalg.block_diag(np.eye(self.shapes.stop - self.lam.stop), precision)
        shapes = self.design.graph.beta_shapes
        return Structural(len(shapes), precision, shapes, self._is_pair)

    def equal_slopes(self) -> EqualSlopes:
        layout = self.layout
        leader = np.full(len(layout.owner), -1)
        for sharers in layout.shared.values():
            leader[sharers] = np.searchsorted(self.places, sharers[0])
        tied = layout.slope_at[self.design.tied[layout.slope_item]]
        coordinates = np.searchsorted(self.places, tied)
        is_dummy = coordinates != leader[tied]
        return EqualSlopes(
            leaders=coordinates[~is_dummy],
            dummies=coordinates[is_dummy],
            leader=leader[tied][is_dummy],
            fixed=np.arcsinh(self._fixed_values[0, tied])[is_dummy],
        )

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """(..., value) -> a view of the regression's (..., row, first-level trait)."""
        shape = *values.shape[:-1], self.design.regression.rows, self.design.n_first
        return values[..., self.shapes.stop :].reshape(shape)

    def item_values(self, values: np.ndarray) -> np.ndarray:
        """(set, value) -> the values of all items, free or fixed, as the layout places them."""
        placed = self._fixed_values.repeat(len(values), axis=0)
        placed[:, self.places] = values[:, : len(self.places)]
        return placed

    def parameters(self, values: np.ndarray) -> Parameters:
        """(set, value) -> parameters with one leading axis."""
        partials = values[:, self.lam].copy()
        rho = partials[:, self._is_pair]
        partials[:, self._is_pair] = to_partials(rho)
        structure = self.design.graph.values(partials)
        structure.rho[:, ~self.design.graph.is_residual] = rho
        found = self.layout.to_parameters(self.item_values(values), structure)
        if self.design.free_shape:
            entries = [Shape(beta).entries for beta in values[:, self.shapes].reshape(-1, TERMS)]
            found.shapes = np.reshape(entries, (len(values), len(self._is_beta)))
        return found

    def values(self, parameters: Parameters, coefficients: np.ndarray | float = 0.0) -> np.ndarray:
        """The inverse of `parameters` and `coefficients`."""
        items = self.layout.to_values(parameters)[:, self.places]
        values = np.zeros((len(items), self.size))
        links = self.design.graph.partials(parameters)
        links[:, self._is_pair] = parameters.rho[:, ~self.design.graph.is_residual]
        values[:, : self.lam.stop] = np.hstack([items, links])
        values[:, self.shapes] = parameters.shapes[:, self._is_beta]
        self.coefficients(values)[:] = coefficients
        return values

    def starting_values(self, counts: np.ndarray) -> np.ndarray:
        """(value,) that give each item about its (item, category) `counts`."""
        design = self.design
        start = design.blank(1)
        exists = np.arange(counts.shape[1]) < design.categories[:, None]
        counts = np.where(exists, counts + 0.5, 0)
        sharing = np.where(design.tied, 1, design.loads.sum(axis=1))[:, None]
        start.a[0] = np.where(design.free_slope, _FIRST_SLOPE / sharing, start.a[0])
        right = 1 - counts[:, 0] / counts.sum(axis=1)
        start.c[0] = design.guessing * np.minimum(_FIRST_C, right / 2)
        slope = np.where(design.ordered, _FIRST_SLOPE, start.a[0].sum(axis=1))
        start.cuts[0] = starting_cuts(design.kinds, counts, slope, start.c[0])
        graph = design.graph
        of_edges = np.where(graph.shared[graph.child], _FIRST_SHARED, _FIRST_LAMBDA)[graph.free]
        values = self.values(start)[0]
        values[self.lam] = np.append(of_edges, np.full(len(graph.pairs), _FIRST_CORRELATION))
        return values

    def oriented(self, values: np.ndarray) -> np.ndarray:
        """(value,) with each trait reflected, if need be, to face the way that a fit reports."""
        design = self.design
        graph = design.graph
        point = self.parameters(values[None])
        coefficients = self.coefficients(values).copy()
        for traits in self.layout.reflectable:
            leaves = traits[: design.n_first]
            loadings = point.a[..., leaves] if leaves.any() else point.lam[:, graph.leaving(traits)]
            if loadings.sum() < 0:
                point.a[..., leaves] *= -1
                point.lam, point.rho = graph.reflected(point, np.where(traits, -1.0, 1.0))
                point.shapes.reshape(-1, len(ENTRY_KINDS))[traits[design.shaped]] *= REFLECTION
                coefficients[design.regression.locations, leaves] *= -1
        return self.values(point, coefficients)[0]

    def starting_hyperparameters(self, values: np.ndarray) -> np.ndarray:
        """η under which these items are ordinary. It is empty unless the priors are learnt."""
        return self.layout.pools.first(self.item_values(values[None]))[0]

    def update_hyperparameters(
        self, eta: np.ndarray, values: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """A move that keeps the distribution of η given the items."""
        items = self.item_values(values[None])
        return self.layout.pools.update(eta[None], items, rng, _HYPERPARAMETER_SWEEPS)[0]

    def item_priors(self, eta: np.ndarray) -> ItemPriors:
        """Of the free items, given η."""
        return select_priors(self.layout.pools.priors(eta[None]), 0, self.places, self.items)

    def extreme_priors(self, values: np.ndarray) -> Placement | None:
        """(value,) -> a few priors of θ that range as far as the subjects' own do.

        The rows are each group at its mean, each group at 0, and the whole cohort.
        """
        census = self.census
        if not (census and self.design.regression.places):
            return None
        own = self.design.regression.coefficients(self.coefficients(values))
        groups = len(own.mean)
        mean = own.mean + census.sums[:, 1:] / census.shares[:, None] @ own.slopes
        sd = np.exp(own.log_sd)
        within = census.products[groups:, groups:]
        explained = np.einsum("kt,kl,lt->t", own.slopes, within, own.slopes)
        whole_sd = np.sqrt(census.shares @ (sd**2 + own.mean**2) + explained)
        # A group reaches less far than the cohort, for being fewer.
        reach = np.log(census.sizes) / np.log(max(census.sizes.sum(), 2))
        widest = np.sqrt((sd**2 + explained) * reach.clip(0.5)[:, None])
        return Placement(
            np.vstack([mean, np.zeros_like(mean), np.zeros_like(whole_sd)]),
            np.vstack([np.maximum(widest, sd), sd, whole_sd]),
        )

    def largest_shifts(self, values: np.ndarray) -> np.ndarray:
        """(value,) -> (term, first-level trait) how far each term moves any subject's mean."""
        if not (self.census and self.design.regression.places):
            return np.zeros((0, self.design.n_first))
        slopes = self.design.regression.coefficients(self.coefficients(values)).slopes
        return np.abs(slopes) * self.census.extremes[:, None]

    def with_shifts_within(self, values: np.ndarray, most: float) -> np.ndarray:
        """(value,) with the effects shrunk that would move a subject farther than `most`."""
        shifts = self.largest_shifts(values)
        first = len(self.design.regression.groups)
        values = values.copy()
        self.coefficients(values)[first : first + len(shifts)] *= most / np.maximum(shifts, most)
        return values
