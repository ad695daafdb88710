"""λ given the first-level traits, with the upper traits integrated out."""

from dataclasses import replace

import numpy as np

from hmirt_dask._samplers.conditional import moments
from hmirt_dask._samplers.conditional.move import Move
from hmirt_dask._samplers.conditional.state import Iteration, State
from hmirt_dask._samplers.conditional.walks import lambda_walk

_BUDGET, _MOST_SWEEPS = 20_000, 25
"""A step costs the cube of the traits, so large trees get fewer sweeps within this budget."""


class MarginalLambda(Move):
    """Metropolis steps for λ, and then the upper traits drawn afresh given the first-level ones.

    This crosses the long ridges that λ has near 0 and high in a tree. It comes last, since the
    moments after its redraw are not known on the driver.
    """

    name = "marginal_lambda"

    def apply(self, state: State, it: Iteration) -> None:
        layout, n = self.layout, moments.count(it)
        free, observed = np.flatnonzero(layout.design.free_lam), layout.distinct
        if not len(free):
            return
        squares = moments.squares(state, layout, it)[:, observed[:, None], observed]
        sizes, axes = np.linalg.eigh(squares)
        roots = axes * np.sqrt(sizes.clip(0))[:, None]
        sweeps = int(np.clip(_BUDGET / (len(free) * len(observed) ** 3), 1, _MOST_SWEEPS))
        shape = len(state.lam), sweeps, len(free)
        # A step's length is anything from 1 / √n to 1.
        steps = it.rng.standard_normal(shape) * n ** (-it.rng.random(shape) / 2)
        exponentials, lam = it.rng.standard_exponential(shape), state.lam.copy()
        among_roots = layout.design.correlation(state)
        for k, root in enumerate(roots):
            sample = lambda_walk.Sample(n, observed, root, among_roots[k])
            lambda_walk.walk(layout.tree.parent, free, sample, steps[k], exponentials[k], lam[k])

        # Given θ = B ε, ε is B⁺θ plus standard normal noise in the null space of B.
        left, singular, right = np.linalg.svd(layout.paths(replace(state, lam=lam))[:, observed])
        right = right.swapaxes(1, 2)
        inverse = right[:, :, : len(observed)] / singular[:, None] @ left.swapaxes(1, 2)
        state.affine = inverse @ layout.paths(state)[:, observed] @ state.affine
        state.redraw, state.lam = right[:, :, len(observed) :].copy(), lam
