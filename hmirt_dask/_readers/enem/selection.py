"""Which booklets share a scale, and so which tests, essays and candidates go into a cohort."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._readers.enem import AREAS, ENGLISH, LC, LENGTH, essay_grid, valid_essay_status
from hmirt_dask._readers.enem.booklets import BookletForm
from hmirt_dask._readers.enem.reader import EnemReader
from hmirt_dask._readers.enem.sheets import ScoredSheets, SheetStatus

_MIN_COMMON_ITEMS = LENGTH // 5
"""Scored items that a booklet must share with the main ones. With fewer, its candidates' place
on the scale would rest on the assumption that they are like everyone else."""

_GROUPS = ("linked", "main", "all")
_NOT_IN_PAPER = (
    "not in the main booklets of all four tests",
    "no valid essay",
    "chose Spanish",
)
REASONS = ("kept", *(state.label for state in list(SheetStatus)[1:]), *_NOT_IN_PAPER)
"""What `Inclusion.reason` counts."""
_RARE = 0.01
"""The share of essay marks between the year's steps beyond which they are no longer slips."""


def parse_booklets(booklets: str | int | Iterable[str | int]) -> set[str | int]:
    """Group names and CO_PROVA codes, from a list or from text with commas."""
    parts = [booklets] if isinstance(booklets, str | int) else booklets
    words = [word for part in parts for word in str(part).lower().replace(",", " ").split()]
    wrong = [word for word in words if word not in _GROUPS and not word.isdecimal()]
    if wrong or not words:
        raise InputError(
            f"--booklets takes {', '.join(_GROUPS)} or CO_PROVA codes, separated by commas; "
            f"not {some(wrong) or 'nothing'}."
        )
    return {word if word in _GROUPS else int(word) for word in words}


class Inclusion(NamedTuple):
    """For some rows: each test's state, whether the essay is used, and an index into REASONS."""

    state: np.ndarray
    essay: np.ndarray
    reason: np.ndarray


class BookletSelection:
    """The choice among a reader's forms.

    In each area the main test is the item set that most candidates sat, whatever its colour.

    sat     Usable tests of each form.
    main, linked, chosen
            Flags by form; each ends with a False, for the form -1.
    """

    def __init__(self, reader: EnemReader, wanted: set[str | int], paper: bool) -> None:
        self.forms = reader.forms
        self._paper = paper
        self.sat = np.array([reader.sat[k] for k in range(len(self.forms))], np.int64)
        self.main, self.linked = np.zeros((2, len(self.forms) + 1), bool)
        for area in AREAS:
            self._find_main(area)
        met = {form.code for form in self.forms}
        listed = met | {booklet for _, booklet in reader.booklets.rows}
        if unknown := sorted(w for w in wanted if isinstance(w, int) and w not in listed):
            raise InputError(f"--booklets: {reader.booklets.name} has no booklet {some(unknown)}.")
        # A code of the item file serves too, unless the candidate file uses it for another booklet.
        named = [f.code in wanted or not (wanted - met).isdisjoint(f.listed) for f in self.forms]
        self.chosen = np.array([*(flag or "all" in wanted for flag in named), False])
        self.chosen |= self.main & ("main" in wanted) | self.linked & ("linked" in wanted)

    def inclusion(self, rows: np.ndarray) -> Inclusion:
        form = rows["form"]
        state = rows["state"].copy()
        chosen = self.chosen[form]
        state[(state == SheetStatus.USABLE) & ~chosen] = SheetStatus.OTHER_BOOKLET
        reason = np.where(_largest(state == SheetStatus.USABLE), 0, _largest(state))
        rated = _largest(rows["marks"]) >= 0
        # The essay is written with LC, and each sitting has its own topic.
        lc = form[:, LC]
        main_sitting = self.linked[lc] & _largest(chosen & self.linked[form])
        essay = rated & (self.chosen[lc] | (lc < 0) | main_sitting)
        if self._paper:
            spanish = np.array([*(f.language != ENGLISH for f in self.forms), False])[lc]
            sat = (chosen & np.isin(state, [SheetStatus.USABLE, SheetStatus.BLANK])).all(axis=1)
            narrowed = np.select([~sat, ~rated, spanish], len(SheetStatus) + np.arange(3), 0)
            reason = np.where(reason == 0, narrowed, reason)
        return Inclusion(state, essay, reason)

    def used(self, rows: np.ndarray) -> np.ndarray:
        """(row, area) bool: the tests that go into the cohort."""
        inclusion = self.inclusion(rows)
        return (inclusion.state == SheetStatus.USABLE) & (inclusion.reason == 0)[:, None]

    def describe(self, flags: np.ndarray) -> dict[str, list[int]]:
        """The codes, by area, of the flagged forms that somebody sat."""
        forms = [f for f, n, flag in zip(self.forms, self.sat, flags, strict=False) if n and flag]
        codes = {area: sorted({f.code for f in forms if f.area == area}) for area in AREAS}
        return {area: booklets for area, booklets in codes.items() if booklets}

    def warn(self) -> None:
        order = np.argsort(-self.sat, kind="stable")
        chosen = [self.forms[k] for k in order if self.chosen[k] and self.sat[k]]
        for area in AREAS:
            forms = [form for form in chosen if form.area == area]
            if unlinked := sorted({f.code for f in forms if not _reaches(forms[0], f, forms)}):
                log.warning(
                    "%s booklets %s share under %d items with booklet %d. Their scores are on one "
                    "scale only if their candidates were equally able.",
                    *(area, some(unlinked), _MIN_COMMON_ITEMS, forms[0].code),
                )
        warn_of_remarks(chosen)

    def _find_main(self, area: str) -> None:
        own = sorted(
            (k for k, form in enumerate(self.forms) if form.area == area),
            key=lambda k: self.forms[k].code,
        )
        sizes: Counter[frozenset[int]] = Counter()
        for k in own:
            sizes[self.forms[k].common] += self.sat[k]
        if own:
            common = sizes.most_common(1)[0][0]
            main = [k for k in own if self.forms[k].common == common]
            items = {item for k in main for item in self.forms[k].items}
            self.main[main] = True
            self.linked[own] = [
                len(items.intersection(self.forms[k].items)) >= _MIN_COMMON_ITEMS for k in own
            ]


