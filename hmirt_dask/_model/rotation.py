"""Whether the zeros among the slopes, the fixed values and the tree leave a rotation free.

The data determine the slopes A and the first-level correlations Σ only through AΣA'. A small
change of basis, A(I + E), keeps that if Σ moves by -(EΣ + ΣE'). The model is identified when no
such change keeps A's zeros and fixed rows while moving Σ only as the free λ and correlations
can. For unrestricted correlations this is the usual rank condition (the items with a zero on a
trait span the other traits); it also accepts what rests on known correlations, such as a bifactor
model. The ranks are those at a random point, which are the ranks almost everywhere.
"""

from dataclasses import replace

import numpy as np

from hmirt_dask._errors import InputError, some
from hmirt_dask._model import correlations
from hmirt_dask._model.design import Design, Parameters

_ZERO = 1e-9


def check_rotation(design: Design) -> None:
    random = np.random.default_rng(0)
    slopes = random.normal(size=design.loads.shape) * design.loads
    shared = slopes[design.shared_slope.argmax(axis=0), range(design.n_first)]
    slopes = np.where(design.shared_slope, shared, slopes)
    slopes = np.where(design.free_slope, slopes, design.blank().a)
    lam = np.where(
        design.fixed_lam, design.fixed.lam, random.uniform(0.7, 0.95, len(design.traits))
    )
    rho = correlations.from_partials(random.uniform(0.1, 0.3, len(design.pairs)))
    links = replace(design.fixed, lam=lam, rho=rho)
    _check_twins(design, design.first_correlation(links))
    if free := _free_traits(design, slopes, links):
        raise InputError(
            f"[items] leaves a rotation of {some(free)} free, so the model is not identified: "
            "too few items tell these traits apart. Give each of them items that load on no "
            "other trait, or merge them, or fix some of their items."
        )


def _check_twins(design: Design, sigma: np.ndarray) -> None:
    """λ fixed at ±1 can make two traits one, and then only the sum of two slopes counts."""
    for q, r in np.argwhere(np.triu(np.abs(sigma) == 1, 1)):
        both = np.flatnonzero(design.loads[:, q] & design.loads[:, r] & ~design.fixed_item)
        if len(both):
            raise InputError(
                f'the fixed λ make "{design.traits[q]}" and "{design.traits[r]}" the same trait, '
                f"so the two slopes of {some([design.items[i] for i in both])} are not "
                "identified. List each such item under one of the two."
            )


def _null_space(matrix: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span the vectors which `matrix` sends to zero."""
    _, values, rows = np.linalg.svd(np.linalg.qr(matrix, mode="r"))
    return rows[np.count_nonzero(values > _ZERO) :]


def _free_traits(design: Design, slopes: np.ndarray, links: Parameters) -> list[str]:
    """The traits that some undetectable change of the free parameters mixes."""
    n = design.n_first
    sigma, upper = design.first_correlation(links), np.triu_indices(n)
    # Each direction is a column of E that leaves the held slopes on its trait as they are, and the
    # equal ones equal.
    directions = []
    for q, (free, shared) in enumerate(
        zip(design.free_slope.T, design.shared_slope.T, strict=True)
    ):
        held = np.vstack([slopes[~free], np.diff(slopes[shared], axis=0)])
        directions += [(q, e) for e in _null_space(held)]
    if not directions:
        return []
    moves = []
    for q, e in directions:
        half = np.outer(e, sigma[q])
        moves.append((half + half.T)[upper])
    # Σ is linear in each single λ or correlation, so these differences are its derivatives.
    for step in np.eye(len(links.lam))[design.free_lam]:
        moves.append(
            (design.first_correlation(replace(links, lam=links.lam + step)) - sigma)[upper]
        )
    for step in np.eye(len(links.rho)):
        moves.append(
            (design.first_correlation(replace(links, rho=links.rho + step)) - sigma)[upper]
        )
    mixed = np.zeros(n, bool)
    for weights in _null_space(np.transpose(moves)):
        change = np.zeros((n, n))
        for weight, (q, e) in zip(weights, directions, strict=False):
            change[:, q] += weight * e
        if max(np.abs(slopes @ change).max(), *np.abs(weights[len(directions) :]), 0) > 1e-6:
            mixed |= (np.abs(change) + np.abs(change.T)).max(axis=0) > 1e-6
    return [design.traits[q] for q in np.flatnonzero(mixed)]
