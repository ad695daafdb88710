"""What joins the items in the surrogate: V of (10), the cubic of (11), and the corrections of (22).

Along a trait's unit or origin, Monte Carlo's noise in V would swamp the little that is observed.
And the surrogate is a small difference of two large terms there, whose third orders do not cancel.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement, permutations

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from hmirt_dask._model.items.priors import ItemPriors
from hmirt_dask._model.shapes import TERM_SIZES
from hmirt_dask._samplers.marginal.item_likelihood import project
from hmirt_dask._samplers.marginal.likelihood import EStep, MarginalLikelihood
from hmirt_dask._samplers.marginal.surrogate import (
    Centre,
    Cubic,
    InformationMatrices,
    Surrogate,
    SurrogatePoint,
    solve,
)

_MOST_DRAWS = 64
"""Of one subject's θ."""

_MOST_THINNING = 64
"""A large cohort's V comes from one subject in so many. With fewer, blocks' fixed costs rule."""

_DRAWS_A_GROUP_MEMBER = 20
"""However small a group's share, V takes one of its subjects for every so many draws."""

_MOSTLY_MISSING = 0.8
_MOST_DIFFERENCED = 8
"""Differences serve so many directions in which more than this fraction is missing."""

_SMOOTH_DIRECTIONS = 6
_QUIET_DRAWS = 16
"""A regression acts on the items by bending the traits' scales, which is in the few most missing
directions of each. In all others the estimate is noise, unless each subject has this many draws."""

_DIFFERENCED_A_TRAIT = 4
_CHEAP_THINNING = 3
"""With a regression, differences serve so many directions if they need at most one subject in so
many. Each costs a pass over those subjects, and takes noise out of V, which spares proposals."""

_BINS_ERROR = 0.03
"""Within one item, the bins give V about this well. Monte Carlo does worse for a steep, hard item,
which only a few subjects tell of, so the two are averaged by their precisions."""

_LAMBDA_STEP = 0.01
_ITEM_STEP = 5e-4
"""Of differences, in atanh λ and in units of θ. Less drowns in float32's rounding."""

_SHAPE_STEP = 2e-4
"""The same for a shape, as the SD of the change in its log density."""

_WARP_STEP = 0.04
"""In the β themselves, where the items follow them."""

_MOST_OBSERVED = 0.35
_LEAST_OBSERVED = 0.003
_MOST_AXES = 8
"""The cubic's axes are the directions in which at most the first fraction of the information is
observed. Less than the second may be V's noise."""

_WIDE_SD = 0.2
_WIDE_OBSERVED = 0.02
"""A coefficient with a posterior SD beyond the first ranks as if the second were observed."""

_BASES = 48
_POINTS_A_BASE = 4
_POINTS_SD = 2.0
"""The cubic is fitted around so many draws, at so many points each, so many SDs along its axes."""

_LINEAR_FROM = 200_000
_FEW_BASES = 8
"""With so many subjects the points are dear and only the linear terms matter, which take fewer."""

_PRIOR_SDS = 3.0, 0.5, 0.2
"""Of the linear, square and cubic terms along the first axis, in units of the fit's noise."""

_WILDEST_TERM = 0.25
"""Where a test is blind to one tail, a free shape leaves a long ridge that no cubic follows. One
with larger terms than this would only spoil the normal approximation that exact steps need."""

_LINEAR_SD = 2.0
_QUADRATIC_SD = 2.0
"""Of a term that corrects one item, where its features reach their bounds. So the correction stays
small at a distant mode, unless points there call for more."""

_WORTH_CORRECTING = 0.5
"""The SD of an item's own error. Many smaller corrections would add their noise along a trait's
unit, where little is observed, and do more harm than good."""


