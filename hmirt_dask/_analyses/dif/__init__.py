"""Differential item functioning: items that are harder for a group, at the same ability."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hmirt_dask._analyses.dif.calibration import FittedItems, calibrate_groups, sample_groups
from hmirt_dask._analyses.dif.clusters import ClusterInfluence, cluster_column, cluster_influences
from hmirt_dask._analyses.dif.contrast import (
    LEAST_ITEMS,
    LEVEL,
    MODERATE,
    STEEPER,
    Contrast,
    GroupItems,
    contrast,
)
from hmirt_dask._analyses.dif.mantel_haenszel import classes_text, mantel_haenszel
from hmirt_dask._analyses.groups import Groups
from hmirt_dask._analyses.study import Study
from hmirt_dask._errors import InputError, log, some
from hmirt_dask._files import PathLike
from hmirt_dask._store.background import Column
from hmirt_dask._store.fit import Source, as_fit, design_of
from hmirt_dask._store.table_files import write_csv
from hmirt_dask._text import printable

_MOST_GROUPS = 300
_MOST_SHOWN = 30


def dif(
    fit: Source,
    data: Any = None,
    *,
    by: str,
    reference: object = None,
    weight: str | None = None,
    cluster: str | None = None,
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

    Parameters
    ----------
    fit : DataTree or path
        A fit, or its store. It need not have known the groups.
    data : cohort, table or path, optional
        The responses and the columns below; by default the fit's own cohort.
    by : str
        The column of the groups. Empty cells are the group "(missing)".
    reference : optional
        The group that the others are compared with; by default the first in sorted order.
    weight : str, optional
        The column of sampling weights; by default the one that the fit used.
    cluster : str, optional
        The column of the clusters that were sampled, such as schools; by default the fit's
        `clusters`. All errors and tests then allow for them.
    csv : path, optional
        Also write the table to this file.
    overwrite : bool
        Replace that file if it exists.
    threads, workers, scheduler, client, progress : optional
        Where to compute and whether to show progress, as for `fit`.
    **table_options
        How to read `data` if it is a table, as in `import_table`.

    Returns
    -------
    xarray.Dataset
        By `item`, and by `group` without the reference:

        shift, se
            In the population's SDs; positive where the item is harder for the group. NaN if
            either group never saw the item, or they share under three items on its trait.
        flag
            "moderate" or "large" for a shift, and "slope", joined by ", ". Empty unless the
            difference is both beyond chance and large enough to matter.
        slope_ratio
            The item's slope in the group, over that in the reference.
        anchor
            Whether the item was among those that put the two groups on one scale.
        answered
            By how many of the group.
        mh_delta, mh_se
            Mantel and Haenszel's odds ratio on ETS's delta scale, at equal raw scores. It is
            negative where the item is harder for the group.
        mh_smd
            In their place for a graded item: the gap in its mean at equal raw scores, in its SDs.
        mh_p_value, mh_matched, mh_class
            Their test, the members of the group behind it, and ETS's class "A", "B" or "C".

    Notes
    -----
    Where a group's distribution is clearly not the fit's, each group's shape is learnt first, since
    a wrong one would pass for DIF. Errors from clusters take one more pass, and are never less than
    those of independent subjects. With few clusters, a flag takes Student's t.

    Estimates from a few answers share a bias. So where most of a trait's items have under 30
    answers in either group, as in a bank, those are no anchors, provided that three items have 100
    in both. They still get a shift and count towards the false discovery rate, but are seldom
    flagged.

    `mh_class` is B from a delta of 1 in size if that is significant at 5%, and C from 1.5 if it is
    significantly above 1. A graded item is B above an `mh_smd` of 0.17, and C above 0.25. Subjects
    are matched only with those who answered the same items, on a trait's 100 commonest sets. The
    test uses the weights, and the shift's design effect.

    Examples
    --------
    >>> table = cohort["responses"].to_pandas()
    >>> table["school"] = ["north", "south"] * 300
    >>> found = hm.dif(fit, table, by="school", progress=False)
    >>> found.attrs["reference"], found["group"].values.tolist()
    ('north', ['south'])
    >>> int((found["flag"] != "").sum())
    0
    """
    fit = as_fit(fit)
    regression = design_of(fit).regression
    where = dict(threads=threads, workers=workers, scheduler=scheduler, client=client)
    named = {"--by": by, "--weight": weight, "--cluster": cluster}
    needed = {name: option for option, name in named.items() if name is not None}
    usual = {"--weight": regression.weight_column, "--cluster": regression.cluster_column}
    useful = [name for option, name in usual.items() if name and named[option] is None]
    with Study.open(
        fit, data, where, progress, table_options, [csv], overwrite, needed=needed, useful=useful
    ) as study:
        groups = Groups.named(study, by, weight)
        _check_count(groups.labels, by, study.cohort.name)
        base = groups.reference(reference)
        clusters = cluster_column(study, cluster)
        table, _ = compare_items(study, groups, base, on_all=True, clusters=clusters)
        effects = table["design_effect"].fillna(1).values
        table = table.drop_vars("design_effect").merge(
            mantel_haenszel(study, groups, base, effects)
        )
    if apart := table["group"].values[table["shift"].isnull().all("item")].tolist():
        log.warning(
            'Not compared, since they share under %d items on every trait with "%s": %s.',
            *(LEAST_ITEMS, groups.labels[base], some(apart)),
        )
    if csv is not None:
        rows = table.to_dataframe(["item", "group"]).reset_index()
        write_csv(csv, [{name: rows[name].to_numpy() for name in rows}])
    return table.assign_attrs(by=by, reference=groups.labels[base])


