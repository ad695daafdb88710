"""The log-likelihood of a tile's listed responses, by subject (see `lists.py`)."""

import numpy as np

from hmirt_dask._model.items.curve import ItemArrays, ItemCurve, is_plain, plain_response, response
from hmirt_dask._model.items.probability import log_of
from hmirt_dask._model.items.probit import rounded_guessing_lanes
from hmirt_dask._samplers.conditional.subjects.lists import CUTS, ETA, GUESS, SLOPE, Lists
from hmirt_dask._samplers.conditional.subjects.records import Exam, Quadratic
from hmirt_dask._simd.jit import inline, routine
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import Lanes, load, store

_LOG, _RISE, _WEIGHT = ETA, GUESS, CUTS
"""The rows of the scratch that take a vector's results: log p and its derivatives."""


@inline
def _item(lists: Lists, k: int) -> int:
    return lists.owner[lists.offset[k]]


@inline
def _keep(scratch: np.ndarray, p: Lanes, extra: Lanes, rise: Lanes, weight: Lanes) -> None:
    store(scratch[_LOG], 0, log_of(p, extra))
    store(scratch[_RISE], 0, rise)
    store(scratch[_WEIGHT], 0, weight)


@inline
def _plain(items: ItemArrays, values: np.ndarray, lists: Lists, k: int, theta: np.ndarray) -> None:
    """Leave in the scratch the results of the responses from k, with derivatives by their one θ."""
    scratch, offset, subject = lists.scratch, lists.offset[k:], lists.subject[k:]
    first = _item(lists, k)
    slopes, etas, cs, cuts = scratch[SLOPE], scratch[ETA], scratch[GUESS], scratch[CUTS]
    row = theta[items.traits[first, 0]]
    for lane in range(LANES):
        at = np.uintp(offset[lane])
        slopes[lane], etas[lane] = values[at], row[subject[lane]]
        cuts[lane], cs[lane] = values[at + np.uintp(1)], values[at + np.uintp(2)]
    a = load(slopes, 0)
    curve = ItemCurve(
        scratch, CUTS, 2, items.kind[first], load(cuts, 0), rounded_guessing_lanes(load(cs, 0))
    )
    p, extra, rise, weight = plain_response(curve, load(lists.answer, k), a * load(etas, 0))
    _keep(scratch, p, extra, rise * a, weight * a * a)


@routine
def _general(
    items: ItemArrays, values: np.ndarray, lists: Lists, k: int, theta: np.ndarray
) -> None:
    """The same for items of any shape, with derivatives by aθ."""
    scratch, first = lists.scratch, _item(lists, k)
    width, categories = items.width[first], items.categories[first]
    for lane in range(LANES):
        i, j, eta = _item(lists, k + lane), lists.subject[k + lane], np.float32(0.0)
        own = values[items.offset[i] :]
        for s in range(width):
            eta += own[s] * theta[items.traits[i, s], j]
        for m in range(categories - 1):
            scratch[CUTS + m, lane] = own[width + m]
        scratch[ETA, lane], scratch[GUESS, lane] = eta, own[width + categories - 1]
    b, c = load(scratch[CUTS], 0), rounded_guessing_lanes(load(scratch[GUESS], 0))
    curve = ItemCurve(scratch, CUTS, categories, items.kind[first], b, c)
    p, extra, rise, weight = response(curve, load(lists.answer, k), load(scratch[ETA], 0))
    _keep(scratch, p, extra, rise, weight)


@routine
def add_by_subject(
    exam: Exam, lists: Lists, theta: np.ndarray, loglik: np.ndarray, derivatives: Quadratic
) -> None:
    """Add the first tile of `lists` to its row `loglik`, and to the `derivatives` by θ."""
    items, values, scratch = exam.items, exam.values, lists.scratch
    logs, rises, weights = scratch[_LOG], scratch[_RISE], scratch[_WEIGHT]
    for k in range(lists.starts[0], lists.starts[1], LANES):
        first, subject = _item(lists, k), lists.subject[k:]
        if is_plain(items, first):
            _plain(items, values, lists, k, theta)
            t = items.traits[first, 0]
            linear, precision = derivatives.linear[t], derivatives.precision[t, t]
            for lane in range(LANES):
                j = subject[lane]
                loglik[j] += logs[lane]
                linear[j] += rises[lane]
                precision[j] += weights[lane]
            continue
        _general(items, values, lists, k, theta)
        for lane in range(LANES):
            i, j = _item(lists, k + lane), subject[lane]
            a, traits = values[items.offset[i] :], items.traits[i]
            loglik[j] += logs[lane]
            for s in range(items.width[i]):
                derivatives.linear[traits[s], j] += rises[lane] * a[s]
                for r in range(s + 1):
                    derivatives.precision[traits[s], traits[r], j] += weights[lane] * a[s] * a[r]
