"""One pass over the candidate file, which scores every answer sheet against its booklet."""

import math
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hmirt_dask._errors import InputError, log
from hmirt_dask._files import PathLike
from hmirt_dask._model.values import NameMatcher, hint
from hmirt_dask._progress import progress
from hmirt_dask._readers.enem import (
    AREAS,
    COMPETENCES,
    ENGLISH,
    FOREIGN,
    LENGTH,
    NO_LANGUAGE,
    SPANISH,
    essay_grid,
    valid_essay_status,
)
from hmirt_dask._readers.enem.booklets import Booklets, FormMatcher, SheetHeading
from hmirt_dask._readers.enem.files import (
    CANDIDATES,
    ITEMS,
    EnemBlock,
    EnemFile,
    essay_points,
    find_candidates,
    find_items,
    one_of,
    read_code,
    read_number,
    read_word,
    read_year,
)
from hmirt_dask._readers.enem.sheets import (
    SHEET,
    Letters,
    OptionSample,
    ScoredSheets,
    SheetSpool,
    SheetStatus,
)
from hmirt_dask._readers.formats.table import first_true, id_keys, lengths, repeated

_FIRST_YEAR = 2009
_NEEDED = ("TP_PRESENCA", "CO_PROVA", "TX_RESPOSTAS")
_ESSAY = ("TP_STATUS_REDACAO", *(f"NU_NOTA_{name}" for name in COMPETENCES))
_ENOUGH_TO_REFUSE = 100_000
"""Tests after which a file that is mostly unreadable is refused without reading on."""
_HIGHEST_SCORE = 1200
"""No official score has come near. One above has lost its decimal point."""
_SPREADSHEET_ROWS = 1 << 20
_MEASURES = ("NU_NOTA_", "NU_IDADE", "IDADE")
"""How the names of measured numbers begin. INEP's other numbers are codes and ids."""
_PARTICIPANTS_HINT = (
    " From 2024 the personal columns and the questionnaire are in PARTICIPANTES_<year>.csv, which "
    "shares no id with the answers."
)
BLANK, _DOUBLE, _OTHER_LANGUAGE = b".*9"
_BOTH = LENGTH + FOREIGN
_ROUNDED = r"^\d[.,]\d+[Ee]\+\d+$"
"""As spreadsheets shorten a number. R's 1e+05 has lost nothing."""


