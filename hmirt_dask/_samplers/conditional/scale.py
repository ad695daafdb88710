"""The moves of the traits' origins and units. `origin.py` and `rescaling.py` weigh the priors."""

import math
from functools import cached_property
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.census import LOG_SD_SD, MEAN_SD, unlinked_traits
from hmirt_dask._model.design import Design
from hmirt_dask._model.population import correlation_matrix
from hmirt_dask._samplers.conditional.correlations import atanh_jacobian
from hmirt_dask._samplers.conditional.item_likelihood import item_loglik
from hmirt_dask._samplers.conditional.move import ChainState, Iteration, Move, of_chain, symmetric
from hmirt_dask._samplers.conditional.rescaling import (
    ScaleTerms,
    cross_products,
    follow_unit,
    rescale,
    unit_prior,
    weighted_count,
)
from hmirt_dask._samplers.origin import follow_origin, origin_prior
from hmirt_dask._simd.jit import inline, kernel, routine

_SWEEPS = 4
"""A random walk needs about this many steps to forget its start, and they cost no round."""

_POINTS = 7
"""Of the lattice, each a pass over the fixed items."""

_SPACING = 1.0
"""In conditional SDs."""


class TraitSample(NamedTuple):
    """`squares` (trait, trait) is the sum of θθ' over `n` subjects.

    The `roots` (root,) have the `correlation` (root, root), whose inverse is `precision`.
    """

    n: float
    squares: np.ndarray
    roots: np.ndarray
    correlation: np.ndarray
    precision: np.ndarray


class ScalePoint(NamedTuple):
    """λ, and the `scale` that multiplies θ and divides the slopes, each (trait,)."""

    lam: np.ndarray
    scale: np.ndarray


class Shift(Move):
    """Translate the traits, and the cuts to match, by a draw from their Gaussian conditional.

    The likelihood does not change and the Jacobian is 1, so only priors matter (Liu and Sabatti's
    generalised Gibbs step, 2000). Traits with fixed items stay.

    Under a regression, a step in ε moves each group by its own SD. The groups' means make up the
    differences, and on a trait with fixed items the whole step.
    """

    name = "shift"

    def apply(self, state: ChainState, it: Iteration) -> None:
        layout = self.layout
        paths = self.design.paths(state)
        regression = self.design.regression
        of_theta = paths[:, : self.design.n_first]
        precision = np.tile(weighted_count(it) * np.eye(layout.traits), (len(paths), 1, 1))
        linear = -state.affine @ symmetric(it.sums["moments"])[:, :, -1:]
        if regression.places:
            means, of_means, of_theta = self._with_groups(state, of_theta)
            precision += np.einsum("cgfs,cgft->cst", of_means, of_means) / MEAN_SD**2
            linear -= np.einsum("cgft,cgf->ct", of_means, means)[..., None] / MEAN_SD**2
        origin = origin_prior(layout, state)
        precision += of_theta.swapaxes(1, 2) @ origin.precision @ of_theta
        linear += of_theta.swapaxes(1, 2) @ origin.linear[..., None]

        noise = np.linalg.cholesky(precision) @ it.rng.standard_normal(linear.shape)
        step = np.linalg.solve(precision, linear + noise)
        if regression.places:
            means += (of_means @ step[:, None])[..., 0]
        elif layout.anchored.any():
            step = hold_anchored(step, precision, paths[:, layout.anchored])
        follow_origin(layout, state, (of_theta @ step)[..., 0])
        state.affine[:, :, -1:] += step

    def _with_groups(self, state: ChainState, paths: np.ndarray) -> tuple[np.ndarray, ...]:
        """A view of the groups' means, and how far they and θ move for a step in ε."""
        own = self.design.regression.coefficients(state.coefficients)
        sd = np.exp(own.log_sd)
        usual = np.where(unlinked_traits(self.design), self.census.shares @ sd, 0)
        return own.mean, (usual[:, None] - sd)[..., None] * paths[:, None], usual[..., None] * paths


def hold_anchored(step: np.ndarray, precision: np.ndarray, pinned: np.ndarray) -> np.ndarray:
    """Condition a Gaussian draw of the step in ε on `pinned` @ step = 0."""
    towards = np.linalg.solve(precision, pinned.swapaxes(1, 2))
    return step - towards @ np.linalg.pinv(pinned @ towards, rcond=1e-13) @ (pinned @ step)


