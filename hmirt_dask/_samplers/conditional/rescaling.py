"""Changes of the traits' units, which the free items follow.

They leave the likelihood as it is, so only the priors weigh them. A move that sees the subjects
only through the first two moments of their traits changes θ, or λ, by an affine map of ε. That map
waits in the `ChainState` until the shards' next round.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._model.census import LOADING_SD, Census, coefficient_precision
from hmirt_dask._model.design import Design
from hmirt_dask._model.graph import StructuralValues
from hmirt_dask._model.items.priors import DIFFICULTY, SLOPE_CENTRE, SLOPE_SCALE
from hmirt_dask._samplers.conditional.gaussian import draw_normals
from hmirt_dask._samplers.conditional.move import ChainState, Iteration, ShardChain, symmetric
from hmirt_dask._samplers.conditional.subjects import ShardSubjects, SubjectStream
from hmirt_dask._samplers.layout import KernelLayout
from hmirt_dask._simd.jit import kernel
from hmirt_dask._simd.tiles import TILE, add_scaled, clear, copy, multiply
from hmirt_dask._simd.vectors import FIXED_POINT

_REDRAW_STREAM = 0
"""The subjects' random stream for the map's new normals."""


class ScaleTerms(NamedTuple):
    """What a trait's scale s does to the items' priors, Jacobian included, each (trait,).

    Their log density is

        linear / s - quadratic / (2 s²) - power log s - (square s² + log_square log² s) / 2.
    """

    power: np.ndarray
    quadratic: np.ndarray
    linear: np.ndarray
    square: np.ndarray
    log_square: np.ndarray


def unit_prior(layout: KernelLayout, census: Census | None, state: ChainState) -> ScaleTerms:
    """What a rescaling of θ does to the log prior of the items and of the population's means.

    Under a learnt prior the slopes' density and their Jacobian cancel. What is left is that of the
    prior's own parameters, and of the slopes that items share. The means are multiplied like θ.
    """
    design = layout.design
    pools = layout.pools
    at = layout.slope_at
    scaled = ScaleTerms(*np.zeros((5, *state.signs.shape)))
    first = design.n_first
    written = design.free_slope[design.loads] & np.isinf(pools.written.freedom[at])
    if written.any():
        at = at[written]
        trait = layout.slope_trait[written]
        a = state.values[:, at]
        mean = pools.written.centre[at]
        sd = pools.written.scale[at]
        scaled.power[:, :first] = np.bincount(trait, minlength=first) - repeated_slopes(design)
        np.add.at(scaled.quadratic.T, trait, (a / sd).T ** 2)
        np.add.at(scaled.linear.T, trait, (a * mean / sd**2).T)
    if len(pools):
        x = state.pooled
        entries = pools.entries
        precision = pools.entries.sd**-2
        divided = pools.has(SLOPE_CENTRE, SLOPE_SCALE)
        multiplied = pools.has(DIFFICULTY)
        normal = divided & ~entries.positive
        lognormal = divided & entries.positive
        offset = np.log(np.where(lognormal, x, 1.0)) - entries.mean
        by_trait = np.eye(layout.traits)[pools.trait]
        jacobian = hyperparameter_powers(normal, multiplied)
        scaled.power[:] += (jacobian - np.where(lognormal, offset * precision, 0)) @ by_trait
        scaled.quadratic[:] += np.where(normal, x**2 * precision, 0) @ by_trait
        scaled.linear[:] += np.where(normal, x * entries.mean * precision, 0) @ by_trait
        scaled.square[:] = np.where(multiplied, x**2 * precision, 0) @ by_trait
        scaled.log_square[:] = np.where(lognormal, precision, 0) @ by_trait
    if census and design.regression.places:
        rows = design.regression.locations
        means = state.coefficients[:, rows].transpose(2, 1, 0)
        precision = coefficient_precision(design, census)[:, rows, rows]
        squares = (means * (precision @ means)).sum(axis=1).T
        scaled.square[:, :first] += squares + (state.loading**2).sum(axis=1) / LOADING_SD**2
        scaled.power[:, :first] -= scaled_means(design, state)
    return scaled


def repeated_slopes(design: Design) -> np.ndarray:
    """(first-level trait,) a slope that items share enters the Jacobian once, and not so often."""
    return (design.shared_slope.sum(axis=0) - 1).clip(0)


def hyperparameter_powers(divided: np.ndarray, multiplied: np.ndarray) -> np.ndarray:
    """(entry,) the powers of 1 / s in the Jacobian, from masks of the entries that s changes."""
    return divided.astype(float) - multiplied


def scaled_means(design: Design, state: ChainState) -> int:
    """How many of the population's parameters a trait's s multiplies: its power in the Jacobian."""
    return design.regression.locations.stop + state.loading.shape[1]


def follow_unit(layout: KernelLayout, state: ChainState, scale: np.ndarray) -> None:
    """θ is multiplied by `scale` (chain, trait), and so are its means."""
    design = layout.design
    free = design.free_slope[design.loads]
    first = scale[:, None, : design.n_first]
    state.values[:, layout.slope_at[free]] /= scale[:, layout.slope_trait[free]]
    state.pooled = layout.pools.rescaled(state.pooled, scale)
    state.coefficients[:, design.regression.locations] *= first
    state.loading = state.loading * first


def send_pending(state: ChainState, it: Iteration) -> None:
    """Have the shards apply the pending map, first thing in the next round."""
    it.send(_remap, affine=state.affine, redraw=state.redraw)
    state.clear_pending()


def _remap(shard: ShardChain, *, affine: np.ndarray, redraw: np.ndarray) -> None:
    remap(affine, redraw, shard.subjects, shard.stream(_REDRAW_STREAM))


def weighted_count(it: Iteration) -> float:
    """How many subjects the moments are of, by their weights."""
    return float(it.sums["moments"][0, -1, -1] / FIXED_POINT)


def cross_products(state: ChainState, layout: KernelLayout, it: Iteration) -> np.ndarray:
    """The sum of θθ' once the pending map is applied, from the sums of (ε, 1)(ε, 1)' before it."""
    to_theta = layout.design.paths(state) @ state.affine
    return to_theta @ symmetric(it.sums["moments"]) @ to_theta.swapaxes(1, 2)


def rescale(
    state: ChainState,
    layout: KernelLayout,
    lam: np.ndarray,
    scale: np.ndarray,
    rho: np.ndarray | None = None,
) -> None:
    """Multiply θ by `scale`, divide the slopes by it, and change λ and any `rho` with θ held."""
    graph = layout.design.graph
    new = StructuralValues(lam, state.rho if rho is None else rho)
    theta = scale[..., None] * graph.paths(state)
    residual = theta - graph.weights(lam) @ theta
    tau = graph.residual_sds(new)[..., None]
    # Where τ is 0, ε has no effect on θ and keeps its value.
    unchanged = np.broadcast_to(np.eye(layout.traits), theta.shape).copy()
    change = np.divide(residual, tau, out=unchanged, where=tau > 0)
    if graph.sets:
        factor = graph.residual_factor(new)
        for members in map(np.array, graph.sets):
            of_set = factor[:, members[:, None], members]
            change[:, members] = np.linalg.solve(of_set, change[:, members])
    state.affine = change @ state.affine
    state.redraw = change @ state.redraw
    follow_unit(layout, state, scale)
    state.lam, state.rho = new


def redraw_upper_traits(
    state: ChainState, layout: KernelLayout, new: StructuralValues, scale: np.ndarray
) -> None:
    """Take the `new` values with the first-level θ held, but for their `scale` (chain, trait)."""
    observed = layout.distinct
    old = (scale[..., None] * layout.design.paths(state))[:, observed]
    # Given θ = B ε, ε is B⁺θ plus standard normal noise in the null space of B.
    left, singular, right = np.linalg.svd(layout.design.paths(new)[:, observed])
    right = right.swapaxes(1, 2)
    inverse = right[:, :, : len(observed)] / singular[:, None] @ left.swapaxes(1, 2)
    state.affine = inverse @ old @ state.affine
    state.redraw = right[:, :, len(observed) :].copy()
    state.lam, state.rho = new


@kernel
def remap(
    affine: np.ndarray, redraw: np.ndarray, subjects: ShardSubjects, stream: SubjectStream
) -> None:
    """ε <- affine @ (ε, 1) + redraw @ (new standard normals)."""
    traits = len(affine)
    eps = subjects.eps
    old = np.empty((traits + 1, TILE), np.float32)
    noise = np.empty((redraw.shape[1], TILE), np.float32)
    clear(old[traits], 1.0)
    for tile in range(len(eps)):
        copy(old, eps[tile], traits)
        multiply(eps[tile], affine, old)
        draw_normals(stream, subjects.start + tile * TILE, noise)
        for s in range(len(noise)):
            for t in range(traits):
                add_scaled(eps[tile, t], redraw[t, s], noise[s])
