"""A step for λ and the correlations, with θ = Aε carried along as the paths A change.

`transport.py` does this by passing messages in a tree, which not every model is. Here each
subject's approximation, exp(h'θ - θ'Dθ / 2), gives ε the precision I + A'DA = CC', so that

    ε = C⁻ᵀ (w + u),    w = C⁻¹ A'h,

for standard normals u. With u held, the log density of (A, u) is

    log-likelihood(θ) - |ε|² / 2 - log det C.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._model.design import Design
from hmirt_dask._samplers.conditional.gaussian import (
    TraitGaussian,
    factorise,
    new_gaussian,
    set_likelihood,
    solve_lower,
    solve_upper,
    transform_normals,
)
from hmirt_dask._samplers.conditional.move import ChainState, Iteration, ShardChain
from hmirt_dask._samplers.conditional.subject_likelihood import (
    TraitPoint,
    new_point,
    subject_loglik,
)
from hmirt_dask._samplers.conditional.subjects import (
    GaussianLikelihood,
    MeasurementModel,
    ShardSubjects,
    Tile,
    tile_of,
)
from hmirt_dask._samplers.conditional.transport import AngleStep, TransportSums
from hmirt_dask._samplers.layout import KernelLayout
from hmirt_dask._samplers.protocol import Arrays
from hmirt_dask._simd.jit import kernel, routine
from hmirt_dask._simd.special import log
from hmirt_dask._simd.tiles import TILE, add_product, add_scaled, clear, copy, dot, multiply, rows
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import broadcast, fixed, load, reduce_sum_float64, store

_DIFFERENCE = 1e-7
"""The change of an angle by which the paths are differentiated. It shapes only the proposal."""


class PathChange(NamedTuple):
    """The paths (trait, trait) before and after. `moves` is false if they are the same."""

    old: np.ndarray
    new: np.ndarray
    moves: np.ndarray


class JointWorkspace(NamedTuple):
    """For a tile. The last five are the log density's derivatives, and what leads to them.

    gaussian   C and w. Its tree is as the approximations see it, with no item on two traits.
    normals    (trait, TILE) u.
    whitened   (trait, TILE) s = C⁻¹ r, for the derivative r by ε.
    path       (trait, TILE) y = C⁻¹ times one row of A.
    by_paths   (first-level trait, trait, TILE)
    by_origin  (first-level trait, TILE) by a shift of θ that leaves the approximation where it is.
    by_angles  (angle, TILE)
    """

    point: TraitPoint
    gaussian: TraitGaussian
    normals: np.ndarray
    whitened: np.ndarray
    path: np.ndarray
    by_paths: np.ndarray
    by_origin: np.ndarray
    by_angles: np.ndarray


class TransportedCorrelations(AngleStep):
    """The step for a model that is no forest. The sines are the partials of its graph."""

    name = "joint_transport"

    @classmethod
    def suits(cls, design: Design) -> bool:
        return not design.graph.is_forest

    @property
    def powers(self) -> np.ndarray:
        return 2 * self.design.graph.beta_shapes - 1

    def sines(self, state: ChainState) -> np.ndarray:
        return self.design.graph.partials(state)

    def at_present(self, state: ChainState, it: Iteration) -> TransportSums:
        return self._likelihood(state, it, self.sines(state), moves=False)

    def attempt(self, state: ChainState, it: Iteration, sines: np.ndarray) -> TransportSums:
        return self._likelihood(state, it, sines, moves=True)

    def take(
        self, state: ChainState, it: Iteration, sines: np.ndarray, accepted: np.ndarray
    ) -> None:
        lam, rho = self.design.graph.values(sines)
        change = self._change(state, sines, accepted)
        state.lam = np.where(accepted[:, None], lam, state.lam)
        state.rho = np.where(accepted[:, None], rho, state.rho)
        it.send(_take_paths, change=change)

    def _likelihood(
        self, state: ChainState, it: Iteration, sines: np.ndarray, *, moves: bool
    ) -> TransportSums:
        jacobian = self._jacobian(sines)
        # Only the metric needs the Jacobian on the shards, and only warm-up learns that.
        wanted = slice(None) if it.adapting and not moves else slice(0)
        it.send(
            _try_paths,
            values=state.values,
            change=self._change(state, sines, np.full(len(sines), moves)),
            jacobian=jacobian[:, wanted],
        )
        sums = it.collect("correlations")
        gradient = np.einsum("caft,cft->ca", jacobian, sums["gradient"])
        return TransportSums(sums["value"], gradient, sums["outer"])

    def _change(self, state: ChainState, sines: np.ndarray, moves: np.ndarray) -> PathChange:
        return PathChange(self.design.paths(state), self.design.graph.paths_at(sines), moves)

    def _jacobian(self, sines: np.ndarray) -> np.ndarray:
        """(chain, angle, first-level trait, trait), with each angle moved towards 0."""
        differences = np.where(sines > 0, -_DIFFERENCE, _DIFFERENCE)[..., None]
        moved = np.sin(np.arcsin(sines)[:, None] + differences * np.eye(sines.shape[1]))
        change = self.design.graph.paths_at(moved) - self.design.graph.paths_at(sines)[:, None]
        return change[:, :, : self.design.n_first] / differences[..., None]


def _try_paths(
    shard: ShardChain, *, values: np.ndarray, change: PathChange, jacobian: np.ndarray
) -> Arrays:
    shapes = 1, jacobian.shape[1:], (len(jacobian), len(jacobian))
    sums = TransportSums(*(np.zeros(shape, np.int64) for shape in shapes))
    work = shard.cached(joint_workspace, shard.layout)
    try_paths(shard.model(values), change, jacobian, shard.subjects, work, sums)
    return sums._asdict()


def _take_paths(shard: ShardChain, *, change: PathChange) -> None:
    if change.moves:
        take_paths(change, shard.subjects, shard.cached(joint_workspace, shard.layout))


def joint_workspace(layout: KernelLayout) -> JointWorkspace:
    design = layout.design
    diagonal = np.arange(design.n_first)
    plain = layout.tree._replace(pairs=np.column_stack([diagonal, diagonal]))
    normals, whitened, path = rows(3, layout.traits)
    by_paths = rows(design.n_first, layout.traits)
    by_angles = rows(len(design.graph.beta_shapes))
    return JointWorkspace(
        new_point(plain),
        new_gaussian(plain),
        normals,
        whitened,
        path,
        by_paths,
        rows(design.n_first),
        by_angles,
    )


@kernel
def try_paths(
    model: MeasurementModel,
    change: PathChange,
    jacobian: np.ndarray,
    subjects: ShardSubjects,
    work: JointWorkspace,
    sums: TransportSums,
) -> None:
    """Add to `sums` the density after ε is carried along with `change`. ε itself stays.

    `jacobian` (angle, first-level trait, trait) is the derivative of the new paths. Only
    `sums.outer` needs it, and it may have no angles.
    """
    point = work.point
    for number in range(len(subjects.eps)):
        tile = tile_of(subjects, number)
        copy(point.eps, tile.eps, len(tile.eps))
        to_normals(work, change.old, tile.approximation, point.eps)
        if change.moves:
            from_normals(work, change.new, tile.approximation, point.eps)
        joint_log_density(model, tile, change.new, work, point.spare)
        log_density = 0.0
        for k in range(0, TILE, LANES):
            log_density += reduce_sum_float64(load(point.spare, k) * load(tile.weights, k))
        sums.value[0] += fixed(log_density)
        differentiate_paths(work, change.new, tile.approximation)
        _add_gradients(work, jacobian, tile.weights, sums)


@kernel
def take_paths(change: PathChange, subjects: ShardSubjects, work: JointWorkspace) -> None:
    """Carry ε along with `change`."""
    for number in range(len(subjects.eps)):
        tile = tile_of(subjects, number)
        to_normals(work, change.old, tile.approximation, tile.eps)
        from_normals(work, change.new, tile.approximation, tile.eps)


@routine
def to_normals(
    work: JointWorkspace, paths: np.ndarray, approximation: GaussianLikelihood, eps: np.ndarray
) -> None:
    """Fill the workspace's `gaussian`, and its `normals` with the u of `eps`."""
    tree, _, factor, centre = work.gaussian
    set_likelihood(work.gaussian, approximation)
    factorise(work.gaussian, paths)
    for c in range(len(eps)):
        for k in range(0, TILE, LANES):
            store(work.normals[c], k, load(eps[c], k) / load(factor[c, c], k) - load(centre[c], k))
        for r in range(c + 1, len(eps)):
            if tree.nonzero[r, c]:
                add_product(work.normals[c], 1.0, factor[r, c], eps[r])


