"""Single subjects' scores beside their raw ones: all of a class, or a sample of a large cohort."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from hmirt_dask._results.answered import Scores, measured
from hmirt_dask._results.report.classical import Raw
from hmirt_dask._results.report.exam import CLASS
from hmirt_dask._store.cohort import CHUNK, Cohort

_ALIKE = 0.8
"""Raw scores can be compared if nine sheets in ten offer this share of the longest's points."""


class Sheets(NamedTuple):
    """
    ids        Only of a class.
    score, sd  (subject, trait) NaN where nothing on the trait was answered.
    raw        Of the same subjects, if the cohort is at hand.
    """

    ids: list[str]
    score: np.ndarray
    sd: np.ndarray
    raw: Raw | None


class Beside(NamedTuple):
    """Raw scores in points, or if the sheets differ too much in length for that, in per cent.

    `most` is what the typical sheet offers.
    """

    raw: np.ndarray
    score: np.ndarray
    most: float
    in_points: bool


def sheets_of(fit: xr.DataTree, cohort: Cohort | None, raw: Raw | None) -> Sheets | None:
    scores = Scores(fit)
    size, first = scores.stored.sizes["subject"], scores.stored["subject"][:CHUNK].values.tolist()
    if cohort and (size, first) != (cohort.size, cohort.subjects(0, CHUNK).tolist()):
        raw = None  # The fit's subjects were selected.
    if not size or (raw is None and size > CLASS):
        return None
    rows, parts = np.arange(size) if raw is None else raw.rows, []
    for run, block in scores.blocks(["mean", "sd"]):
        own = rows[(rows >= run.start) & (rows < run.stop)] - run.start
        counted = measured(block)[own]
        parts.append([np.where(counted, block[k].values[own], np.nan) for k in ("mean", "sd")])
    score, sd = np.hstack(parts)
    return Sheets(first if size <= CLASS else [], score, sd, raw)


def beside(sheets: Sheets | None, trait: int) -> Beside | None:
    """Of those who answered anything on a first-level trait."""
    if sheets is None or sheets.raw is None:
        return None
    given = (sheets.raw.most[:, trait] > sheets.raw.least[:, trait]) & np.isfinite(
        sheets.score[:, trait]
    )
    if not given.any():
        return None
    points, least, most = (x[given, trait].astype(float) for x in sheets.raw[1:])
    short, long = np.quantile(most, [0.1, 0.99])
    if short >= _ALIKE * long:
        return Beside(points, sheets.score[given, trait], float(np.median(most)), True)
    percent = np.round(100 * (points - least) / (most - least))
    return Beside(percent, sheets.score[given, trait], 100, False)