def warn_of_remarks(forms: Iterable[BookletForm]) -> None:
    for area, booklet, remark in sorted({(f.area, f.code, f.remark) for f in forms if f.remark}):
        log.warning("%s booklet %d: %s.", area, booklet, remark)


def _largest(rows: np.ndarray) -> np.ndarray:
    """`rows.max(axis=1)`, several times faster for a few columns."""
    return np.ascontiguousarray(rows.T).max(axis=0)


def _reaches(start: BookletForm, end: BookletForm, among: Sequence[BookletForm]) -> bool:
    """Whether two forms are linked, directly or through one other."""

    def linked(one: BookletForm, other: BookletForm) -> bool:
        return len(set(one.items).intersection(other.items)) >= _MIN_COMMON_ITEMS

    return linked(start, end) or any(linked(start, f) and linked(f, end) for f in among)


class ImportCounts:
    """Counts over the whole file. Tests, essays and marks are those of the candidates kept.

    used  Tests of each form that go into the cohort.
    """

    def __init__(
        self,
        reader: EnemReader,
        selection: BookletSelection,
        blocks: Iterable[tuple[ScoredSheets, Inclusion]],
    ) -> None:
        self._reader = reader
        self._selection = selection
        grid = essay_grid(reader.year)
        reasons = np.zeros(len(REASONS), np.int64)
        self._tests = np.zeros((len(AREAS), len(SheetStatus)), np.int64)
        marks = np.zeros(grid[-1] + 2, np.int64)
        self.used = np.zeros(len(reader.forms), np.int64)
        self.essays: Counter[str] = Counter()
        for sheets, (state, essay, reason) in blocks:
            kept = reason == 0
            reasons += np.bincount(reason, minlength=len(REASONS))
            for area, counts in enumerate(self._tests):
                own = state[:, area][kept]
                counts += np.bincount(own, minlength=len(SheetStatus))
                forms = sheets.rows["form"][:, area][kept][own == SheetStatus.USABLE]
                self.used += np.bincount(forms, minlength=len(self.used))
            given = sheets.rows["marks"]
            marks += np.bincount(given[kept & essay].ravel() + 1, minlength=len(marks))
            self.essays["used"] += int((kept & essay).sum())
            aside = given[kept & ~essay].max(axis=1, initial=-1) >= 0
            self.essays["absent or not valid"] += int((~aside).sum())
            self.essays["written with an LC booklet not chosen"] += int(aside.sum())
        self.kept = int(reasons[0])
        cut_lines = 1 if reader.cut else 0
        self.rows = reader.size + cut_lines
        self.left_out = _named(REASONS[1:], reasons[1:]) | _named(["line cut short"], [cut_lines])
        self._marks = int(marks[1:].sum())
        self._off_grid = self._marks - int(marks[grid + 1].sum())
        if not self.kept:
            raise InputError(
                f"{reader.name}: none of its {self.rows:,} rows can be kept "
                f"({_listed(self.left_out)})."
            )

    def to_json(self) -> dict[str, Any]:
        selection = self._selection
        labels = [state.label for state in SheetStatus]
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
        if unused := [
            AREAS[k] for k in self._reader.areas if not self._tests[k, SheetStatus.USABLE]
        ]:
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
