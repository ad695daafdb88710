"""The items' tables: each category's probability at every node."""

import numpy as np

from hmirt_dask._vector.double import normal_tail
from hmirt_dask._vector.jit import kernel


@kernel
def tabulate(
    linear: np.ndarray, first: np.ndarray, cuts: np.ndarray, c: np.ndarray, table: np.ndarray
) -> None:
    """Each category's probability. A difference of two is taken in the nearer tail.

    linear  (item, node) aθ.
    first   (item + 1,) item i has the rows of `table` from `first[i]` to the next.
    cuts    (item, cut), and `c` (item,).
    table   (row, node) the result.
    """
    tail, whole = np.empty(linear.shape[1]), np.empty(linear.shape[1])
    for i in range(len(linear)):
        eta, guess = linear[i], c[i]
        # P(Y >= m) is `whole` + `tail`, the first 0 or 1 and the second small.
        for q in range(len(eta)):
            tail[q], whole[q] = 0.0, 1.0
        for row in range(first[i], first[i + 1] - 1):
            cut, p = cuts[i, row - first[i]], table[row]
            for q in range(len(eta)):
                z = eta[q] - cut
                small = normal_tail(z)[0] + 0.0 * z  # The last term passes a NaN on.
                next_tail, next_whole = (-small, 1.0) if z > 0 else (small, 0.0)
                p[q] = (1 - guess) * ((whole[q] - next_whole) + (tail[q] - next_tail))
                tail[q], whole[q] = next_tail, next_whole
        p = table[first[i + 1] - 1]
        for q in range(len(eta)):
            p[q] = guess + (1 - guess) * (whole[q] + tail[q])
