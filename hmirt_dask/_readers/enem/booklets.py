"""The item file, and how a candidate's 45 answers line up with its rows.

The rule: take the booklet's rows, drop the other language, sort by position. The key that INEP
prints beside each candidate's answers then checks the result, and settles the odd booklets:

- Of two item sets under one code (2013), or a version for each language (2020), the one with the
  candidate's key is taken.
- Where a short run of rows is lacking (one LC booklet of 2012), those answers are missing.
- Where a few letters differ, the candidate's key is used, and questions that may have changed
  places are missing.
- Where more differ, or the item file lacks the code, `matching.py` looks for the booklet.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hmirt_dask._errors import InputError
from hmirt_dask._model.fixed_files import MISPLACEMENTS
from hmirt_dask._readers.enem import (
    AREAS,
    ENGLISH,
    FOREIGN,
    LENGTH,
    NO_LANGUAGE,
    SPANISH,
    UNSCORED,
    ItemParameters,
    OfficialScorer,
)
from hmirt_dask._readers.enem.cells import Cells, code, number, one_of, word
from hmirt_dask._readers.enem.files import Table

_LETTERS = frozenset("ABCDE")
_MOST_DIFFERENCES = 5
"""Two keys of one booklet differ in no more letters than this; unrelated ones differ in 36."""


class Question(NamedTuple):
    """A row of the item file. Codes are -1 where it is empty, and a, b, c are NaN."""

    position: int
    item: int
    key: str
    flagged: bool
    language: int
    digital: int
    colour: str
    a: float
    b: float
    c: float
    skill: int

    @property
    def annulled(self) -> bool:
        return self.flagged or self.key not in _LETTERS or self.item < 0

    def fits(self, letter: str) -> bool:
        return letter == self.key or letter not in _LETTERS or self.key not in _LETTERS


@dataclass(frozen=True)
class Form:
    """A booklet as one candidate met it.

    booklet    Its code in the candidate file; -1 if that is empty.
    listed     Its code in the item file; several if nothing tells them apart.
    questions  For each of the 45 answers, its row; None if annulled or not known.
    key        The 45 right answers.
    common     The items that do not depend on the language, annulled ones too. Colours of one
               test have the same.
    agreeing, differing   How many letters of `key` the item file confirms, and contradicts.
    remark     What was irregular, for a warning.
    """

    area: str
    booklet: int
    listed: tuple[int, ...]
    language: int
    questions: tuple[Question | None, ...]
    key: str
    common: frozenset[int]
    agreeing: int
    differing: int
    remark: str = ""

    @property
    def code(self) -> int:
        """The code by which the user knows it."""
        return self.booklet if self.booklet >= 0 else self.listed[0]

    @property
    def renumbered(self) -> bool:
        return self.booklet not in self.listed

    @property
    def items(self) -> list[int]:
        return [question.item for question in self.questions if question]

    def scorer(self, instead: ItemParameters) -> OfficialScorer:
        """With the item file's parameters, but for the items in `instead`."""
        rows = [instead.get(q.item, (q.a, q.b, q.c)) if q else UNSCORED for q in self.questions]
        return OfficialScorer(self.area, np.array(rows))


class Misaligned(Exception):
    """The answers cannot be matched with items. The message says why."""


def _parameter(cell: str) -> float:
    """No response depends on these, so a damaged one stops nothing. It reads as infinite."""
    try:
        return number(cell)
    except ValueError:
        return math.inf


def _skill(cell: str) -> int:
    try:
        return code(word(cell).removeprefix("H"))
    except ValueError:
        return -1


_COLUMNS: dict[str, Callable[[str], Any]] = {
    "SG_AREA": word,
    "CO_PROVA": code,
    "CO_POSICAO": code,
    "CO_ITEM": code,
    "TX_GABARITO": word,
    "IN_ITEM_ABAN": lambda cell: one_of(0, 1)(cell) == 1,
    "TP_LINGUA": one_of(0, 1),
    "TP_VERSAO_DIGITAL": code,
    "TX_COR": word,
    "NU_PARAM_A": _parameter,
    "NU_PARAM_B": _parameter,
    "NU_PARAM_C": _parameter,
    "CO_HABILIDADE": _skill,
}


