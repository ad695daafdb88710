"""The spooled rows into a cohort, with the blanks counted as the user has chosen."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from hmirt_dask._model.design import MISSING
from hmirt_dask._sources.table.cells import Tally, Value, folded
from hmirt_dask._sources.table.long import Long
from hmirt_dask._sources.table.meaning import Meaning
from hmirt_dask._sources.table.reading import AS_MISSING, WRONG_IF_REACHED
from hmirt_dask._sources.table.wide import Wide
from hmirt_dask._store.cohort import CohortWriter, ItemOptions

_BLANK = MISSING - 1
"""A blank's byte until it is known how it counts."""


@dataclass
class Blanks:
    """How the blanks of some `items` count, and how many there turn out to be.

    wrong       The code of a wrong answer.
    as_wrong    Of the `total`.
    sheets      With any blank.
    bare_sheets With blanks and no answer to those items.
    """

    rule: str
    items: Collection[str]
    wrong: int
    total: int = 0
    as_wrong: int = 0
    sheets: int = 0
    bare_sheets: int = 0

    def settle(self, block: np.ndarray, wrong: np.ndarray) -> np.ndarray:
        """(item, subject) bytes with no blank left. `wrong` is each item's byte for that code."""
        blank, answered = block == _BLANK, block < _BLANK
        counted = blank
        if self.rule == WRONG_IF_REACHED:
            counted = blank & np.logical_or.accumulate(answered[::-1])[::-1]
        with_blanks = blank.any(axis=0)
        self.total += int(np.count_nonzero(blank))
        self.sheets += int(with_blanks.sum())
        self.bare_sheets += int((with_blanks & ~answered.any(axis=0)).sum())
        block |= blank  # Which makes it MISSING.
        if self.rule != AS_MISSING:
            self.as_wrong += int(np.count_nonzero(counted))
            np.copyto(block, wrong[:, None], where=counted)
        return block


@dataclass
class Written:
    """codes    Each item's, by byte.
    options  Of the items that were scored with a key.
    empty    How many subjects have no answer, and the first few of them.
    """

    codes: list[list[int]]
    options: dict[str, ItemOptions]
    empty: int = 0
    examples: list[str] = field(default_factory=list)


def write(
    reader: Long | Wide,
    meanings: Mapping[str, Meaning],
    key: Collection[str],
    blanks: Blanks,
    writer: CohortWriter,
) -> Written:
    """Bytes are put in the order of their codes, so that equal responses make an equal cohort, with
    one fingerprint, from any form of table."""
    place = {name: k for k, name in enumerate(reader.tallies)}
    columns = [place[name] for name in meanings]
    keyed = {name: k for k, name in enumerate(meanings) if name in key}
    chosen = {name: _options(reader.tallies[name], meanings[name]) for name in keyed}
    written = Written([], {name: options for name, (options, _) in chosen.items()})
    recode = np.full((len(meanings), 256), MISSING, np.uint8)
    with_blanks, wrong = [], []
    for k, (name, meaning) in enumerate(meanings.items()):
        may_count = name in blanks.items and blanks.rule != AS_MISSING and bool(meaning.blanks)
        written.codes.append(codes := sorted({*meaning.counts, *[blanks.wrong] * may_count}))
        ranks: dict[int | None, int] = {code: rank for rank, code in enumerate(codes)}
        recode[k, : len(meaning.codes)] = [ranks.get(code, MISSING) for code in meaning.codes]
        if name in blanks.items:
            recode[k, list(meaning.blanks)] = _BLANK
            with_blanks.append(k)
            wrong.append(ranks.get(blanks.wrong, MISSING))
    for ids, rows, carried in reader.rows():
        block = rows.T[columns]
        options = [chosen[name][1].take(block[k]) for name, k in keyed.items()]
        for row, item in zip(recode, block, strict=True):
            item[:] = row.take(item)
        if with_blanks:
            block[with_blanks] = blanks.settle(block[with_blanks], np.array(wrong, np.uint8))
        empty = (block == MISSING).all(axis=0)
        written.empty += int(empty.sum())
        written.examples = [*written.examples, *ids[empty][:3]][:3]
        writer.append(ids, block.T, carried, options=np.stack(options).T if options else None)
    return written


def _options(tally: Tally, meaning: Meaning) -> tuple[ItemOptions, np.ndarray]:
    """An item's options, each in its commonest spelling, and the option of each tally's byte."""
    spellings: dict[Value, Counter[Value]] = {}
    scores = {}
    for value, count, code in zip(tally.bytes, tally.counts, meaning.codes, strict=True):
        if code is not None:
            spellings.setdefault(folded(value), Counter())[value] = count
            scores[folded(value)] = code
    order = sorted(spellings, key=lambda option: (isinstance(option, str), option))
    table = np.full(256, MISSING, np.uint8)
    for byte, (value, code) in enumerate(zip(tally.bytes, meaning.codes, strict=True)):
        if code is not None:
            table[byte] = order.index(folded(value))
    labels = [str(spellings[option].most_common(1)[0][0]) for option in order]
    return ItemOptions(labels, [bool(scores[option]) for option in order]), table
