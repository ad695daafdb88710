"""Observed answers against their chances, for person fit.

Subjects are in the vector lanes, so they come in multiples of `LANES`.
"""

import numpy as np

from hmirt_dask._kernels.items.curve import response
from hmirt_dask._kernels.items.probability import log_of
from hmirt_dask._kernels.scoring.tables import Tables, curve_for
from hmirt_dask._model.design import MISSING
from hmirt_dask._vector.jit import kernel
from hmirt_dask._vector.lanes import add, load, most, spread, store, where
from hmirt_dask._vector.special import exp
from hmirt_dask._vector.trace import LANES


@kernel
def surprise(
    answers: np.ndarray, eta: np.ndarray, model: Tables, sums: np.ndarray, drift: np.ndarray
) -> None:
    """Each sheet's log-likelihood against that of answers drawn at the same η.

    answers and eta are (item, subject).
    Adds to sums (3, subject) the observed less the expected, the variance and the third cumulant.
    Fills drift (item, subject) with the covariance between an item's term and its slope in η.
    """
    for i in range(len(answers)):
        curve = curve_for(model, i)
        for j in range(0, answers.shape[1], LANES):
            x, answer = load(eta[i], j), load(answers[i], j)
            seen = m1 = m2 = m3 = tilt = spread(0.0)
            for m in range(curve.categories):
                p, extra, slope, _ = response(curve, spread(m), x)
                log_p = log_of(p, extra)
                term = exp(most(log_p, -60.0)) * log_p
                m1, m2, m3 = m1 + term, m2 + term * log_p, m3 + term * log_p * log_p
                tilt += term * slope
                seen = where(answer == m, log_p, seen)
            given = where(answer < MISSING, spread(1.0), 0.0)
            add(sums[0], j, given * (seen - m1))
            add(sums[1], j, given * (m2 - m1 * m1))
            add(sums[2], j, given * (m3 - m1 * (3.0 * m2 - 2.0 * m1 * m1)))
            store(drift[i], j, given * tilt)