class ScaleAndLambda(Move):
    """Metropolis steps for λ given θ, and for rescaling traits with their slopes divided to match.

    A rescaling leaves the likelihood unchanged, so only the priors and its Jacobian count (Liu
    and Sabatti's group move, 2000).
    """

    name = "scale"

    @classmethod
    def suits(cls, design: Design) -> bool:
        return design.graph.is_simple

    def apply(self, state: ChainState, it: Iteration) -> None:
        layout = self.layout
        tree = layout.tree.parent, self.design.free_lam, layout.scalable
        squares = cross_products(state, layout, it)
        items = unit_prior(layout, self.setup.census, state)
        shape = len(state.lam), _SWEEPS, len(layout.scalable) + layout.traits
        noise = it.rng.standard_normal(shape)
        exponentials = it.rng.standard_exponential(shape)
        end = ScalePoint(state.lam.copy(), np.ones_like(state.lam))
        roots = np.array(self.design.correlated, np.int64)
        among = np.ascontiguousarray(correlation_matrix(state.rho))
        inverse = np.linalg.inv(among)
        for k in range(len(state.lam)):
            sample = TraitSample(weighted_count(it), squares[k], roots, among[k], inverse[k])
            walk_scales(
                *tree, sample, of_chain(items, k), noise[k], exponentials[k], of_chain(end, k)
            )
        rescale(state, layout, end.lam, end.scale)


@kernel
def walk_scales(
    parent: np.ndarray,
    free: np.ndarray,
    subsets: np.ndarray,
    sample: TraitSample,
    items: ScaleTerms,
    noise: np.ndarray,
    exponentials: np.ndarray,
    current: ScalePoint,
) -> None:
    """Update `current` by a step for each of `subsets` (subset, trait) and each `free` λ.

    `noise` (sweep, subset + trait) holds standard normals. A step is accepted if its log ratio is
    above minus its entry of `exponentials`.
    """
    lam, scale = current
    n = sample.n
    traits = len(parent)
    before = _log_scaled_density(parent, sample, items, current)
    proposed = ScalePoint(lam.copy(), scale.copy())
    for sweep in range(len(noise)):
        for move in range(len(subsets) + traits):
            for t in range(traits):
                proposed.lam[t] = lam[t]
                proposed.scale[t] = scale[t]
            jacobian = 0.0
            t = move - len(subsets)
            if t < 0:
                subset = subsets[move]
                information = n * _scale_information(parent, sample, lam, subset)
                factor = math.exp(2 * noise[sweep, move] / math.sqrt(information))
                for s in range(traits):
                    if subset[s]:
                        proposed.scale[s] *= factor
            elif free[t]:
                proposed.lam[t] = math.tanh(
                    math.atanh(lam[t]) + 2 * noise[sweep, move] / math.sqrt(n)
                )
                jacobian = atanh_jacobian(lam[t], proposed.lam[t])
            else:
                continue
            after = _log_scaled_density(parent, sample, items, proposed)
            if after - before + jacobian > -exponentials[sweep, move]:
                before = after
                for t in range(traits):
                    lam[t] = proposed.lam[t]
                    scale[t] = proposed.scale[t]


@routine
def _scale_information(
    parent: np.ndarray, sample: TraitSample, lam: np.ndarray, subset: np.ndarray
) -> float:
    """One subject's information on the log of a subset's scale."""
    information = 0.0
    for t in range(len(parent)):
        if subset[t]:
            information += 2
        if parent[t] >= 0 and subset[t] != subset[parent[t]]:
            information += lam[t] ** 2 / (1 - lam[t] ** 2)
    for j, s in enumerate(sample.roots):
        for k, t in enumerate(sample.roots):
            if subset[s] and not subset[t]:
                information -= sample.precision[j, k] * sample.correlation[j, k]
    return information


@routine
def _log_scaled_density(
    parent: np.ndarray, sample: TraitSample, items: ScaleTerms, point: ScalePoint
) -> float:
    """The log prior of the rescaled θ and items, with the rescaling's Jacobian."""
    n = sample.n
    squares = sample.squares
    lam, scale = point
    log_density = 0.0
    for t in range(len(parent)):
        p = parent[t]
        s = scale[t]
        variance = 1 - lam[t] ** 2
        log_density += items.linear[t] / s - items.quadratic[t] / (2 * s * s)
        log_density -= items.power[t] * math.log(s)
        log_density -= (items.square[t] * s * s + items.log_square[t] * math.log(s) ** 2) / 2
        # With λ = ±1 a trait is its parent, and has no density of its own.
        if variance > 0:
            beta = lam[t] * scale[p]
            residual = (
                s * s * squares[t, t] - 2 * s * beta * squares[t, p] + beta**2 * squares[p, p]
            )
            log_density += scaled_normaliser(n, s, variance) - residual / (2 * variance)
    # So far the correlated roots have counted as independent.
    for j, first in enumerate(sample.roots):
        for k, second in enumerate(sample.roots):
            coupling = sample.precision[j, k] - (1.0 if j == k else 0.0)
            log_density -= coupling * scale[first] * scale[second] * squares[first, second] / 2
    return log_density


@inline
def scaled_normaliser(n: float, scale: float, variance: float) -> float:
    """The log normalising constant of n residuals, with the Jacobian of rescaling their trait."""
    return n * math.log(scale / math.sqrt(variance))


