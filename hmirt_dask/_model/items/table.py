"""An item of any kind as a float64 table: each category's probability at some nodes of η = aθ.

An item's table is flat, and runs by category and then by node.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from hmirt_dask._model.items import logit, partial_credit
from hmirt_dask._model.items.families import LOGIT, PARTIAL
from hmirt_dask._simd.double import normal_tail
from hmirt_dask._simd.jit import inline, kernel, routine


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
def fill(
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
        own, above = p[m * nodes :], p[(m + 1) * nodes :]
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
    n_above, n_below = counts[at:], counts[below:]
    p_above, p_below = p[at:], p[below:]
    at_cut = density[at:]
    for q in range(len(out)):
        out[q] = (n_above[q] / p_above[q] - n_below[q] / p_below[q]) * at_cut[q]


@kernel
def tabulate(
    kinds: np.ndarray,
    eta: np.ndarray,
    first: np.ndarray,
    cuts: np.ndarray,
    c: np.ndarray,
    p: np.ndarray,
    density: np.ndarray,
) -> None:
    """`fill` for many items, from `eta` (item, node), `cuts` (item, cut) and `c` (item,).

    Item i has the rows from `first[i]` to the next in `p` and `density`, both (row, node). If
    `density` has fewer rows, which must suffice for any one item, it is only scratch.
    """
    for i in range(len(eta)):
        rows = slice(first[i], first[i + 1])
        count = first[i + 1] - first[i]
        own = density[rows] if len(density) == len(p) else density[:count]
        fill(kinds[i], eta[i], cuts[i][: count - 1], c[i], p[rows].ravel(), own.ravel())


def tables(
    kinds: np.ndarray, eta: np.ndarray, first: np.ndarray, cuts: np.ndarray, c: np.ndarray
) -> np.ndarray:
    """(2, row, node) the `p` and `density` of `tabulate`."""
    found = np.empty((2, first[-1], eta.shape[1]))
    eta, cuts, c = (np.array(x, float, order="C") for x in (eta, cuts, c))
    tabulate(np.array(kinds, np.int64), eta, first, cuts, c, *found)
    return found
