"""Person fit: how likely a sheet is, next to others from the same θ.

The statistic is l_z (Drasgow, Levine and Williams 1985) at the posterior mean, which follows the
answers. Snijders (2001) corrects for that by taking from the log-likelihood l its regression on the
score S, the gradient in θ:

    l - C' I⁻¹ S,  with C = Cov(S, l) and I = Var(S).

What is left does not move with θ, to first order. A prior keeps S from 0, so the term corrects the
mean as well as the variance. An item's share of it is a coefficient times its own score in η.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtr

from hmirt_dask._analyses.scores.draws import Draws
from hmirt_dask._analyses.study import Chunk, Study
from hmirt_dask._files import PathLike
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.items.curve import ItemArrays, curve_of, response
from hmirt_dask._model.layout import layout_of
from hmirt_dask._posterior.integrator import integrator_for
from hmirt_dask._simd.jit import kernel, routine
from hmirt_dask._simd.special import exp, log_of
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import broadcast, load, maximum, store, where
from hmirt_dask._store.fit import Source, blocks
from hmirt_dask._store.table_files import write_csv

LEVEL = 0.01
"""A subject is flagged if its p-value is below this."""

_RIDGE = 1e-6
"""Added to the information, of which a trait without answers has none."""
_LEAST_VARIANCE = 1e-2
"""Where θ explains all that a sheet can do, as with one answer, l_z is 0 and not 0 / 0."""
_LEAST_LOG = -60.0
"""Of a probability. It keeps float32 products clear of subnormal numbers."""


def person_fit(
    fit: Source,
    data: Any = None,
    *,
    csv: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: bool = True,
    **table_options: Any,
) -> xr.Dataset:
    """How unusual each answer sheet is, by Snijders's l*z.

    Parameters
    ----------
    fit : xarray.DataTree or path
        What `fit` returned, or its store.
    data : cohort or table, optional
        The answers; by default, the fit's own cohort.
    csv : path, optional
        Also write the result to this file.
    overwrite : bool
        Replace `csv` if it exists.
    threads, workers, scheduler, client, progress : optional
        Where to compute and whether to show progress, as for `fit`.
    **table_options
        How to read a table, as for `import_table`.

    Returns
    -------
    xarray.Dataset
        By `subject`:

        - `lz`: the standardised log-likelihood. Low when easy items are missed and hard ones are
          not.
        - `p_value`: the chance of one as low. Both are NaN for a sheet with no answers.
        - `flagged`: whether that is below 0.01, as it is for up to 1% of sheets that follow the
          model.

    Notes
    -----
    On 45 simulated items of one trait, the mean of `lz` is between 0 and 0.11 all along the scale.
    It is about 0.35 for eight traits of five items, and fewer sheets are then flagged. So are fewer
    of those who get nearly everything right or wrong.

    Examples
    --------
    >>> found = hm.person_fit(fit)
    >>> found.sizes["subject"], bool(found["flagged"].mean() < 0.02)
    (600, True)
    """
    where = dict(threads=threads, workers=workers, scheduler=scheduler, client=client)
    with Study.open(fit, data, where, progress, table_options, [csv], overwrite) as study:
        return person_table(study, csv)


def person_statistics(study: Study, share: float = 1.0) -> dict[str, np.ndarray]:
    """The columns of `person_fit`, for a `share` of the subjects."""
    draws = Draws.of(study.fit)
    task = partial(_chunk_statistics, draws.design, draws.centre())
    lz, p_value = np.hstack(list(study.map(task, "Checking subjects", share=share)))
    return {"lz": lz, "p_value": p_value, "flagged": p_value < LEVEL}


def person_table(study: Study, csv: PathLike | None = None) -> xr.Dataset:
    """The result of `person_fit`."""
    columns = person_statistics(study)
    subjects = study.cohort.subject_coordinates()
    table = xr.Dataset({name: ("subject", values) for name, values in columns.items()}, subjects)
    if csv is not None:
        names = "subject", *columns
        write_csv(csv, ({name: block[name].values for name in names} for _, block in blocks(table)))
    return table


class _ItemAnswers(NamedTuple):
    """Responses in CSC form: the answers to item i lie at `starts[i]:starts[i + 1]`.

    `subjects` are unsigned, which spares every use of one a test for a negative index.
    """

    starts: np.ndarray
    subjects: np.ndarray
    categories: np.ndarray


def _chunk_statistics(design: Design, values: Parameters, chunk: Chunk) -> np.ndarray:
    """(2, subject) l_z and its p-value."""
    responses = chunk.responses(design)
    integrator = integrator_for(design, values, bank=True)  # EP will do, unless shapes are free.
    layout = layout_of(design)
    items = layout.items
    flat = layout.to_values(values).astype(np.float32)
    traits = design.n_first
    cumulants = np.zeros((len(responses), 3))
    for batch in integrator.batches(responses):
        theta = np.array(integrator.posterior(batch, values).mean.T[:traits], "f4", order="C")
        by_item = responses.between(batch.rows.start, batch.rows.stop).by_item()
        answers = _ItemAnswers(by_item.indptr, by_item.indices.astype(np.uint32), by_item.data)
        covariance = np.zeros(theta.shape)
        information = np.zeros((traits, *theta.shape))
        _add_score_moments(items, flat, answers, theta, covariance, information)
        regression = np.array(_regression(covariance.T, information.T).T, "f4", order="C")
        _add_cumulants(items, flat, answers, theta, regression, cumulants[batch.rows])

    excess, variance, third = cumulants.T
    variance = np.where(responses.lengths > 0, variance.clip(_LEAST_VARIANCE), np.nan)
    lz = excess / np.sqrt(variance)
    return np.array([lz, _lower_tail(lz, third / variance**1.5)], np.float32)


def _regression(covariance: np.ndarray, information: np.ndarray) -> np.ndarray:
    """(subject, trait) I⁻¹ C, from C (subject, trait) and I (subject, trait, trait)."""
    diagonal = information.diagonal(axis1=1, axis2=2)
    if np.count_nonzero(information) == np.count_nonzero(diagonal):
        return covariance / (diagonal + _RIDGE)
    ridge = _RIDGE * np.eye(covariance.shape[1])
    return np.linalg.solve(information + ridge, covariance[..., None])[..., 0]


def _lower_tail(z: np.ndarray, skewness: np.ndarray) -> np.ndarray:
    """The gamma distribution's with this skewness, by Wilson and Hilferty's cube root."""
    k = np.minimum(skewness, -1e-3).clip(-3) / 6
    return ndtr((np.cbrt(1 + 3 * k * z) - 1) / k + k)


# The kernels take an item at a time, with those who answered it in the vector lanes.


@routine
def _gather(
    items: ItemArrays,
    i: int,
    values: np.ndarray,
    subjects: np.ndarray,
    by_trait: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` with item i's slopes times the `subjects`' columns of `by_trait`."""
    for k in range(len(subjects)):
        out[k] = 0.0
    for s in range(items.width[i]):
        slope = values[items.offset[i] + s]
        own = by_trait[items.traits[i, s]]
        for k in range(len(subjects)):
            out[k] += slope * own[subjects[k]]