class EnemReader:
    """A candidate file with its item file.

    forms         Every booklet, language and key met so far.
    sat           Usable tests of each form.
    choices       The letters of a sample of the rows.
    size          Rows read so far.
    cut           Whether the last line was cut short, and left out.
    has_official  By area, whether any row has an official score.
    """

    def __init__(self, microdata: PathLike, items: PathLike | None, carry: Sequence[str] = ()):
        place = find_candidates(microdata)
        self._table = table = EnemFile(*place, CANDIDATES)
        self.name = table.name
        self._ids = _CandidateIds(
            "NU_SEQUENCIAL" if "NU_SEQUENCIAL" in table.names else "NU_INSCRICAO"
        )
        self.areas = [k for k, area in enumerate(AREAS) if f"TX_RESPOSTAS_{area}" in table.names]
        needed = [f"{stem}_{AREAS[k]}" for k in self.areas for stem in _NEEDED]
        needed += _ESSAY if _ESSAY[1] in table.names else ()
        table.require([self._ids.name, *needed])
        self.carried = CarriedFields(table, carry)
        optional = [f"{stem}_{AREAS[k]}" for k in self.areas for stem in ("TX_GABARITO", "NU_NOTA")]
        optional += ["NU_ANO", "TP_LINGUA", "NU_NOTA_REDACAO"]
        self.columns = [
            self._ids.name,
            *needed,
            *(name for name in optional if name in table.names),
        ]

        year = self._stated_year() or place.year
        item_place = find_items(items, place, year)
        self.year = year or item_place.year or 0
        if self.year < _FIRST_YEAR:
            raise InputError(
                f"{self.name} is of {self.year}; Enem has had this form since {_FIRST_YEAR}."
                if self.year
                else f"{self.name} has no NU_ANO and no year in its name; the essay's codes "
                "depend on the year. Put it in the file's name."
            )
        self._top_mark = int(essay_grid(self.year)[-1])
        self.paths = place.path, item_place.path
        self.booklets = Booklets(EnemFile(*item_place, ITEMS))
        self.matching = FormMatcher(self.booklets, self.year)
        self.forms = self.matching.found
        self.sat: Counter[int] = Counter()
        self.choices = OptionSample()
        self.size = 0
        self.cut = False
        self.has_official = np.zeros(len(AREAS), bool)
        self._impossible: Counter[str] = Counter()
        self._states = np.zeros((len(AREAS), len(SheetStatus)), np.int64)
        self._first_fault: dict[tuple[int, SheetStatus], str] = {}

    @contextmanager
    def read(self, show_progress: bool) -> Iterator[SheetSpool]:
        """Read the whole file, refuse it or warn of its faults, and yield its sheets."""
        with tempfile.TemporaryFile(prefix="hmirt-") as file:
            spool = SheetSpool(file)
            with (
                progress("Reading candidates", 1.0, show=show_progress) as advance,
                self._table.blocks([*self.columns, *self.carried.names]) as blocks,
            ):
                for cells in blocks:
                    ids = self._ids.take(cells)
                    if len(cells):
                        spool.append(self._score(cells, ids))
                        self.size += len(cells)
                        self._refuse_if_mostly_faults(_ENOUGH_TO_REFUSE)
                    advance(cells.fraction)
            if not self.size:
                raise InputError(f"{self.name} has no whole row with an id below its header.")
            self._refuse_if_mostly_faults(0)
            self._ids.refuse_repeats(self.name, self._table.unit)
            self.cut = self._table.cut
            self.matching.settle(spool)
            self._warn()
            yield spool

    def _stated_year(self) -> int | None:
        if (cells := self._table.head("NU_ANO")) is None:
            raise InputError(f"{self.name} has no candidates below its header.")
        return next(filter(None, cells.distinct("NU_ANO", read_year)[0]), None)

    def _score(self, cells: EnemBlock, ids: pa.Array) -> ScoredSheets:
        rows = np.zeros(len(cells), SHEET)
        rows["form"] = -1
        rows["state"] = SheetStatus.ABSENT
        rows["official"] = np.nan
        cells.distinct("NU_ANO", one_of(self.year))
        letters = {}
        for area in self.areas:
            if found := self._score_area(cells, area, rows):
                letters[area] = found
            self._states[area] += np.bincount(rows["state"][:, area], minlength=len(SheetStatus))
        valid = cells.parsed("TP_STATUS_REDACAO", self._is_valid_essay)
        for k, name in enumerate(_ESSAY[1:]):
            rows["marks"][:, k] = np.where(valid, cells.parsed(name, self._mark), -1)
        rows["official"][:, -1] = cells.parsed("NU_NOTA_REDACAO", essay_points)
        self.choices.add(rows, letters)
        return ScoredSheets(rows, [ids, *self.carried.text(cells)])

    def _score_area(self, cells: EnemBlock, area: int, rows: np.ndarray) -> Letters | None:
        name = AREAS[area]
        presence = cells.parsed(f"TP_PRESENCA_{name}", one_of(0, 1, 2))
        rows["state"][presence == 2, area] = SheetStatus.ELIMINATED
        official = cells.numbers(f"NU_NOTA_{name}")
        if (impossible := (official < 0) | (official > _HIGHEST_SCORE)).any():
            self._impossible[name] += int(impossible.sum())
            official = np.where(impossible, np.nan, official)
        rows["official"][:, area] = official
        self.has_official[area] |= (official > 0).any()
        present = np.flatnonzero(presence == 1)
        if not len(present):
            return None
        language = None
        if name == "LC":
            language = cells.parsed("TP_LINGUA", one_of(0, 1))[present]
            language[language < 0] = NO_LANGUAGE
        strings = cells.columns[f"TX_RESPOSTAS_{name}"].filter(presence == 1)
        letters, readable, language = _read_letters(strings, language)
        found, keys, which = self._forms_of(cells, name, present, language)
        form = np.array([f if isinstance(f, int) else -1 for f in found])[which]

        right = np.zeros((len(present), 8 * SHEET["right"].shape[1]), bool)
        np.equal(letters, keys.take(which, axis=0), out=right[:, :LENGTH])
        packed = np.packbits(right.ravel()).reshape(len(present), -1)
        state = np.where(form < 0, SheetStatus.MISALIGNED, SheetStatus.USABLE)
        maybe = np.flatnonzero(letters[:, -1] == BLANK)
        state[maybe[(letters[maybe] == BLANK).all(axis=1)]] = SheetStatus.BLANK
        if not readable.all():
            odd = strings.filter(~readable).to_pylist()
            state[~readable] = [
                SheetStatus.UNREADABLE if read_word(s) else SheetStatus.NO_ANSWERS for s in odd
            ]
        rows["state"][present, area] = state
        rows["form"][present, area] = form
        rows["right"][present, area] = packed
        self.sat.update(dict(enumerate(np.bincount(form[state == SheetStatus.USABLE]).tolist())))

        for fault in (SheetStatus.UNREADABLE, SheetStatus.MISALIGNED):
            if len(bad := np.flatnonzero(state == fault)):
                why = found[which[bad[0]]]
                if fault is SheetStatus.UNREADABLE:
                    where = " in the language of TP_LINGUA" if name == "LC" else ""
                    why = (
                        f"TX_RESPOSTAS_{name} is {strings[bad[0]].as_py()[:60]!r}, not {LENGTH} of "
                        f"A to E, '.' and '*'{where}"
                    )
                line = cells.lines[present[bad[0]]]
                self._first_fault.setdefault((area, fault), f"{self._table.unit} {line}: {why}")
        return present, letters

    def _forms_of(
        self, cells: EnemBlock, area: str, rows: np.ndarray, language: np.ndarray | None
    ) -> tuple[list[int | str], np.ndarray, np.ndarray]:
        """The distinct forms of `rows` (or why there is none), their keys, and each row's."""
        booklets, booklet = cells.distinct(f"CO_PROVA_{area}", read_code)
        texts, text = cells.distinct(f"TX_GABARITO_{area}", read_word)
        shape = len(booklets), len(texts), NO_LANGUAGE + 1
        joint = (booklet[rows] * shape[1] + text[rows]) * shape[2]
        which, distinct = pd.factorize(joint + (NO_LANGUAGE if language is None else language))
        found = []
        keys = np.full((len(distinct), LENGTH), ord("X"), np.uint8)
        for key, b, t, chosen in zip(keys, *np.unravel_index(distinct, shape), strict=True):
            form = self.matching.index(SheetHeading(area, booklets[b], int(chosen), texts[t]))
            found.append(form)
            if isinstance(form, int):
                key[:] = np.frombuffer(self.forms[form].key.encode("ascii", "replace"), np.uint8)
        return found, keys, which

    def _is_valid_essay(self, cell: str) -> bool:
        valid = valid_essay_status(self.year)
        return read_code(cell) == int(valid) if valid.isdigit() else read_word(cell) == valid

    def _mark(self, cell: str) -> int:
        value = essay_points(cell)
        top = self._top_mark
        if math.isnan(value):
            return -1
        if not 0 <= value <= top:
            raise ValueError(f"a mark from 0 to {top}")
        return round(value)

    def _refuse_if_mostly_faults(self, enough: int) -> None:
        for (area, fault), first in self._first_fault.items():
            bad = self._states[area, fault]
            tests = self._states[
                area, [SheetStatus.USABLE, SheetStatus.UNREADABLE, SheetStatus.MISALIGNED]
            ].sum()
            if tests >= enough and 2 * bad > tests:
                is_misaligned = fault is SheetStatus.MISALIGNED
                advice = f" Is the item file that of {self.year}?" if is_misaligned else ""
                raise InputError(
                    f"{self.name}: {bad:,} of {tests:,} {AREAS[area]} tests have {fault.label}. "
                    f"The first is on {first}.{advice}"
                )

    def _warn(self) -> None:
        self.matching.warn()
        self._table.tell_code_page()
        if self.size == _SPREADSHEET_ROWS - 1:
            log.warning("%s has just the rows that fit a spreadsheet. Were some lost?", self.name)
        for name, count in self._impossible.items():
            log.warning(
                "%s: %s values of NU_NOTA_%s are outside 0 to %d, and are left empty. Was a "
                "decimal point lost?",
                *(self.name, f"{count:,}", name, _HIGHEST_SCORE),
            )
        for (area, fault), first in sorted(self._first_fault.items()):
            log.warning(
                "%s: %s test(s) of %s left out for %s. The first is on %s.",
                *(self.name, f"{self._states[area, fault]:,}", AREAS[area], fault.label, first),
            )
        for k, name in enumerate(AREAS):
            if k not in self.areas:
                log.warning("%s has no TX_RESPOSTAS_%s, so that test is left out.", self.name, name)
            elif f"TX_GABARITO_{name}" not in self.columns:
                log.warning(
                    "%s has no TX_GABARITO_%s, so the item file's order and key go unchecked.",
                    *(self.name, name),
                )


