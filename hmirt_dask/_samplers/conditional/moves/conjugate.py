"""The paper's Gibbs blocks for items, from the sums of `AugmentedTraits`."""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from hmirt_dask._samplers.conditional.move import Move
from hmirt_dask._samplers.conditional.state import Iteration, State, symmetric


class SlopesAndB(Move):
    """Draw from the Bayesian regression of X on (θ, -1), over the responses that have an X.

    A graded item's X has no intercept. A draw with a rising slope below 0 gives way to Gibbs steps
    on the truncated normal. Its chance does not depend on the present values, so that is exact.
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
        linear += mean / sd**2
        drawn = np.linalg.solve(precision, linear[..., None] + noise)[..., 0]

        places = np.c_[layout.items.offset[:, None] + np.arange(width), b_at]
        used &= layout.free[:, None]
        places *= used
        rising = used & layout.rising[places]
        chain, item = np.nonzero((rising & (drawn <= 0)).any(axis=2))
        if len(item):
            start = state.values[chain[:, None], places[item]]
            drawn[chain, item] = _truncated_sweep(
                precision[chain, item], linear[chain, item], start, rising[item], it.rng
            )
        state.values[:, places[used]] = drawn[:, used]


def _truncated_sweep(
    precision: np.ndarray,
    linear: np.ndarray,
    start: np.ndarray,
    positive: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw each of (item, value) in turn from exp(linear′x − x′ precision x / 2), given the others
    and that it is above 0 where it must be `positive`."""
    x = start.copy()
    for k in range(x.shape[1]):
        variance = 1 / precision[:, k, k]
        mean = x[:, k] + variance * (linear[:, k] - (precision[:, k] * x).sum(axis=1))
        log_mass = np.where(positive[:, k], log_ndtr(mean / np.sqrt(variance)), 0.0)
        x[:, k] = mean - np.sqrt(variance) * ndtri_exp(log_mass - rng.standard_exponential(len(x)))
    return x


class Guessing(Move):
    """Draw c from its beta full conditional given Z. Whoever answered and has no X guessed."""

    name = "guessing"

    def apply(self, state: State, it: Iteration) -> None:
        layout, (alpha, beta) = self.layout, self.layout.design.priors.c
        items = layout.design.guessing & layout.free
        knew = symmetric(it.sums["products"][:, items, -2:-1, -2:-1])[..., 0, 0]
        drawn = it.rng.beta(alpha + it.sums["answered"][:, items] - knew, beta + knew)
        state.values[:, layout.c_at[items]] = drawn
