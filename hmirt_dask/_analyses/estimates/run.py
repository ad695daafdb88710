"""`estimate`: its arguments, and the columns that they name."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hmirt_dask._analyses.convergence import warn_unless_converged
from hmirt_dask._analyses.estimates import table
from hmirt_dask._analyses.estimates.basis import Basis
from hmirt_dask._analyses.estimates.conditioning import Measure
from hmirt_dask._analyses.estimates.designs import Clusters, Jackknife, Replicates, Sampling
from hmirt_dask._analyses.estimates.people import Source
from hmirt_dask._analyses.estimates.study import Study
from hmirt_dask._analyses.findings.influence import warn_of_weights
from hmirt_dask._analyses.study import paths_among, report_match
from hmirt_dask._engine import check_choice, open_engine
from hmirt_dask._errors import InputError, log, some
from hmirt_dask._files import PathLike
from hmirt_dask._model import values
from hmirt_dask._model.values import Columns
from hmirt_dask._readers.as_cohort import as_cohort
from hmirt_dask._store import source as fits
from hmirt_dask._store.background import Column, place_of
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.fit import chains_and_draws, cohort_of, design_of
from hmirt_dask._store.table_files import check_file, write_csv


def estimate(
    fit: fits.Source,
    data: Any = None,
    *,
    by: str | None = None,
    reference: Any = None,
    weight: str | None = None,
    jackknife: Sequence[str] | None = None,
    replicates: str | None = None,
    fay: float | None = None,
    cluster: str | None = None,
    cut: float | Sequence[float] = (),
    scale: str | Sequence[float] | None = None,
    csv: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: bool = True,
    **table_options: Any,
) -> xr.Dataset:
    """Means, SDs, percentiles, shares and differences of the traits, for everyone and by group.

    They describe the traits themselves and not the scores, so gaps are not shrunk, whether or not
    the fit knew the groups. The result has `trait`, `group`, `statistic`, `estimate`, `se` and
    `subjects` by row, which `csv` names a file for. The group of everyone is "".

    data        A cohort or a table with the responses and the columns below; by default the fit's.
    by          The column of the groups.
    reference   The group that differences are from; by default the first in sorted order.
    weight      The column of sampling weights; by default the one that the fit used.
    jackknife   The columns of the zone and of the half, as in TIMSS.
    replicates  A pattern for the columns of replicate weights, with `fay` for Fay's method.
    cluster     The column of the clusters that were sampled, such as schools.
    cut         Places on the reported scale. Each gives the share of subjects above it.
    scale       "500/100" or (500, 100) reports 500 + 100 θ.
    """
    where: dict[str, Any] = dict(
        threads=threads, workers=workers, scheduler=scheduler, client=client
    )
    check_choice(**where)
    named = _named(by=by, weight=weight, cluster=cluster, replicates=replicates)
    halves = _check_design(jackknife, named, fay)
    if reference is not None and by is None:
        raise InputError("--reference names one of the groups of --by. Give --by too.")
    cuts = list(dict.fromkeys(values.number(x, "--cut") for x in values.sequence(cut)))
    mean, sd = (0.0, 1.0) if scale is None else table.mean_and_sd(scale)
    fit = fits.as_fit(fit)
    chains_and_draws(fit)  # Refuses a fit with none, before a table is imported.
    if csv:
        check_file(csv, overwrite, *paths_among(data))
    needed = {name: f"--{role}" for role, name in named.items()}
    cohort = _cohort(
        fit, data, needed | dict.fromkeys(halves, "--jackknife"), progress, table_options
    )
    warn_unless_converged(fit)

    groups = Column(cohort, named["by"], "--by") if "by" in named else None
    labels = list(groups.counts()) if groups else [""]
    first = 0 if reference is None else place_of(str(reference), labels, "--reference", named["by"])
    weights = _weights(fit, cohort, named.get("weight"))
    if weights:
        warn_of_weights(weights, design_of(fit), groups)
    sampling = _sampling(cohort, named, halves, weights, fay)
    basis = Basis.of(fit, cohort)
    design, reported = basis.design, table.Scale(mean + sd * basis.origin, sd * basis.unit)
    source = Source(cohort, design, basis.base, groups, pd.Index(labels, dtype=object), weights)
    in_theta = (np.array(cuts)[:, None] - reported.origin) / reported.unit
    measure = Measure(design, basis.draws.centre(), basis.base.unit, in_theta)
    study, sizes = Study(basis, source, measure, sampling, first, progress), source.sizes()
    responses = cohort.size * len(design.items)
    with open_engine(**where, subjects=cohort.size, responses=responses) as engine:
        found, errors = study.run(engine, sizes)

    if groups and not found[1].subjects[first].any():
        log.warning('Nobody in "%s" counts. For differences, give --reference.', labels[first])
    result = table.rows_of(found, design.traits, labels, first, cuts=cuts, scale=reported)
    if csv:
        write_csv(csv, [{name: result[name].values for name in table.COLUMNS}])
    weighted = weights.name if weights else ""
    return result.assign_attrs(reference=labels[first], weight=weighted, errors=errors)


def _named(**columns: Any) -> dict[str, str]:
    return {k: values.name(name, f"--{k}") for k, name in columns.items() if name is not None}


def _check_design(jackknife: Any, named: dict[str, str], fay: float | None) -> tuple[str, ...]:
    """The jackknife's two columns, or none."""
    halves = () if jackknife is None else values.names(jackknife, "--jackknife")
    if jackknife is not None and len(set(halves)) * len(halves) != 4:
        raise InputError("--jackknife takes two columns: the zone, and the half.")
    given = ["--jackknife"] * bool(halves) + [
        f"--{k}" for k in ("replicates", "cluster") if k in named
    ]
    if len(given) > 1:
        raise InputError(f"Give only one of {' and '.join(given)}: each describes the design.")
    if fay is not None:
        if "replicates" not in named:
            raise InputError("--fay describes replicate weights. Give --replicates too.")
        values.number(fay, "--fay", 0, 0.99)
    return halves


