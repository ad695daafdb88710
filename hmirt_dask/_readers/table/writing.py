"""The spooled rows into a cohort, with the blanks counted as the user has chosen."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from hmirt_dask._errors import counted, log, some
from hmirt_dask._model.design import MISSING
from hmirt_dask._model.responses import SparseResponses
from hmirt_dask._readers.formats.table import Value, folded
from hmirt_dask._readers.table.coding import ColumnCodes
from hmirt_dask._readers.table.columns import ValueCounter
from hmirt_dask._readers.table.key import Accepted
from hmirt_dask._readers.table.options import (
    AS_MISSING,
    AS_WRONG,
    HIGHEST,
    LAST,
    REFUSE,
    WRONG_IF_REACHED,
)
from hmirt_dask._readers.table.rows import LongReader, WideReader
from hmirt_dask._store.cohort import ItemOptions
from hmirt_dask._store.cohort_writer import CohortWriter

_BLANK = MISSING - 1
"""A blank's byte until it is known how it counts."""


@dataclass
class _SubjectCount:
    """How many subjects there are of some kind, and the first few of them."""

    count: int = 0
    examples: list[str] = field(default_factory=list)

    def add(self, ids: np.ndarray) -> None:
        self.count += len(ids)
        self.examples = [*self.examples, *ids[:3]][:3]

    def __str__(self) -> str:
        return ", ".join(self.examples) + (", ..." if self.count > 3 else "")


