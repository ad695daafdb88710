"""Trait fit: the table of what is amiss in each trait's test as a whole."""

from typing import Any

import numpy as np
import xarray as xr

from hmirt_dask._analyses.checks.bank_diagnosis import diagnosis_of
from hmirt_dask._analyses.checks.curves import THETA
from hmirt_dask._analyses.checks.diagnosis import Diagnosis
from hmirt_dask._analyses.checks.margins import FINE
from hmirt_dask._analyses.checks.whole_trait import TraitFinding
from hmirt_dask._analyses.study import Study
from hmirt_dask._store.source import Source


def trait_fit(
    fit: Source,
    data: Any = None,
    *,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: bool = True,
    **table_options: Any,
) -> xr.Dataset:
    """Whether each first-level trait's test calls for guessing, and whether it is normal in `data`.

    It uses `data`, by default the fit's own cohort, or a sample of it if it is large. The figures
    are NaN for a trait with too few answers on items of its own.

    flag        "guessing", and one of "skewed", "two-humped", "heavy-tailed" and "light-tailed",
                joined by ", ", or empty.
    guessing    The lower asymptote that the dichotomous items without one would share.
    guessing_p  The chance of so large a one if it is really 0.
    skewness    Of the population, when its shape is left free.
    distance    The largest gap between its distribution function and the normal one.
    shape_p     The chance of so odd a shape if it is really normal.
    either      Whether guessing and a shape would explain the answers about equally well.
    density     (trait, theta) the population's, with a mean of 0 and an SD of 1.
    """
    where = dict(threads=threads, workers=workers, scheduler=scheduler, client=client)
    with Study.open(fit, data, where=where, show=progress, table_options=table_options) as study:
        return trait_table(diagnosis_of(study))


def trait_table(found: Diagnosis) -> xr.Dataset:
    """The result of `trait_fit`."""
    names = list(found.design.traits[: found.design.n_first])
    rows = [_row(found.traits.get(t, TraitFinding())) for t in range(len(names))]
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return xr.Dataset(
        {name: (("trait", "theta")[: values.ndim], values) for name, values in columns.items()},
        coords={"trait": names, "theta": THETA},
    )


def _row(found: TraitFinding) -> dict[str, Any]:
    shape = found.population
    flags = ["guessing"] * found.guessing + ([shape.name] if shape and found.shaped else [])
    return {
        "flag": ", ".join(flags),
        "guessing": found.asymptote,
        "guessing_p": found.guessing_p,
        "skewness": shape.skewness if shape else np.nan,
        "distance": shape.distance if shape else np.nan,
        "shape_p": found.shape_p,
        "either": bool(flags and found.either),
        "density": np.interp(THETA, FINE, shape.density) if shape else np.full(len(THETA), np.nan),
    }
