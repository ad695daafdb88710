"""What became of every row, test and essay of a candidate file."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._sources.enem.layout import AREAS, essay_grid, valid_essay_status
from hmirt_dask._sources.enem.reader import Reader
from hmirt_dask._sources.enem.selection import REASONS, Selection, Verdict
from hmirt_dask._sources.enem.sheets import Sheets, State

_RARE = 0.01
"""The share of essay marks between the year's steps beyond which they are no longer slips."""


class Accounts:
    """Counts over the whole file. Tests, essays and marks are those of the candidates kept.

    used  Tests of each form that go into the cohort.
    """

    def __init__(
        self, reader: Reader, selection: Selection, blocks: Iterable[tuple[Sheets, Verdict]]
    ) -> None:
        self._reader, self._selection = reader, selection
        grid = essay_grid(reader.year)
        reasons = np.zeros(len(REASONS), np.int64)
        self._tests = np.zeros((len(AREAS), len(State)), np.int64)
        marks = np.zeros(grid[-1] + 2, np.int64)
        self.used = np.zeros(len(reader.forms), np.int64)
        self.essays: Counter[str] = Counter()
        for sheets, (state, essay, reason) in blocks:
            kept = reason == 0
            reasons += np.bincount(reason, minlength=len(REASONS))
            for area, counts in enumerate(self._tests):
                own = state[:, area][kept]
                counts += np.bincount(own, minlength=len(State))
                forms = sheets.rows["form"][:, area][kept][own == State.USABLE]
                self.used += np.bincount(forms, minlength=len(self.used))
            given = sheets.rows["marks"]
            marks += np.bincount(given[kept & essay].ravel() + 1, minlength=len(marks))
            self.essays["used"] += int((kept & essay).sum())
            aside = given[kept & ~essay].max(axis=1, initial=-1) >= 0
            self.essays["absent or not valid"] += int((~aside).sum())
            self.essays["written with an LC booklet not chosen"] += int(aside.sum())
        self.kept = int(reasons[0])
        self.rows = reader.size + reader.cut
        self.left_out = _named(REASONS[1:], reasons[1:]) | _named(["line cut short"], [reader.cut])
        self._marks = int(marks[1:].sum())
        self._off_grid = self._marks - int(marks[grid + 1].sum())
        if not self.kept:
            raise InputError(
                f"{reader.name}: none of its {self.rows:,} rows can be kept "
                f"({_listed(self.left_out)})."
            )

    def to_json(self) -> dict[str, Any]:
        selection, labels = self._selection, [state.label for state in State]
        return {
            "year": self._reader.year,
            "rows": self.rows,
            "kept": self.kept,
            "left_out": self.left_out,
            "tests": {AREAS[k]: _named(labels, self._tests[k]) for k in self._reader.areas},
            "essays": dict(+self.essays),
            "marks_off_grid": self._off_grid,
            "booklets": selection.describe(self.used > 0),
            "booklets_left_out": selection.describe(~selection.chosen),
            "booklets_matched": self._reader.matching.matched(),
        }

    def warn(self) -> None:
        year = self._reader.year
        if unused := [AREAS[k] for k in self._reader.areas if not self._tests[k, State.USABLE]]:
            log.warning("No test of %s is used, so the model has no such trait.", some(unused))
        if not self.essays["used"]:
            log.warning(
                "No candidate kept has a valid essay (TP_STATUS_REDACAO %s in %d, with "
                "NU_NOTA_COMP1 to 5), so the model has no essay.",
                *(valid_essay_status(year), year),
            )
        elif self._off_grid > _RARE * self._marks:
            log.warning(
                "%.0f%% of the essay marks are not among those of %d (%s), and count as the "
                "nearest. Were they rescaled?",
                *(100 * self._off_grid / self._marks, year, some(essay_grid(year).tolist(), 11)),
            )

    def __str__(self) -> str:
        about = self.to_json()
        lines = [f"Enem {about['year']}: {self.rows:,} rows, {self.kept:,} candidates kept."]
        lines += [f"  {n:>9,} left out: {reason}" for reason, n in self.left_out.items()]
        lines.append("Tests of the candidates kept:")
        lines += [f"  {area}: {_listed(counts)}" for area, counts in about["tests"].items()]
        lines.append(f"  essay: {_listed(about['essays'])}")
        if self._off_grid:
            lines.append(f"  {self._off_grid:,} essay marks between two steps count as the nearest")
        for title, key in ("Booklets", "booklets"), ("Not chosen", "booklets_left_out"):
            if about[key]:
                areas = (f"{area} {some(codes, 12)}" for area, codes in about[key].items())
                lines.append(f"{title}: {'; '.join(areas)}.")
        if about["booklets_left_out"]:
            lines.append("To import those, give their codes to --booklets.")
        return "\n".join(lines)


def _named(names: Iterable[str], counts: Iterable[int]) -> dict[str, int]:
    return {name: int(n) for name, n in zip(names, counts, strict=True) if n}


def _listed(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{n:,} {name}" for name, n in counts.items())