@routine
def from_normals(
    work: JointWorkspace, paths: np.ndarray, approximation: GaussianLikelihood, eps: np.ndarray
) -> None:
    """Fill the workspace's `gaussian` anew, and `eps` from its `normals`."""
    set_likelihood(work.gaussian, approximation)
    factorise(work.gaussian, paths)
    copy(eps, work.normals, len(eps))
    transform_normals(work.gaussian, eps)


@routine
def joint_log_density(
    model: MeasurementModel, tile: Tile, paths: np.ndarray, work: JointWorkspace, row: np.ndarray
) -> None:
    """Fill in the workspace's point from its ε, and `row` with each subject's log density."""
    point = work.point
    multiply(point.theta, paths, point.eps)
    subject_loglik(model, tile, point)
    for k in range(0, TILE, LANES):
        terms = load(point.loglik, k)
        for t in range(len(paths)):
            eps = load(point.eps[t], k)
            terms += log(load(work.gaussian.factor[t, t], k)) - eps * eps * 0.5
        store(row, k, terms)


@routine
def differentiate_paths(
    work: JointWorkspace, paths: np.ndarray, approximation: GaussianLikelihood
) -> None:
    """Fill `by_origin` and `by_paths`. With g the likelihood's gradient, the latter's row f is

        g_f ε + C⁻ᵀ (h_f s - d_f N y),    N = I + sw' + ws' + M,

    where M is symmetric and has u_i s_j at i ≥ j, from the derivative of a Cholesky factor.
    """
    point = work.point
    s = work.whitened
    y = work.path
    traits = len(paths)
    for t in range(traits):
        clear(s[t], 0.0)
        add_scaled(s[t], -1.0, point.eps[t])
        for f in range(len(approximation.d)):
            add_scaled(s[t], paths[f, t], point.gradient[f])
    solve_lower(work.gaussian, s)
    for f in range(len(approximation.d)):
        row = work.by_paths[f]
        for t in range(traits):
            clear(y[t], paths[f, t])
        solve_lower(work.gaussian, y)
        for k in range(0, TILE, LANES):
            sy = broadcast(0.0)
            for t in range(traits):
                sy += load(s[t], k) * load(y[t], k)
            by_origin = load(point.gradient[f], k) - load(approximation.d[f], k) * sy
            store(work.by_origin[f], k, by_origin)
        _times_n(row, work.gaussian.centre, work.normals, s, y)
        for t in range(traits):
            for k in range(0, TILE, LANES):
                linear = load(approximation.h[f], k) * load(s[t], k)
                store(row[t], k, linear - load(approximation.d[f], k) * load(row[t], k))
        solve_upper(work.gaussian, row)
        for t in range(traits):
            add_product(row[t], 1.0, point.gradient[f], point.eps[t])


