"""The stand-in for the marginal log-likelihood, ℓ̃ = Σ ℓᵢ + g′f + f′Vf / 2 + C(f) of (9).

To first order, the last factor of the features (8) is the change of log P. Beyond that, log P would
be right if θ were known and P if nothing were known of it, and the cube root lies between.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from hmirt_dask._model.items.priors import ItemPriors
from hmirt_dask._samplers.marginal import item_likelihood
from hmirt_dask._samplers.marginal.item_likelihood import (
    CellCounts,
    CellProbabilities,
    FeatureTables,
    project,
)
from hmirt_dask._samplers.marginal.item_updates import ItemTarget
from hmirt_dask._samplers.marginal.likelihood import EStep
from hmirt_dask._samplers.marginal.space import ParameterSpace
from hmirt_dask._samplers.marginal.wishart import WishartTerms

_LEAST_SCORE_VARIANCE = 1e-7
_LEAST_EXTRA_VARIANCE = 0.02
_MOST_EXTRA = 3
"""An item's features are its scores, and a few more where its posterior bends away from them by
this variance. A direction that the answers determine has a variance of about 1."""

_RARE = 20
"""A category with fewer answers has no features. Its log P can fall without bound, which no second
order describes; and it hides little, so ℓᵢ does well by itself."""

_PENALTY = 1.5
"""κ of (11). A steeper penalty would make the weights uneven."""

_DIFFERENCE_STEP = 1e-5

LEAST_DAMPING = 1e-4
MOST_DAMPING = 1e3
"""Levenberg and Marquardt's δ in (13): the share of the complete information that is added."""


class Cubic(NamedTuple):
    """C of (11): Σ `terms`[i, j, k] vᵢ vⱼ vₖ, for v = (1, u), u = `axes` @ f and symmetric terms.

    Each u is in posterior SDs, and is penalised beyond ±`reach`. Far along these axes the surrogate
    can have a false mode, as where all hard items turn into steps together.
    """

    axes: np.ndarray
    terms: np.ndarray
    reach: np.ndarray

    def value(self, f: np.ndarray) -> float:
        v = np.concatenate([[1.0], self.axes @ f])
        beyond = np.maximum(np.abs(v[1:]) - self.reach, 0.0)
        return float(self.terms @ v @ v @ v - _PENALTY * beyond @ beyond**2)

    def gradient(self, f: np.ndarray) -> np.ndarray:
        v = np.concatenate([[1.0], self.axes @ f])
        beyond = np.maximum(np.abs(v[1:]) - self.reach, 0.0)
        of_penalty = _PENALTY * np.copysign(beyond**2, v[1:])
        return 3 * ((self.terms @ v @ v)[1:] - of_penalty) @ self.axes

    def hessian(self, f: np.ndarray) -> np.ndarray:
        """Without the penalty's."""
        v = np.concatenate([[1.0], self.axes @ f])
        return self.axes.T @ (6 * self.terms @ v)[1:, 1:] @ self.axes


class SurrogatePoint(NamedTuple):
    """The surrogate at the coordinates `x`. `f` is clipped, and `vf` is V f.

    `log_posterior` is ℓ̃ plus the log prior under `priors`.
    """

    x: np.ndarray
    f: np.ndarray
    vf: np.ndarray
    probabilities: CellProbabilities
    log_posterior: float
    priors: ItemPriors


@dataclass(frozen=True)
class Centre:
    """The point x₀ about which a surrogate is built, and the E step there. Its `space` has the
    grid's nodes at x₀."""

    space: ParameterSpace
    priors: ItemPriors
    x: np.ndarray
    e_step: EStep

    def __post_init__(self) -> None:
        object.__setattr__(self, "space", self.space.centred(self.x))

    @cached_property
    def counts(self) -> CellCounts:
        p = self.space.probabilities(self.priors, self.x).p
        return self.space.counts(self.space.expected_counts(self.e_step), p)

    @property
    def structural_gradient(self) -> np.ndarray:
        """Of ℓ by the structural values, less what a shape does by moving the items' nodes."""
        space = self.space
        gradient = self.e_step.structural_gradient.copy()
        if space.warp:
            _, at = space.item_log_posteriors(self.priors, self.x, self.counts)
            lacking = space.exact_gradient(self.priors, self.x, self.e_step)
            lacking -= space.gradient(self.priors, self.x, self.counts, at, 0.0)
            gradient[space.warping - space.after_items.start] = lacking[space.warping]
        return gradient


