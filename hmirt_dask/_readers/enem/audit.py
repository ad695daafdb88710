"""Recomputing INEP's scores through the import's own reader, which proves it answer by answer."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import xarray as xr

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._files import PathLike
from hmirt_dask._model.fixed_files import MISPLACEMENTS
from hmirt_dask._progress import progress as show_progress
from hmirt_dask._readers.enem import AREAS, BLANK_IS_ZERO_FROM, TOLERANCE, UNSCORED, ItemParameters
from hmirt_dask._readers.enem.reader import EnemReader
from hmirt_dask._readers.enem.selection import warn_of_remarks
from hmirt_dask._readers.enem.sheets import ScoredSheets, SheetStatus
from hmirt_dask._store.table_files import Block, check_file, write_csv

_TRIAL = 20_000
"""Tests on which the published and the moved parameters are compared."""


def audit_enem(
    microdata: PathLike,
    *,
    items: PathLike | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> xr.Dataset:
    """Recompute the official score of every test from its answers and INEP's item parameters.

    Parameters that are known to be published on the wrong rows are moved back, if that brings the
    scores closer. Booklets that still disagree are named in a warning.

    Parameters
    ----------
    microdata, items : path or URL
        As for `import_enem`.
    out : path or URL, optional
        A CSV file for one row a test: subject, area, official, recomputed.
    overwrite : bool
        Replace `out` if it exists.
    progress : bool
        Show progress on standard error.

    Returns
    -------
    xarray.Dataset
        For each `booklet`: its `area`, how many `tests` it has, how many `agree` within 0.1, the
        `largest_difference`, and whether parameters were `moved`.

    Notes
    -----
    The candidates' keys are taken as printed, so 2016's CN booklets 351 to 354 disagree.

    Examples
    --------
    >>> folder = hm.simulate_enem_files(out="microdata", subjects=200)
    >>> audit = hm.audit_enem(folder, progress=False)
    >>> bool((audit["agree"] == audit["tests"]).all())
    True
    """
    reader = EnemReader(microdata, items)
    if not reader.booklets.has_parameters:
        raise InputError(f"{reader.booklets.name} has no values of NU_PARAM_A, B and C to audit.")
    if out is not None:
        check_file(out, overwrite, *reader.paths)
    with reader.read(progress) as spool:
        moved = {area: _moved(reader, area, spool) for area in reader.areas}
        recompute = _Rescorer(reader, moved)
        tests, agree, largest = np.zeros((3, len(reader.forms)))

        def compared(advance: Callable[[float], None]) -> Iterator[Block]:
            done = 0
            for sheets in spool:
                scores = recompute(sheets)
                row, area = np.nonzero(np.isfinite(scores))
                form = sheets.rows["form"][row, area]
                official = sheets.rows["official"][row, area].astype(float).round(3)
                gap = np.abs(scores[row, area] - official).round(3)
                tests[:] += np.bincount(form, minlength=len(tests))
                agree[:] += np.bincount(form[gap <= TOLERANCE], minlength=len(tests))
                np.maximum.at(largest, form, gap)
                tested = {"subject": sheets.text[0].take(row), "area": pa.array(AREAS).take(area)}
                yield tested | {"official": official, "recomputed": scores[row, area]}
                done += len(sheets.rows)
                advance(done)
            if not tests.any():
                raise InputError(f"{reader.name} has no test with both answers and a NU_NOTA.")

        with show_progress("Recomputing scores", reader.size, show=progress) as advance:
            if out is None:
                deque(compared(advance), maxlen=0)
            else:
                write_csv(out, compared(advance))
    warn_of_remarks(reader.forms)
    if recompute.unscored:
        log.warning("%s tests have no official score and are left out.", f"{recompute.unscored:,}")
    by_form = pd.DataFrame({"tests": tests, "agree": agree}, dtype=int).assign(
        area=[form.area for form in reader.forms],
        booklet=[form.code for form in reader.forms],
        largest_difference=largest,
        moved=[not moved[AREAS.index(f.area)].keys().isdisjoint(f.items) for f in reader.forms],
    )
    how = {"tests": "sum", "agree": "sum", "largest_difference": "max", "moved": "any"}
    table = by_form[tests > 0].groupby(["area", "booklet"]).agg(how).reset_index("area")
    for name, rows in table[table.agree < table.tests].groupby("area"):
        log.warning(
            "%s still disagrees: %s of %s tests in booklet(s) %s are more than %s from the "
            "official score, by up to %.1f. The item file's parameters do not give these scores.",
            *(name, f"{(rows.tests - rows.agree).sum():,}", f"{rows.tests.sum():,}"),
            *(some(rows.index.tolist()), TOLERANCE, rows.largest_difference.max()),
        )
    return xr.Dataset(
        {name: ("booklet", table[name].to_numpy()) for name in table},
        coords={"booklet": table.index.to_numpy()},
        attrs={"year": reader.year},
    )


def _moved(reader: EnemReader, area: int, blocks: Iterable[ScoredSheets]) -> ItemParameters:
    if not (found := moved_parameters(reader, area, blocks, _TRIAL)):
        return {}
    cause = MISPLACEMENTS[reader.year, AREAS[area]]
    log.warning(
        "%d %s: the item file's parameters are misplaced, and are moved back for this audit. INEP "
        "scored without item(s) %s and listed the others' parameters down booklet %d with no gap. "
        "The mean difference falls from %.1f to %.2f points.",
        *(reader.year, AREAS[area], some(cause.unscored), cause.booklet, *found[1]),
    )
    return found[0]


class _Rescorer:
    """Sheets -> (row, area) scores in the areas of `moved`; NaN where there is none to compare."""

    def __init__(self, reader: EnemReader, moved: Mapping[int, ItemParameters]) -> None:
        self._year = reader.year
        self._areas = list(moved)
        self._scorers = [f.scorer(moved.get(AREAS.index(f.area), {})) for f in reader.forms]
        self.unscored = 0

    def __call__(self, sheets: ScoredSheets) -> np.ndarray:
        scores = np.full((len(sheets.rows), len(AREAS)), np.nan)
        for area in self._areas:
            state = sheets.rows["state"][:, area]
            sat = (state == SheetStatus.USABLE) | (state == SheetStatus.BLANK)
            published = np.isfinite(sheets.rows["official"][:, area])
            self.unscored += int((sat & ~published).sum())
            for form, rows in sheets.by_form(area, sat & published):
                scores[rows, area] = self._scorers[form](sheets.right(area, rows))
                if self._year >= BLANK_IS_ZERO_FROM:
                    scores[rows[state[rows] == SheetStatus.BLANK], area] = 0.0
        return scores


def moved_parameters(
    reader: EnemReader, area: int, blocks: Iterable[ScoredSheets], enough: int
) -> tuple[ItemParameters, np.ndarray] | None:
    """A known misplacement undone, and the scores' mean error before and after; or None, unless
    that fits better on `enough` tests or all of them."""
    if not (moved := reader.booklets.put_back(reader.year, AREAS[area])):
        return None
    trials = _Rescorer(reader, {area: {}}), _Rescorer(reader, {area: moved})
    touched = np.array([*(not moved.keys().isdisjoint(f.items) for f in reader.forms), False])
    gaps = np.empty((2, 0))
    for sheets in blocks:
        official = sheets.rows["official"][:, area]
        gap = np.abs([trial(sheets)[:, area] - official for trial in trials]).round(3)
        gaps = np.hstack([gaps, gap[:, touched[sheets.rows["form"][:, area]] & ~np.isnan(gap[0])]])
        if gaps.shape[1] >= enough:
            break
    if (gaps[0] <= TOLERANCE).all() or gaps[1].mean() >= gaps[0].mean():
        return None
    return moved, gaps.mean(axis=1)


def likelier_parameters(
    reader: EnemReader, area: int, blocks: Iterable[ScoredSheets]
) -> ItemParameters:
    """For a file with no official scores: a known misplacement undone, if the answers favour it."""
    if not (moved := reader.booklets.put_back(reader.year, AREAS[area])):
        return {}
    published = {q.item: (q.a, q.b, q.c) for form in reader.forms for q in form.questions if q}
    # Both are compared on the same items.
    lacking = {
        item: UNSCORED
        for item in moved.keys() & published.keys()
        if np.isnan([moved[item], published[item]]).any()
    }
    log_ratio = 0.0
    for sheets in blocks:
        for k, rows in sheets.by_form(area, sheets.rows["state"][:, area] == SheetStatus.USABLE):
            form = reader.forms[k]
            right = sheets.right(area, rows)
            log_ratio += form.scorer({**moved, **lacking}).log_likelihood(right).sum()
            log_ratio -= form.scorer(lacking).log_likelihood(right).sum()
    return moved if log_ratio > 0 else {}