@routine
def _times_n(out: np.ndarray, w: np.ndarray, u: np.ndarray, s: np.ndarray, y: np.ndarray) -> None:
    """out = N y, by running sums."""
    for k in range(0, TILE, LANES):
        sy = broadcast(0.0)
        wy = broadcast(0.0)
        later = broadcast(0.0)
        for t in range(len(y)):
            sy += load(s[t], k) * load(y[t], k)
            wy += load(w[t], k) * load(y[t], k)
            store(out[t], k, load(y[t], k) + load(u[t], k) * sy)
        for t in range(len(y) - 1, -1, -1):
            remainder = load(s[t], k) * (wy + later) + load(w[t], k) * sy
            store(out[t], k, load(out[t], k) + remainder)
            later += load(u[t], k) * load(y[t], k)


@routine
def _add_gradients(
    work: JointWorkspace, jacobian: np.ndarray, weights: np.ndarray, sums: TransportSums
) -> None:
    by_paths = work.by_paths
    by_angles = work.by_angles
    ones = work.point.spare
    clear(ones, 1.0)
    for angle in range(len(jacobian)):
        clear(by_angles[angle], 0.0)
    for f in range(len(by_paths)):
        for t in range(by_paths.shape[1]):
            sums.gradient[f, t] += fixed(dot(ones, by_paths[f, t], weights))
            for angle in range(len(jacobian)):
                add_scaled(by_angles[angle], jacobian[angle, f, t], by_paths[f, t])
    for angle in range(len(jacobian)):
        for other in range(angle + 1):
            sums.outer[angle, other] += fixed(dot(by_angles[angle], by_angles[other], weights))