class Booklets:
    """An item file. `rows[area, booklet]` are in order of position."""

    def __init__(self, table: Table) -> None:
        self.name = table.name
        table.require(list(_COLUMNS)[:6])
        self.rows: dict[tuple[str, int], list[Question]] = {}
        with table.blocks([name for name in _COLUMNS if name in table.names]) as blocks:
            for cells in blocks:
                self._add(cells)
        for place, rows in self.rows.items():
            once = {(q.position, q.item, q.key, q.language, q.digital): q for q in rows}
            self.rows[place] = sorted(once.values(), key=lambda question: question.position)

    @property
    def has_parameters(self) -> bool:
        return any(math.isfinite(q.a + q.b + q.c) for rows in self.rows.values() for q in rows)

    def orders(self) -> Iterator[tuple[int, list[Question | None]]]:
        """Each whole booklet's code and rows, for each language. None where two items share one."""
        for area, booklet in self.rows:
            for language in (ENGLISH, SPANISH) if area == "LC" else (ENGLISH,):
                if len(slots := self._slots(area, booklet, language)) == LENGTH:
                    yield booklet, [slot[0] if len(slot) == 1 else None for slot in slots]

    def put_back(self, year: int, area: str) -> ItemParameters:
        """Each item's own parameters; nothing unless the file has a known misplacement."""
        if not (known := MISPLACEMENTS.get((year, area))):
            return {}
        rows = [q for q in self.rows.get((area, known.booklet), []) if not q.flagged]
        return known.undo([(q.item, (q.a, q.b, q.c)) for q in rows], UNSCORED)

    def holding(self, items: frozenset[int]) -> int:
        """How many booklets have all of these items."""
        return sum(items <= {q.item for q in rows} for rows in self.rows.values())

    def form(self, area: str, booklet: int, language: int, key: str) -> Form:
        """The form of a candidate whose own TX_GABARITO is `key`, which may be empty."""
        slots = self._slots(area, booklet, language)
        if area == "LC" and len(key) == LENGTH + FOREIGN:
            if language == NO_LANGUAGE:
                raise Misaligned("TP_LINGUA is missing")
            key = key[language * FOREIGN :][:FOREIGN] + key[2 * FOREIGN :]
            # A booklet that lists one language and does not say which.
            unmarked = all(q.language < 0 for slot in slots for q in slot)
            if unmarked and len(slots) == LENGTH and _differences(slots[:FOREIGN], key):
                slots = slots[FOREIGN:]
        if key and len(key) != LENGTH:
            raise Misaligned(f"TX_GABARITO_{area} has {len(key)} characters")
        if len(slots) != LENGTH:
            if not (key and LENGTH - 2 * FOREIGN <= len(slots) < LENGTH):
                raise Misaligned(f"{self.name} has {len(slots)} positions for booklet {booklet}")
            slots = _padded(slots, key)
        if not key:
            if any(len(slot) > 1 for slot in slots):
                raise Misaligned(f"booklet {booklet} has two item sets, and no key tells which")
            key = "".join(slot[0].key[:1] or "X" for slot in slots)
        differ = _differences(slots, key)
        if len(differ) > _MOST_DIFFERENCES:
            raise Misaligned(
                f"TX_GABARITO_{area} differs from the key of booklet {booklet} in {self.name} at "
                f"{len(differ)} of {LENGTH} questions"
            )
        rows = self._settle(area, slots, key)
        remarks = []
        if differ:
            # The same letters in another order may be questions that changed places.
            listed = {q.key for k in differ for q in slots[k]}
            moved = {k for k in differ if key[k] in listed}
            rows = [None if k in moved else row for k, row in enumerate(rows)]
            if corrected := sorted(set(differ) - moved):
                remarks.append(
                    f"the candidates' key differs from the item file's at {numbered(corrected)}, "
                    "and is the one used"
                )
        if unknown := [k for k, row in enumerate(rows) if row is None]:
            remarks.append(f"the item file does not tell the item of {numbered(unknown)}")
        pairs = list(zip(rows, key, strict=True))
        return Form(
            area=area,
            booklet=booklet,
            listed=(booklet,),
            language=language,
            questions=tuple(
                row if row and not row.annulled and letter in _LETTERS else None
                for row, letter in pairs
            ),
            key=key,
            common=frozenset(row.item for row in rows[FOREIGN if area == "LC" else 0 :] if row),
            agreeing=sum(row.key == letter for row, letter in pairs if row and letter in _LETTERS),
            differing=len(differ),
            remark="; ".join(remarks),
        )

    def _add(self, cells: Cells) -> None:
        columns = [cells.parsed(name, parse).tolist() for name, parse in _COLUMNS.items()]
        for k, (area, booklet, *values) in enumerate(zip(*columns, strict=True)):
            question = Question(*values)
            if area in AREAS and booklet >= 0 and question.position >= 0:
                self.rows.setdefault((area, booklet), []).append(question)
            elif question.item >= 0 and booklet >= 0:
                raise InputError(
                    f"{cells.place(k)}: the row needs a CO_POSICAO, and one of "
                    f"{', '.join(AREAS)} as its SG_AREA."
                )

    def _slots(self, area: str, booklet: int, language: int) -> list[list[Question]]:
        """The rows at each position: one, or two where two item sets share a code."""
        rows = self.rows.get((area, booklet))
        if rows is None:
            raise Misaligned(
                f"{self.name} has no {area} booklet {booklet}"
                if booklet >= 0
                else f"CO_PROVA_{area} is empty"
            )
        if area == "LC" and any(q.language >= 0 for q in rows):
            if language == NO_LANGUAGE:
                raise Misaligned("TP_LINGUA is missing")
            versions = len({q.digital for q in rows} - {-1}) > 1
            rows = [
                q
                for q in rows
                if q.language in (-1, language) and (not versions or q.digital in (-1, language))
            ]
        slots = defaultdict(list)
        for question in rows:
            slots[question.position].append(question)
        return list(slots.values())

    def _settle(self, area: str, slots: list[list[Question]], key: str) -> list[Question | None]:
        """One row a slot: by the key's letter, or else by the company that its item keeps."""
        slots = [
            [q for q in slot if q.fits(letter)] or slot
            for slot, letter in zip(slots, key, strict=True)
        ]
        if any(len(slot) > 1 for slot in slots):
            sure = {slot[0].item for slot in slots if len(slot) == 1}
            near: set[int] = set()
            far: set[int] = set()
            for (other_area, _), rows in self.rows.items():
                if other_area == area and len(rows) <= LENGTH + FOREIGN:
                    items = {q.item for q in rows}
                    (near if 2 * len(items & sure) > len(sure) else far).update(items)
            slots = [
                [q for q in slot if q.item in near] or [q for q in slot if q.item not in far]
                if len(slot) > 1
                else slot
                for slot in slots
            ]
        return [slot[0] if len({q.item for q in slot}) == 1 else None for slot in slots]


def _differences(slots: Sequence[Sequence[Question]], key: str) -> list[int]:
    return [k for k, slot in enumerate(slots) if slot and not any(q.fits(key[k]) for q in slot)]


def _padded(slots: list[list[Question]], key: str) -> list[list[Question]]:
    """A booklet that lacks a run of rows, with the gap where the key shows it to be."""
    gap: list[list[Question]] = [[]] * (LENGTH - len(slots))
    layouts = [slots[:k] + gap + slots[k:] for k in range(len(slots) + 1)]
    errors = [len(_differences(layout, key)) for layout in layouts]
    best = [layout for layout, n in zip(layouts, errors, strict=True) if n == min(errors)]
    if len(gap) == FOREIGN and best[0] is layouts[0]:
        return best[0]
    return [first if first == last else [] for first, last in zip(best[0], best[-1], strict=True)]


def numbered(slots: Sequence[int]) -> str:
    return f"question{'s' * (len(slots) > 1)} {', '.join(str(k + 1) for k in slots)} of {LENGTH}"
