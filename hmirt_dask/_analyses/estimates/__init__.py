"""`estimate`: statistics of groups, with errors from the design, the answers and the items."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hmirt_dask._analyses.estimates.conditioning import (
    NAMES,
    PERCENTILES,
    Measurement,
    population_and_draws,
)
from hmirt_dask._analyses.estimates.errors import ClusterDesign, ReplicateDesign, SamplingDesign
from hmirt_dask._analyses.estimates.passes import GroupEstimates, estimate_groups
from hmirt_dask._analyses.groups import Groups
from hmirt_dask._analyses.study import Study
from hmirt_dask._errors import InputError, log
from hmirt_dask._files import PathLike
from hmirt_dask._model import values
from hmirt_dask._model.regression import number_label
from hmirt_dask._posterior.ep import Propagation
from hmirt_dask._store.fit import Source, as_fit, design_of
from hmirt_dask._store.table_files import write_csv
from hmirt_dask._text import aligned_table

_MOST_PLACES = 4
_MOST_SHOWN = 30


def estimate(
    fit: Source,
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
    the fit knew the groups.

    Parameters
    ----------
    fit : DataTree or path
        A fit, or its store.
    data : cohort, table or path, optional
        The responses and the columns below; by default the fit's own cohort.
    by : str, optional
        The column of the groups. Empty cells are the group "(missing)".
    reference : optional
        The group that differences are from; by default the first in sorted order.
    weight : str, optional
        The column of sampling weights; by default the one that the fit used.
    jackknife : pair of str, optional
        The columns of the zone and of the half, as in TIMSS.
    replicates : str, optional
        A pattern for the columns of replicate weights, as in PISA.
    fay : float, optional
        Fay's factor of those. Without it, their multiplier is inferred.
    cluster : str, optional
        The column of the clusters that were sampled, such as schools.
    cut : float or sequence of float
        Places on the reported scale. Each gives the share of subjects above it.
    scale : str or pair of float, optional
        "500/100" or (500, 100) reports 500 + 100 θ.
    csv : path, optional
        Also write the rows to this file.
    overwrite : bool
        Replace that file if it exists.
    threads, workers, scheduler, client, progress : optional
        Where to compute and whether to show progress, as for `fit`.
    **table_options
        How to read `data` if it is a table, as in `import_table`.

    Returns
    -------
    xarray.Dataset
        By `row`: the `trait`, the `group` ("" for everyone), the `statistic`, its `estimate` and
        `se`, and how many `subjects` answered on the trait.

    Examples
    --------
    >>> rows = hm.estimate(fit, scale="500/100", cut=600, progress=False).to_dataframe()
    >>> general = rows[rows["trait"] == "general"].set_index("statistic")
    >>> general.index.tolist()
    ['mean', 'sd', 'p10', 'p25', 'p50', 'p75', 'p90', 'above_600']
    >>> float(general.loc["mean", "estimate"].round(-2))
    500.0
    """
    options = {"by": by, "weight": weight, "cluster": cluster, "replicates": replicates}
    named = {k: values.name(name, f"--{k}") for k, name in options.items() if name is not None}
    halves = _check_design(jackknife, named, fay)
    if reference is not None and by is None:
        raise InputError("--reference names one of the groups of --by. Give --by too.")
    cuts = list(dict.fromkeys(values.number(x, "--cut") for x in values.sequence(cut)))
    mean, sd = _mean_and_sd((0, 1) if scale is None else scale)
    fit = as_fit(fit)
    regression = design_of(fit).regression
    where = dict(threads=threads, workers=workers, scheduler=scheduler, client=client)
    needed = {name: f"--{k}" for k, name in named.items()} | dict.fromkeys(halves, "--jackknife")
    useful = [*regression.predictors, *filter(None, [regression.weight_column])]
    with Study.open(
        fit, data, where, progress, table_options, [csv], overwrite, needed=needed, useful=useful
    ) as study:
        groups = Groups.named(study, named.get("by"), named.get("weight"), keep_empty=True)
        base = groups.reference(reference)
        weighted = groups.weight.name if groups.weight else ""
        if weighted and not groups.sizes.any():
            raise InputError(f'--weight: {study.cohort.name} has only 0 under "{weighted}".')
        sampling: SamplingDesign | None = None
        if "replicates" in named:
            sampling = ReplicateDesign(named["replicates"], groups.weight, fay)
        elif halves or "cluster" in named:
            sampling = ClusterDesign(study.cohort, *(halves or [named["cluster"]]))

        population, draws = population_and_draws(study)
        origin = mean + sd * draws.origin
        unit = sd * draws.unit
        centre = draws.centre()
        integrator = Propagation(draws.design, centre)
        in_theta = (np.array(cuts)[:, None] - origin) / unit
        measurement = Measurement(draws.design, centre, integrator, population, in_theta)
        found = estimate_groups(study, measurement, draws, groups, sampling, base)

    if groups.by and not found.subjects[1 + base].any():
        log.warning(
            'Nobody in "%s" counts. For differences, give --reference.', groups.labels[base]
        )
    labels = ["", *groups.labels] if groups.by else [""]
    columns = _columns(found, study.design.traits, labels, groups.labels[base], cuts, origin, unit)
    if csv:
        write_csv(csv, [columns])
    return xr.Dataset(
        {name: ("row", column) for name, column in columns.items()},
        attrs={"reference": groups.labels[base], "weight": weighted, "errors": found.design},
    )


