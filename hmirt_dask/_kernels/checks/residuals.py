"""Observed answers against their chances, for person fit.

Subjects are in the vector lanes, so they come in multiples of `LANES`.
"""

import numpy as np

from hmirt_dask._kernels.scoring.tables import log_chance
from hmirt_dask._model.design import MISSING
from hmirt_dask._vector.jit import kernel
from hmirt_dask._vector.lanes import add, load, most, spread, store, to_float, where
from hmirt_dask._vector.special import DENSITY_AT_0, exp
from hmirt_dask._vector.trace import LANES


@kernel
def surprise(
    answers: np.ndarray,
    eta: np.ndarray,
    rows: np.ndarray,
    bounds: np.ndarray,
    sums: np.ndarray,
    drift: np.ndarray,
) -> None:
    """Each sheet's log-likelihood against that of answers drawn at the same η.

    answers and eta are (item, subject), and item i has `bounds[rows[i]:rows[i + 1]]`.
    Adds to sums (3, subject) the observed less the expected, the variance and the third cumulant.
    Fills drift (item, subject) with the covariance between an item's term and its slope in η.
    """
    for i in range(len(answers)):
        for j in range(0, answers.shape[1], LANES):
            x, answer = load(eta[i], j), to_float(load(answers[i], j))
            seen = m1 = m2 = m3 = tilt = spread(0.0)
            for r in range(rows[i], rows[i + 1]):
                lower, upper, weight = bounds[r, 0] - x, bounds[r, 1] - x, bounds[r, 3]
                log_p = log_chance(lower, upper, bounds[r, 2], weight)
                term = exp(most(log_p, -60.0)) * log_p
                m1, m2, m3 = m1 + term, m2 + term * log_p, m3 + term * log_p * log_p
                rise = exp(most(-0.5 * lower * lower, -60.0)) - exp(
                    most(-0.5 * upper * upper, -60.0)
                )
                tilt += DENSITY_AT_0 * weight * rise * log_p
                seen = where(answer == float(r - rows[i]), log_p, seen)
            given = where(answer < float(MISSING), spread(1.0), 0.0)
            add(sums[0], j, given * (seen - m1))
            add(sums[1], j, given * (m2 - m1 * m1))
            add(sums[2], j, given * (m3 - m1 * (3.0 * m2 - 2.0 * m1 * m1)))
            store(drift[i], j, given * tilt)
