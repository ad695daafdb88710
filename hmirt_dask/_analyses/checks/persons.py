"""Person fit: how likely a sheet is, next to others from the same θ.

The statistic is l_z (Drasgow, Levine and Williams 1985) at the posterior mean, which follows the
answers. Snijders (2001) corrects for that by taking from the log-likelihood l its regression on the
score S, the gradient in θ:

    l - C' I⁻¹ S,  with C = Cov(S, l) and I = Var(S).

What is left does not move with θ, to first order. A prior keeps S from 0, so the term corrects the
mean as well as the variance. An item's share of it is a coefficient times its own score in η.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import csr_array
from scipy.special import ndtr

from hmirt_dask._analyses.checks.bank_sites import BankModel
from hmirt_dask._analyses.checks.kernels.residuals import regressors, surprise
from hmirt_dask._analyses.checks.passes import blocks, combined, in_lanes
from hmirt_dask._analyses.checks.rows import Rows
from hmirt_dask._analyses.scores.draws import Draws, standard, thinned
from hmirt_dask._analyses.scores.likelihood import Layout, Likelihood
from hmirt_dask._analyses.scores.posterior import Posteriors, block_size
from hmirt_dask._analyses.study import Chunk, Study
from hmirt_dask._files import PathLike
from hmirt_dask._model.design import MISSING, Parameters
from hmirt_dask._model.responses import SparseResponses
from hmirt_dask._store import source as results
from hmirt_dask._store import table_files as files
from hmirt_dask._store.cohort import CHUNK, Cohort
from hmirt_dask._store.fit import design_of

LEVEL = 0.01
"""A subject is flagged if its p-value is below this."""

_LEAST_CHANCE = 1e-15
"""Below this, a difference of two chances is rounding error."""
_RIDGE = 1e-6
"""Added to the information, of which a trait without answers has none."""
_LEAST_VARIANCE = 1e-2
"""Where θ explains all that a sheet can do, as with one answer, l_z is 0 and not 0 / 0."""


def person_fit(
    fit: results.Source,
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
    """How unusual each answer sheet in `data` is; by default, in the fit's own cohort.

    lz       The standardised log-likelihood. Low when easy items are missed and hard ones are not.
    p_value  The chance of one as low. Both are NaN for a sheet with no answers.
    flagged  Whether that is below 0.01, as it is for up to 1% of sheets that follow the model.

    `csv` names a file for the same.
    """
    where = dict(threads=threads, workers=workers, scheduler=scheduler, client=client)
    with Study.open(
        fit,
        data,
        where=where,
        show=progress,
        table_options=table_options,
        outputs=[csv],
        overwrite=overwrite,
    ) as study:
        return person_table(study, csv)


def person_table(study: Study, csv: PathLike | None) -> xr.Dataset:
    """The result of `person_fit`."""
    fit, cohort = study.fit, study.cohort
    design = design_of(fit)
    sparse = cohort.reader(design.items, design.codes).sparse
    fit = standard(thinned(fit) if sparse else fit).fit
    design = design_of(fit)
    centre = Draws(design, fit).centre()
    task: _Surprise | _ListedSurprise
    if sparse:
        task = _ListedSurprise(cohort, BankModel(design, centre))
    else:
        task = _Surprise(cohort, Layout(design, centre), centre)
    lz, p_value = np.hstack(list(study.map(task, "Checking subjects")))
    columns = {"lz": lz, "p_value": p_value, "flagged": p_value < LEVEL}
    ids = cohort.subjects().astype(object) if cohort.size <= CHUNK else None
    table = xr.Dataset(
        {name: ("subject", values) for name, values in columns.items()},
        coords=cohort.to_xarray()["subject"].coords if ids is None else {"subject": ids},
    )
    if csv is not None:
        names = "subject", *columns
        files.write_csv(csv, ({n: b[n].values for n in names} for _, b in results.blocks(table)))
    return table


@dataclass
class _Surprise:
    """A chunk's l_z and p-values, (2, subject)."""

    cohort: Cohort
    layout: Layout
    values: Parameters

    def __call__(self, chunk: Chunk) -> np.ndarray:
        design, model = self.layout.design, Likelihood(self.layout, self.values)
        sheets = chunk.responses(design)
        size = block_size(model, len(design.items))
        return np.hstack([self._block(model, block) for block in blocks(sheets, size)])

    def _block(self, model: Likelihood, sheets: np.ndarray) -> np.ndarray:
        a = self.values.a
        size, traits = len(sheets), a.shape[1]
        answers = in_lanes(sheets, MISSING)
        eta = combined(a, Posteriors.of(model, sheets).mean)
        by_item = np.empty((2, *eta.shape), np.float32)
        regressors(answers, eta, model.tables, by_item)
        covariance = np.zeros((traits, size))
        information = np.zeros((traits, traits, size))
        for i, t in np.argwhere(a).tolist():
            covariance[t] += a[i, t] * by_item[0, i, :size]
            for u in np.flatnonzero(a[i]):
                information[t, u] += a[i, t] * a[i, u] * by_item[1, i, :size]
        coefficient = combined(a, _regression(covariance.T, information.T))
        sums = np.zeros((3, eta.shape[1]), np.float32)
        surprise(answers, eta, model.tables, coefficient, sums)
        return _judged(sums[:, :size].astype(float), (sheets != MISSING).any(axis=1))


