"""Telling which subjects of a cohort a fit has seen, even under other ids or in another file."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hmirt_dask._analyses.study import Chunk, Study, over_chunks
from hmirt_dask._model.design import MISSING
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.fit import cohort_of
from hmirt_dask._store.source import blocks

_BEYOND_CHANCE = 4.0
"""A sheet is no coincidence if its chance, times the pairs of subjects, is below exp(-this)."""


@dataclass
class Marks:
    """For a chunk of `cohort`, (2, subject) hashes of ids and of answers to `items`."""

    cohort: Cohort
    items: Sequence[str]
    codes: Sequence[Sequence[float]]

    def __call__(self, chunk: Chunk) -> np.ndarray:
        start, stop = chunk.start, chunk.stop
        read, rows = self.cohort.reader(self.items, self.codes), np.arange(start, stop)
        multipliers = np.random.default_rng(0).integers(
            2**64, size=len(self.items), dtype=np.uint64
        )
        if read.sparse:
            # The sum below, as that of a blank sheet and what each answer changes in it.
            lists = read.listed(rows)
            sheets: Any = (multipliers * np.uint64(MISSING)).sum().repeat(len(rows))
            np.subtract.at(
                sheets, lists.rows, multipliers[lists.items] * (MISSING - lists.categories)
            )
        else:
            sheets = sum(m * row for m, row in zip(multipliers, read(rows).T, strict=True))
        return np.stack([_hashed(self.cohort.subjects(start, stop)), sheets])

    def of_all(self, study: Study) -> np.ndarray:
        return np.hstack(
            list(over_chunks(study.engine, self, self.cohort, "Matching subjects", study.show))
        )


def _hashed(ids: np.ndarray) -> np.ndarray:
    return pd.util.hash_array(ids.astype(object), categorize=False)


def fitted_ids(fit: xr.DataTree) -> np.ndarray:
    """Hashes of the ids of the subjects that were fitted."""
    ids = fit["subjects"].to_dataset()[["subject"]]
    return np.concatenate([_hashed(block["subject"].values) for _, block in blocks(ids)])


def seen_elsewhere(
    fit: xr.DataTree,
    data: Marks,
    marks: np.ndarray,
    log_chance: np.ndarray,
    study: Study,
) -> np.ndarray:
    """(subject,) who in another cohort than the fit's was fitted all the same.

    Equal ids prove nothing alone, as two files may both number their rows. Nor do equal sheets on
    a short test. So a subject was seen if its id and sheet both match, and that holds for most ids
    that the files share. But if a fitted sheet too unlikely to recur by chance turns up under
    another id, the ids tell nothing, and every fitted sheet counts as seen.
    """
    theirs = Marks(cohort_of(fit), data.items, data.codes).of_all(study)
    theirs = theirs[:, np.isin(theirs[0], fitted_ids(fit))]
    rare = log_chance + np.log(theirs.shape[1] * float(marks.shape[1])) < -_BEYOND_CHANCE
    both = np.isin(marks[0] ^ marks[1], theirs[0] ^ theirs[1])
    same_people = 2 * both.sum() > np.isin(marks[0], theirs[0]).sum()
    seen, same_sheet = both & same_people, np.isin(marks[1], theirs[1])
    return same_sheet if (rare & same_sheet & ~seen).any() else seen
