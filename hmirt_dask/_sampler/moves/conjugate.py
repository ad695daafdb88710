"""The paper's Gibbs blocks for items: (a, b) and graded slopes given X, and c given Z."""

import numpy as np

from hmirt_dask._sampler.state import Iteration, State, symmetric


def slopes_and_b(state: State, it: Iteration, products: np.ndarray) -> None:
    """Draw from the Bayesian regression of X on (θ, -1), over the responses that have an X.

    A graded item's X has no intercept. `products` are the sums of `kernels.gibbs.sweep`.
    """
    layout, sums = it.layout, symmetric(products)
    width = sums.shape[-1] - 2
    b_at = layout.items.offset + layout.items.width
    # The kernel's last variable is X + b, and its last but one is +1.
    sums[..., width, :] *= -1
    sums[..., :, width] *= -1
    old_b = np.where(layout.design.graded, 0.0, state.values[:, b_at])
    linear = sums[..., :-1, -1] + old_b[..., None] * sums[..., :-1, width]

    used = np.c_[np.arange(width) < layout.items.width[:, None], ~layout.design.graded]
    mean, sd = layout.priors[[0] * width + [1]].T
    precision = sums[..., :-1, :-1] * (used[:, :, None] & used[:, None, :]) + np.diag(sd**-2)
    noise = np.linalg.cholesky(precision) @ it.rng.standard_normal((*linear.shape, 1))
    drawn = np.linalg.solve(precision, (linear + mean / sd**2)[..., None] + noise)[..., 0]

    places = np.c_[layout.items.offset[:, None] + np.arange(width), b_at]
    used &= layout.free[:, None]
    state.values[:, places[used]] = drawn[:, used]


def guessing(state: State, it: Iteration, products: np.ndarray, answered: np.ndarray) -> None:
    """Draw c from its beta full conditional. Whoever answered and has no X guessed."""
    layout = it.layout
    items = layout.design.guessing & layout.free
    knew = symmetric(products[:, items, -2:-1, -2:-1])[..., 0, 0]
    alpha, beta = layout.priors[2]
    drawn = it.rng.beta(alpha + answered[:, items] - knew, beta + knew)
    state.values[:, layout.c_at[items]] = drawn
