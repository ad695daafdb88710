"""An item of any family, as kernels see it. This is the only compiled code that tells them apart.

Vector kernels ask for the `response` of many subjects, in float32. Probabilities are then pairs
(p, extra), as in `_simd/special.py`, and a missing response has probability 1 and derivatives 0.
Grids ask for a table in float64, which is flat, and runs by category and then by node.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hmirt_dask._model.items import logit, partial_credit, probit
from hmirt_dask._model.items.families import FAMILIES, LOGIT, PARTIAL, PROBIT
from hmirt_dask._simd.jit import inline, routine, view
from hmirt_dask._simd.special import normal_tail
from hmirt_dask._simd.vectors import Lanes, load

_ORDERED = tuple(family.ordered for family in FAMILIES)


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
def is_ordered(kind: int) -> bool:
    """`ItemFamily.ordered`."""
    return _ORDERED[kind]


# Vectors of subjects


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


# Tables on a grid


def _tails_of(tail: Callable[[float], tuple[float, float]]) -> Any:
    """The loop over nodes for one link, whose `tail` at z is its curve F(z), or 1 - F(z) if z > 0,
    and the curve's derivative. With no branch on the link inside it, it becomes vector code."""

    @inline
    def fill_tails(
        eta: np.ndarray, cut: float, c: float, tails: np.ndarray, density: np.ndarray
    ) -> None:
        # P(Y >= m) is held as its distance from 0, or negated from 1, so that no tail is rounded
        # away. The product with 0 passes a NaN on.
        for q in range(len(eta)):
            z = eta[q] - cut
            small, derivative = tail(z)
            tails[q] = (-small if z > 0 else small) + 0.0 * z
            density[q] = (1 - c) * derivative

    return fill_tails


_probit_tails = _tails_of(normal_tail)
_logit_tails = _tails_of(logit.tail)


@routine
def fill_table(
    kind: int, eta: np.ndarray, cuts: np.ndarray, c: float, p: np.ndarray, density: np.ndarray
) -> None:
    """Fill the table `p`, and `density` with the derivative by η of P(this category or higher)."""
    if kind == PARTIAL:
        partial_credit.fill(eta, cuts, p, density)
        return
    nodes = len(eta)
    last = len(cuts)
    for m in range(1, last + 1):
        tails = p[m * nodes :]
        densities = density[m * nodes :]
        if kind == LOGIT:
            _logit_tails(eta, cuts[m - 1], c, tails, densities)
        else:
            _probit_tails(eta, cuts[m - 1], c, tails, densities)
    above = p[nodes:]
    for q in range(nodes):
        p[q] = (1 - c) * ((above[q] > 0) - above[q])
        density[q] = 0.0
    for m in range(1, last):
        own = p[m * nodes :]
        above = p[(m + 1) * nodes :]
        for q in range(nodes):
            own[q] = ((own[q] < 0) & (above[q] > 0)) + (own[q] - above[q])
    own = p[last * nodes :]
    for q in range(nodes):
        own[q] = c + (1 - c) * ((own[q] < 0) + own[q])


@routine
def gradient_by_cut(
    kind: int, counts: np.ndarray, p: np.ndarray, density: np.ndarray, m: int, out: np.ndarray
) -> None:
    """Fill `out` (node,) with minus the derivative of Σ counts · log p by the cut below category m.

    The sum of these over an item's cuts is the derivative by η.
    """
    if kind == PARTIAL:
        partial_credit.gradient_by_cut(counts, p, m, out)
        return
    at = m * len(out)
    below = (m - 1) * len(out)
    n_above = counts[at:]
    n_below = counts[below:]
    p_above = p[at:]
    p_below = p[below:]
    at_cut = density[at:]
    for q in range(len(out)):
        out[q] = (n_above[q] / p_above[q] - n_below[q] / p_below[q]) * at_cut[q]