@dataclass(frozen=True)
class Surrogate:
    """
    counts      At the centre.
    basis       The tables T of (8), orthonormal under the counts.
    projection  3 n T / ∛P₀.
    origin      (feature,) the projection of ∛P₀, and then the centre's structural values.
    bound       (feature,) f is clipped at ± this. Unclipped, f′Vf outgrows Σ ℓᵢ far from the
                centre, which gives false modes.
    coupling    (feature, feature) V. Its structural rows are the second derivatives of ℓ.
    linear      (feature,) g.
    wishart     W of (24), if there are free correlations.
    """

    space: ParameterSpace
    counts: CellCounts
    basis: FeatureTables
    projection: FeatureTables
    origin: np.ndarray
    bound: np.ndarray
    coupling: np.ndarray
    linear: np.ndarray
    cubic: Cubic
    wishart: WishartTerms | None = None

    @cached_property
    def after_items(self) -> slice:
        """Where the structural values stand among the features."""
        return slice(int(self.basis.first[-1]), None)

    def of_item(self, i: int) -> slice:
        return slice(self.basis.first[i], self.basis.first[i + 1])

    def tables(self, i: int) -> np.ndarray:
        """Item i's T, as (feature, category, node)."""
        own = self.basis.tables[self.basis.start[i] : self.basis.start[i + 1]]
        return own.reshape(-1, *self.space.table(i, self.counts.expected).shape)

    def item_target(self, x: np.ndarray) -> ItemTarget:
        transform, cells = self.space.at_shape(x)
        return ItemTarget(
            transform=transform,
            cells=cells,
            counts=self.counts,
            projection=self.projection,
            origin=self.origin,
            bound=self.bound,
            coupling=self.coupling,
        )

    def recentred(self, centre: Centre) -> "Surrogate":
        """With a new centre, but the old features and V."""
        moved = replace(self, space=centre.space)
        return replace(
            moved,
            counts=centre.counts,
            origin=self.origin + moved.unclipped(centre.priors, centre.x),
            linear=_linear_term(centre, len(self.origin)),
        )

    def unclipped(self, priors: ItemPriors, x: np.ndarray) -> np.ndarray:
        """The features at `x`, without their bounds."""
        return self._unclipped(x, self.space.probabilities(priors, x))

    def _unclipped(self, x: np.ndarray, at: CellProbabilities) -> np.ndarray:
        space = self.space
        items = project(space.cells, self.projection, at.root_p)
        return np.concatenate([items, space.structural.values(x[space.after_items])]) - self.origin

    def at(self, priors: ItemPriors, x: np.ndarray) -> SurrogatePoint:
        space = self.space
        items, probabilities = space.item_log_posteriors(priors, x, self.counts)
        f = self._unclipped(x, probabilities).clip(-self.bound, self.bound)
        vf = self.coupling @ f
        log_posterior = items.sum() + space.structural.log_prior(x[space.after_items])
        log_posterior += self._polynomial(f, vf) + space.equal_slopes.log_prior(x)
        return SurrogatePoint(x, f, vf, probabilities, float(log_posterior), priors)

    def log_likelihood(self, point: SurrogatePoint) -> float:
        """ℓ̃ itself, without the priors."""
        items = item_likelihood.log_likelihood(self.space.cells, self.counts, point.probabilities)
        return float(items + self._polynomial(point.f, point.vf))

    def _polynomial(self, f: np.ndarray, vf: np.ndarray) -> float:
        value = self.linear @ f + f @ vf / 2 + self.cubic.value(f)
        return value + self.wishart.value(f) if self.wishart else value

    def polynomial_gradient(self, f: np.ndarray, vf: np.ndarray) -> np.ndarray:
        """Of g′f + f′Vf / 2 + C(f) + W(f), by f."""
        gradient = vf + self.cubic.gradient(f) + self.linear
        return gradient + self.wishart.gradient(f) if self.wishart else gradient

    def gradient(self, point: SurrogatePoint) -> np.ndarray:
        """Of its log posterior, by x."""
        space = self.space
        by_f = self.polynomial_gradient(point.f, point.vf)
        counts = self.tilted_counts(np.where(np.abs(point.f) < self.bound, by_f, 0.0))
        by_structural = by_f[self.after_items]
        return space.gradient(point.priors, point.x, counts, point.probabilities, by_structural)

    def tilted_counts(self, by_f: np.ndarray) -> CellCounts:
        """With which each item by itself also has the term `by_f`′f, which is linear in ∛P."""
        tilt = item_likelihood.combine(self.space.cells, self.projection, by_f)
        return self.counts._replace(tilt=tilt)

    def jacobian(self, priors: ItemPriors, x: np.ndarray) -> sparse.csr_array:
        """(feature, coordinate) J, of the unclipped f."""
        space = self.space
        numbers = np.diff(self.basis.first)
        rows = np.arange(numbers.max(initial=0)) < numbers[:, None]
        blocks = np.zeros((*rows.shape, space.is_coordinate.shape[1]))
        of_root_p = space.scores(priors, x) * space.probabilities(priors, x).root_p / 3
        for k, by_coordinate in enumerate(of_root_p):
            blocks[rows, k] = project(space.cells, self.projection, by_coordinate)
        structural = space.structural.jacobian(space.structural.values(x[space.after_items]))
        jacobian = space.equal_slopes.jacobian(space.block_diagonal(blocks, structural, rows))
        if space.warp:
            steps = space.shape_steps(_DIFFERENCE_STEP)
            changes = [self.unclipped(priors, x + step) for step in steps] - self.unclipped(
                priors, x
            )
            changes[:, self.after_items] = 0.0
            jacobian += sparse.csr_array(changes.T) @ sparse.csr_array(steps) / _DIFFERENCE_STEP**2
        return jacobian


