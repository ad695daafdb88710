"""The moves given the first-level traits, with several parents or residual correlations.

With the upper traits integrated out, the first-level ones are normal with the correlation matrix Σ
that the graph implies. So n subjects whose θθ' sum to S have the log density

    -n log det Σ / 2 - tr(Σ⁻¹ S) / 2,

whatever the graph is. A forest has the quicker kernels of `correlations.py` and `scale.py`.
"""

from functools import cached_property

import numpy as np

from hmirt_dask._model.design import Design
from hmirt_dask._samplers.conditional.move import ChainState, Iteration, Move, of_chain
from hmirt_dask._samplers.conditional.rescaling import (
    cross_products,
    follow_unit,
    redraw_upper_traits,
    unit_prior,
    weighted_count,
)
from hmirt_dask._samplers.conditional.scale import ScalePoint, TraitSample, walk_scales

_POINTS = 8
"""Of a lattice. They are evaluated together, so a few cost little more than one."""

_MOST_PARTIALS = 4
"""In one iteration. `TransportedCorrelations` moves them all, and this helps on ridges."""

_SCALE_SWEEPS = 4

_FARTHEST = 7.0
"""Of the atanh of a partial: beyond it Σ may be singular to rounding, and the prior has 1e-6."""


class FirstLevelWalk(Move):
    """Steps for the partials and the first-level traits' units, then new upper traits.

    A partial is drawn from a lattice on the scale of its atanh. The present value has a random
    place on it, so that every point would have given the same lattice. It comes last, since the
    moments after its redraw are not known on the driver.
    """

    name = "first_level"
    stream = 9

    @classmethod
    def suits(cls, design: Design) -> bool:
        return not design.graph.is_simple

    def apply(self, state: ChainState, it: Iteration) -> None:
        graph = self.design.graph
        squares = cross_products(state, self.layout, it)
        partials = graph.partials(state)
        for k in it.rng.permutation(partials.shape[1])[:_MOST_PARTIALS]:
            partials = self._draw_partial(partials, k, squares, it)
        values = graph.values(partials)
        scale = self._draw_scales(state, graph.correlation(values), squares, it)
        redraw_upper_traits(state, self.layout, values, scale)
        follow_unit(self.layout, state, scale)

    def _draw_partial(
        self, partials: np.ndarray, k: int, squares: np.ndarray, it: Iteration
    ) -> np.ndarray:
        """`partials` (chain, partial) with the `k`-th drawn anew."""
        chains = len(partials)
        n = weighted_count(it)
        present = np.arctanh(partials[:, k].clip(-1 + 1e-16, 1 - 1e-16))
        spacing = n ** (-it.rng.random(chains) / 2)
        start = self.place_on_lattice(it.rng, chains)
        lattice = present + (np.arange(_POINTS)[:, None] - start) * spacing
        points = np.tile(partials, (_POINTS, 1, 1))
        points[..., k] = np.tanh(lattice.clip(-_FARTHEST, _FARTHEST))

        observed = self.layout.distinct
        paths = self.design.graph.paths_at(points)[..., observed, :]
        sigma = paths @ paths.swapaxes(-1, -2)
        quadratic = np.linalg.solve(sigma, squares[None, :, observed[:, None], observed])
        log_density = self.normaliser(n, sigma) - np.einsum("...tt", quadratic) / 2
        log_density += self.log_prior(points[..., k], k)
        log_density[np.abs(lattice) > _FARTHEST] = -np.inf
        drawn = (log_density + it.rng.gumbel(size=lattice.shape)).argmax(axis=0)
        stays = np.abs(present) > _FARTHEST
        return np.where(stays[:, None], partials, points[drawn, range(chains)])

    def place_on_lattice(self, rng: np.random.Generator, chains: int) -> np.ndarray:
        return rng.integers(_POINTS, size=chains)

    def normaliser(self, n: float, sigma: np.ndarray) -> np.ndarray:
        return -n * np.linalg.slogdet(sigma)[1] / 2

    def log_prior(self, partial: np.ndarray, k: int) -> np.ndarray:
        """That of its atanh: the Jacobian raises the Beta's power of 1 - z² by one."""
        return self.design.graph.beta_shapes[k] * np.log1p(-(partial**2))

    def _draw_scales(
        self, state: ChainState, correlation: np.ndarray, squares: np.ndarray, it: Iteration
    ) -> np.ndarray:
        """(chain, trait) by the walk of a forest, in which the observed traits are the roots."""
        layout = self.layout
        observed = layout.distinct
        among = np.ascontiguousarray(correlation[:, observed[:, None], observed])
        precision = np.linalg.inv(among)
        items = unit_prior(layout, self.setup.census, state)
        # The kernel gives no density to a trait whose λ is 1.
        lam = np.ones_like(state.signs)
        lam[:, observed] = 0.0
        end = ScalePoint(lam, np.ones_like(lam))
        forest = np.full(layout.traits, -1), np.zeros(layout.traits, bool), self._subsets
        shape = len(lam), _SCALE_SWEEPS, len(self._subsets) + layout.traits
        noise = it.rng.standard_normal(shape)
        exponentials = it.rng.standard_exponential(shape)
        for k in range(len(lam)):
            sample = TraitSample(weighted_count(it), squares[k], observed, among[k], precision[k])
            walk_scales(
                *forest, sample, of_chain(items, k), noise[k], exponentials[k], of_chain(end, k)
            )
        return end.scale

    @cached_property
    def _subsets(self) -> np.ndarray:
        """(subset, trait) bool: the first-level traits that are rescaled together."""
        layout = self.layout
        is_first = np.arange(layout.traits) < self.design.n_first
        subsets = np.unique(np.vstack([layout.scalable & is_first, is_first]), axis=0)
        return subsets[subsets.any(axis=1) & ~(subsets @ layout.anchored)]
