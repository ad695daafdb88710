"""Plausible values: draws from each subject's joint posterior of all traits."""

import numpy as np
import xarray as xr

from hmirt_dask._errors import InputError, log
from hmirt_dask._store import scores
from hmirt_dask._store.cohort import Cohort, dense_pieces
from hmirt_dask._store.fit import check_same_columns, design_of
from hmirt_dask._store.source import cohort_behind


class PlausibleValues:
    """Exact where the scores came from a grid and their cohort is at hand.

    The k-th value of every subject then rests on the same draw of the items. Otherwise the values
    come from the stored moments. A subject's depend on `seed` and its row, and not on `count`.
    Under a regression they condition on it.
    """

    def __init__(self, tree: xr.DataTree, count: int, seed: int) -> None:
        self._design, self._count, self._seed = design_of(tree), count, seed
        self._basis = scores.basis_of(tree["scores"].to_dataset(), self._design)
        self._cohort = cohort_behind(tree) if self._basis else None
        self._conditioned = None
        if self._basis and self._cohort and self._design.regression.places:
            from hmirt_dask._analyses.scores.conditioned import Conditioned

            check_same_columns(tree, self._cohort)
            self._conditioned = Conditioned(self._design, self._basis.clusters, self._cohort)
            self._conditioned.say()
        elif self._design.regression.predictors:
            raise InputError(
                f"Plausible values for {tree.attrs['url']} condition on [population], and so need "
                f"the answers. Put the cohort back at {tree.attrs['cohort_url']}, or beside it."
            )
        elif not self._basis:
            log.info("The plausible values come from each posterior's first three moments.")
        elif not self._cohort:
            log.warning(
                "The cohort of these scores is not at hand, so the plausible values come from each "
                "posterior's first three moments. For exact ones, put the cohort beside them."
            )

    def __call__(self, block: xr.Dataset, start: int) -> np.ndarray:
        """(count, subject, trait), for stored scores whose first subject is row `start`."""
        if not (self._basis and self._cohort):
            return scores.plausible_values(block, self._count, seed=self._seed, start=start)
        pieces = dense_pieces(start + np.arange(block.sizes["subject"]), len(self._design.items))
        return np.hstack([self._exact(self._basis, self._cohort, rows) for rows in pieces])

    def _exact(self, basis: scores.ScoringBasis, cohort: Cohort, rows: np.ndarray) -> np.ndarray:
        design, (grid, draws, _) = self._design, basis
        start, size, kept = int(rows[0]), len(rows), len(draws.lam)
        if self._conditioned:
            drawer = self._conditioned.drawer(draws[0], rows, start)
        else:
            from hmirt_dask._posterior.quadrature import Drawer, Grid

            assert grid is not None
            sheets = cohort.reader(design.items, design.codes)(rows)
            drawer = Drawer(design, Grid(*grid), sheets, start)
        values = np.empty((self._count, size, len(design.traits)), np.float32)
        for first in range(min(kept, self._count)):
            keys = [[self._seed, k] for k in range(first, self._count, kept)]
            values[first::kept] = drawer(draws[first], keys)
        return values