def uncoupled(centre: Centre, elsewhere: Sequence[np.ndarray] = ()) -> Surrogate:
    """The surrogate with V = 0, and features that also reach the points `elsewhere`."""
    space = centre.space
    counts = centre.counts.expected
    root_p = space.probabilities(centre.priors, centre.x).root_p
    scores = space.scores(centre.priors, centre.x)
    changes = [3 * space.probabilities(centre.priors, x).root_p / root_p - 3 for x in elsewhere]
    every_change = np.reshape(changes, (len(elsewhere), len(root_p)))
    by_item = [
        _features(
            space.table(i, counts), space.table(i, scores[:size]), space.table(i, every_change)
        )
        for i, size in enumerate(space.sizes)
    ]
    basis = FeatureTables(
        first=np.cumsum([0, *map(len, by_item)]),
        start=np.cumsum([0, *(tables.size for tables in by_item)]),
        tables=np.concatenate([[], *(tables.ravel() for tables in by_item)]),
    )
    weights = 3 * counts / root_p
    weighted = [(tables * space.table(i, weights)).ravel() for i, tables in enumerate(by_item)]
    projection = basis._replace(tables=np.concatenate([[], *weighted]))
    structural_values = space.values(centre.x)[space.after_items]
    origin = np.r_[project(space.cells, projection, root_p), structural_values]
    return Surrogate(
        space=space,
        counts=centre.counts,
        basis=basis,
        projection=projection,
        origin=origin,
        bound=np.full(len(origin), np.inf),
        coupling=np.zeros((len(origin), len(origin))),
        linear=_linear_term(centre, len(origin)),
        cubic=Cubic(np.zeros((0, len(origin))), np.zeros((1, 1, 1)), np.zeros(0)),
    )


