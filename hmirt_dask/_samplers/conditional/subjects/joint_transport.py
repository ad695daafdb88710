"""Carries each subject's traits along with any change of the paths A, where θ = Aε.

`transport.py` does this by passing messages in a tree, which correlated roots are not. Here each
subject's stand-in, exp(h'θ - θ'Dθ / 2), gives ε the precision I + A'DA = CC', so that

    ε = C⁻ᵀ (w + u),    w = C⁻¹ A'h,

for standard normals u. With u held, the log density of (A, u) is

    log-likelihood(θ) - |ε|² / 2 - log det C.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._samplers.conditional.subjects.gaussian import factorise, locate
from hmirt_dask._samplers.conditional.subjects.likelihood import by_subject
from hmirt_dask._samplers.conditional.subjects.records import (
    Exam,
    Quadratic,
    Subjects,
    Tree,
    tile_of,
)
from hmirt_dask._samplers.conditional.subjects.transport import (
    Point,
    StandIn,
    new_point,
    standin_of,
)
from hmirt_dask._simd.jit import kernel, routine
from hmirt_dask._simd.special import log
from hmirt_dask._simd.tiles import (
    TILE,
    add_product,
    add_scaled,
    clear,
    copy,
    dot,
    multiply,
    rows,
)
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import broadcast, fixed, load, reduce_sum_float64, store


class Change(NamedTuple):
    """The paths (trait, trait) before and after. `moves` is false if they are the same."""

    old: np.ndarray
    new: np.ndarray
    moves: np.ndarray


class Gaussian(NamedTuple):
    """A tile's C (with the reciprocal of its diagonal), w and u, and the `precision` D."""

    factor: np.ndarray
    centre: np.ndarray
    normals: np.ndarray
    precision: np.ndarray


class Adjoints(NamedTuple):
    """The log density's derivatives, and what leads to them.

    whitened   (trait, TILE) s = C⁻¹ r, for the derivative r by ε.
    path       (trait, TILE) y = C⁻¹ times one row of A.
    by_paths   (first-level trait, trait, TILE)
    by_origin  (first-level trait, TILE) by a shift of θ that leaves the stand-in where it is.
    by_angles  (angle, TILE)
    """

    whitened: np.ndarray
    path: np.ndarray
    by_paths: np.ndarray
    by_origin: np.ndarray
    by_angles: np.ndarray
    zeros: np.ndarray
    ones: np.ndarray


class Workspace(NamedTuple):
    """`plain` is the tree as the stand-ins see it, with no item on two traits."""

    plain: Tree
    point: Point
    gaussian: Gaussian
    adjoints: Adjoints
    information: np.ndarray
    spare: np.ndarray


class Density(NamedTuple):
    """Sums over subjects, in fixed point.

    value     (1,) the log density of (A, u).
    by_paths  (first-level trait, trait) its gradient.
    outer     (angle, angle) the lower triangle of the outer products of the subjects' gradients.
    """

    value: np.ndarray
    by_paths: np.ndarray
    outer: np.ndarray