def _cohort(
    fit: xr.DataTree, data: Any, needed: dict[str, str], show: bool, table_options: dict[str, Any]
) -> Cohort:
    design = design_of(fit)
    useful = [*design.regression.predictors, *filter(None, [design.regression.weight_column])]
    cohort = as_cohort(
        cohort_of(fit) if data is None else data,
        items=design.items,
        like=fit.attrs,
        needed=needed,
        useful=useful,
        progress=show,
        **table_options,
    )
    for name, role in needed.items():
        if data is None and not Columns(cohort.columns).match(name):
            has = f"only {some(cohort.columns)}" if cohort.columns else "no further column"
            raise InputError(
                f'{role}: the cohort of {fit.attrs.get("url", "the fit")} has no "{name}". '
                f"It carries {has}. Give the table itself as DATA, after the fit."
            )
    if cohort.fingerprint != fit.attrs["cohort_fingerprint"]:
        report_match(cohort, design)
    return cohort


def _weights(fit: xr.DataTree, cohort: Cohort, name: str | None) -> Column | None:
    if name is None and (name := design_of(fit).regression.weight_column):
        if not Columns(cohort.columns).match(name):
            log.warning('The data lack the fit\'s weights, "%s", so everyone counts alike.', name)
            return None
        log.info('Weighted by "%s", as the fit was.', name)
    return Column(cohort, name, "--weight") if name else None


def _sampling(
    cohort: Cohort,
    named: dict[str, str],
    halves: tuple[str, ...],
    weights: Column | None,
    fay: float | None,
) -> Sampling | None:
    if "replicates" in named:
        if weights is None:
            raise InputError("--replicates vary about the sampling weights. Give --weight too.")
        return Replicates.of(cohort, named["replicates"], weights, fay)
    if "cluster" in named:
        return Clusters(cohort, named["cluster"])
    return Jackknife(cohort, *halves) if halves else None