def _linear_term(centre: Centre, features: int) -> np.ndarray:
    """g. The ℓᵢ have the items' share of the gradient at the centre."""
    structural = centre.structural_gradient
    return np.pad(structural, (features - len(structural), 0))


def _features(counts: np.ndarray, scores: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """One item's T, as (feature, category, node), from its counts and such tables."""
    weight = counts.ravel()
    is_used = (counts.sum(axis=1, keepdims=True) >= _RARE) & (counts > 0)

    def flat(tables: np.ndarray) -> np.ndarray:
        return np.where(is_used, tables, 0.0).reshape(len(tables), counts.size)

    def principal_components(tables: np.ndarray, least: float, most: int) -> np.ndarray:
        variances, axes = np.linalg.eigh(tables * weight @ tables.T)
        kept = np.flatnonzero(variances > least)[::-1][:most]
        return (axes[:, kept] / np.sqrt(variances[kept])).T @ tables

    scores = flat(scores)
    lengths = np.sqrt(scores**2 @ weight).clip(1e-3)
    tables = principal_components(scores / lengths[:, None], _LEAST_SCORE_VARIANCE, len(scores))
    if len(changes):
        residuals = flat(changes)
        residuals -= residuals * weight @ tables.T @ tables
        residuals /= np.sqrt(len(residuals))
        extra = principal_components(residuals, _LEAST_EXTRA_VARIANCE, _MOST_EXTRA)
        tables = np.vstack([tables, extra])
    return tables.reshape(len(tables), *counts.shape)


@dataclass(frozen=True)
class InformationMatrices:
    """About the coordinates, at one point (12).

    observed  H, minus the Hessian of the surrogate's log posterior.
    complete  H₁, what that would be if each item stood alone, and θ were known for the rest.
    jacobian  J.
    """

    observed: np.ndarray
    complete: np.ndarray
    jacobian: sparse.csr_array

    @classmethod
    def of(
        cls,
        surrogate: Surrogate,
        blocks: np.ndarray,
        shape_rows: np.ndarray,
        jacobian: sparse.csr_array,
        subjects: int,
    ) -> "InformationMatrices":
        """From the items' own curvatures: (item, size, size) `blocks`, and `shape_curvatures`."""
        space = surrogate.space
        values = surrogate.origin[surrogate.after_items]

        def with_items(structural: np.ndarray) -> np.ndarray:
            return space.equal_slopes.information(space.block_diagonal(blocks, structural))

        # A known θ is no guide for the coefficients, whose own observed information stands in.
        coefficients = slice(surrogate.after_items.start + space.structural.n_lambdas, None)
        sizes, axes = np.linalg.eigh(surrogate.coupling[coefficients, coefficients])
        known = space.structural.information(values, subjects, axes * np.abs(sizes) @ axes.T)
        missing = jacobian.T @ (jacobian.T @ surrogate.coupling).T
        observed = with_items(space.structural.information(values)) - missing
        complete = with_items(known)
        if space.warp:
            among = np.ix_(space.warping, space.warping)
            own = (shape_rows[:, space.warping] + shape_rows[:, space.warping].T) / 2
            observed[space.warping] += shape_rows
            observed[:, space.warping] += shape_rows.T
            observed[among] -= own
            sizes, axes = np.linalg.eigh(own)
            complete[among] += axes * np.abs(sizes) @ axes.T
        return cls(observed, complete, jacobian)

    def cholesky(self, damping: float) -> tuple[np.ndarray, float]:
        """The lower factor of H + δ H₁, with δ no less than `damping`; and the δ taken."""
        while True:
            try:
                return linalg.cholesky(self.observed + damping * self.complete, lower=True), damping
            except linalg.LinAlgError:
                if damping > MOST_DAMPING:
                    return linalg.cholesky(self.complete, lower=True), damping
                damping = 3 * max(damping, LEAST_DAMPING)


def solve(cholesky: np.ndarray, right: np.ndarray) -> np.ndarray:
    return linalg.cho_solve((cholesky, True), right, check_finite=False)
