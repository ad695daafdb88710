"""Log-likelihoods on a grid, for scoring.

Every answer to every item is a row of `bounds`: (lower, upper, floor, weight), with the chance
floor + weight (Φ(upper - η) - Φ(lower - η)) at η = aθ. Item i's category m is row
`first[i] + m`, and the last row, whose chance is 1, stands for no answer.
"""

import numpy as np

from hmirt_dask._kernels.jit import inline, kernel, routine
from hmirt_dask._kernels.lanes import Lanes, least, load, most, spread, store, where
from hmirt_dask._kernels.special import log, ndtr
from hmirt_dask._kernels.trace import LANES, lanewise
from hmirt_dask._model.design import MISSING


def lower_tail(lower: Lanes, upper: Lanes, floor: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Reflect a normal interval to the left, and pull it in to where float32 holds its mass.

    Returns its new ends and, unless a floor takes over out there, how far it was pulled.
    """
    high = least(upper, -lower)
    excess = most(-8.0 - high, 0.0)
    low = most(least(lower, -upper) + excess, -11.0)
    return low, least(high + excess, 11.0), where(floor > 0.0, 0.0 * excess, excess)


@lanewise
def log_chance(lower: Lanes, upper: Lanes, floor: Lanes, weight: Lanes) -> Lanes:
    """The log of a row's chance, for bounds less η. Beyond 8 SDs it goes on as a parabola."""
    low, high, excess = lower_tail(lower, upper, floor)
    chance = most(floor + weight * (ndtr(high) - ndtr(low)), 1e-30)
    return log(chance) - excess * (8.12 + 0.5 * excess)


@inline
def row_of(answer: int, first: int, none: int) -> int:
    return none if answer == MISSING else first + answer


@kernel
def tabulate(bounds: np.ndarray, slope: np.ndarray, grid: np.ndarray, table: np.ndarray) -> None:
    """Fill table (row, node) from bounds (row, 4), slope (row,) and grid (node,), in vectors."""
    for r in range(len(bounds)):
        for g in range(0, len(grid), LANES):
            eta = slope[r] * load(grid, g)
            value = log_chance(bounds[r, 0] - eta, bounds[r, 1] - eta, bounds[r, 2], bounds[r, 3])
            store(table[r], g, value)


@routine
def sum_rows(
    sheet: np.ndarray,
    items: np.ndarray,
    first: np.ndarray,
    table: np.ndarray,
    rows: np.ndarray,
    total: np.ndarray,
) -> None:
    """Fill total (node,) with one sheet's log-likelihood over `items`. `rows` is scratch."""
    for k in range(len(items)):
        rows[k] = row_of(sheet[items[k]], first[items[k]], len(table) - 1) * len(total)
    for g in range(0, len(total), LANES):
        value = spread(0.0)
        for k in range(len(items)):
            value += load(table[0], g + rows[k])
        store(total, g, value)
