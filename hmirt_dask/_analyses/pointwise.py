"""Each fitted subject's log-likelihood at every draw, with θ summed out, as ArviZ's `loo` takes it.

It is far larger than the draws, so it is never stored, and is computed when it is first read.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from hmirt_dask._errors import InputError
from hmirt_dask._model.prior import STANDARD, Prior
from hmirt_dask._model.regression import coefficients_of
from hmirt_dask._store.background import BackgroundReader
from hmirt_dask._store.cohort import CHUNK, Cohort
from hmirt_dask._store.fit import (
    SUBJECTS,
    chains_and_draws,
    cohort_of,
    design_of,
    draws_of,
    has_scores,
)

_MOST_CELLS = 2**26
"""Draws × subjects. Whatever loads a whole fit would take so many, in half a gigabyte."""


def log_likelihood_group(fit: xr.DataTree) -> xr.Dataset | None:
    """None if it is too large, if the cohort is gone, or if the subjects are no factors of the
    likelihood, as with clusters or weights."""
    regression = design_of(fit).regression
    if SUBJECTS not in fit.children or regression.clusters or regression.weight_column:
        return None
    subjects = fit[SUBJECTS].to_dataset()[["subject"]]
    if has_scores(fit) and fit["scores"].sizes["subject"] == subjects.sizes["subject"] <= CHUNK:
        # ArviZ would call the constant likelihood of an empty sheet unreliable.
        subjects = subjects.isel(subject=np.asarray(fit["scores"]["answered"]) > 0)
    shape = (*chains_and_draws(fit), subjects.sizes["subject"])
    if shape[-1] > CHUNK or np.prod(shape) > _MOST_CELLS:
        return None
    try:
        cohort = cohort_of(fit)
    except InputError:
        return None
    draws = xr.DataTree.from_dict({"/": xr.Dataset(attrs=fit.attrs), "posterior": fit["posterior"]})
    values = _LogLikelihood(draws, cohort, subjects["subject"].values, shape)
    variable = ("chain", "draw", "subject"), indexing.LazilyIndexedArray(values)
    group = xr.Dataset({"responses": variable}, subjects.coords)
    return group.assign_coords({dim: fit["posterior"][dim].values for dim in ("chain", "draw")})


class _LogLikelihood(BackendArray):
    """(chain, draw, subject), for the subjects of the `cohort` that have these `ids`."""

    def __init__(
        self, fit: xr.DataTree, cohort: Cohort, ids: np.ndarray, shape: tuple[int, ...]
    ) -> None:
        self._fit = fit
        self._cohort = cohort
        self._ids = ids
        self.shape = shape
        self.dtype = np.dtype(float)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._all.__getitem__)

    @cached_property
    def _all(self) -> np.ndarray:
        # Opening a fit should not wait for the kernels.
        from hmirt_dask._analyses.scores.draws import Draws
        from hmirt_dask._posterior.integrator import integrator_for

        ids = self._cohort.subjects().astype(object)
        rows = pd.Index(ids).get_indexer(pd.Index(self._ids))
        draws = Draws(design_of(self._fit), self._fit)
        responses = self._cohort.reader(draws.design.items, draws.design.codes).responses(rows)
        self._cohort.check_unchanged()
        priors = self._priors(rows)
        seed = self._fit.attrs["seed"]
        like = priors(0).placement
        integrator = integrator_for(
            draws.design, draws.centre(), bank=draws.is_bank, seed=seed, like=like
        )
        every = draws.taken(np.arange(draws.size))
        logs = np.empty((draws.size, len(rows)))
        for batch in integrator.batches(responses):
            for k, parameters in enumerate(every):
                posterior = integrator.posterior(batch, parameters, priors(k))
                logs[k, batch.rows] = posterior.log_evidence
            if like is None:  # EP's correction is dear, and hardly differs between draws.
                corrected = integrator.log_likelihood(batch, draws.taken(np.zeros(1, int)))
                logs[:, batch.rows] += corrected - logs[0, batch.rows]
        return logs.reshape(self.shape)

    def _priors(self, rows: np.ndarray) -> Callable[[int], Prior]:
        """That of the subjects in these `rows`, by the number of the draw."""
        design = design_of(self._fit)
        if not design.regression.places:
            return lambda _: STANDARD
        who = BackgroundReader(self._cohort, design.regression)(rows)
        entries = draws_of(self._fit).population
        entries = entries.reshape(-1, entries.shape[-1])
        return lambda k: Prior(coefficients_of(design, entries[k]).place(who))