def with_coupling(
    surrogate: Surrogate, centre: Centre, likelihood: MarginalLikelihood, *, draws: int, seed: int
) -> Surrogate:
    """With V, from about `draws` draws of θ in all. It takes two rounds."""
    space = surrogate.space
    subjects = likelihood.subjects
    thinning = int(np.clip(subjects // draws, 1, _MOST_THINNING))
    draws_each = 2 if subjects > draws else min(1 + -(-draws // subjects), _MOST_DRAWS)
    items = slice(surrogate.after_items.start)
    free = likelihood.free
    coefficients = slice(items.stop + free.shapes.stop - free.lam.start, None)

    coupling = np.zeros_like(surrogate.coupling)
    rows = np.r_[items, coefficients.start : len(coupling)]
    coupling[np.ix_(rows, rows)] = likelihood.missing_information(
        space.values(centre.x),
        _on_all_nodes(surrogate, likelihood),
        draws=draws_each,
        thinning=thinning,
        each_group=draws // _DRAWS_A_GROUP_MEMBER,
        seed=seed,
    )

    within_bins = np.zeros_like(coupling)
    for i in range(len(space.sizes)):
        if len(space.bin_probabilities(i)):
            own = surrogate.of_item(i), surrogate.of_item(i)
            within_bins[own], noise = _within_bins(surrogate, i, thinning / (draws_each - 1))
            trusted = _BINS_ERROR**2 / (_BINS_ERROR**2 + noise)
            coupling[own] = within_bins[own] + trusted * (coupling[own] - within_bins[own])

    fractions, axes = np.linalg.eigh(coupling[items, items])
    differenced = axes[:, fractions > _MOSTLY_MISSING][:, -_MOST_DIFFERENCED:]
    if free.design.regression.places and draws_each < _QUIET_DRAWS:
        traits = free.design.n_first
        smooth = axes[:, -_SMOOTH_DIRECTIONS * traits :]
        coupling[items, coefficients] = smooth @ (smooth.T @ coupling[items, coefficients])
        coupling[coefficients, items] = coupling[items, coefficients].T
        if _CHEAP_THINNING <= thinning < _MOST_THINNING:
            differenced = axes[:, -max(_DIFFERENCED_A_TRAIT * traits, differenced.shape[1]) :]
    _mend_by_differences(coupling, differenced, surrogate, centre, likelihood, thinning)
    surrogate = replace(surrogate, coupling=(coupling + coupling.T) / 2 - within_bins)
    return _with_warped_rows(surrogate, centre, likelihood) if space.warp else surrogate


def _with_warped_rows(
    surrogate: Surrogate, centre: Centre, likelihood: MarginalLikelihood
) -> Surrogate:
    """With rows of V for the β that move the nodes. They hold what ℓ̃ still lacks of the change in
    the exact gradient. That is little, so a subsample's noise would swamp it."""
    space = surrogate.space
    priors = centre.priors
    items = slice(surrogate.after_items.start)
    rows = space.warping - space.after_items.start + items.stop
    coupling = surrogate.coupling.copy()
    coupling[rows] = coupling[:, rows] = 0.0
    surrogate = replace(surrogate, coupling=coupling)

    xs = centre.x + space.shape_steps(_WARP_STEP)
    e_steps = likelihood.e_steps(np.array([space.values(x) for x in xs]))
    lacking = np.array(
        [
            space.exact_gradient(priors, x, e_step) - surrogate.gradient(surrogate.at(priors, x))
            for x, e_step in zip(xs, e_steps, strict=True)
        ]
    )
    lacking /= _WARP_STEP

    # The least gradient by the features that gives this one by the coordinates.
    jacobian = surrogate.jacobian(priors, centre.x)
    by_items = jacobian[items, : space.after_items.start]
    added = np.zeros((len(rows), len(coupling)))
    added[:, items] = (by_items @ _ridge_solve(by_items, lacking[:, : by_items.shape[1]].T)).T
    through_items = (jacobian.T @ added.T).T
    structural = jacobian[surrogate.after_items, space.after_items].toarray()
    left = (lacking - through_items)[:, space.after_items]
    added[:, surrogate.after_items] = np.linalg.solve(structural.T, left.T).T
    among = added[:, rows] - through_items[:, space.warping].T
    coupling[rows] = added
    coupling[:, rows] = added.T
    coupling[np.ix_(rows, rows)] = (among + among.T) / 2
    return replace(surrogate, coupling=coupling)


def _mend_by_differences(
    coupling: np.ndarray,
    axes: np.ndarray,
    surrogate: Surrogate,
    centre: Centre,
    likelihood: MarginalLikelihood,
    thinning: int,
) -> None:
    """Fill in the rows of `coupling` for λ and the shapes, and make it right along the items'
    (feature, axis) `axes`. A small step s changes the gradient of ℓ by the features by V s."""
    space = surrogate.space
    values = space.values(centre.x)
    lam = likelihood.free.lam
    links = slice(space.structural.n_lambdas)
    by_coordinate = space.structural.jacobian(values[space.after_items])[links, links].T
    lam_steps = -np.copysign(_LAMBDA_STEP, centre.x[lam, None]) * by_coordinate
    shapes = likelihood.free.shapes.stop - lam.stop
    if shapes == len(space.warping):
        shapes = 0
    if shapes:
        shape_steps = np.resize(_SHAPE_STEP / TERM_SIZES, shapes)
        lam_steps = linalg.block_diag(lam_steps, np.diag(shape_steps))
    lam_moved = np.tile(values, (len(lam_steps), 1))
    lam_moved[:, lam.start : lam.stop + shapes] += lam_steps
    directions = _steps_along(surrogate, centre, axes)
    items_moved = centre.x + _ITEM_STEP * np.sqrt(likelihood.subjects) * directions
    moved = [*lam_moved, *map(space.values, items_moved)]
    if not moved:
        return

    if thinning > 1:
        base, *e_steps = likelihood.e_steps(np.array([values, *moved]), thinning)
    else:
        base = centre.e_step
        e_steps = likelihood.e_steps(np.array(moved))
    items = slice(surrogate.after_items.start)
    changes = np.empty((len(moved), len(coupling)))
    for change, e_step in zip(changes, e_steps, strict=True):
        counts = space.expected_counts(e_step) - space.expected_counts(base)
        change[items] = project(space.cells, surrogate.basis, counts)
        change[surrogate.after_items] = e_step.structural_gradient - base.structural_gradient
    by_lam, by_items = np.split(changes, [len(lam_steps)])

    of_lam = slice(items.stop, items.stop + len(lam_steps))
    coupling[of_lam] = np.linalg.solve(lam_steps, by_lam)
    coupling[:, of_lam] = coupling[of_lam].T.copy()
    if len(items_moved):
        f = np.array([surrogate.unclipped(centre.priors, x) for x in items_moved])[:, items]
        _secant_update(coupling[items, items], f.T, by_items[:, items].T)
        coefficients = slice(of_lam.stop, None)
        residual = by_items[:, coefficients] - f @ coupling[items, coefficients]
        coupling[items, coefficients] += np.linalg.pinv(f) @ residual
        coupling[coefficients, items] = coupling[items, coefficients].T


def _within_bins(surrogate: Surrogate, i: int, thinning: float) -> tuple[np.ndarray, np.ndarray]:
    """(feature, feature) the missing information that ℓᵢ already has, which is the covariance of
    its features within the bins. Then about the variance of Monte Carlo's estimate of that, from
    one contrast of θ for every `thinning` subjects."""
    n = surrogate.space.table(i, surrogate.counts.expected)
    k = surrogate.space.bin_probabilities(i)
    tables = surrogate.tables(i)
    sums = (tables * n) @ k.T
    m = n @ k.T + 1e-300
    squares = np.einsum("acq,bcq->ab", tables * n, tables)
    fourths = np.einsum("acq,bcq->ab", tables**2 * n, tables**2)
    return squares - np.einsum("ack,bck->ab", sums / m, sums), thinning * fourths


def _on_all_nodes(surrogate: Surrogate, likelihood: MarginalLikelihood) -> list[np.ndarray]:
    """Each free item's T as (category, node, feature), with 0 where it has no cell."""
    by_item = []
    for i, item in enumerate(likelihood.free.items):
        every = likelihood.cell_places(item)
        kept = surrogate.space.table(i, surrogate.space.cell_places)
        tables = surrogate.tables(i)
        whole = np.zeros((every.size, len(tables)))
        whole[kept[kept >= 0] - every[0, 0]] = tables[:, kept >= 0].T
        by_item.append(whole.reshape(*every.shape, len(tables)))
    return by_item


def _steps_along(surrogate: Surrogate, centre: Centre, axes: np.ndarray) -> np.ndarray:
    """(axis, coordinate) steps of the items that move f by about each of the `axes`."""
    if not axes.size:
        return np.empty((0, len(centre.x)))
    items = slice(surrogate.space.after_items.start)
    jacobian = surrogate.jacobian(centre.priors, centre.x)[: len(axes), items]
    steps = np.zeros((axes.shape[1], len(centre.x)))
    steps[:, items] = _ridge_solve(jacobian, jacobian.T @ axes).T
    return steps


def _ridge_solve(jacobian: sparse.csr_array, right: np.ndarray) -> np.ndarray:
    """(J′J + 1)⁻¹ `right`."""
    normal = jacobian.T @ jacobian + sparse.identity(jacobian.shape[1])
    return splu(sparse.csc_array(normal)).solve(right)


def _secant_update(matrix: np.ndarray, steps: np.ndarray, changes: np.ndarray) -> None:
    """Change a symmetric `matrix` as little as can be, so that it takes `steps` to `changes`."""
    inverse = np.linalg.pinv(steps)
    residual = changes - matrix @ steps
    twice_counted = inverse.T @ (steps.T @ residual) @ inverse
    matrix += residual @ inverse + inverse.T @ residual.T - twice_counted


def with_cubic(
    surrogate: Surrogate,
    priors: ItemPriors,
    likelihood: MarginalLikelihood,
    information: InformationMatrices,
    draws: np.ndarray,
    rng: np.random.Generator,
) -> Surrogate:
    """`draws` (draw, coordinate) lie about the posterior's mean, and vary with the others held."""
    space = surrogate.space
    axes, observed, directions = _cubic_axes(surrogate, likelihood, information)
    if not (n_axes := len(axes)):
        return surrogate

    # The points of one base differ only along the axes.
    is_large = likelihood.subjects >= _LINEAR_FROM
    n_bases = _FEW_BASES if is_large else _BASES
    steps = np.empty((n_bases, _POINTS_A_BASE, len(observed)))
    steps[:] = rng.standard_normal((n_bases, 1, len(observed))) * np.sqrt(1 - observed)
    steps[..., :n_axes] = rng.normal(0, _POINTS_SD, (n_bases, _POINTS_A_BASE, n_axes))
    bases = draws[np.linspace(0, len(draws) - 1, n_bases).astype(int), None]
    xs = (bases + steps @ directions.T).reshape(-1, len(observed))
    points = [surrogate.at(priors, x) for x in xs]
    errors = likelihood.at(np.array([space.values(x) for x in xs]))
    errors -= [surrogate.log_likelihood(point) for point in points]
    u = np.array([axes @ point.f for point in points])
    sizes = np.sqrt(observed[0] / observed[:n_axes])
    terms = _ridge_regression(u, errors, sizes, degree=1 if is_large else 3)
    if likelihood.free.design.free_shape and np.abs(terms[1:, 1:]).max() > _WILDEST_TERM:
        return surrogate
    return replace(surrogate, cubic=Cubic(axes, terms, np.full(n_axes, np.inf)))


def with_penalty(
    surrogate: Surrogate, likelihood: MarginalLikelihood, information: InformationMatrices
) -> Surrogate:
    """With the cubic's axes but no terms, which would be far wrong along a shape's long ridge."""
    axes, *_ = _cubic_axes(surrogate, likelihood, information)
    terms = np.zeros((len(axes) + 1,) * 3)
    return replace(surrogate, cubic=Cubic(axes, terms, np.full(len(axes), np.inf)))


def _cubic_axes(
    surrogate: Surrogate, likelihood: MarginalLikelihood, information: InformationMatrices
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`Cubic.axes`; and (direction,) the fractions observed of all (coordinate, direction)."""
    space = surrogate.space
    complete = _complete_information(information, space.after_items.start, likelihood.free.shapes)
    observed, directions = linalg.eigh(information.observed, complete)
    observed = observed.clip(_LEAST_OBSERVED, 1)  # Each direction's fraction.
    n_axes = min(int(np.count_nonzero(observed < _MOST_OBSERVED)), _MOST_AXES)
    directions = directions / np.sqrt(observed)  # Each is now one posterior SD long.

    # u is the least-squares position of f along the axes, weighted by the complete information.
    by_axis = information.jacobian @ directions[:, :n_axes]
    inverse = np.linalg.inv(space.structural.jacobian(surrogate.origin[surrogate.after_items]))
    structural = inverse.T @ complete[space.after_items, space.after_items] @ inverse
    weighted = by_axis.copy()
    weighted[surrogate.after_items] = structural @ by_axis[surrogate.after_items]
    axes = np.linalg.pinv(weighted.T @ by_axis) @ weighted.T
    return axes, observed, directions


def _complete_information(
    information: InformationMatrices, first_structural: int, shapes: slice
) -> np.ndarray:
    """H₁, raised for a coefficient that few subjects tell of. That may be far from normal, so it
    should get an axis too. The faint terms of `shapes` are too far from it for a cubic."""
    complete = information.complete.copy()
    identity = np.eye(len(complete))[:, first_structural:]
    variances = np.diag(solve(information.cholesky(0.0)[0], identity)[first_structural:])
    variances = variances.copy()
    variances[shapes.start - first_structural : shapes.stop - first_structural] = 0.0
    wide = np.flatnonzero(variances > _WIDE_SD**2)
    places = first_structural + wide
    complete[places, places] += 1 / (_WIDE_OBSERVED * variances[wide])
    return complete


def _ridge_regression(
    u: np.ndarray, errors: np.ndarray, sizes: np.ndarray, degree: int
) -> np.ndarray:
    """`Cubic.terms` up to a `degree`, with an intercept for each base.

    `sizes` (axis,) is how large terms are expected to be along each axis.
    """
    v = np.column_stack([np.ones(len(u)), u])
    sizes = np.r_[1.0, sizes]
    products = np.array([*combinations_with_replacement(range(len(sizes)), 3)][1:])
    products = products[np.count_nonzero(products, axis=1) <= degree]
    degrees = np.count_nonzero(products, axis=1)
    prior_sd = sizes[products].prod(axis=1) * np.take(_PRIOR_SDS, degrees - 1)

    rows = np.column_stack([v[:, products].prod(axis=2) * prior_sd, errors])
    by_base = rows.reshape(-1, _POINTS_A_BASE, rows.shape[1])
    by_base = by_base[np.isfinite(by_base).all(axis=(1, 2))]
    centred = (by_base - by_base.mean(axis=1, keepdims=True)).reshape(-1, rows.shape[1])
    regressors = centred[:, :-1]
    response = centred[:, -1]

    # Reweighted, since a base with an item far out in its tail must not steer the fit.
    weights = np.ones(len(centred))
    for _ in range(4):
        weighted = regressors.T * weights
        fitted = np.linalg.solve(weighted @ regressors + np.eye(len(products)), weighted @ response)
        squares = np.square(response - regressors @ fitted).reshape(-1, _POINTS_A_BASE).mean(axis=1)
        weights = (1.5 / (1 + squares / (2 * np.median(squares) + 1e-9))).repeat(_POINTS_A_BASE)

    terms = np.zeros((len(sizes),) * 3)
    for product, value in zip(products, fitted * prior_sd, strict=True):
        for order in permutations(product):
            terms[order] += value / 6
    return terms


def with_item_corrections(
    surrogate: Surrogate, points: Sequence[SurrogatePoint], e_steps: Sequence[EStep]
) -> Surrogate:
    """With g and V mended by (22), from the E steps at some proposals, for the items whose own
    errors are large. If there are none, it is the `surrogate` itself."""
    space = surrogate.space
    f = np.array([point.f for point in points])
    mean = f.mean(axis=0)
    errors = np.array(
        [
            space.exact_gradient(point.priors, point.x, e_step) - surrogate.gradient(point)
            for point, e_step in zip(points, e_steps, strict=True)
        ]
    )
    jacobians = [surrogate.jacobian(point.priors, point.x) for point in points]
    linear = surrogate.linear.copy()
    coupling = surrogate.coupling.copy()
    for i in range(len(space.sizes)):
        own = surrogate.of_item(i)
        coordinates = space.of_item(i)
        unshared = slice(coordinates.start + space.transform.n_shared[i], coordinates.stop)
        bound = surrogate.bound[own]
        by_x = np.array([jacobian[own, unshared].toarray() for jacobian in jacobians])
        by_x[np.abs(f[:, own]) >= bound] = 0.0
        centred = f[:, own] - mean[own]
        slope, curvature = _quadratic_from_gradients(centred, by_x, errors[:, unshared], bound)
        fitted = centred @ slope + np.einsum("pa,ab,pb->p", centred, curvature, centred) / 2
        if fitted.std() > _WORTH_CORRECTING:
            linear[own] += slope - curvature @ mean[own]
            coupling[own, own] += curvature
    if np.array_equal(linear, surrogate.linear):
        return surrogate
    return replace(surrogate, linear=linear, coupling=coupling)


def _quadratic_from_gradients(
    f: np.ndarray, jacobians: np.ndarray, gradients: np.ndarray, bound: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and Hessian at 0 of a quadratic in one item's (point, feature) `f`.

    It is the posterior mean of a ridge regression on the (point, coordinate) `gradients` by x.
    `jacobians` (point, feature, coordinate) are those of f.
    """
    # In these coordinates a unit is about a posterior SD, so the noise is alike in all.
    information = jacobians.swapaxes(1, 2) @ jacobians + np.eye(jacobians.shape[2])
    whitening = np.linalg.inv(np.linalg.cholesky(information))
    response = (whitening @ gradients[..., None]).ravel()
    by_scaled = whitening @ jacobians.swapaxes(1, 2) / bound
    scaled = f / bound
    a, b = np.triu_indices(len(bound))
    of_products = by_scaled[..., a] * scaled[:, None, b] + by_scaled[..., b] * scaled[:, None, a]
    regressors = np.concatenate([_LINEAR_SD * by_scaled, _QUADRATIC_SD * of_products], axis=2)
    regressors = regressors.reshape(len(response), len(bound) + len(a))

    gram = regressors @ regressors.T
    residuals = response
    for _ in range(3):  # The noise's variance is learnt in turn with the terms.
        noise = np.mean(residuals**2) + 1e-8
        weights = np.linalg.solve(gram + noise * np.eye(len(gram)), response)
        residuals = noise * weights
    linear, products = np.split(regressors.T @ weights, [len(bound)])
    upper = np.zeros((len(bound), len(bound)))
    upper[a, b] = _QUADRATIC_SD * products
    return _LINEAR_SD * linear / bound, (upper + upper.T) / np.outer(bound, bound)
