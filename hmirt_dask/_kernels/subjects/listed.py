"""The log-likelihood of a tile's listed responses, by subject and by item (see `lists.py`)."""

import numpy as np

from hmirt_dask._kernels.items.curve import Curve, Items, response
from hmirt_dask._kernels.items.dichotomous import guesses
from hmirt_dask._kernels.items.probability import log_of
from hmirt_dask._kernels.lists import CUTS, ETA, GUESS, Lists
from hmirt_dask._kernels.subjects.records import Exam, Quadratic
from hmirt_dask._vector.jit import inline, routine
from hmirt_dask._vector.lanes import fixed, load, store
from hmirt_dask._vector.trace import LANES

_LOG, _SLOPE, _WEIGHT = ETA, GUESS, CUTS
"""The rows of the scratch that take a vector's results."""


@inline
def _gather(
    items: Items, values: np.ndarray, lists: Lists, k: int, theta: np.ndarray, width: int, cuts: int
) -> None:
    scratch, item, subject = lists.scratch, lists.item[k:], lists.subject[k:]
    for lane in range(LANES):
        i, j = item[lane], subject[lane]
        at, eta = np.uintp(items.offset[i]), np.float32(0.0)
        for s in range(width):
            eta += values[at + np.uintp(s)] * theta[np.uintp(items.traits[i, s]), j]
        scratch[ETA, lane] = eta
        for m in range(cuts):
            scratch[CUTS + m, lane] = values[at + np.uintp(width + m)]
        scratch[GUESS, lane] = values[at + np.uintp(width + cuts)]


@routine
def _respond(items: Items, values: np.ndarray, lists: Lists, k: int, theta: np.ndarray) -> None:
    """Leave in the scratch the results of the responses from k."""
    scratch, i = lists.scratch, lists.item[k]
    width, categories = items.width[i], items.categories[i]
    if width == 1 and categories == 2:
        _gather(items, values, lists, k, theta, 1, 1)
    else:
        _gather(items, values, lists, k, theta, width, categories - 1)
    b, c = load(scratch[CUTS], 0), guesses(load(scratch[GUESS], 0))
    curve = Curve(scratch, CUTS, categories, items.kind[i], b, c)
    p, extra, slope, weight = response(curve, load(lists.answer, k), load(scratch[ETA], 0))
    store(scratch[_LOG], 0, log_of(p, extra))
    store(scratch[_SLOPE], 0, slope)
    store(scratch[_WEIGHT], 0, weight)


@inline
def _scatter(
    exam: Exam, lists: Lists, k: int, width: int, loglik: np.ndarray, derivatives: Quadratic
) -> None:
    items, values, (linear, precision) = exam.items, exam.values, derivatives
    scratch, item, subject = lists.scratch, lists.item[k:], lists.subject[k:]
    for lane in range(LANES):
        i, j = item[lane], subject[lane]
        at = np.uintp(items.offset[i])
        loglik[j] += scratch[_LOG, lane]
        for s in range(width):
            t, a = np.uintp(items.traits[i, s]), values[at + np.uintp(s)]
            linear[t, j] += scratch[_SLOPE, lane] * a
            for r in range(s + 1):
                both = a * values[at + np.uintp(r)]
                precision[t, np.uintp(items.traits[i, r]), j] += scratch[_WEIGHT, lane] * both


@routine
def add_by_subject(
    exam: Exam, lists: Lists, theta: np.ndarray, loglik: np.ndarray, derivatives: Quadratic
) -> None:
    """Add the first tile of `lists` to its row `loglik`, and to the `derivatives` by θ."""
    for k in range(lists.starts[0], lists.starts[1], LANES):
        _respond(exam.items, exam.values, lists, k, theta)
        width = exam.items.width[lists.item[k]]
        if width == 1:
            _scatter(exam, lists, k, 1, loglik, derivatives)
        else:
            _scatter(exam, lists, k, width, loglik, derivatives)


@routine
def add_by_item(
    items: Items,
    wanted: np.ndarray,
    values: np.ndarray,
    lists: Lists,
    theta: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add the first tile of `lists` to `sums`, in fixed point, for the items that are `wanted`."""
    for k in range(lists.starts[0], lists.starts[1], LANES):
        item, subject, first = lists.item[k:], lists.subject[k:], 0
        while first < LANES and not wanted[item[first]]:
            first += 1
        if first < LANES:
            _respond(items, values, lists, k, theta)
            for lane in range(LANES):
                term = fixed(lists.scratch[_LOG, lane] * weights[subject[lane]])
                sums[item[lane]] += term * wanted[item[lane]]
