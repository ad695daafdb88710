"""The paper's Gibbs blocks for items, from the sums of `AugmentedTraits`."""

import numpy as np

from hmirt_dask._sampler.move import Move
from hmirt_dask._sampler.state import Iteration, State, symmetric


class SlopesAndB(Move):
    """Draw from the Bayesian regression of X on (θ, -1), over the responses that have an X.

    A graded item's X has no intercept.
    """

    name = "slopes_and_b"

    def apply(self, state: State, it: Iteration) -> None:
        layout, sums = self.layout, symmetric(it.sums["products"])
        width, priors = sums.shape[-1] - 2, layout.design.priors
        b_at = layout.items.offset + layout.items.width
        # The kernel's last variable is X + b, and its last but one is +1.
        sums[..., width, :] *= -1
        sums[..., :, width] *= -1
        old_b = np.where(layout.design.graded, 0.0, state.values[:, b_at])
        linear = sums[..., :-1, -1] + old_b[..., None] * sums[..., :-1, width]

        used = np.c_[np.arange(width) < layout.items.width[:, None], ~layout.design.graded]
        mean, sd = np.array([priors.a] * width + [priors.b], float).T
        precision = sums[..., :-1, :-1] * (used[:, :, None] & used[:, None, :]) + np.diag(sd**-2)
        noise = np.linalg.cholesky(precision) @ it.rng.standard_normal((*linear.shape, 1))
        drawn = np.linalg.solve(precision, (linear + mean / sd**2)[..., None] + noise)[..., 0]

        places = np.c_[layout.items.offset[:, None] + np.arange(width), b_at]
        used &= layout.free[:, None]
        state.values[:, places[used]] = drawn[:, used]


class Guessing(Move):
    """Draw c from its beta full conditional given Z. Whoever answered and has no X guessed."""

    name = "guessing"

    def apply(self, state: State, it: Iteration) -> None:
        layout, (alpha, beta) = self.layout, self.layout.design.priors.c
        items = layout.design.guessing & layout.free
        knew = symmetric(it.sums["products"][:, items, -2:-1, -2:-1])[..., 0, 0]
        drawn = it.rng.beta(alpha + it.sums["answered"][:, items] - knew, beta + knew)
        state.values[:, layout.c_at[items]] = drawn