def _check_design(jackknife: Any, named: dict[str, str], fay: float | None) -> tuple[str, ...]:
    """The jackknife's two columns, or none."""
    halves = () if jackknife is None else values.names(jackknife, "--jackknife")
    if jackknife is not None and (len(halves) != 2 or halves[0] == halves[1]):
        raise InputError("--jackknife takes two columns: the zone, and the half.")
    designs = {"jackknife": halves} | named
    given = [f"--{k}" for k in ("jackknife", "replicates", "cluster") if designs.get(k)]
    if len(given) > 1:
        raise InputError(f"Give only one of {' and '.join(given)}: each describes the design.")
    if fay is not None:
        if "replicates" not in named:
            raise InputError("--fay describes replicate weights. Give --replicates too.")
        values.number(fay, "--fay", 0, 0.99)
    return halves


def _mean_and_sd(scale: Any) -> tuple[float, float]:
    """From "500/100", or a pair."""
    try:
        mean, sd = map(float, scale.split("/") if isinstance(scale, str) else scale)
    except (TypeError, ValueError):
        mean = sd = np.nan
    if not (np.isfinite([mean, sd]).all() and sd > 0):
        raise InputError(
            f"--scale must be a mean and a positive SD, such as 500/100, not {values.shown(scale)}."
        )
    return mean, sd


def _columns(
    found: GroupEstimates,
    traits: Sequence[str],
    labels: Sequence[str],
    reference: str,
    cuts: Sequence[float],
    origin: np.ndarray,
    unit: np.ndarray,
) -> dict[str, np.ndarray]:
    """Rows by trait, then group, then statistic, on the scale `origin` + `unit` θ."""
    shares = [f"above_{number_label(cut)}" for cut in cuts]
    names = np.array([*NAMES, *shares, "difference"], object)
    unit = np.where(np.isin(names, shares), 1.0, unit[:, None])
    origin = np.where(np.isin(names, [*shares, "sd", "difference"]), 0.0, origin[:, None])
    wanted = np.ones(found.table.shape, bool)
    wanted[[0, labels.index(reference)], :, -1] = False
    trait, group, statistic = wanted.swapaxes(0, 1).nonzero()
    return {
        "trait": np.array(traits, object)[trait],
        "group": np.array(labels, object)[group],
        "statistic": names[statistic],
        "estimate": (origin + unit * found.table)[group, trait, statistic],
        "se": (unit * np.sqrt(found.variance))[group, trait, statistic],
        "subjects": found.subjects[group, trait],
    }


def estimate_text(result: xr.Dataset, *, in_a_file: bool = False) -> str:
    """Means, SDs, differences and shares, with their errors, for the first few groups."""
    rows = result.to_dataframe()
    groups = list(dict.fromkeys(rows["group"]))
    shown = groups[: 1 + _MOST_SHOWN]
    rows = rows[rows["group"].isin(shown) & ~rows["statistic"].isin(NAMES[PERCENTILES])]
    parts = []
    for trait, own in rows.groupby("trait", sort=False):
        counts = own["subjects"][own["statistic"] == "mean"]
        columns = {"group": ["everyone", *shown[1:]], "subjects": [f"{n:,}" for n in counts]}
        for name, part in own.groupby("statistic", sort=False):
            cells = dict(zip(part["group"], _with_errors(part), strict=True))
            columns[str(name).replace("_", " ")] = [cells.get(group, "") for group in shown]
        parts.append(aligned_table(str(trait), columns))
    notes = [f"Standard errors, in brackets, are for {result.attrs['errors']}."]
    if result.attrs["reference"]:
        notes.append(f"Differences are from {result.attrs['reference']!r}.")
    if not in_a_file:
        every = f"All {len(groups) - 1:,} groups and the percentiles"
        notes.append(f"{'Percentiles' if groups == shown else every} go to a file with --csv FILE.")
    return "\n\n".join([*parts, "\n".join(notes)])


def _with_errors(rows: pd.DataFrame) -> list[str]:
    """To two digits of the typical error."""
    typical = rows["se"][rows["se"] > 0].median()
    places = int(np.clip(1 - np.floor(np.log10(typical)), 0, _MOST_PLACES)) if typical > 0 else 3
    pairs = zip(rows["estimate"], rows["se"], strict=True)
    return ["" if np.isnan(x) else f"{x:.{places}f} ({se:.{places}f})" for x, se in pairs]