class CarriedFields:
    """Measures become numbers, with NaN for none. All else stays text, as it was written.

    All are spooled as text, since a measure with a cell that is no number stays text too.

    names  In the order asked for, and a pattern's in the file's order.
    """

    def __init__(self, table: EnemFile, wanted: Sequence[str]) -> None:
        columns = NameMatcher(filter(None, table.names))
        found = []
        for name in (name.strip().upper() for name in wanted):
            if not (matched := columns.match(name)):
                advice = (
                    _PARTICIPANTS_HINT
                    if "NU_SEQUENCIAL" in table.names
                    else hint(name, columns.names)
                )
                raise InputError(f"{table.name} has no column {name}.{advice}")
            found += matched
        self.names = list(dict.fromkeys(found))
        table.require(self.names)
        self._parsers = {
            name: essay_points if name == "NU_NOTA_REDACAO" or "_COMP" in name else read_number
            for name in self.names
            if name.startswith(_MEASURES)
        }

    def text(self, cells: EnemBlock) -> list[pa.Array]:
        for name, parse in list(self._parsers.items()):
            try:
                cells.distinct(name, parse)
            except InputError as fault:
                log.warning("%s So the column is carried as text.", fault)
                del self._parsers[name]
        return [pc.utf8_trim_whitespace(cells.columns[name]) for name in self.names]

    def values(self, text: Sequence[pa.Array]) -> dict[str, np.ndarray]:
        """What to store of any rows of `text`, once the whole file has gone through it."""
        values = {}
        for name, cells in zip(self.names, text, strict=True):
            coded = cells.dictionary_encode()
            distinct = coded.dictionary.to_numpy(zero_copy_only=False)
            if parse := self._parsers.get(name):
                distinct = np.array([parse(cell) for cell in distinct], float)
            values[name] = distinct[coded.indices.to_numpy()]
        return values