class AnchoredScale(Move):
    """Shift or stretch θ, its means and SDs, and the free items together.

    The other moves hold one of those against the others, and creep when few items are fixed. Only
    the fixed items and the priors notice this one. It draws from a lattice of steps on which the
    present state has a random place, so that every point of it would have given the same lattice.
    """

    name = "anchors"
    widths = ("spacing",)
    stream = 7

    @classmethod
    def suits(cls, design: Design) -> bool:
        return bool(_thinly_linked(design).any())

    def first_tuning(self, start: ChainState, subjects: int) -> SimpleNamespace:
        """`spacing` (2, first-level trait) for the origin, and for the log of the unit."""
        return SimpleNamespace(spacing=np.full((2, self.design.n_first), 1 / np.sqrt(subjects)))

    def apply(self, state: ChainState, it: Iteration) -> None:
        layout = self.layout
        stretch = it.number % 2 == 1
        chains = len(state.lam)
        moving = self._unconnected_traits(it.rng)
        spacing = self.tuning.spacing[it.number % 2]
        start = it.rng.integers(_POINTS, size=(chains, len(moving)))
        steps = np.where(moving, (np.arange(_POINTS)[:, None, None] - start) * spacing, 0)
        following = self.design.free_slope if stretch else layout.free[:, None]
        given = self.design.loads & ~following
        chosen = np.flatnonzero(given @ moving)
        candidates = [self._as_fixed_items_see(state.values, step, stretch) for step in steps]
        log_density = item_loglik(it, chosen, *candidates) @ self.design.loads
        log_density += (
            self._unit_log_prior(state, steps) if stretch else self._origin_log_prior(state, steps)
        )

        drawn = (log_density + it.rng.gumbel(size=log_density.shape)).argmax(axis=0)
        step = np.take_along_axis(steps, drawn[None], axis=0)[0]
        own = self.design.regression.coefficients(state.coefficients)
        if stretch:
            own.log_sd[:] += step[:, None]
            upper = (0, 0), (0, layout.traits - len(moving))
            follow_unit(layout, state, np.exp(np.pad(step, upper)))
        else:
            own.mean[:] += step[:, None]
            follow_origin(layout, state, step)
        curvature = -np.diff(log_density, 2, axis=0).mean(axis=(0, 1))
        growth = (_SPACING**2 / curvature.clip(0.1, 10)) ** (it.learning_rate / 2)
        spacing[moving] = np.minimum(spacing * growth, 0.5)[moving]

    @cached_property
    def _sharing(self) -> np.ndarray:
        loads = self.design.loads.astype(np.float32)
        return loads.T @ loads > 0

    def _unconnected_traits(self, rng: np.random.Generator) -> np.ndarray:
        """(first-level trait,) bool: some that share no item, and so can step independently."""
        moving = np.zeros(len(self._sharing), bool)
        for t in rng.permutation(np.flatnonzero(_thinly_linked(self.design))):
            moving[t] = not (self._sharing[t] & moving).any()
        return moving

    def _as_fixed_items_see(
        self, values: np.ndarray, step: np.ndarray, stretch: bool
    ) -> np.ndarray:
        """Values that do at the recorded θ what the present ones would do after `step`."""
        layout = self.layout
        values = values.copy()
        if stretch:
            values[:, layout.slope_at] *= np.exp(step)[:, layout.slope_trait]
        else:
            moved = (layout.slopes(values) @ step[..., None])[..., 0]
            values[:, layout.cut_at] -= moved[:, layout.cut_item]
        return values

    def _origin_log_prior(self, state: ChainState, steps: np.ndarray) -> np.ndarray:
        items = origin_prior(self.layout, state)
        means = self.design.regression.coefficients(state.coefficients).mean
        log_density = items.linear * steps - np.einsum("ctt->ct", items.precision) * steps**2 / 2
        return log_density - ((means + steps[:, :, None]) ** 2).sum(axis=2) / (2 * MEAN_SD**2)

    def _unit_log_prior(self, state: ChainState, steps: np.ndarray) -> np.ndarray:
        terms = unit_prior(self.layout, self.census, state)
        power, quadratic, linear, square, log_square = (x[:, : steps.shape[2]] for x in terms)
        s = np.exp(steps)
        log_sd = self.design.regression.coefficients(state.coefficients).log_sd
        log_density = linear / s - power * steps
        log_density -= (quadratic / s**2 + square * s**2 + log_square * steps**2) / 2
        return log_density - ((log_sd + steps[:, :, None]) ** 2).sum(axis=2) / (2 * LOG_SD_SD**2)


def _thinly_linked(design: Design) -> np.ndarray:
    """(first-level trait,) bool: it is linked, and most of its items are free."""
    few = 2 * design.loads[design.fixed_item].sum(axis=0) < design.loads.sum(axis=0)
    return few & ~unlinked_traits(design)
