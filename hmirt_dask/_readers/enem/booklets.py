"""The item file, and how a candidate's 45 answers line up with its rows.

The rule: take the booklet's rows, drop the other language, sort by position. The key that INEP
prints beside each candidate's answers then checks the result, and settles the odd booklets:

- Of two item sets under one code (2013), or a version for each language (2020), the one with the
  candidate's key is taken.
- Where a short run of rows is lacking (one LC booklet of 2012), those answers are missing.
- Where a few letters differ, the candidate's key is used, and questions that may have changed
  places are missing.
- Where more differ, or the item file lacks the code, `FormMatcher` looks for the booklet.

Some booklets have other codes in the candidate file than in the item file, as Belém's of 2025.
The key printed beside the answers finds them. A key need not tell one booklet, since an adapted
booklet often swaps items for others with the same letter. The official scores then decide, and
what they leave open is missing.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._model.fixed_files import MISPLACEMENTS
from hmirt_dask._readers.enem import (
    AREAS,
    ENGLISH,
    FOREIGN,
    LENGTH,
    NO_LANGUAGE,
    SPANISH,
    TOLERANCE,
    UNSCORED,
    ItemParameters,
    OfficialScorer,
)
from hmirt_dask._readers.enem.files import (
    EnemBlock,
    EnemFile,
    one_of,
    read_code,
    read_number,
    read_word,
)
from hmirt_dask._readers.enem.sheets import ScoredSheets, ScoredTests, first_scored_tests

_LETTERS = frozenset("ABCDE")
_MOST_DIFFERENCES = 5
"""Two keys of one booklet differ in no more letters than this; unrelated ones differ in 36."""

_ENOUGH_LETTERS = LENGTH - 2 * FOREIGN
"""Letters of a key that must be those of the item file, while none differs, to find a booklet."""
_TRIAL = 200
"""Tests of a booklet whose official scores are recomputed."""
_MOST_SEARCHES = 1000
"""A year has a few hundred keys. Many more are damage, and each search takes milliseconds."""


class BookletItem(NamedTuple):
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
class BookletForm:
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
    questions: tuple[BookletItem | None, ...]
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
        return read_number(cell)
    except ValueError:
        return math.inf


def _skill(cell: str) -> int:
    try:
        return read_code(read_word(cell).removeprefix("H"))
    except ValueError:
        return -1


_COLUMNS: dict[str, Callable[[str], Any]] = {
    "SG_AREA": read_word,
    "CO_PROVA": read_code,
    "CO_POSICAO": read_code,
    "CO_ITEM": read_code,
    "TX_GABARITO": read_word,
    "IN_ITEM_ABAN": lambda cell: one_of(0, 1)(cell) == 1,
    "TP_LINGUA": one_of(0, 1),
    "TP_VERSAO_DIGITAL": read_code,
    "TX_COR": read_word,
    "NU_PARAM_A": _parameter,
    "NU_PARAM_B": _parameter,
    "NU_PARAM_C": _parameter,
    "CO_HABILIDADE": _skill,
}


class Booklets:
    """An item file. `rows[area, booklet]` are in order of position."""

    def __init__(self, table: EnemFile) -> None:
        self.name = table.name
        table.require(list(_COLUMNS)[:6])
        self.rows: dict[tuple[str, int], list[BookletItem]] = {}
        with table.blocks([name for name in _COLUMNS if name in table.names]) as blocks:
            for cells in blocks:
                self._add(cells)
        for place, rows in self.rows.items():
            once = {(q.position, q.item, q.key, q.language, q.digital): q for q in rows}
            self.rows[place] = sorted(once.values(), key=lambda question: question.position)

    @property
    def has_parameters(self) -> bool:
        return any(math.isfinite(q.a + q.b + q.c) for rows in self.rows.values() for q in rows)

    def orders(self) -> Iterator[tuple[int, list[BookletItem | None]]]:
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

    def form(self, area: str, booklet: int, language: int, key: str) -> BookletForm:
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
                    "the candidates' key differs from the item file's at "
                    f"{_question_list(corrected)}, and is the one used"
                )
        if unknown := [k for k, row in enumerate(rows) if row is None]:
            remarks.append(f"the item file does not tell the item of {_question_list(unknown)}")
        pairs = list(zip(rows, key, strict=True))
        return BookletForm(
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

    def _add(self, cells: EnemBlock) -> None:
        columns = [cells.parsed(name, parse).tolist() for name, parse in _COLUMNS.items()]
        for k, (area, booklet, *values) in enumerate(zip(*columns, strict=True)):
            question = BookletItem(*values)
            if area in AREAS and booklet >= 0 and question.position >= 0:
                self.rows.setdefault((area, booklet), []).append(question)
            elif question.item >= 0 and booklet >= 0:
                raise InputError(
                    f"{cells.place(k)}: the row needs a CO_POSICAO, and one of "
                    f"{', '.join(AREAS)} as its SG_AREA."
                )

    def _slots(self, area: str, booklet: int, language: int) -> list[list[BookletItem]]:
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

    def _settle(
        self, area: str, slots: list[list[BookletItem]], key: str
    ) -> list[BookletItem | None]:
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


def _differences(slots: Sequence[Sequence[BookletItem]], key: str) -> list[int]:
    return [k for k, slot in enumerate(slots) if slot and not any(q.fits(key[k]) for q in slot)]


def _padded(slots: list[list[BookletItem]], key: str) -> list[list[BookletItem]]:
    """A booklet that lacks a run of rows, with the gap where the key shows it to be."""
    gap: list[list[BookletItem]] = [[]] * (LENGTH - len(slots))
    layouts = [slots[:k] + gap + slots[k:] for k in range(len(slots) + 1)]
    errors = [len(_differences(layout, key)) for layout in layouts]
    best = [layout for layout, n in zip(layouts, errors, strict=True) if n == min(errors)]
    if len(gap) == FOREIGN and best[0] is layouts[0]:
        return best[0]
    return [first if first == last else [] for first, last in zip(best[0], best[-1], strict=True)]


def _question_list(slots: Sequence[int]) -> str:
    noun = "questions" if len(slots) > 1 else "question"
    return f"{noun} {', '.join(str(k + 1) for k in slots)} of {LENGTH}"


class SheetHeading(NamedTuple):
    """What the candidate file says of a test: its area, CO_PROVA, TP_LINGUA and TX_GABARITO."""

    area: str
    booklet: int
    language: int
    key: str


class FormMatcher:
    """The forms met in a candidate file.

    found  In the order met. Their keys are final at once, and their items after `settle`.
    """

    def __init__(self, booklets: Booklets, year: int) -> None:
        self.found: list[BookletForm] = []
        self._booklets = booklets
        self._year = year
        self._known: dict[SheetHeading, int | str] = {}
        self._headings: list[SheetHeading] = []
        self._searches = 0

    def index(self, heading: SheetHeading) -> int | str:
        """The form's place in `found`, or why there is none."""
        if heading not in self._known:
            try:
                self.found.append(self._first_guess(heading))
                self._headings.append(heading)
                self._known[heading] = len(self.found) - 1
            except Misaligned as reason:
                self._known[heading] = str(reason)
        return self._known[heading]

    def settle(self, blocks: Iterable[ScoredSheets]) -> None:
        """Choose among the booklets that have a form's key, once all has been read."""
        # Where some codes have changed, one that still fits its key may do so by chance.
        renumbered = {form.area for form in self.found if form.renumbered and form.booklet >= 0}
        rivals = {}
        for k, form in enumerate(self.found):
            if form.renumbered or form.differing or form.area in renumbered:
                same_key = self._with_key(self._headings[k])
                if form.renumbered or any(_items(other) != _items(form) for other in same_key):
                    rivals[k] = same_key
        tests = first_scored_tests(blocks, {k: self.found[k].area for k in rivals}, _TRIAL)
        for k, same_key in rivals.items():
            form = self.found[k]
            self.found[k] = self._choose(form, same_key, tests[k], form.area in renumbered)

    def matched(self) -> dict[str, dict[str, list[int]]]:
        """By area, the item file's codes for each of the candidates' codes that differs."""
        codes: dict[str, dict[str, list[int]]] = {}
        for form in sorted(self.found, key=lambda form: (form.area, form.booklet)):
            if form.renumbered:
                name = str(form.booklet) if form.booklet >= 0 else "no code"
                listed = codes.setdefault(form.area, {}).setdefault(name, [])
                listed[:] = sorted({*listed, *form.listed})
        return codes

    def warn(self) -> None:
        for area, codes in self.matched().items():
            pairs = [f"{code} is {' or '.join(map(str, own))}" for code, own in codes.items()]
            log.warning(
                "%s booklets have other codes in %s, and are matched by their printed keys: %s.",
                *(area, self._booklets.name, some(pairs, 12)),
            )

    def _first_guess(self, heading: SheetHeading) -> BookletForm:
        try:
            return self._booklets.form(*heading)
        except Misaligned as reason:
            if not heading.key:
                raise
            self._searches += 1
            if self._searches > _MOST_SEARCHES:
                raise
            if same_key := self._with_key(heading):
                return same_key[0]
            raise Misaligned(f"{reason}, and no other booklet has the printed key") from None

    def _with_key(self, heading: SheetHeading) -> list[BookletForm]:
        """The item file's booklets whose key is the printed one, under the candidates' code."""
        forms = []
        for area, code in sorted(self._booklets.rows):
            if area == heading.area and heading.key:
                with suppress(Misaligned):
                    form = self._booklets.form(*heading._replace(booklet=code))
                    if not form.differing and form.agreeing >= _ENOUGH_LETTERS:
                        forms.append(replace(form, booklet=heading.booklet))
        return forms

    def _choose(
        self, form: BookletForm, same_key: list[BookletForm], tests: ScoredTests, renumbered: bool
    ) -> BookletForm:
        """`form` is the first guess, and `renumbered` whether any code of its area has changed."""
        coded = [] if form.renumbered else [form]
        rivals = coded + [other for other in same_key if other.renumbered]
        agree = np.array([self._agreeing(rival, tests) for rival in rivals])
        if confirmed := 2 * agree.max() > len(tests.official):
            rivals = [rival for rival, n in zip(rivals, agree, strict=True) if n == agree.max()]
        if coded and rivals[0] is form:
            if confirmed or not form.differing:
                return form
            rivals = rivals[1:] if renumbered else rivals
        remarks = [rivals[0].remark]
        questions = list(rivals[0].questions)
        items = zip(*map(_items, rivals), strict=True)
        if open_ := [k for k, own in enumerate(items) if len(set(own)) > 1]:
            questions = [None if k in open_ else q for k, q in enumerate(questions)]
            remarks.append(
                f"the booklets {some([rival.listed[0] for rival in rivals])} fit its key and "
                f"differ at {_question_list(open_)}, left missing as no official score tells which"
            )
        if not confirmed and len(tests.official) and self._booklets.has_parameters:
            remarks.append(
                "the official scores do not follow from the items that its key points to, so it "
                "may be an adapted booklet that the item file lacks"
            )
        return replace(
            rivals[0],
            listed=tuple(rival.listed[0] for rival in rivals),
            questions=tuple(questions),
            common=max((rival.common for rival in rivals), key=self._booklets.holding),
            remark="; ".join(filter(None, remarks)),
        )

    def _agreeing(self, form: BookletForm, tests: ScoredTests) -> int:
        """How many of the official scores follow from these items' parameters."""
        trials: list[ItemParameters] = [{}, self._booklets.put_back(self._year, form.area)]
        gaps = [abs(form.scorer(moved)(tests.right) - tests.official) for moved in trials]
        return max(int((gap.round(3) <= TOLERANCE).sum()) for gap in gaps)


def _items(form: BookletForm) -> Sequence[int | None]:
    return [question.item if question else None for question in form.questions]