def _characters(column: pa.Array) -> np.ndarray:
    """The bytes of all cells of a text column, end to end."""
    offsets = np.frombuffer(column.buffers()[1], np.int32, len(column) + 1, 4 * column.offset)
    first, last = offsets[[0, -1]]
    if first == last:
        return np.empty(0, np.uint8)
    return np.frombuffer(column.buffers()[2], np.uint8, last - first, first)


def _read_letters(
    column: pa.Array, language: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """(row, 45) letters, whether each row is readable, and each row's language.

    `language` is given for LC, whose strings may have room for both languages, with 99999 in
    the one not chosen. That fills in a missing language, and must not contradict a given one.
    """
    result = _letter_matrix(column, language)
    if result[1].all():
        return result
    return _letter_matrix(pc.ascii_upper(pc.utf8_trim_whitespace(column)), language)


def _letter_matrix(
    column: pa.Array, language: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    sizes = lengths(column)
    plain = sizes == LENGTH
    if plain.all():
        matrix = _characters(column).reshape(-1, LENGTH)
    else:
        matrix = np.zeros((len(column), LENGTH), np.uint8)
        matrix[plain] = _characters(column.filter(plain)).reshape(-1, LENGTH)
        if language is not None and (both := sizes == _BOTH).any():
            wide = _characters(column.filter(both)).reshape(-1, _BOTH)
            english, spanish = wide[:, :FOREIGN], wide[:, FOREIGN : 2 * FOREIGN]
            shown = np.select(
                [spanish[:, 0] == _OTHER_LANGUAGE, english[:, 0] == _OTHER_LANGUAGE],
                [ENGLISH, SPANISH],
                NO_LANGUAGE,
            )
            language = language.copy()
            language[both] = chosen = np.where(language[both] == NO_LANGUAGE, shown, language[both])
            own = wide[:, FOREIGN:].copy()
            own[:, :FOREIGN] = np.where((chosen == SPANISH)[:, None], spanish, english)
            matrix[both] = own
    known = (matrix - np.uint8(ord("A")) < 5) | (matrix == BLANK) | (matrix == _DOUBLE)
    return matrix, np.ones(len(matrix), bool) if known.all() else known.all(axis=1), language


class _CandidateIds:
    """The id column `name` of one file."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._keys: list[np.ndarray] = []
        self._lines: list[np.ndarray] = []

    def take(self, cells: EnemBlock) -> pa.Array:
        """The ids as written, less a float's ".0". Rows with nothing in them leave `cells`."""
        ids = cells.columns[self.name]
        if not (_characters(ids) - np.uint8(ord("0")) < 10).all():
            ids = pc.replace_substring_regex(pc.utf8_trim_whitespace(ids), r"^(\d+)[.,]0+$", r"\1")
            ids = pc.if_else(pc.equal(ids, "NA"), "", ids)
            if (row := first_true(pc.match_substring_regex(ids, _ROUNDED))) is not None:
                raise InputError(
                    f"{cells.place(row)}: {self.name} is {ids[row].as_py()!r}, which has lost "
                    "digits. Export the ids as text."
                )
        if (nameless := lengths(ids) == 0).any():
            filled = np.any([cells.parsed(name, read_word) != "" for name in cells.columns], axis=0)
            if (wrong := nameless & filled).any():
                raise InputError(f"{cells.place(wrong.argmax())}: {self.name} is empty.")
            cells.keep(~nameless)
            ids = ids.filter(~nameless)
        if len(ids):
            self._keys.append(id_keys(ids))
            self._lines.append(cells.lines.astype(np.uint32))
        return ids

    def refuse_repeats(self, source: str, unit: str) -> None:
        """To be called once, after the last block."""
        if len(twice := repeated(np.concatenate(self._keys))):
            first, second = np.concatenate(self._lines)[np.concatenate(self._keys) == twice[0]][:2]
            raise InputError(
                f"{source}: {unit}s {first} and {second} have the same {self.name} "
                f"({len(twice):,} repeated in all). Remove repeated rows; if a spreadsheet rounded "
                "the ids, export them as text."
            )
        self._keys.clear()
        self._lines.clear()
