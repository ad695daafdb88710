"""Each subject's Gaussian for all traits at once: the tree prior times a quadratic in θ.

The work is done on ε, the standardised residuals, with θ = paths @ ε. Their prior is N(0, I), so
the precision I + paths' P paths is well conditioned at any λ, also at ±1. Children come before
parents, so its Cholesky factor is as sparse as the tree.

The quadratic is often the subject's *approximation*: a `GaussianLikelihood` that warm-up learns and
then freezes. It shapes the proposals of several moves, and never their target.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._samplers.conditional.subjects import Quadratic, SubjectStream, draw_words
from hmirt_dask._samplers.layout import TraitTree
from hmirt_dask._simd.jit import routine, view
from hmirt_dask._simd.tiles import TILE, add_product, add_scaled, clear, normal, rows
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import load, maximum, sqrt, store


class GaussianLikelihood(NamedTuple):
    """exp(Σ h θ - d θ² / 2) for a tile. Both are (first-level trait, TILE)."""

    d: np.ndarray
    h: np.ndarray


class TraitPoint(NamedTuple):
    """A tile's ε and θ, with the log-likelihood (a row) and its gradient by θ."""

    eps: np.ndarray
    theta: np.ndarray
    loglik: np.ndarray
    gradient: np.ndarray


@view
def approximation_of(approximations: np.ndarray, tile: int) -> GaussianLikelihood:
    """From a shard's field, (tile, 2, first-level trait, TILE)."""
    return GaussianLikelihood(approximations[tile, 0], approximations[tile, 1])


def new_point(traits: int) -> TraitPoint:
    return TraitPoint(rows(traits + 1), rows(traits + 1), rows(), rows(traits + 1))


@routine
def _scale(row: np.ndarray, factor: np.ndarray) -> None:
    for k in range(0, TILE, LANES):
        store(row, k, load(row, k) * load(factor, k))


@routine
def factorise(
    tree: TraitTree,
    paths: np.ndarray,
    quadratic: Quadratic,
    factor: np.ndarray,
    centre: np.ndarray,
) -> None:
    """Find L and z such that L'ε ~ N(z, I) under the prior times the `quadratic`.

    `factor` (trait, trait, TILE) gets L, with the reciprocal of its diagonal; `centre` gets z.
    """
    traits = len(paths)
    linear = quadratic.linear
    precision = quadratic.precision
    for c in range(traits):
        for r in range(c, traits):
            if not tree.nonzero[r, c]:
                continue
            entry = factor[r, c]
            clear(entry, 1.0 if r == c else 0.0)
            for pair in range(len(tree.pairs)):
                s, t = tree.pairs[pair]
                weight = paths[s, r] * paths[t, c]
                if s != t:
                    weight += paths[t, r] * paths[s, c]
                add_scaled(entry, weight, precision[s, t])
            for m in range(c):
                if tree.nonzero[r, m] and tree.nonzero[c, m]:
                    add_product(entry, -1.0, factor[r, m], factor[c, m])
            if r == c:
                # A pivot of I + PSD is at least 1, whatever rounding says.
                for k in range(0, TILE, LANES):
                    store(entry, k, 1.0 / sqrt(maximum(load(entry, k), 1.0)))
            else:
                _scale(entry, factor[c, c])
        clear(centre[c], 0.0)
        for s in range(len(precision)):
            add_scaled(centre[c], paths[s, c], linear[s])
    solve_lower(tree, factor, centre[:traits])


@routine
def solve_lower(tree: TraitTree, factor: np.ndarray, x: np.ndarray) -> None:
    """x <- L⁻¹ x."""
    for r in range(len(x)):
        for c in range(r):
            if tree.nonzero[r, c]:
                add_product(x[r], -1.0, factor[r, c], x[c])
        _scale(x[r], factor[r, r])


@routine
def draw_normals(stream: SubjectStream, first: int, eps: np.ndarray) -> None:
    """Fill `eps` (trait, TILE) with standard normals, for the subjects from `first`."""
    for c in range(len(eps)):
        if c % 4 == 0:
            draw_words(stream, c // 4, first)
        for k in range(0, TILE, LANES):
            store(eps[c], k, normal(load(stream.words[c % 4], k)))


@routine
def transform_normals(
    tree: TraitTree, factor: np.ndarray, centre: np.ndarray, eps: np.ndarray
) -> None:
    """Turn standard normals in `eps` into a draw from what `factorise` found."""
    traits = len(eps)
    for c in range(traits - 1, -1, -1):
        add_scaled(eps[c], 1.0, centre[c])
        for r in range(c + 1, traits):
            if tree.nonzero[r, c]:
                add_product(eps[c], -1.0, factor[r, c], eps[r])
        _scale(eps[c], factor[c, c])
