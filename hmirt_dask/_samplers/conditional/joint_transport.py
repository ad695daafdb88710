"""A step for λ and the roots' correlations, with θ = Aε carried along as the paths A change.

`transport.py` does this by passing messages in a tree, which correlated roots are not. Here each
subject's approximation, exp(h'θ - θ'Dθ / 2), gives ε the precision I + A'DA = CC', so that

    ε = C⁻ᵀ (w + u),    w = C⁻¹ A'h,

for standard normals u. With u held, the log density of (A, u) is

    log-likelihood(θ) - |ε|² / 2 - log det C.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._model import population
from hmirt_dask._model.design import Design
from hmirt_dask._model.population import (
    cholesky_from_partials,
    from_partials,
    partial_beta_shapes,
    to_partials,
)
from hmirt_dask._samplers.conditional.gaussian import (
    GaussianLikelihood,
    TraitPoint,
    approximation_of,
    factorise,
    new_point,
    solve_lower,
    transform_normals,
)
from hmirt_dask._samplers.conditional.move import ChainState, Iteration, ShardChain, symmetric
from hmirt_dask._samplers.conditional.subject_likelihood import subject_loglik
from hmirt_dask._samplers.conditional.subjects import (
    MeasurementModel,
    Quadratic,
    ShardSubjects,
    tile_of,
)
from hmirt_dask._samplers.conditional.transport import AngleLikelihood, AngleStep
from hmirt_dask._samplers.layout import KernelLayout, TraitTree
from hmirt_dask._samplers.protocol import Arrays
from hmirt_dask._simd.jit import kernel, routine
from hmirt_dask._simd.special import log
from hmirt_dask._simd.tiles import TILE, add_product, add_scaled, clear, copy, dot, multiply, rows
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import FIXED_POINT, broadcast, fixed, load, reduce_sum_float64, store

_DIFFERENCE = 1e-7
"""The change of an angle by which the paths are differentiated. It shapes only the proposal."""


class PathChange(NamedTuple):
    """The paths (trait, trait) before and after. `moves` is false if they are the same."""

    old: np.ndarray
    new: np.ndarray
    moves: np.ndarray


class JointGaussian(NamedTuple):
    """A tile's C (with the reciprocal of its diagonal), w and u, and the `precision` D."""

    factor: np.ndarray
    centre: np.ndarray
    normals: np.ndarray
    precision: np.ndarray


class JointAdjoints(NamedTuple):
    """The log density's derivatives, and what leads to them.

    whitened   (trait, TILE) s = C⁻¹ r, for the derivative r by ε.
    path       (trait, TILE) y = C⁻¹ times one row of A.
    by_paths   (first-level trait, trait, TILE)
    by_origin  (first-level trait, TILE) by a shift of θ that leaves the approximation where it is.
    by_angles  (angle, TILE)
    """

    whitened: np.ndarray
    path: np.ndarray
    by_paths: np.ndarray
    by_origin: np.ndarray
    by_angles: np.ndarray
    zeros: np.ndarray
    ones: np.ndarray


class JointWorkspace(NamedTuple):
    """`plain` is the tree as the approximations see it, with no item on two traits."""

    plain: TraitTree
    point: TraitPoint
    gaussian: JointGaussian
    adjoints: JointAdjoints
    information: np.ndarray
    spare: np.ndarray


class JointSums(NamedTuple):
    """Sums over subjects, in fixed point.

    value     (1,) the log density of (A, u).
    by_paths  (first-level trait, trait) its gradient.
    outer     (angle, angle) the lower triangle of the outer products of the subjects' gradients.
    """

    value: np.ndarray
    by_paths: np.ndarray
    outer: np.ndarray


