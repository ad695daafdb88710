"""Pair fit: the table of the pairs of items that are most in doubt."""

from typing import Any

import numpy as np
import xarray as xr

from hmirt_dask._analyses.checks.bank_diagnosis import diagnosis_of
from hmirt_dask._analyses.checks.diagnosis import Diagnosis
from hmirt_dask._analyses.study import Study
from hmirt_dask._files import PathLike
from hmirt_dask._store import table_files as files
from hmirt_dask._store.source import Source

_MOST_UNFLAGGED = 50


def pair_fit(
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
    """Pairs of items whose answers go together beyond the traits, as when one repeats the other.

    It uses `data`, by default the fit's own cohort, or a sample of it if it is large. Along `pair`
    are those that are flagged, the strongest first, and the 50 next furthest beyond chance.

    item, other  Their names.
    q3           The correlation of their residuals: 0 for independent items, 1 for a copy.
    flag         "dependent" if that is above 0.15 in size and beyond chance, or empty.
    subjects     How many subjects it rests on.

    `csv` names a file for the first four.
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
        return pair_table(diagnosis_of(study), csv)


def pair_table(found: Diagnosis, csv: PathLike | None) -> xr.Dataset:
    """The result of `pair_fit`."""
    pairs, (q3, z, subjects) = found.pairs, found.pairs.measures
    order = np.lexsort((-np.abs(np.where(pairs.dependent, q3, z)), ~pairs.dependent))
    order = order[subjects[order] > 0][: pairs.dependent.sum() + _MOST_UNFLAGGED]
    item, other = np.array(found.design.items)[pairs.items[order].T]
    flag = np.where(pairs.dependent[order], "dependent", "")
    columns = {"item": item, "other": other, "q3": q3[order], "flag": flag}
    if csv is not None:
        files.write_csv(csv, [columns])
    columns["subjects"] = subjects[order].astype(np.int64)
    return xr.Dataset({name: ("pair", values) for name, values in columns.items()})
