"""An item of any kind as a float64 table: each category's probability at some nodes of η = aθ.

An item's table is flat, and runs by category and then by node.
"""

import numpy as np

from hmirt_dask._model.items import logistic, partial
from hmirt_dask._model.kinds import LOGIT, PARTIAL
from hmirt_dask._simd.double import normal_tail
from hmirt_dask._simd.jit import kernel, routine


@routine
def fill(
    kind: int, eta: np.ndarray, cuts: np.ndarray, c: float, p: np.ndarray, rise: np.ndarray
) -> None:
    """Fill the table `p`, and `rise` with the derivative by η of P(this category or higher)."""
    if kind == PARTIAL:
        partial.fill(eta, cuts, p, rise)
        return
    nodes, last = len(eta), len(cuts)
    # P(Y >= m) is held as its distance from 0, or negated from 1, so that no tail is rounded away.
    # The product with 0 passes a NaN on.
    for m in range(1, last + 1):
        tail, density, cut = p[m * nodes :], rise[m * nodes :], cuts[m - 1]
        if kind == LOGIT:
            for q in range(nodes):
                z = eta[q] - cut
                small, steep = logistic.tail(z)
                tail[q], density[q] = (-small if z > 0 else small) + 0.0 * z, (1 - c) * steep
        else:
            for q in range(nodes):
                z = eta[q] - cut
                small, steep = normal_tail(z)
                tail[q], density[q] = (-small if z > 0 else small) + 0.0 * z, (1 - c) * steep
    above = p[nodes:]
    for q in range(nodes):
        p[q], rise[q] = (1 - c) * ((above[q] > 0) - above[q]), 0.0
    for m in range(1, last):
        own, above = p[m * nodes :], p[(m + 1) * nodes :]
        for q in range(nodes):
            own[q] = ((own[q] < 0) & (above[q] > 0)) + (own[q] - above[q])
    own = p[last * nodes :]
    for q in range(nodes):
        own[q] = c + (1 - c) * ((own[q] < 0) + own[q])


@routine
def pull(
    kind: int, counts: np.ndarray, p: np.ndarray, rise: np.ndarray, m: int, out: np.ndarray
) -> None:
    """Fill `out` (node,) with minus the derivative of Σ counts · log p by the cut below category m.

    The sum of these over an item's cuts is the derivative by η.
    """
    if kind == PARTIAL:
        partial.pull(counts, p, m, out)
        return
    at, below = m * len(out), (m - 1) * len(out)
    n, n_below, own, lower, density = counts[at:], counts[below:], p[at:], p[below:], rise[at:]
    for q in range(len(out)):
        out[q] = (n[q] / own[q] - n_below[q] / lower[q]) * density[q]


@kernel
def tabulate(
    kinds: np.ndarray,
    eta: np.ndarray,
    first: np.ndarray,
    cuts: np.ndarray,
    c: np.ndarray,
    p: np.ndarray,
    rise: np.ndarray,
) -> None:
    """`fill` for many items, from `eta` (item, node), `cuts` (item, cut) and `c` (item,).

    Item i has the rows from `first[i]` to the next in `p` and `rise`, both (row, node). If `rise`
    has fewer rows, which must suffice for any one item, it is only scratch.
    """
    for i in range(len(eta)):
        rows, count = slice(first[i], first[i + 1]), first[i + 1] - first[i]
        own = rise[rows] if len(rise) == len(p) else rise[:count]
        fill(kinds[i], eta[i], cuts[i][: count - 1], c[i], p[rows].ravel(), own.ravel())


def tables(
    kinds: np.ndarray, eta: np.ndarray, first: np.ndarray, cuts: np.ndarray, c: np.ndarray
) -> np.ndarray:
    """(2, row, node) the `p` and `rise` of `tabulate`."""
    found = np.empty((2, first[-1], eta.shape[1]))
    eta, cuts, c = (np.array(x, float, order="C") for x in (eta, cuts, c))
    tabulate(np.array(kinds, np.int64), eta, first, cuts, c, *found)
    return found
