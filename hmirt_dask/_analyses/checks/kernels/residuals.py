"""Observed answers against their chances, for person fit.

Subjects are in the vector lanes, so they come in multiples of `LANES`.
"""

import numpy as np

from hmirt_dask._model.design import MISSING
from hmirt_dask._model.items.curve import response
from hmirt_dask._model.items.probability import log_of
from hmirt_dask._posterior.ep.tables import Tables, curve_for
from hmirt_dask._simd.jit import kernel
from hmirt_dask._simd.special import exp
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import accumulate, broadcast, load, maximum, store, where


@kernel
def regressors(answers: np.ndarray, eta: np.ndarray, model: Tables, out: np.ndarray) -> None:
    """Fill out (2, item, subject) with the covariance of an answer's log-likelihood and its score,
    and with the score's variance. The score is the derivative in η.

    answers and eta are (item, subject).
    """
    for i in range(len(answers)):
        curve = curve_for(model, i)
        for j in range(0, answers.shape[1], LANES):
            x = load(eta[i], j)
            covariance = information = broadcast(0.0)
            for m in range(curve.categories):
                p, extra, score, _ = response(curve, broadcast(m), x)
                log_p = log_of(p, extra)
                derivative = exp(maximum(log_p, -60.0)) * score
                covariance += derivative * log_p
                information += derivative * score
            given = where(load(answers[i], j) < MISSING, broadcast(1.0), 0.0)
            store(out[0, i], j, given * covariance)
            store(out[1, i], j, given * information)


@kernel
def surprise(
    answers: np.ndarray, eta: np.ndarray, model: Tables, coefficient: np.ndarray, sums: np.ndarray
) -> None:
    """Each sheet's Σ (log-likelihood - coefficient × score), against answers drawn at the same η.

    answers, eta and coefficient are (item, subject).
    Adds to sums (3, subject) the observed less the expected, the variance and the third cumulant.
    """
    for i in range(len(answers)):
        curve = curve_for(model, i)
        for j in range(0, answers.shape[1], LANES):
            x = load(eta[i], j)
            answer = load(answers[i], j)
            seen = m1 = m2 = m3 = broadcast(0.0)
            for m in range(curve.categories):
                p, extra, score, _ = response(curve, broadcast(m), x)
                log_p = log_of(p, extra)
                value = log_p - load(coefficient[i], j) * score
                term = exp(maximum(log_p, -60.0)) * value
                m1 += term
                m2 += term * value
                m3 += term * value * value
                seen = where(answer == m, value, seen)
            given = where(answer < MISSING, broadcast(1.0), 0.0)
            accumulate(sums[0], j, given * (seen - m1))
            accumulate(sums[1], j, given * (m2 - m1 * m1))
            accumulate(sums[2], j, given * (m3 - m1 * (3.0 * m2 - 2.0 * m1 * m1)))
