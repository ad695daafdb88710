"""Person fit: how likely a sheet is, next to others from the same θ.

The statistic is l_z (Drasgow, Levine and Williams 1985) at the posterior mean. That mean follows
the answers, which takes C'ΣC from the statistic's variance, where Σ is the posterior covariance
and C the covariance of the log-likelihood with its gradient: Snijders's (2001) correction, for
many traits and a prior.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr

from hmirt_dask._checks.bank_persons import Surprise, surprise_of
from hmirt_dask._checks.bank_sites import BankModel
from hmirt_dask._checks.passes import begin, blocks, combined, in_lanes, over_chunks
from hmirt_dask._files import PathLike
from hmirt_dask._kernels.checks.residuals import surprise
from hmirt_dask._model.design import MISSING, Parameters
from hmirt_dask._results import files
from hmirt_dask._results import source as results
from hmirt_dask._scoring.bank_scorer import thinned
from hmirt_dask._scoring.draws import Draws
from hmirt_dask._scoring.likelihood import Layout, Likelihood
from hmirt_dask._scoring.posterior import Posteriors, block_size
from hmirt_dask._scoring.run import read_chunk
from hmirt_dask._scoring.standard import standard
from hmirt_dask._store.cohort import CHUNK, Cohort
from hmirt_dask._store.fit import design_of

LEVEL = 0.01
"""A subject is flagged if its p-value is below this."""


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
    fit, cohort, _ = begin(
        fit, data, [csv], overwrite=overwrite, show=progress, table_options=table_options
    )
    return person_table(fit, cohort, csv, where, progress)


def person_table(
    fit: xr.DataTree, cohort: Cohort, csv: PathLike | None, where: dict[str, Any], show: bool
) -> xr.Dataset:
    """The result of `person_fit`. `where` has the engine's options."""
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
    lz, p_value = np.hstack(list(over_chunks(task, cohort, "Checking subjects", where, show)))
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

    def __call__(self, chunk: int) -> np.ndarray:
        design, model = self.layout.design, Likelihood(self.layout, self.values)
        sheets = read_chunk(self.cohort, design, chunk)
        size = block_size(model, len(design.items))
        return np.hstack([self._block(model, block) for block in blocks(sheets, size)])

    def _block(self, model: Likelihood, sheets: np.ndarray) -> np.ndarray:
        found, a, n = Posteriors.of(model, sheets), self.values.a, len(sheets)
        eta = combined(a, found.mean)
        sums, drift = np.zeros((3, eta.shape[1]), np.float32), np.empty_like(eta)
        surprise(in_lanes(sheets, MISSING), eta, model.tables, sums, drift)
        gradient = np.zeros((a.shape[1], n))
        for i, t in np.argwhere(a).tolist():
            gradient[t] += a[i, t] * drift[i, :n]
        cov = found.moments[:, : len(gradient), : len(gradient)]
        gap, variance, third = sums[:, :n].astype(float)
        absorbed = np.einsum("tj,jtu,uj->j", gradient, cov, gradient)
        return _judged(Surprise(gap, variance, third, absorbed), (sheets != MISSING).any(axis=1))


@dataclass
class _ListedSurprise:
    """The same, for a sparse cohort."""

    cohort: Cohort
    model: BankModel

    def __call__(self, chunk: int) -> np.ndarray:
        rows = np.arange(chunk * CHUNK, min((chunk + 1) * CHUNK, self.cohort.size))
        sheets = self.cohort.reader(self.model.design.items, self.model.design.codes).listed(rows)
        return _judged(surprise_of(self.model, sheets), sheets.lengths > 0)


def _judged(found: Surprise, answered: np.ndarray) -> np.ndarray:
    variance = np.where(answered, found.variance.clip(1e-6), np.nan)
    lz = found.gap / np.sqrt(np.maximum(variance - found.absorbed, 0.1 * variance))
    return np.stack([lz, _lower_tail(lz, found.third / variance**1.5)]).astype(np.float32)


def _lower_tail(z: np.ndarray, skewness: np.ndarray) -> np.ndarray:
    """The gamma distribution's with this skewness, by Wilson and Hilferty's cube root."""
    k = np.minimum(skewness, -1e-3).clip(-3) / 6
    return ndtr((np.cbrt(1 + 3 * k * z) - 1) / k + k)
