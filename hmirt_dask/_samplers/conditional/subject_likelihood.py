"""Each subject's log-likelihood and its derivatives by the traits, with X and Z integrated out.

Under a latent regression a subject has a `place`: a mean and a log SD on each first-level trait.
The kernels then work on standard traits η, and the items see θ = mean + SD η.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._model.items.curve import (
    ItemArrays,
    ItemCurve,
    curve_of,
    is_plain,
    plain_response,
    predictor,
    response,
)
from hmirt_dask._model.items.probit import rounded_guessing_lanes
from hmirt_dask._samplers.conditional.subjects import (
    CUTS,
    ETA,
    GUESS,
    LOG_SD,
    MEAN,
    SLOPE,
    MeasurementModel,
    Quadratic,
    SparseTiles,
    Tile,
    new_quadratic,
)
from hmirt_dask._samplers.layout import TraitTree
from hmirt_dask._simd.jit import inline, routine
from hmirt_dask._simd.special import exp, log_of, times
from hmirt_dask._simd.tiles import TILE, add_product, clear, rows
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import Lanes, accumulate, load, store

_LOG = ETA
_DERIVATIVE = GUESS
_WEIGHT = CUTS
"""The rows of the scratch that take a vector's results: log p and its derivatives."""


class TraitPoint(NamedTuple):
    """A tile's ε and θ, its log-likelihood (a row), and that one's gradient and information by θ.

    The last row of `theta` and of `gradient` stays 0, for a root's parent. `spare` is scratch.
    """

    eps: np.ndarray
    theta: np.ndarray
    loglik: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    spare: np.ndarray


def new_point(tree: TraitTree) -> TraitPoint:
    traits = len(tree.parent)
    return TraitPoint(rows(traits), rows(traits + 1), rows(), *new_quadratic(tree), rows())


@routine
def clear_quadratic(tree: TraitTree, quadratic: Quadratic) -> None:
    for t in range(len(quadratic.linear)):
        clear(quadratic.linear[t], 0.0)
    for pair in range(len(tree.pairs)):
        clear(quadratic.precision[tree.pairs[pair, 0], tree.pairs[pair, 1]], 0.0)


@inline
def add_quadratic(
    model: MeasurementModel, i: int, k: int, derivative: Lanes, weight: Lanes, quadratic: Quadratic
) -> None:
    """With item i's slopes a, add `derivative` a to the linear term, `weight` aa' to the other."""
    items = model.items
    values = model.values
    at = items.offset[i]
    for s in range(items.width[i]):
        trait = items.traits[i, s]
        a = values[at + s]
        accumulate(quadratic.linear[trait], k, derivative * a)
        for r in range(s + 1):
            entry = quadratic.precision[trait, items.traits[i, r]]
            accumulate(entry, k, weight * np.float32(a * values[at + r]))


@inline
def multiply_in(product: np.ndarray, power: np.ndarray, k: int, p: Lanes, extra: Lanes) -> None:
    p, extra = times(load(product, k), load(power, k), p, extra)
    store(product, k, p)
    store(power, k, extra)


@routine
def subject_loglik(model: MeasurementModel, tile: Tile, point: TraitPoint) -> None:
    """Fill in a point from its `theta`. Under a regression, all is in terms of η."""
    items = model.items
    values = model.values
    product = loglik = point.loglik
    power = point.spare
    derivatives = Quadratic(point.gradient, point.information)
    responses = tile.responses
    theta = tile.measured if len(tile.measured) else point.theta
    to_item_scale(tile.place, point.theta, theta)
    clear(product, 1.0)
    clear(power, 0.0)
    clear_quadratic(model.tree, derivatives)
    for i in range(len(responses)):
        curve = curve_of(items, i, values)
        if is_plain(items, i):
            a = values[items.offset[i]]
            t = items.traits[i, 0]
            thetas = theta[t]
            gradient = derivatives.linear[t]
            weights = derivatives.precision[t, t]
            for k in range(0, TILE, LANES):
                y = load(responses[i], k)
                eta = load(thetas, k) * a
                p, extra, derivative, weight = plain_response(curve, y, eta)
                multiply_in(product, power, k, p, extra)
                accumulate(gradient, k, derivative * a)
                accumulate(weights, k, weight * (a * a))
            continue
        for k in range(0, TILE, LANES):
            y = load(responses[i], k)
            eta = predictor(items, i, values, theta, k)
            p, extra, derivative, weight = response(curve, y, eta)
            multiply_in(product, power, k, p, extra)
            add_quadratic(model, i, k, derivative, weight, derivatives)
    for k in range(0, TILE, LANES):
        store(loglik, k, log_of(load(product, k), load(power, k)))
    _add_sparse(model, tile.sparse, theta, loglik, derivatives)
    by_standard(model.tree, tile, derivatives)


@inline
def _item(sparse: SparseTiles, k: int) -> int:
    return sparse.owner[sparse.offset[k]]


@inline
def _keep(scratch: np.ndarray, p: Lanes, extra: Lanes, derivative: Lanes, weight: Lanes) -> None:
    store(scratch[_LOG], 0, log_of(p, extra))
    store(scratch[_DERIVATIVE], 0, derivative)
    store(scratch[_WEIGHT], 0, weight)