@routine
def _scatter(factor: float, terms: np.ndarray, subjects: np.ndarray, sums: np.ndarray) -> None:
    for k in range(len(subjects)):
        sums[subjects[k]] += factor * terms[k]


@kernel
def _add_score_moments(
    items: ItemArrays,
    values: np.ndarray,
    answers: _ItemAnswers,
    theta: np.ndarray,
    covariance: np.ndarray,
    information: np.ndarray,
) -> None:
    """Add to each subject's C (trait, subject) and I (trait, trait, subject)."""
    eta = np.zeros(theta.shape[1] + LANES, np.float32)
    in_eta = np.zeros((2, len(eta)), np.float32)
    for i in range(len(items.kind)):
        subjects = answers.subjects[answers.starts[i] : answers.starts[i + 1]]
        _gather(items, i, values, subjects, theta, eta)
        curve = curve_of(items, i, values)
        for k in range(0, len(subjects), LANES):
            with_log = with_score = broadcast(0.0)
            for m in range(curve.categories):
                p, extra, score, _ = response(curve, broadcast(m), load(eta, k))
                log_p = log_of(p, extra)
                derivative = exp(maximum(log_p, _LEAST_LOG)) * score
                with_log += derivative * log_p
                with_score += derivative * score
            store(in_eta[0], k, with_log)
            store(in_eta[1], k, with_score)
        for s in range(items.width[i]):
            slope = values[items.offset[i] + s]
            trait = items.traits[i, s]
            _scatter(slope, in_eta[0], subjects, covariance[trait])
            for u in range(items.width[i]):
                product = slope * values[items.offset[i] + u]
                _scatter(product, in_eta[1], subjects, information[trait, items.traits[i, u]])


@kernel
def _add_cumulants(
    items: ItemArrays,
    values: np.ndarray,
    answers: _ItemAnswers,
    theta: np.ndarray,
    regression: np.ndarray,
    cumulants: np.ndarray,
) -> None:
    """Set each sheet's l - C' I⁻¹ S against that of answers drawn at the same θ.

    Adds to cumulants (subject, 3) the observed less the expected, the variance and the third.
    """
    eta = np.zeros(theta.shape[1] + LANES, np.float32)
    coefficient = np.zeros_like(eta)
    given = np.zeros(len(eta), np.uint8)
    terms = np.zeros((3, len(eta)), np.float32)
    for i in range(len(items.kind)):
        start = answers.starts[i]
        subjects = answers.subjects[start : answers.starts[i + 1]]
        _gather(items, i, values, subjects, theta, eta)
        _gather(items, i, values, subjects, regression, coefficient)
        own = answers.categories[start:]
        for k in range(len(subjects)):
            given[k] = own[k]
        curve = curve_of(items, i, values)
        for k in range(0, len(subjects), LANES):
            observed = m1 = m2 = m3 = broadcast(0.0)
            for m in range(curve.categories):
                p, extra, score, _ = response(curve, broadcast(m), load(eta, k))
                log_p = log_of(p, extra)
                value = log_p - load(coefficient, k) * score
                term = exp(maximum(log_p, _LEAST_LOG)) * value
                m1 += term
                m2 += term * value
                m3 += term * value * value
                observed = where(load(given, k) == m, value, observed)
            store(terms[0], k, observed - m1)
            store(terms[1], k, m2 - m1 * m1)
            store(terms[2], k, m3 - m1 * (3.0 * m2 - 2.0 * m1 * m1))
        for k in range(len(subjects)):
            for order in range(3):
                cumulants[subjects[k], order] += terms[order, k]