def workspace(tree: Tree, first_level: int, angles: int) -> Workspace:
    traits, diagonal = len(tree.parent), np.arange(first_level)
    ones = rows()
    ones[:] = 1.0
    return Workspace(
        plain=tree._replace(pairs=np.column_stack([diagonal, diagonal])),
        point=new_point(traits),
        gaussian=Gaussian(
            rows(traits, traits), rows(traits), rows(traits), rows(first_level, first_level)
        ),
        adjoints=Adjoints(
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
    exam: Exam,
    change: Change,
    jacobian: np.ndarray,
    subjects: Subjects,
    standins: np.ndarray,
    work: Workspace,
    sums: Density,
) -> None:
    """Add to `sums` the density after ε is carried along with `change`. ε itself stays.

    `jacobian` (angle, first-level trait, trait) is the derivative of the new paths. Only
    `sums.outer` needs it, and it may have no angles.
    """
    point, adjoints, traits = work.point, work.adjoints, len(change.new)
    derivatives = Quadratic(point.gradient, work.information)
    for tile in range(len(standins)):
        weights, standin = subjects.weights[tile], standin_of(standins, tile)
        copy(point.eps, subjects.eps[tile], traits)
        _carry(work.plain, change, standin, work.gaussian, point.eps[:traits])
        multiply(point.theta, change.new, point.eps)
        own = tile_of(subjects, tile)
        by_subject(exam, own, point.theta, point.loglik, derivatives, work.spare)
        log_density(point, work.gaussian.factor, work.spare)
        density = 0.0
        for k in range(0, TILE, LANES):
            density += reduce_sum_float64(load(work.spare, k) * load(weights, k))
        sums.value[0] += fixed(density)
        differentiate(work.plain, change.new, standin, work.gaussian, point, adjoints)
        _add_gradients(adjoints, jacobian, weights, sums)


@kernel
def take_paths(change: Change, eps: np.ndarray, standins: np.ndarray, work: Workspace) -> None:
    """Carry `eps` (tile, trait, TILE) along with `change`."""
    for tile in range(len(eps)):
        _carry(work.plain, change, standin_of(standins, tile), work.gaussian, eps[tile])


@routine
def _carry(
    tree: Tree, change: Change, standin: StandIn, gaussian: Gaussian, eps: np.ndarray
) -> None:
    """Move `eps` from the old paths to the new, and leave `gaussian` as the new ones make it."""
    to_normals(tree, change.old, standin, gaussian, eps)
    if change.moves:
        from_normals(tree, change.new, standin, gaussian, eps)


@routine
def _factorise(tree: Tree, paths: np.ndarray, standin: StandIn, gaussian: Gaussian) -> None:
    for t in range(len(gaussian.precision)):
        copy(gaussian.precision[t, t:], standin.d[t:], 1)
    likelihood = Quadratic(standin.h, gaussian.precision)
    factorise(tree, paths, likelihood, gaussian.factor, gaussian.centre)


@routine
def to_normals(
    tree: Tree, paths: np.ndarray, standin: StandIn, gaussian: Gaussian, eps: np.ndarray
) -> None:
    """Fill `gaussian`, with the u of `eps`."""
    factor, centre, normals, _ = gaussian
    _factorise(tree, paths, standin, gaussian)
    for c in range(len(eps)):
        for k in range(0, TILE, LANES):
            store(normals[c], k, load(eps[c], k) / load(factor[c, c], k) - load(centre[c], k))
        for r in range(c + 1, len(eps)):
            if tree.nonzero[r, c]:
                add_product(normals[c], 1.0, factor[r, c], eps[r])


@routine
def from_normals(
    tree: Tree, paths: np.ndarray, standin: StandIn, gaussian: Gaussian, eps: np.ndarray
) -> None:
    """Fill `eps` from the u in `gaussian`, and the rest of that anew."""
    _factorise(tree, paths, standin, gaussian)
    copy(eps, gaussian.normals, len(eps))
    locate(tree, gaussian.factor, gaussian.centre, eps)


@routine
def log_density(point: Point, factor: np.ndarray, row: np.ndarray) -> None:
    """Each subject's, into `row`."""
    for k in range(0, TILE, LANES):
        terms = load(point.loglik, k)
        for t in range(len(factor)):
            eps = load(point.eps[t], k)
            terms += log(load(factor[t, t], k)) - eps * eps * 0.5
        store(row, k, terms)


@routine
def differentiate(
    tree: Tree,
    paths: np.ndarray,
    standin: StandIn,
    gaussian: Gaussian,
    point: Point,
    adjoints: Adjoints,
) -> None:
    """Fill `by_origin` and `by_paths`. With g the likelihood's gradient, the latter's row f is

        g_f ε + C⁻ᵀ (h_f s - d_f N y),    N = I + sw' + ws' + M,

    where M is symmetric and has u_i s_j at i ≥ j, from the derivative of a Cholesky factor.
    """
    s, y, traits = adjoints.whitened, adjoints.path, len(paths)
    for t in range(traits):
        clear(s[t], 0.0)
        add_scaled(s[t], -1.0, point.eps[t])
        for f in range(len(standin.d)):
            add_scaled(s[t], paths[f, t], point.gradient[f])
    _solve(tree, gaussian.factor, s)
    for f in range(len(standin.d)):
        row = adjoints.by_paths[f]
        for t in range(traits):
            clear(y[t], paths[f, t])
        _solve(tree, gaussian.factor, y)
        for k in range(0, TILE, LANES):
            both = broadcast(0.0)
            for t in range(traits):
                both += load(s[t], k) * load(y[t], k)
            by_origin = load(point.gradient[f], k) - load(standin.d[f], k) * both
            store(adjoints.by_origin[f], k, by_origin)
        _times_n(row, gaussian, s, y)
        for t in range(traits):
            for k in range(0, TILE, LANES):
                pull = load(standin.h[f], k) * load(s[t], k)
                store(row[t], k, pull - load(standin.d[f], k) * load(row[t], k))
        locate(tree, gaussian.factor, adjoints.zeros, row)
        for t in range(traits):
            add_product(row[t], 1.0, point.gradient[f], point.eps[t])


@routine
def _times_n(out: np.ndarray, gaussian: Gaussian, s: np.ndarray, y: np.ndarray) -> None:
    """out = N y, by running sums."""
    w, u = gaussian.centre, gaussian.normals
    for k in range(0, TILE, LANES):
        sy, wy, later = broadcast(0.0), broadcast(0.0), broadcast(0.0)
        for t in range(len(y)):
            sy += load(s[t], k) * load(y[t], k)
            wy += load(w[t], k) * load(y[t], k)
            store(out[t], k, load(y[t], k) + load(u[t], k) * sy)
        for t in range(len(y) - 1, -1, -1):
            rest = load(s[t], k) * (wy + later) + load(w[t], k) * sy
            store(out[t], k, load(out[t], k) + rest)
            later += load(u[t], k) * load(y[t], k)


@routine
def _solve(tree: Tree, factor: np.ndarray, x: np.ndarray) -> None:
    """x <- C⁻¹ x."""
    for r in range(len(x)):
        for c in range(r):
            if tree.nonzero[r, c]:
                add_product(x[r], -1.0, factor[r, c], x[c])
        for k in range(0, TILE, LANES):
            store(x[r], k, load(x[r], k) * load(factor[r, r], k))


@routine
def _add_gradients(
    adjoints: Adjoints, jacobian: np.ndarray, weights: np.ndarray, sums: Density
) -> None:
    by_paths, by_angles = adjoints.by_paths, adjoints.by_angles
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
