"""Candidates' scored answer sheets, and a temporary file that holds them between passes.

Which booklets are the main ones is known only at the end of the candidate file. Parsing it again
would double the time, so its rows wait here, at about 90 bytes each.
"""

import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from enum import IntEnum
from typing import IO, TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa

from hmirt_dask._readers.enem import AREAS, COMPETENCES, LENGTH

if TYPE_CHECKING:
    from hmirt_dask._readers.enem.booklets import BookletForm

MOMENTS = 3
BANDS = 20
"""An option has the sums of 1, the rest score and its square, then its count in each band."""


def option_sums(option: np.ndarray, rest_score: np.ndarray, options: int) -> np.ndarray:
    """(option, sum): what a cohort keeps of those who chose each option of an item.

    `option` and `rest_score` are (answer,). The rest score is the share of the points that the
    subject gained on the test's other items.
    """
    moments = [np.bincount(option, rest_score**power, options) for power in range(MOMENTS)]
    band = (rest_score * BANDS).astype(int).clip(0, BANDS - 1)
    bands = np.bincount(option.astype(int) * BANDS + band, minlength=options * BANDS)
    return np.column_stack([*moments, bands.reshape(options, BANDS)])


_MOST_ROWS = 2**16
"""A longer file gives over half as many. More would slow the import, for shares within 0.003."""
_OPTIONS = (*"ABCDE", "")
"""The last is a blank or a double mark."""


Letters = tuple[np.ndarray, np.ndarray]
"""Some rows of a block, and their (test, 45) letters in one area."""


class SheetStatus(IntEnum):
    """What became of a test. A row with no usable test is filed under the last of its states."""

    USABLE = 0, "used"
    ABSENT = 1, "absent"
    ELIMINATED = 2, "eliminated"
    NO_ANSWERS = 3, "present with no answer string"
    BLANK = 4, "blank sheet"
    UNREADABLE = 5, "unreadable answers"
    MISALIGNED = 6, "answers that match no booklet"
    OTHER_BOOKLET = 7, "booklet not chosen"

    label: str

    def __new__(cls, number: int, label: str) -> "SheetStatus":
        state = int.__new__(cls, number)
        state._value_ = number
        state.label = label
        return state


SHEET = np.dtype(
    [
        ("form", np.int32, len(AREAS)),  # Index among the reader's forms; -1 for none.
        ("official", np.float32, len(AREAS) + 1),  # The essay's is last.
        ("marks", np.int16, len(COMPETENCES)),  # -1 unless the essay is valid.
        ("state", np.uint8, len(AREAS)),
        ("right", np.uint8, (len(AREAS), -(-LENGTH // 8))),  # A bit an answer, in booklet order.
    ],
    align=True,
)


class ScoredSheets(NamedTuple):
    """Some rows: a `SHEET` for each, and their ids followed by the carried columns."""

    rows: np.ndarray
    text: list[pa.Array]

    def right(self, area: int, rows: np.ndarray) -> np.ndarray:
        """(row, 45) of 0 and 1: the answers in booklet order."""
        return np.unpackbits(self.rows["right"][rows, area], axis=1, count=LENGTH)

    def by_form(self, area: int, wanted: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each form among the `wanted` rows, with the numbers of its rows."""
        forms = np.where(wanted, self.rows["form"][:, area], -1)
        for form in np.flatnonzero(np.bincount(forms + 1)[1:]):
            yield int(form), np.flatnonzero(forms == form)


class ScoredTests(NamedTuple):
    """(test, 45) answers, 1 for right, and (test,) official scores."""

    right: np.ndarray
    official: np.ndarray


def first_scored_tests(
    blocks: Iterable[ScoredSheets], areas: Mapping[int, str], count: int
) -> dict[int, ScoredTests]:
    """For each form in `areas`, its first `count` tests that have an official score."""
    found = dict.fromkeys(areas, ScoredTests(np.empty((0, LENGTH), np.uint8), np.empty(0)))
    wanted = list(areas)
    for sheets in blocks if wanted else ():
        for area in {AREAS.index(areas[form]) for form in wanted}:
            rows = sheets.rows
            scored = np.isfinite(rows["official"][:, area]) & np.isin(rows["form"][:, area], wanted)
            for form, own in sheets.by_form(
                area, scored & (rows["state"][:, area] == SheetStatus.USABLE)
            ):
                right, official = found[form]
                own = own[: count - len(official)]
                found[form] = ScoredTests(
                    np.vstack([right, sheets.right(area, own)]),
                    np.append(official, rows["official"][own, area]),
                )
        if not (wanted := [form for form in wanted if len(found[form].official) < count]):
            break
    return found


class SheetSpool:
    """Append sheets to a nameless temporary `file`, then iterate over them as often as needed."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._blocks = 0

    def append(self, sheets: ScoredSheets) -> None:
        pickle.dump(sheets, self._file, pickle.HIGHEST_PROTOCOL)
        self._blocks += 1

    def __iter__(self) -> Iterator[ScoredSheets]:
        self._file.seek(0)
        for _ in range(self._blocks):
            yield pickle.load(self._file)


class OptionSample:
    """The letters chosen on evenly spaced rows, since a cohort holds only right and wrong."""

    def __init__(self) -> None:
        self._every = 1
        self._seen = 0
        self._rows = np.empty(_MOST_ROWS, SHEET)
        self._letters = np.empty((_MOST_ROWS, len(AREAS), LENGTH), np.uint8)

    @property
    def _size(self) -> int:
        return -(-self._seen // self._every)

    def add(self, rows: np.ndarray, by_area: Mapping[int, Letters]) -> None:
        while self._seen + len(rows) > self._every * _MOST_ROWS:
            size = self._size
            self._every = 2 * self._every
            for kept in self._rows, self._letters:
                kept[: self._size] = kept[:size:2]
        taken = np.arange(-self._seen % self._every, len(rows), self._every)
        start = self._size
        self._rows[start : start + len(taken)] = rows[taken]
        for area, (own, letters) in by_area.items():
            place, skipped = np.divmod(self._seen + own, self._every)
            self._letters[place[skipped == 0], area] = letters[skipped == 0]
        self._seen += len(rows)

    def sums(
        self,
        forms: Sequence["BookletForm"],
        keys: Mapping[str, str],
        used: Callable[[np.ndarray], np.ndarray],
    ) -> dict[str, dict[str, list[float]]]:
        """By item and option, its `option_sums`.

        `used(rows)` marks the (row, area) tests that count. A booklet that differs from `keys` on
        an item has its options in another order, and is passed over for it.
        """
        found = {item: np.zeros((len(_OPTIONS), MOMENTS + BANDS)) for item in keys}
        sheets = ScoredSheets(self._rows[: self._size], [])
        wanted = used(sheets.rows)
        for area in range(len(AREAS)):
            for k, rows in sheets.by_form(area, wanted[:, area]):
                asked = [(slot, str(q.item)) for slot, q in enumerate(forms[k].questions) if q]
                right = sheets.right(area, rows).astype(float)
                total = right[:, [slot for slot, _ in asked]].sum(axis=1)
                chosen = (self._letters[rows, area] - np.uint8(ord("A"))).clip(
                    max=len(_OPTIONS) - 1
                )
                for slot, item in asked:
                    if forms[k].key[slot] == keys[item]:
                        rest_score = (total - right[:, slot]) / max(len(asked) - 1, 1)
                        found[item] += option_sums(chosen[:, slot], rest_score, len(_OPTIONS))
        return {i: dict(zip(_OPTIONS, x.round(4).tolist(), strict=True)) for i, x in found.items()}
