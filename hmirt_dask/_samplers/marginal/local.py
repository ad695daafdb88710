"""The posterior about a mode: the items' own draws, and a normal approximation of the whole."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
from scipy import linalg

from hmirt_dask._model.items.priors import ItemPriors
from hmirt_dask._samplers.marginal.item_posteriors import (
    ItemDraws,
    ItemModes,
    find_item_modes,
    thinned,
)
from hmirt_dask._samplers.marginal.likelihood import MarginalLikelihood
from hmirt_dask._samplers.marginal.mode import Mode
from hmirt_dask._samplers.marginal.surrogate import (
    InformationMatrices,
    Surrogate,
    solve,
)

_FIRST_DRAWS = 40
AVERAGED = 32
"""Of the items by themselves: to learn proposals, and to average over."""

_BETWEEN_MODES = 8.0
"""An item's mean is no place for the centre if its log posterior is this far below its mode's."""

_STIFF = 3.0
_FAR = 40.0
"""Trajectories leave an item to its own updates if its curvature reaches this many times its
average, or its draws this squared distance. Such an item would have most of them rejected."""


class NormalApproximation(NamedTuple):
    """`cholesky` is the lower factor of its precision, and `is_irregular` (item,) says who defy it.

    It comes from the curvature averaged over the items' draws. That is stiff wherever an item's
    funnel is, so trajectories stay stable all along it.
    """

    mean: np.ndarray
    cholesky: np.ndarray
    information: InformationMatrices
    is_irregular: np.ndarray

    @classmethod
    def of(
        cls, surrogate: Surrogate, priors: ItemPriors, draws: ItemDraws, subjects: int
    ) -> "NormalApproximation":
        space = surrogate.space
        some = thinned(draws.x, AVERAGED)
        mean = draws.x.mean(axis=0)
        curvatures = np.nan_to_num([space.curvatures(priors, x, surrogate.counts) for x in some])
        blocks = space.positive_definite(curvatures.mean(axis=0))

        inverse = np.linalg.inv(np.linalg.cholesky(blocks))
        relative = inverse @ curvatures @ inverse.swapaxes(1, 2)
        is_stiff = np.linalg.norm(relative, axis=(2, 3)).max(axis=0) > _STIFF * np.sqrt(space.sizes)
        gaps = np.zeros((len(draws.x), *space.is_coordinate.shape))
        gaps[:, space.is_coordinate] = (draws.x - mean)[:, : space.after_items.start]
        farthest = np.einsum("dij,ijk,dik->di", gaps, blocks, gaps).max(axis=0)
        is_irregular = is_stiff | (farthest > _FAR + 2 * space.sizes)

        jacobian = reduce(add, (surrogate.jacobian(priors, x) for x in some[::4])) / len(some[::4])
        # Where little is observed, the cubic is much of the curvature.
        f = np.mean([surrogate.unclipped(priors, x) for x in draws.x], axis=0)
        quadratic = replace(surrogate, coupling=surrogate.coupling + surrogate.cubic.hessian(f))
        rows = np.mean([space.shape_curvatures(priors, x, surrogate.counts) for x in some[::8]], 0)
        information = InformationMatrices.of(quadratic, blocks, rows, jacobian, subjects)
        cholesky, damping = information.cholesky(0.0)
        if damping:
            cholesky, _ = information.cholesky(2 * damping)

        # Over an item's own draws its own gradient averages to 0. What is left gives a Newton step.
        gradient = jacobian.T @ surrogate.polynomial_gradient(f, surrogate.coupling @ f)
        gradient[space.after_items] += space.structural.gradient(mean[space.after_items], 0.0)
        leaders = space.equal_slopes.leaders
        if len(leaders):
            for x in some:
                _, at = space.item_log_posteriors(priors, x, surrogate.counts)
                own_gradient = space.item_gradient(priors, x, surrogate.counts, at)
                gradient[leaders] += own_gradient[leaders] / len(some)
        if not space.warp:  # Whose ridge is too bent for that.
            mean += solve(cholesky, gradient).clip(-0.5, 0.5)
        return cls(mean, np.ascontiguousarray(cholesky), information, is_irregular)

    def noise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(draw, coordinate) less the mean, in opposite pairs, lest all lie on one side."""
        noise = rng.standard_normal((len(self.mean), count))
        noise[:, 1::2] = -noise[:, : count - 1 : 2]
        return linalg.solve_triangular(self.cholesky.T, noise).T


@dataclass(frozen=True)
class LocalPosterior:
    """The posterior about a mode, as far as it can be known with no further pass.

    `priors` are those of `draws.eta`.
    """

    mode: Mode
    priors: ItemPriors
    item_modes: ItemModes
    draws: ItemDraws
    normal: NormalApproximation

    @classmethod
    def about(
        cls,
        mode: Mode,
        likelihood: MarginalLikelihood,
        eta: np.ndarray,
        rng: np.random.Generator,
        item_modes: ItemModes | None = None,
    ) -> "LocalPosterior":
        item_modes = item_modes or find_item_modes(mode.centre)
        draws = ItemDraws.at_modes(mode.centre, item_modes, eta)
        for _ in range(2):
            draws = draws.continued(mode.centre, item_modes, likelihood.free, _FIRST_DRAWS, rng)
        priors = likelihood.free.item_priors(draws.eta)
        normal = NormalApproximation.of(mode.surrogate, priors, draws, likelihood.subjects)
        return cls(mode, priors, item_modes, draws, normal)

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(point, coordinate) the items from their own draws, and the rest from the normal."""
        points = thinned(self.draws.x, count)
        from_normal = self.normal.mean + self.normal.noise(count, rng)
        structural = self.mode.centre.space.after_items
        points[:, structural] = from_normal[:, structural]
        return points

    def centre_near(self, mean: np.ndarray) -> np.ndarray:
        """x₀ for a surrogate: `mean`, except where that lies between an item's modes.

        Items' posteriors are skewed alike, which puts the mean several SDs from the mode in the
        directions that they share.
        """
        centre = self.mode.centre
        mode = self.item_modes.first
        at_mean, _ = centre.space.item_log_posteriors(self.priors, mean, centre.counts)
        at_mode, _ = centre.space.item_log_posteriors(self.priors, mode, centre.counts)
        return centre.space.where(~(at_mean > at_mode - _BETWEEN_MODES), mode, mean)
