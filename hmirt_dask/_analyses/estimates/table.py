"""The findings as rows, on the scale that is asked for, and as text."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from hmirt_dask._analyses.estimates.statistics import MEAN, NAMES, SD, SHARES
from hmirt_dask._analyses.estimates.study import Findings
from hmirt_dask._errors import InputError
from hmirt_dask._model import values
from hmirt_dask._model.regression import number_label
from hmirt_dask._text import aligned_table

COLUMNS = "trait", "group", "statistic", "estimate", "se", "subjects"
_MOST_PLACES = 4
_MOST_SHOWN = 30


class Scale(NamedTuple):
    """What is reported is `origin` + `unit` θ, each (trait,)."""

    origin: np.ndarray
    unit: np.ndarray


def mean_and_sd(scale: Any) -> tuple[float, float]:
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


def rows_of(
    found: Sequence[Findings],
    traits: Sequence[str],
    labels: Sequence[str],
    reference: int,
    *,
    cuts: Sequence[float],
    scale: Scale,
) -> xr.Dataset:
    """By trait, then group, then statistic. `found` is for everyone, and then for `labels`."""
    table, subjects = (np.concatenate([f[k] for f in found]) for k in (0, 2))
    variance, apart = map(np.concatenate, zip(*(f.variances for f in found), strict=True))
    groups, own = ["", *labels][: len(table)], min(1 + reference, len(table) - 1)
    table[subjects == 0] = np.nan
    table = np.dstack([table, table[..., MEAN] - table[own, :, MEAN]])
    se = np.where(np.isnan(table), np.nan, np.sqrt(np.dstack([variance, apart])))

    names = [*NAMES, *(f"above_{number_label(cut)}" for cut in cuts), "difference"]
    place = np.arange(len(names))
    unit = np.where((place < SHARES.start) | (place == place[-1]), scale.unit[:, None], 1.0)
    origin = scale.origin[:, None] * ((place < SHARES.start) & (place != SD))
    wanted = np.ones(table.shape, bool)
    wanted[[0, own], :, -1] = False
    trait, group, statistic = wanted.swapaxes(0, 1).nonzero()
    columns = (
        np.array(traits, object)[trait],
        np.array(groups, object)[group],
        np.array(names, object)[statistic],
        (origin + unit * table)[group, trait, statistic],
        (unit * se)[group, trait, statistic],
        subjects[group, trait],
    )
    return xr.Dataset(
        {name: ("row", column) for name, column in zip(COLUMNS, columns, strict=True)}
    )


def text_of(result: xr.Dataset, *, in_a_file: bool = False) -> str:
    """Means, SDs, differences and shares, with their errors, for the first few groups."""
    rows, parts = result.to_dataframe(), []
    groups = list(dict.fromkeys(rows["group"]))
    shown = groups[: 1 + _MOST_SHOWN]
    rows = rows[rows["group"].isin(shown) & ~rows["statistic"].isin(NAMES[SD + 1 :])]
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
    more = (
        f"All {len(groups) - 1:,} groups and the percentiles" if groups != shown else "Percentiles"
    )
    notes += [f"{more} go to a file with --csv FILE."] * (not in_a_file)
    return "\n\n".join([*parts, "\n".join(notes)])


def _with_errors(rows: pd.DataFrame) -> list[str]:
    """To two digits of the typical error."""
    typical = rows["se"][rows["se"] > 0].median()
    places = int(np.clip(1 - np.floor(np.log10(typical)), 0, _MOST_PLACES)) if typical > 0 else 3
    pairs = zip(rows["estimate"], rows["se"], strict=True)
    return ["" if np.isnan(x) else f"{x:.{places}f} ({se:.{places}f})" for x, se in pairs]