def _check_count(labels: list[str], by: str, cohort: str) -> None:
    if len(labels) > _MOST_GROUPS:
        raise InputError(
            f'--by: "{by}" has more than {_MOST_GROUPS} values in {cohort}. Each group gets its '
            "own item parameters, so merge them into fewer, such as regions."
        )
    if len(labels) < 2:
        has = f'only the value "{labels[0]}"' if labels else "no value"
        raise InputError(
            f'--by: "{by}" has {has} among those who count in {cohort}, '
            "and a comparison needs two groups."
        )


def compare_items(
    study: Study, groups: Groups, reference: int, *, on_all: bool, clusters: Column | None = None
) -> tuple[xr.Dataset, int]:
    """The table of `dif`, from all the answers or only from a sample, and that sample's size."""
    items = FittedItems(study.fit)
    sample = sample_groups(study, groups)
    calibrated = calibrate_groups(study, items, groups, sample, on_all=on_all)
    others = [g for g in range(len(sample)) if g != reference]
    base = GroupItems.of(calibrated[reference])
    influences: list[ClusterInfluence | None] = [None] * len(sample)
    if clusters:
        influences = cluster_influences(study, groups, calibrated, clusters)
    found = Contrast.stacked(
        [
            contrast(
                items, GroupItems.of(calibrated[g]), base, (influences[g], influences[reference])
            )
            for g in others
        ]
    )
    columns = {
        "shift": found.shift,
        "se": found.se,
        "flag": found.flags(),
        "slope_ratio": found.slope_ratio,
        "anchor": found.anchor,
        "answered": np.column_stack([calibrated[g].sums.answers for g in others]),
        "design_effect": found.design_effect,
    }
    table = xr.Dataset(
        {name: (("item", "group"), values) for name, values in columns.items()},
        coords={"item": list(items.design.items), "group": [groups.labels[g] for g in others]},
    )
    return table, sum(len(own.weights) for own in sample)


def flagged_rows(table: xr.Dataset) -> pd.DataFrame:
    """The largest shift first."""
    rows = table[["shift", "se", "slope_ratio", "flag"]].to_dataframe(["item", "group"])
    flagged = rows[rows["flag"] != ""].reset_index()
    return flagged.sort_values("shift", key=np.abs, ascending=False, kind="stable")


def dif_text(table: xr.Dataset) -> str:
    """The flagged items, for a terminal."""
    from hmirt_dask._analyses.checks.view import wrapped  # A fit's close needs none of the checks.

    flagged = flagged_rows(table)
    head = wrapped(
        f"Flagged: {len(flagged):,} of {int(table['shift'].count()):,} comparisons of an item with "
        f'{table.attrs["by"]} "{table.attrs["reference"]}". A flag takes a shift of {MODERATE} SD '
        f"or slopes in a ratio of {STEEPER}, at a false discovery rate of {LEVEL:.0%}. "
        "A positive shift is harder for the group."
    )
    classes = wrapped(classes_text(table))
    if not len(flagged):
        return f"{head}\n\n{classes}"
    shown = flagged[:_MOST_SHOWN]
    shown = shown.assign(item=shown["item"].map(printable), group=shown["group"].map(printable))
    lines = [head, shown.to_string(index=False, float_format="{:.2f}".format)]
    if len(flagged) > _MOST_SHOWN:
        lines.append(f"--csv lists all {len(flagged):,}.")
    return "\n".join([*lines, "", classes])
