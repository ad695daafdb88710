"""`dif`: every item, for every group against the reference."""

from typing import Any

import numpy as np
import xarray as xr

from hmirt_dask._analyses.convergence import warn_unless_converged
from hmirt_dask._analyses.dif.contrast import LEAST_ITEMS, Side, contrast
from hmirt_dask._analyses.dif.flags import flags_of, stacked
from hmirt_dask._analyses.dif.groups import Groups
from hmirt_dask._analyses.dif.passes import calibrate_all
from hmirt_dask._analyses.dif.sums import Items
from hmirt_dask._analyses.findings.influence import warn_of_weights
from hmirt_dask._analyses.study import Study, paths_among, report_match
from hmirt_dask._errors import InputError, log, some
from hmirt_dask._files import PathLike
from hmirt_dask._model.values import plain
from hmirt_dask._readers.as_cohort import as_cohort
from hmirt_dask._store import table_files as files
from hmirt_dask._store.background import Column, place_of
from hmirt_dask._store.fit import chains_and_draws, cohort_of, design_of
from hmirt_dask._store.source import Source, as_fit


def dif(
    fit: Source,
    data: Any = None,
    *,
    by: str,
    reference: object = None,
    weight: str | None = None,
    csv: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: bool = True,
    **table_options: Any,
) -> xr.Dataset:
    """Find items that work differently for a group than for equally able others.

    data       The answers and the columns; by default, the fit's own cohort.
    by         The column that holds each subject's group. Empty cells are the group "(missing)".
    reference  The group that the others are compared with; by default, the first in sorted order.
    weight     A column of sampling weights; by default, that of the fit's population.
    csv        Also write the table to this file.

    By `item`, and by `group` without the reference:
      shift, se    In the population's SDs; positive where the item is harder for the group. NaN if
                   either group never saw the item, or they share under three items on its trait.
      flag         "moderate" or "large" for a shift, and "slope", joined by ", ". Empty unless the
                   difference is both beyond chance and large enough to matter.
      slope_ratio  The item's slope in the group, over that in the reference.
      anchor       Whether the item was among those that put the two groups on one scale.
      answered     By how many of the group.
    """
    fit = as_fit(fit)
    if csv is not None:
        files.check_file(csv, overwrite, *paths_among(data, fit.attrs.get("url")))
    chains_and_draws(fit)  # Refuses a fit with none, before a table is imported.
    groups = _groups(fit, data, by, weight, progress, table_options)
    labels = groups.labels
    if len(labels) < 2:
        has = f'only the value "{labels[0]}"' if labels else "no value"
        raise InputError(
            f'--by: "{by}" has {has} among those who count in {groups.cohort.name}, '
            "and a comparison needs two groups."
        )
    base = 0 if reference is None else place_of(str(reference), labels, "--reference", by)
    warn_unless_converged(fit)

    items, others = Items.of(fit), [g for g in range(len(labels)) if g != base]
    where = dict(threads=threads, workers=workers, scheduler=scheduler, client=client)
    with Study(fit, groups.cohort, where, progress) as study:
        calibrated = calibrate_all(study, items, groups)
    sides = [Side.of(own) for own in calibrated]
    found = stacked([contrast(items, sides[g], sides[base]) for g in others])
    columns = {
        "shift": found.shift,
        "se": found.se,
        "flag": flags_of(found),
        "slope_ratio": found.slope_ratio,
        "anchor": found.anchor,
        "answered": np.column_stack([calibrated[g].sums.answers for g in others]),
    }
    table = xr.Dataset(
        {name: (("item", "group"), values) for name, values in columns.items()},
        coords={"item": list(items.design.items), "group": [labels[g] for g in others]},
        attrs={"by": by, "reference": labels[base]},
    )
    if apart := table["group"].values[np.isnan(found.shift).all(axis=0)].tolist():
        log.warning(
            'Not compared, since they share under %d items on every trait with "%s": %s.',
            *(LEAST_ITEMS, labels[base], some(apart)),
        )
    if csv is not None:
        rows = table.to_dataframe(["item", "group"]).reset_index()
        files.write_csv(csv, [{name: rows[name].to_numpy() for name in rows}])
    return table


def _groups(
    fit: xr.DataTree, data: Any, by: str, weight: str | None, show: bool, options: dict[str, Any]
) -> Groups:
    design = design_of(fit)
    needed = {by: "--by"} | ({} if weight is None else {weight: "--weight"})
    usual = design.regression.weight_column if weight is None else None
    cohort = as_cohort(
        cohort_of(fit) if data is None else data,
        items=design.items,
        like=fit.attrs,
        needed=needed,
        useful=[usual] if usual else [],
        progress=show,
        **options,
    )
    carried = set(map(plain, cohort.columns))
    for name, role in needed.items():
        if data is None and plain(name) not in carried:
            raise InputError(
                f'{role}: the fit\'s cohort does not carry "{name}". It carries '
                f"{some(cohort.columns) or 'no column'}. Give the table that has it as DATA, "
                f"as in `hmirt dif FIT DATA {role} ...`."
            )
    if cohort.fingerprint != fit.attrs["cohort_fingerprint"]:
        report_match(cohort, design)
    if usual and plain(usual) in carried:
        weight = usual
    elif usual:
        log.warning('The fit was weighted by "%s", which these data lack: all count alike.', usual)
    weights = None if weight is None else Column(cohort, weight, "--weight")
    groups = Column(cohort, by, "--by")
    if weights:
        warn_of_weights(weights, design, groups)
    return Groups(cohort, groups, weights)