@inline
def _sparse_plain(
    items: ItemArrays, values: np.ndarray, sparse: SparseTiles, k: int, theta: np.ndarray
) -> None:
    """Leave in the scratch the results of the responses from k, with derivatives by their one θ."""
    scratch = sparse.scratch
    offset = sparse.offset[k:]
    subject = sparse.subject[k:]
    first = _item(sparse, k)
    slopes = scratch[SLOPE]
    thetas = scratch[ETA]
    cs = scratch[GUESS]
    cuts = scratch[CUTS]
    row = theta[items.traits[first, 0]]
    for lane in range(LANES):
        at = np.uintp(offset[lane])
        slopes[lane] = values[at]
        thetas[lane] = row[subject[lane]]
        cuts[lane] = values[at + np.uintp(1)]
        cs[lane] = values[at + np.uintp(2)]
    a = load(slopes, 0)
    curve = ItemCurve(
        scratch, CUTS, 2, items.kind[first], load(cuts, 0), rounded_guessing_lanes(load(cs, 0))
    )
    p, extra, derivative, weight = plain_response(
        curve, load(sparse.answer, k), a * load(thetas, 0)
    )
    _keep(scratch, p, extra, derivative * a, weight * a * a)


@routine
def _sparse_general(
    items: ItemArrays, values: np.ndarray, sparse: SparseTiles, k: int, theta: np.ndarray
) -> None:
    """The same for items of any shape, with derivatives by aθ."""
    scratch = sparse.scratch
    first = _item(sparse, k)
    width = items.width[first]
    categories = items.categories[first]
    for lane in range(LANES):
        i = _item(sparse, k + lane)
        j = sparse.subject[k + lane]
        eta = np.float32(0.0)
        own = values[items.offset[i] :]
        for s in range(width):
            eta += own[s] * theta[items.traits[i, s], j]
        for m in range(categories - 1):
            scratch[CUTS + m, lane] = own[width + m]
        scratch[ETA, lane] = eta
        scratch[GUESS, lane] = own[width + categories - 1]
    b = load(scratch[CUTS], 0)
    c = rounded_guessing_lanes(load(scratch[GUESS], 0))
    curve = ItemCurve(scratch, CUTS, categories, items.kind[first], b, c)
    p, extra, derivative, weight = response(curve, load(sparse.answer, k), load(scratch[ETA], 0))
    _keep(scratch, p, extra, derivative, weight)


@routine
def _add_sparse(
    model: MeasurementModel,
    sparse: SparseTiles,
    theta: np.ndarray,
    loglik: np.ndarray,
    derivatives: Quadratic,
) -> None:
    """Add the first tile of `sparse` to its row `loglik`, and to the `derivatives` by θ."""
    items = model.items
    values = model.values
    scratch = sparse.scratch
    logs = scratch[_LOG]
    scores = scratch[_DERIVATIVE]
    weights = scratch[_WEIGHT]
    for k in range(sparse.starts[0], sparse.starts[1], LANES):
        first = _item(sparse, k)
        subject = sparse.subject[k:]
        if is_plain(items, first):
            _sparse_plain(items, values, sparse, k, theta)
            t = items.traits[first, 0]
            linear = derivatives.linear[t]
            precision = derivatives.precision[t, t]
            for lane in range(LANES):
                j = subject[lane]
                loglik[j] += logs[lane]
                linear[j] += scores[lane]
                precision[j] += weights[lane]
            continue
        _sparse_general(items, values, sparse, k, theta)
        for lane in range(LANES):
            i = _item(sparse, k + lane)
            j = subject[lane]
            a = values[items.offset[i] :]
            traits = items.traits[i]
            loglik[j] += logs[lane]
            for s in range(items.width[i]):
                derivatives.linear[traits[s], j] += scores[lane] * a[s]
                for r in range(s + 1):
                    derivatives.precision[traits[s], traits[r], j] += weights[lane] * a[s] * a[r]


@inline
def sd_of(place: np.ndarray, t: int, k: int) -> Lanes:
    return exp(load(place[LOG_SD, t], k))


@routine
def to_item_scale(place: np.ndarray, eta: np.ndarray, theta: np.ndarray) -> None:
    """Fill the rows of `theta` that `place` (2, trait, TILE) has. It may be `eta` itself."""
    for t in range(place.shape[1]):
        for k in range(0, TILE, LANES):
            store(theta[t], k, load(place[MEAN, t], k) + sd_of(place, t, k) * load(eta[t], k))


@routine
def stretch(place: np.ndarray, x: np.ndarray) -> None:
    """Multiply each trait's row by its SD."""
    for t in range(place.shape[1]):
        for k in range(0, TILE, LANES):
            store(x[t], k, load(x[t], k) * sd_of(place, t, k))


@routine
def by_standard(tree: TraitTree, tile: Tile, derivatives: Quadratic) -> None:
    """Turn a gradient and an information by θ into those by η."""
    if not len(tile.measured):
        return
    stretch(tile.place, derivatives.linear)
    for pair in range(len(tree.pairs)):
        s, t = tree.pairs[pair]
        entry = derivatives.precision[s, t]
        for k in range(0, TILE, LANES):
            store(entry, k, load(entry, k) * sd_of(tile.place, s, k) * sd_of(tile.place, t, k))


@routine
def in_standard(tree: TraitTree, tile: Tile, quadratic: Quadratic) -> None:
    """Turn a quadratic in θ into the same function of η, but for a constant."""
    if not len(tile.measured):
        return
    for pair in range(len(tree.pairs)):
        s, t = tree.pairs[pair]
        add_product(quadratic.linear[s], -1.0, quadratic.precision[s, t], tile.place[MEAN, t])
        if s != t:
            add_product(quadratic.linear[t], -1.0, quadratic.precision[s, t], tile.place[MEAN, s])
    by_standard(tree, tile, quadratic)