@dataclass
class BlankPolicy:
    """How the blanks of some `items` count, and how many there turn out to be.

    wrong       The code of a wrong answer.
    as_wrong    Of the `total`.
    sheets      With any blank.
    bare        The sheets with blanks and no answer to those items.
    """

    rule: str
    items: Collection[str]
    wrong: float
    total: int = 0
    as_wrong: int = 0
    sheets: int = 0
    bare: _SubjectCount = field(default_factory=_SubjectCount)

    def settle_wide(self, block: np.ndarray, wrong: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """(item, subject) bytes with no blank left. `wrong` is each item's byte for that code."""
        blank = block == _BLANK
        answered = block < _BLANK
        as_wrong = blank
        if self.rule == WRONG_IF_REACHED:
            as_wrong = blank & np.logical_or.accumulate(answered[::-1])[::-1]
        with_blanks = blank.any(axis=0)
        self.total += int(np.count_nonzero(blank))
        self.sheets += int(with_blanks.sum())
        self.bare.add(ids[with_blanks & ~answered.any(axis=0)])
        block |= blank  # Which makes it MISSING.
        if self.rule != AS_MISSING:
            self.as_wrong += int(np.count_nonzero(as_wrong))
            np.copyto(block, wrong[:, None], where=as_wrong)
        return block

    def settle_long(
        self, rows: np.ndarray, found: np.ndarray, wrong: np.ndarray, ids: np.ndarray
    ) -> np.ndarray:
        """The same for some bytes in their `rows`, each with its item's byte for `wrong`."""
        blank = found == _BLANK
        with_blanks = np.unique(rows[blank])
        self.total += int(np.count_nonzero(blank))
        self.sheets += len(with_blanks)
        self.bare.add(ids[with_blanks[~np.isin(with_blanks, rows[found < _BLANK])]])
        if self.rule == AS_MISSING:
            return found | blank
        self.as_wrong += int(np.count_nonzero(blank))
        return np.where(blank, wrong, found)

    def report(self, items: Mapping[str, ColumnCodes], *, chosen: bool) -> None:
        """Unless the user has `chosen` how they count, it is a warning."""
        if not self.total:
            return
        marks = {mark for name in self.items for mark in items[name].blanks.values()}
        spellings = some([repr(mark) if mark else "empty" for mark in sorted(marks)])
        spelt = "" if marks == {""} else f" ({spellings})"
        found = f"{counted(self.total, 'blank')}{spelt}, on {counted(self.sheets, 'sheet')}"
        if self.rule == AS_MISSING and chosen:
            log.info("Counted as missing: %s.", found)
        elif self.rule == AS_MISSING:
            log.warning(
                "Counted as missing, not as wrong: %s. Such a sheet is scored on its answers "
                "alone. --blanks wrong counts them as wrong, and --blanks wrong-if-reached all but "
                "those after a sheet's last answer.",
                found,
            )
        elif self.rule == AS_WRONG:
            log.info("Counted as wrong (code %s): %s.", self.wrong, found)
            if self.bare.count:
                log.warning(
                    "Counted as all wrong, though perhaps absent: %s with no answer (%s). "
                    "Delete the rows of any who were absent, since they shift the others' scores.",
                    *(counted(self.bare.count, "sheet"), self.bare),
                )
        else:
            log.info(
                "Of %s, counted are %s as wrong (code %s), and %s as missing for not being "
                "reached.",
                *(found, f"{self.as_wrong:,}", self.wrong, f"{self.total - self.as_wrong:,}"),
            )


class Recoder:
    """From the counters' bytes to the store's. Those are in the order of their codes, so that equal
    responses make an equal cohort, with one fingerprint, from any form of table.

    codes        Each item's, by byte.
    options      Of the items that were scored with a key.
    empty        The subjects with no answer.
    passed_over  How many rows were further attempts, and did not count.
    """

    def __init__(
        self,
        reader: LongReader | WideReader,
        meanings: Mapping[str, ColumnCodes],
        key: Accepted,
        blanks: BlankPolicy,
    ) -> None:
        self.codes: list[list[float]] = []
        self.options: dict[str, ItemOptions] = {}
        self.empty = _SubjectCount()
        self.passed_over = 0
        self._reader = reader
        self._blanks = blanks
        counters = reader.counters
        self._keyed = [k for k, name in enumerate(meanings) if name in key]
        place = {name: k for k, name in enumerate(counters)}
        self._columns = np.array([place[name] for name in meanings])
        self._items = np.full(len(counters), -1, np.int32)
        self._items[self._columns] = np.arange(len(meanings))
        self._recode = np.full((len(meanings), 256), MISSING, np.uint8)
        self._option = np.full((len(meanings) if self._keyed else 0, 256), MISSING, np.uint8)
        self._wrong = np.full(len(meanings), MISSING, np.uint8)
        self._tested = np.array([name in blanks.items for name in meanings])
        for k, (name, meaning) in enumerate(meanings.items()):
            may_count = name in blanks.items and blanks.rule != AS_MISSING and bool(meaning.blanks)
            # Where a wrong answer loses points, a blank that counts as wrong does too.
            wrong = min([blanks.wrong, *(code for code in meaning.counts if -1 < code < 0)])
            codes = sorted({*meaning.counts, wrong} if may_count else meaning.counts)
            self.codes.append(codes)
            ranks: dict[float | None, int] = {code: rank for rank, code in enumerate(codes)}
            self._recode[k, : len(meaning.codes)] = [ranks.get(c, MISSING) for c in meaning.codes]
            if name in blanks.items:
                self._recode[k, list(meaning.blanks)] = _BLANK
                self._wrong[k] = ranks.get(wrong, MISSING)
            if name in key:
                self.options[name], self._option[k] = _options(counters[name], meaning)

    def write(self, writer: CohortWriter, advance: Callable[[float], None]) -> None:
        """`advance` is told how many subjects are written."""
        reader = self._reader
        blocks = reader.attempts() if isinstance(reader, LongReader) else reader.rows(self._merged)
        for ids, given, carried in blocks:
            responses, options = (
                self._of_wide(ids, given)
                if isinstance(given, np.ndarray)
                else self._of_long(ids, given)
            )
            writer.append(ids, responses, carried, options=options)
            advance(writer.size)

    def _of_wide(self, ids: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """(subject, item) bytes, and (subject, keyed item) options."""
        block = given.T[self._columns]
        tested = self._tested
        options = [self._option[k].take(block[k]) for k in self._keyed]
        for row, item in zip(self._recode, block, strict=True):
            item[:] = row.take(item)
        if tested.any():
            block[tested] = self._blanks.settle_wide(block[tested], self._wrong[tested], ids)
        self.empty.add(ids[(block == MISSING).all(axis=0)])
        return block.T, np.stack(options).T if options else None

    def _of_long(
        self, ids: np.ndarray, attempts: SparseResponses
    ) -> tuple[SparseResponses, np.ndarray | None]:
        """The responses that count, and the option of each."""
        given = attempts.renumbered(self._items, len(self.codes))
        found = self._recode[given.items, given.categories]
        if (repeats := self._reader.repeats) != REFUSE:
            cells = given.rows * len(self.codes) + given.items
            kept = np.zeros(len(cells), bool)
            kept[_counted(cells, self._scores(given.items, found), repeats)] = True
            self.passed_over += int(np.count_nonzero(~kept))
            given = given.where(kept)
            found = found[kept]
        if self._tested.any():
            tested = self._tested[given.items]
            wrong = self._wrong[given.items[tested]]
            found[tested] = self._blanks.settle_long(given.rows[tested], found[tested], wrong, ids)
        if not (answered := found != MISSING).all():
            given = given.where(answered)
            found = found[answered]
        self.empty.add(ids[given.lengths == 0])
        options = self._option[given.items, given.categories] if self._keyed else None
        return replace(given, categories=found), options

    def _merged(self, attempts: np.ndarray) -> np.ndarray:
        """From a subject's (attempt, column) bytes, the one that counts for each item."""
        given = attempts.T[self._columns].ravel()
        items = np.arange(len(self._columns)).repeat(len(attempts))
        scores = self._scores(items, self._recode[items, given])
        row = attempts[0].copy()
        row[self._columns] = given[_counted(items, scores, self._reader.repeats)]
        self.passed_over += len(attempts) - 1
        return row

    def _scores(self, items: np.ndarray, found: np.ndarray) -> np.ndarray:
        blank = MISSING if self._blanks.rule == AS_MISSING else self._wrong[items]
        return np.where(found == _BLANK, blank, found)


def _counted(cells: np.ndarray, scores: np.ndarray, rule: str) -> np.ndarray:
    """The place of one attempt in each run of equal `cells`. Any answer beats a missing one."""
    place = np.arange(len(cells))
    preference = np.where(
        scores == MISSING, 0, scores.astype(np.int64) + 1 if rule == HIGHEST else 1
    )
    rank = place if rule == LAST else place[::-1]
    runs = np.flatnonzero(np.diff(cells, prepend=-1))
    best = np.maximum.reduceat(preference * len(cells) + rank, runs) % max(len(cells), 1)
    return rank[best]


def _options(counter: ValueCounter, meaning: ColumnCodes) -> tuple[ItemOptions, np.ndarray]:
    """An item's options, each in its commonest spelling, and the option of each of its bytes."""
    spellings: dict[Value, Counter[Value]] = {}
    scores = {}
    for value, count, code in zip(counter.bytes, counter.counts, meaning.codes, strict=True):
        if code is not None:
            spellings.setdefault(folded(value), Counter())[value] = count
            scores[folded(value)] = code
    order = sorted(spellings, key=lambda option: (isinstance(option, str), option))
    table = np.full(256, MISSING, np.uint8)
    for byte, (value, code) in enumerate(zip(counter.bytes, meaning.codes, strict=True)):
        if code is not None:
            table[byte] = order.index(folded(value))
    labels = [str(spellings[option].most_common(1)[0][0]) for option in order]
    return ItemOptions(labels, [bool(scores[option]) for option in order]), table
