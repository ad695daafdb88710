"""Each subject's Gaussian for all traits at once: the tree prior times a quadratic in θ.

The work is done on ε, the standardised residuals, with θ = paths @ ε. Their prior is N(0, I), so
the precision I + paths' P paths is well conditioned at any λ, also at ±1. Children come before
parents, so its Cholesky factor is as sparse as the tree.

The quadratic is often the subject's *approximation*: a `GaussianLikelihood` that warm-up learns and
then freezes. It shapes the proposals of several moves, and never their target.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._samplers.conditional.subjects import (
    GaussianLikelihood,
    Quadratic,
    SubjectStream,
    draw_words,
    new_quadratic,
)
from hmirt_dask._samplers.layout import TraitTree
from hmirt_dask._simd.jit import routine
from hmirt_dask._simd.tiles import TILE, add_product, add_scaled, clear, copy, normal, rows
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import load, maximum, sqrt, store


class TraitGaussian(NamedTuple):
    """A tile's prior times a quadratic `likelihood`: L and z such that L'ε ~ N(z, I).

    `factor` (trait, trait, TILE) is L, with the reciprocal of its diagonal, and `centre` is z.
    """

    tree: TraitTree
    likelihood: Quadratic
    factor: np.ndarray
    centre: np.ndarray


def new_gaussian(tree: TraitTree) -> TraitGaussian:
    traits = len(tree.parent)
    return TraitGaussian(tree, new_quadratic(tree), rows(traits, traits), rows(traits))


@routine
def _scale(row: np.ndarray, factor: np.ndarray) -> None:
    for k in range(0, TILE, LANES):
        store(row, k, load(row, k) * load(factor, k))


@routine
def factorise(gaussian: TraitGaussian, paths: np.ndarray) -> None:
    """Fill in `factor` and `centre`, from the `likelihood`."""
    tree, (linear, precision), factor, centre = gaussian
    traits = len(paths)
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
    solve_lower(gaussian, centre)


@routine
def set_likelihood(gaussian: TraitGaussian, approximation: GaussianLikelihood) -> None:
    """Only the diagonal is set, so the rest must be 0."""
    linear, precision = gaussian.likelihood
    copy(linear, approximation.h, len(precision))
    for t in range(len(precision)):
        copy(precision[t, t:], approximation.d[t:], 1)


@routine
def solve_lower(gaussian: TraitGaussian, x: np.ndarray) -> None:
    """x <- L⁻¹ x."""
    for r in range(len(x)):
        for c in range(r):
            if gaussian.tree.nonzero[r, c]:
                add_product(x[r], -1.0, gaussian.factor[r, c], x[c])
        _scale(x[r], gaussian.factor[r, r])


@routine
def solve_upper(gaussian: TraitGaussian, x: np.ndarray) -> None:
    """x <- L⁻ᵀ x."""
    for c in range(len(x) - 1, -1, -1):
        for r in range(c + 1, len(x)):
            if gaussian.tree.nonzero[r, c]:
                add_product(x[c], -1.0, gaussian.factor[r, c], x[r])
        _scale(x[c], gaussian.factor[c, c])


@routine
def draw_normals(stream: SubjectStream, first: int, eps: np.ndarray) -> None:
    """Fill `eps` (trait, TILE) with standard normals, for the subjects from `first`."""
    for c in range(len(eps)):
        if c % 4 == 0:
            draw_words(stream, c // 4, first)
        for k in range(0, TILE, LANES):
            store(eps[c], k, normal(load(stream.words[c % 4], k)))


@routine
def transform_normals(gaussian: TraitGaussian, eps: np.ndarray) -> None:
    """Turn standard normals in `eps` into a draw."""
    for t in range(len(eps)):
        add_scaled(eps[t], 1.0, gaussian.centre[t])
    solve_upper(gaussian, eps)