class TransportedCorrelations(AngleStep):
    """The step for a model with correlated roots: its free λ, then their partial correlations."""

    name = "joint_transport"

    @classmethod
    def suits(cls, design: Design) -> bool:
        return bool(design.correlated)

    @property
    def powers(self) -> np.ndarray:
        design = self.design
        partials = 2 * partial_beta_shapes(len(design.correlated)) - 1
        return np.r_[np.ones(design.free_lam.sum()), partials]

    def sines(self, state: ChainState) -> np.ndarray:
        return np.hstack([state.lam[:, self.design.free_lam], to_partials(state.rho)])

    def at_present(self, state: ChainState, it: Iteration) -> AngleLikelihood:
        return self._likelihood(state, it, self.sines(state), moves=False)

    def information(self, it: Iteration) -> np.ndarray:
        return symmetric(it.sums["outer"]).mean(axis=0)

    def attempt(self, state: ChainState, it: Iteration, sines: np.ndarray) -> AngleLikelihood:
        return self._likelihood(state, it, sines, moves=True)

    def take(
        self, state: ChainState, it: Iteration, sines: np.ndarray, accepted: np.ndarray
    ) -> None:
        lam, partials = self._split(sines)
        change = self._change(state, sines, accepted)
        state.lam = np.where(accepted[:, None], lam, state.lam)
        state.rho = np.where(accepted[:, None], from_partials(partials), state.rho)
        it.send(_take_paths, change=change)

    def _likelihood(
        self, state: ChainState, it: Iteration, sines: np.ndarray, *, moves: bool
    ) -> AngleLikelihood:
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
        gradient = np.einsum("caft,cft->ca", jacobian, sums["by_paths"])
        return AngleLikelihood(sums["value"][:, 0] / FIXED_POINT, gradient / FIXED_POINT)

    def _change(self, state: ChainState, sines: np.ndarray, moves: np.ndarray) -> PathChange:
        return PathChange(self.design.paths(state), self._paths(sines), moves)

    def _split(self, sines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """λ, with the fixed ones in place, and the partial correlations."""
        design = self.design
        free, partials = np.split(sines, [design.free_lam.sum()], axis=-1)
        lam = np.tile(np.where(design.fixed_lam, design.fixed.lam, 0.0), (*sines.shape[:-1], 1))
        lam[..., design.free_lam] = free
        return lam, partials

    def _paths(self, sines: np.ndarray) -> np.ndarray:
        lam, partials = self._split(sines)
        design = self.design
        paths = population.paths(design.parent, lam)
        roots = design.correlated
        paths[..., roots] = paths[..., roots] @ cholesky_from_partials(partials)
        return paths

    def _jacobian(self, sines: np.ndarray) -> np.ndarray:
        """(chain, angle, first-level trait, trait), with each angle moved towards 0."""
        differences = np.where(sines > 0, -_DIFFERENCE, _DIFFERENCE)[..., None]
        moved = np.sin(np.arcsin(sines)[:, None] + differences * np.eye(sines.shape[1]))
        change = self._paths(moved) - self._paths(sines)[:, None]
        return change[:, :, : self.design.n_first] / differences[..., None]


def _workspace_for(layout: KernelLayout) -> JointWorkspace:
    design = layout.design
    angles = design.free_lam.sum() + len(design.pairs)
    return joint_workspace(layout.tree, design.n_first, angles)


def _try_paths(
    shard: ShardChain, *, values: np.ndarray, change: PathChange, jacobian: np.ndarray
) -> Arrays:
    shapes = 1, jacobian.shape[1:], (len(jacobian), len(jacobian))
    sums = JointSums(*(np.zeros(shape, np.int64) for shape in shapes))
    model = shard.model(values)
    work = shard.cached(_workspace_for, shard.layout)
    try_paths(model, change, jacobian, shard.subjects, shard.approximations, work, sums)
    return sums._asdict()


def _take_paths(shard: ShardChain, *, change: PathChange) -> None:
    if change.moves:
        work = shard.cached(_workspace_for, shard.layout)
        take_paths(change, shard.subjects.eps, shard.approximations, work)


def joint_workspace(tree: TraitTree, first_level: int, angles: int) -> JointWorkspace:
    traits = len(tree.parent)
    diagonal = np.arange(first_level)
    ones = rows()
    ones[:] = 1.0
    return JointWorkspace(
        plain=tree._replace(pairs=np.column_stack([diagonal, diagonal])),
        point=new_point(traits),
        gaussian=JointGaussian(
            rows(traits, traits), rows(traits), rows(traits), rows(first_level, first_level)
        ),
        adjoints=JointAdjoints(
            rows(traits),
            rows(traits),
            rows(first_level, traits),
            rows(first_level),
            rows(angles),
            rows(traits),
            ones,
        ),
        information=rows(traits, traits),
        spare=rows(),
    )


@kernel
def try_paths(
    model: MeasurementModel,
    change: PathChange,
    jacobian: np.ndarray,
    subjects: ShardSubjects,
    approximations: np.ndarray,
    work: JointWorkspace,
    sums: JointSums,
) -> None:
    """Add to `sums` the density after ε is carried along with `change`. ε itself stays.

    `jacobian` (angle, first-level trait, trait) is the derivative of the new paths. Only
    `sums.outer` needs it, and it may have no angles.
    """
    point = work.point
    adjoints = work.adjoints
    traits = len(change.new)
    derivatives = Quadratic(point.gradient, work.information)
    for tile in range(len(approximations)):
        weights = subjects.weights[tile]
        approximation = approximation_of(approximations, tile)
        copy(point.eps, subjects.eps[tile], traits)
        _carry(work.plain, change, approximation, work.gaussian, point.eps[:traits])
        multiply(point.theta, change.new, point.eps)
        own = tile_of(subjects, tile)
        subject_loglik(model, own, point.theta, point.loglik, derivatives, work.spare)
        joint_log_density(point, work.gaussian.factor, work.spare)
        log_density = 0.0
        for k in range(0, TILE, LANES):
            log_density += reduce_sum_float64(load(work.spare, k) * load(weights, k))
        sums.value[0] += fixed(log_density)
        differentiate_paths(work.plain, change.new, approximation, work.gaussian, point, adjoints)
        _add_gradients(adjoints, jacobian, weights, sums)


@kernel
def take_paths(
    change: PathChange, eps: np.ndarray, approximations: np.ndarray, work: JointWorkspace
) -> None:
    """Carry `eps` (tile, trait, TILE) along with `change`."""
    for tile in range(len(eps)):
        _carry(work.plain, change, approximation_of(approximations, tile), work.gaussian, eps[tile])


@routine
def _carry(
    tree: TraitTree,
    change: PathChange,
    approximation: GaussianLikelihood,
    gaussian: JointGaussian,
    eps: np.ndarray,
) -> None:
    """Move `eps` from the old paths to the new, and leave `gaussian` as the new ones make it."""
    to_normals(tree, change.old, approximation, gaussian, eps)
    if change.moves:
        from_normals(tree, change.new, approximation, gaussian, eps)


@routine
def _factorise(
    tree: TraitTree, paths: np.ndarray, approximation: GaussianLikelihood, gaussian: JointGaussian
) -> None:
    for t in range(len(gaussian.precision)):
        copy(gaussian.precision[t, t:], approximation.d[t:], 1)
    likelihood = Quadratic(approximation.h, gaussian.precision)
    factorise(tree, paths, likelihood, gaussian.factor, gaussian.centre)


@routine
def to_normals(
    tree: TraitTree,
    paths: np.ndarray,
    approximation: GaussianLikelihood,
    gaussian: JointGaussian,
    eps: np.ndarray,
) -> None:
    """Fill `gaussian`, with the u of `eps`."""
    factor, centre, normals, _ = gaussian
    _factorise(tree, paths, approximation, gaussian)
    for c in range(len(eps)):
        for k in range(0, TILE, LANES):
            store(normals[c], k, load(eps[c], k) / load(factor[c, c], k) - load(centre[c], k))
        for r in range(c + 1, len(eps)):
            if tree.nonzero[r, c]:
                add_product(normals[c], 1.0, factor[r, c], eps[r])


@routine
def from_normals(
    tree: TraitTree,
    paths: np.ndarray,
    approximation: GaussianLikelihood,
    gaussian: JointGaussian,
    eps: np.ndarray,
) -> None:
    """Fill `eps` from the u in `gaussian`, and the rest of that anew."""
    _factorise(tree, paths, approximation, gaussian)
    copy(eps, gaussian.normals, len(eps))
    transform_normals(tree, gaussian.factor, gaussian.centre, eps)


@routine
def joint_log_density(point: TraitPoint, factor: np.ndarray, row: np.ndarray) -> None:
    """Each subject's, into `row`."""
    for k in range(0, TILE, LANES):
        terms = load(point.loglik, k)
        for t in range(len(factor)):
            eps = load(point.eps[t], k)
            terms += log(load(factor[t, t], k)) - eps * eps * 0.5
        store(row, k, terms)


@routine
def differentiate_paths(
    tree: TraitTree,
    paths: np.ndarray,
    approximation: GaussianLikelihood,
    gaussian: JointGaussian,
    point: TraitPoint,
    adjoints: JointAdjoints,
) -> None:
    """Fill `by_origin` and `by_paths`. With g the likelihood's gradient, the latter's row f is

        g_f ε + C⁻ᵀ (h_f s - d_f N y),    N = I + sw' + ws' + M,

    where M is symmetric and has u_i s_j at i ≥ j, from the derivative of a Cholesky factor.
    """
    s = adjoints.whitened
    y = adjoints.path
    traits = len(paths)
    for t in range(traits):
        clear(s[t], 0.0)
        add_scaled(s[t], -1.0, point.eps[t])
        for f in range(len(approximation.d)):
            add_scaled(s[t], paths[f, t], point.gradient[f])
    solve_lower(tree, gaussian.factor, s)
    for f in range(len(approximation.d)):
        row = adjoints.by_paths[f]
        for t in range(traits):
            clear(y[t], paths[f, t])
        solve_lower(tree, gaussian.factor, y)
        for k in range(0, TILE, LANES):
            sy = broadcast(0.0)
            for t in range(traits):
                sy += load(s[t], k) * load(y[t], k)
            by_origin = load(point.gradient[f], k) - load(approximation.d[f], k) * sy
            store(adjoints.by_origin[f], k, by_origin)
        _times_n(row, gaussian, s, y)
        for t in range(traits):
            for k in range(0, TILE, LANES):
                linear = load(approximation.h[f], k) * load(s[t], k)
                store(row[t], k, linear - load(approximation.d[f], k) * load(row[t], k))
        transform_normals(tree, gaussian.factor, adjoints.zeros, row)
        for t in range(traits):
            add_product(row[t], 1.0, point.gradient[f], point.eps[t])


@routine
def _times_n(out: np.ndarray, gaussian: JointGaussian, s: np.ndarray, y: np.ndarray) -> None:
    """out = N y, by running sums."""
    w = gaussian.centre
    u = gaussian.normals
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
    adjoints: JointAdjoints, jacobian: np.ndarray, weights: np.ndarray, sums: JointSums
) -> None:
    by_paths = adjoints.by_paths
    by_angles = adjoints.by_angles
    for angle in range(len(jacobian)):
        clear(by_angles[angle], 0.0)
    for f in range(len(by_paths)):
        for t in range(by_paths.shape[1]):
            sums.by_paths[f, t] += fixed(dot(adjoints.ones, by_paths[f, t], weights))
            for angle in range(len(jacobian)):
                add_scaled(by_angles[angle], jacobian[angle, f, t], by_paths[f, t])
    for angle in range(len(jacobian)):
        for other in range(angle + 1):
            sums.outer[angle, other] += fixed(dot(by_angles[angle], by_angles[other], weights))