@dataclass
class _ListedSurprise:
    """The same, for a sparse cohort."""

    cohort: Cohort
    model: BankModel

    def __call__(self, chunk: Chunk) -> np.ndarray:
        rows = chunk.rows
        sheets = self.cohort.reader(self.model.design.items, self.model.design.codes).listed(rows)
        slopes = csr_array(self.model.values.a)
        sums = [self._block(slopes[block.items], block) for _, block in self.model.blocks(sheets)]
        return _judged(np.hstack(sums), sheets.lengths > 0)

    def _block(self, slopes: csr_array, sheets: SparseResponses) -> np.ndarray:
        """The sums of `surprise`. `slopes` are (answer, first-level trait)."""
        design, values, items = self.model.design, self.model.values, sheets.items
        subject, traits, a = sheets.rows, design.n_first, slopes.tocoo()
        places = subject[a.row] * traits + a.col

        def along_items(theta: np.ndarray) -> np.ndarray:
            return np.bincount(a.row, a.data * theta.ravel()[places], len(items))

        eta = along_items(self.model.moments(sheets)[0][:, -2, :traits])
        # Each answer is an item of its own here, with one node.
        rows = Rows(design.categories[items], design.kinds[items])
        chances = rows.chances(eta[:, None], values.cuts[items], values.c[items])
        chance = chances.exactly[:, 0].clip(_LEAST_CHANCE)
        derivative = rows.less_next(chances.rise)[:, 0]
        score = derivative / chance
        value = np.log(chance)

        by_subject = csr_array((a.data, (places, a.row)), (len(sheets) * traits, len(items)))
        covariance = by_subject @ np.bincount(rows.item, derivative * value)
        information = by_subject @ (slopes * np.bincount(rows.item, derivative * score)[:, None])
        regression = _regression(
            covariance.reshape(-1, traits), information.toarray().reshape(-1, traits, traits)
        )
        value -= along_items(regression)[rows.item] * score
        value -= np.bincount(rows.item, chance * value)[rows.item]
        observed = np.bincount(subject, value[rows.first + sheets.categories], len(sheets))
        moments = [np.bincount(subject[rows.item], chance * value**k, len(sheets)) for k in (2, 3)]
        return np.array([observed, *moments])


def _regression(covariance: np.ndarray, information: np.ndarray) -> np.ndarray:
    """(subject, trait) I⁻¹ C, from C (subject, trait) and I (subject, trait, trait)."""
    diagonal = information.diagonal(axis1=1, axis2=2)
    if np.count_nonzero(information) == np.count_nonzero(diagonal):
        return covariance / (diagonal + _RIDGE)
    ridge = _RIDGE * np.eye(covariance.shape[1])
    return np.linalg.solve(information + ridge, covariance[..., None])[..., 0]


def _judged(sums: np.ndarray, answered: np.ndarray) -> np.ndarray:
    """(2, subject) l_z and its p-value, from the sums of `surprise`."""
    gap, variance, third = sums
    variance = np.where(answered, variance.clip(_LEAST_VARIANCE), np.nan)
    lz = gap / np.sqrt(variance)
    return np.stack([lz, _lower_tail(lz, third / variance**1.5)]).astype(np.float32)


def _lower_tail(z: np.ndarray, skewness: np.ndarray) -> np.ndarray:
    """The gamma distribution's with this skewness, by Wilson and Hilferty's cube root."""
    k = np.minimum(skewness, -1e-3).clip(-3) / 6
    return ndtr((np.cbrt(1 + 3 * k * z) - 1) / k + k)
