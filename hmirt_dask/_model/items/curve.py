"""An item of any family, as the vector kernels see it. Only this tells families apart for them.

Probabilities are pairs (p, extra), as in `probability.py`. A missing response has probability 1
and derivatives 0.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._model.items import logit, partial_credit, probit
from hmirt_dask._model.items.families import PARTIAL, PROBIT
from hmirt_dask._simd.jit import inline, view
from hmirt_dask._simd.vectors import Lanes, load


class ItemArrays(NamedTuple):
    """The items' shape. Their values are one vector: for each item, its slopes, cuts and c.

    offset      (item,) where the item's values begin.
    width       (item,) how many traits it loads on.
    traits      (item, greatest width) which, ascending.
    categories  (item,)
    kind        (item,) as `families.py` numbers them.
    """

    offset: np.ndarray
    width: np.ndarray
    traits: np.ndarray
    categories: np.ndarray
    kind: np.ndarray


class ItemCurve(NamedTuple):
    """What turns an item's aθ into its probabilities. Its cuts begin at `values[first]`, with `b`.

    If each lane has an item of its own, `values` is (any, LANES), and `b` and `c` are lanes.
    """

    values: np.ndarray
    first: int
    categories: int
    kind: int
    b: float | Lanes
    c: np.float32 | Lanes


@view
def curve_at(values: np.ndarray, first: int, categories: int, kind: int) -> ItemCurve:
    c = probit.rounded_guessing(values[first + categories - 1])
    return ItemCurve(values, first, categories, kind, values[first], c)


@view
def curve_of(items: ItemArrays, i: int, values: np.ndarray) -> ItemCurve:
    return curve_at(values, items.offset[i] + items.width[i], items.categories[i], items.kind[i])


@view
def of_kind(curve: ItemCurve, kind: int) -> ItemCurve:
    """The same curve. With a constant `kind`, a hot loop is compiled with no branch on it."""
    return ItemCurve(curve.values, curve.first, curve.categories, int(kind), curve.b, curve.c)


@inline
def predictor(items: ItemArrays, i: int, values: np.ndarray, theta: np.ndarray, k: int) -> Lanes:
    """aθ of item i, for the subjects from k in a tile's `theta` (trait, TILE)."""
    at = items.offset[i]
    eta = load(theta[items.traits[i, 0]], k) * values[at]
    for s in range(1, items.width[i]):
        eta += load(theta[items.traits[i, s]], k) * values[at + s]
    return eta


@inline
def is_plain(items: ItemArrays, i: int) -> bool:
    """Dichotomous and on one trait: the common case, which kernels give a loop of its own."""
    return items.width[i] == 1 and items.categories[i] == 2


@inline
def plain_response(curve: ItemCurve, y: Lanes, eta: Lanes) -> tuple[Lanes, ...]:
    """`response` of a dichotomous item."""
    if curve.kind == PROBIT:
        return probit.dichotomous(y, eta - curve.b, curve.c)
    return logit.dichotomous(y, eta - curve.b, curve.c)


@inline
def plain_draw(curve: ItemCurve, y: Lanes, eta: Lanes, word: Lanes) -> tuple[Lanes, ...]:
    """`draw` of a dichotomous item, with no branch."""
    return probit.draw_dichotomous(y, eta - curve.b, curve.c, word)


@inline
def response(curve: ItemCurve, y: Lanes, eta: Lanes) -> tuple[Lanes, ...]:
    """(p, extra, the derivative of the log by η = aθ, the information on η) of answers y."""
    if curve.categories == 2:
        return plain_response(curve, y, eta)
    if curve.kind == PARTIAL:
        return partial_credit.response(y, eta, curve.values, curve.first, curve.categories)
    low, high = probit.thresholds_around(y, curve.values, curve.first, curve.categories)
    return _between(curve, y, eta, low, high)


@inline
def _between(curve: ItemCurve, y: Lanes, eta: Lanes, low: Lanes, high: Lanes) -> tuple[Lanes, ...]:
    if curve.kind == PROBIT:
        return probit.graded(y, eta, low, high)
    return logit.graded(y, eta, low, high)


@inline
def draw(curve: ItemCurve, y: Lanes, eta: Lanes, word: Lanes) -> tuple[Lanes, ...]:
    """(p, extra, the latent X less its mean, whether there is an X), from a random word.

    Only a probit item has an X.
    """
    if curve.categories == 2:
        return plain_draw(curve, y, eta, word)
    low, high = probit.thresholds_around(y, curve.values, curve.first, curve.categories)
    return probit.draw_graded(y, eta, low, high, word)


@inline
def probabilities_around(curve: ItemCurve, y: Lanes, eta: Lanes, by: Lanes) -> tuple[Lanes, ...]:
    """(p, extra) at η - `by`, then at η + `by`."""
    if curve.categories == 2:
        below = plain_response(curve, y, eta - by)
        above = plain_response(curve, y, eta + by)
    elif curve.kind == PARTIAL:
        below = partial_credit.response(y, eta - by, curve.values, curve.first, curve.categories)
        above = partial_credit.response(y, eta + by, curve.values, curve.first, curve.categories)
    else:
        low, high = probit.thresholds_around(y, curve.values, curve.first, curve.categories)
        below = _between(curve, y, eta - by, low, high)
        above = _between(curve, y, eta + by, low, high)
    return below[0], below[1], above[0], above[1]
