"""Moves that see the subjects only through the first two moments of their traits.

They change θ, or λ, by an affine map of ε that the shards apply at the start of their next round.
"""

import numpy as np

from hmirt_dask._kernels.walks import lambda_walk, scale_walk
from hmirt_dask._sampler.layout import Layout, residual_sd
from hmirt_dask._sampler.state import Iteration, State, symmetric

_SWEEPS = 4


def shift(state: State, it: Iteration, moments: np.ndarray) -> None:
    """Translate the traits, and the cuts to match, by a draw from their Gaussian conditional.

    The likelihood does not change and the Jacobian is 1, so only the priors of ε and of the cuts
    matter (Liu and Sabatti's generalised Gibbs step, 2000). Traits with fixed items stay put.
    """
    layout = it.layout
    paths = layout.paths(state.lam)
    cut_mean, cut_sd = layout.priors[np.where(layout.design.graded[layout.cut_item], 3, 1)].T
    effect = (layout.slopes(state.values) @ paths[:, : layout.design.n_first])[:, layout.cut_item]
    effect *= layout.free[layout.cut_item, None]
    weighted = effect.swapaxes(1, 2) / cut_sd**2
    precision = it.stage.subjects * np.eye(layout.traits) + weighted @ effect
    linear = weighted @ (cut_mean - state.values[:, layout.cut_at])[..., None]
    linear -= state.affine @ symmetric(moments)[:, :, -1:]
    noise = np.linalg.cholesky(precision) @ it.rng.standard_normal(linear.shape)
    step = np.linalg.solve(precision, linear + noise)
    if layout.anchored.any():
        pinned = paths[:, layout.anchored]
        towards = np.linalg.solve(precision, pinned.swapaxes(1, 2))
        step -= towards @ np.linalg.pinv(pinned @ towards, rcond=1e-13) @ (pinned @ step)
    state.values[:, layout.cut_at] += (effect @ step)[..., 0]
    state.affine[:, :, -1:] += step


def scale_and_lambda(state: State, it: Iteration, moments: np.ndarray) -> None:
    """Metropolis steps for λ given θ, and for rescaling traits with their slopes divided to match.

    A rescaling leaves the likelihood unchanged, and is judged on the priors and its Jacobian.
    """
    layout, subsets = it.layout, it.layout.scalable
    squares = _squares(state, layout, moments)
    a, (mean, sd) = layout.slopes(state.values)[:, layout.free], layout.priors[0]
    slopes = np.zeros((*state.lam.shape, 3))
    slopes[:, : layout.design.n_first, 0] = layout.design.loads[layout.free].sum(axis=0)
    slopes[:, : layout.design.n_first, 1] = np.einsum("cit,cit->ct", a, a) / sd**2
    slopes[:, : layout.design.n_first, 2] = np.einsum("cit->ct", a) * mean / sd**2
    shape = len(state.lam), _SWEEPS, len(subsets) + layout.traits
    noise, slack = it.rng.standard_normal(shape), it.rng.standard_exponential(shape)
    lam, scale = state.lam.copy(), np.ones_like(state.lam)
    for each in zip(squares, slopes, noise, slack, lam, scale, strict=True):
        scale_walk.walk(
            layout.tree.parent, layout.design.free_lam, subsets, float(it.stage.subjects), *each
        )
    rescale(state, layout, lam, scale)


def marginal_lambda(state: State, it: Iteration, moments: np.ndarray) -> None:
    """Metropolis steps for λ given the first-level traits, then the upper traits drawn afresh.

    With the upper traits integrated out, λ crosses the long ridges that it has near 0 and high in
    a tree. It comes last, since the moments after its redraw are not known on the driver.
    """
    layout, n = it.layout, float(it.stage.subjects)
    free, seen = np.flatnonzero(layout.design.free_lam), layout.seen
    if not len(free):
        return
    sizes, axes = np.linalg.eigh(_squares(state, layout, moments)[:, seen[:, None], seen])
    roots = axes * np.sqrt(sizes.clip(0))[:, None]
    # A step costs the cube of the traits, and its length is anything from 1 / √n to 1.
    shape = len(state.lam), int(np.clip(20_000 / (len(free) * len(seen) ** 3), 1, 25)), len(free)
    steps = it.rng.standard_normal(shape) * n ** (-it.rng.random(shape) / 2)
    lam = state.lam.copy()
    for each in zip(roots, steps, it.rng.standard_exponential(shape), lam, strict=True):
        lambda_walk.walk(layout.tree.parent, free, seen, n, *each)

    # Given θ = B ε, ε is B⁺θ plus standard normal noise in the null space of B.
    left, singular, right = np.linalg.svd(layout.paths(lam)[:, seen])
    right = right.swapaxes(1, 2)
    inverse = right[:, :, : len(seen)] / singular[:, None] @ left.swapaxes(1, 2)
    state.affine = inverse @ layout.paths(state.lam)[:, seen] @ state.affine
    state.redraw, state.lam = right[:, :, len(seen) :].copy(), lam


def tuned_lambda(state: State, it: Iteration, moments: np.ndarray) -> None:
    """The paper's step: a Gaussian random walk for each λ given θ, on (-1, 1)."""
    layout = it.layout
    child = np.flatnonzero(layout.design.free_lam)
    if not len(child):
        return
    squares, parent = _squares(state, layout, moments), layout.design.parent[child]

    def density(lam: np.ndarray) -> np.ndarray:
        residual = squares[:, child, child] - 2 * lam * squares[:, child, parent]
        residual += lam**2 * squares[:, parent, parent]
        return -0.5 * (it.stage.subjects * np.log1p(-(lam**2)) + residual / (1 - lam**2))

    old = state.lam[:, child]
    new = it.rng.normal(old, state.tuning["sd_lambda"][:, child])
    inside = np.abs(new) < 1
    accepted = inside & it.accept(density(np.where(inside, new, old)) - density(old))
    lam = state.lam.copy()
    lam[:, child] = np.where(accepted, new, old)
    rescale(state, layout, lam, np.ones_like(lam))
    state.tuning["sd_lambda"][:, child] *= np.exp(it.gain * (accepted - 0.44))
    it.stats["accept_lambda"] = accepted.mean(axis=1)


def rescale(state: State, layout: Layout, lam: np.ndarray, scale: np.ndarray) -> None:
    """Multiply θ by `scale`, divide the slopes by it, and change λ with θ held."""
    theta = scale[..., None] * layout.paths(state.lam)
    residual, tau = (
        theta - lam[..., None] * theta[:, layout.design.parent],
        residual_sd(lam)[..., None],
    )
    # Where τ is 0, ε has no effect on θ and keeps its value.
    unchanged = np.broadcast_to(np.eye(layout.traits), theta.shape).copy()
    change = np.divide(residual, tau, out=unchanged, where=tau > 0)
    state.affine, state.redraw = change @ state.affine, change @ state.redraw
    state.values[:, layout.slope_at] /= scale[:, layout.slope_trait]
    state.lam = lam


def _squares(state: State, layout: Layout, moments: np.ndarray) -> np.ndarray:
    """The sum of θθ' once the pending map is applied, from the sums of (ε, 1)(ε, 1)' before it."""
    to_theta = layout.paths(state.lam) @ state.affine
    return to_theta @ symmetric(moments) @ to_theta.swapaxes(1, 2)
