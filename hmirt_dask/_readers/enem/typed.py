"""New answer sheets of one area, as a teacher types them: a string each, or a column a question."""

import os
import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hmirt_dask._errors import InputError, counted, log, some
from hmirt_dask._input_files import TextFile
from hmirt_dask._model.values import NameMatcher
from hmirt_dask._readers.enem import ENGLISH, FOREIGN, LENGTH, NO_LANGUAGE, SPANISH
from hmirt_dask._readers.formats import input_table, open_path
from hmirt_dask._readers.formats.frames import open_object
from hmirt_dask._readers.formats.table import InputTable, TableHead, distinct, texts
from hmirt_dask._readers.names import says_key, says_strings, series, stem, words
from hmirt_dask._readers.table.columns import is_empty, subject_ids
from hmirt_dask._readers.table.exports import without_totals
from hmirt_dask._readers.table.layout import find_ids
from hmirt_dask._readers.table.options import TableOptions, matching
from hmirt_dask._text import is_missing_mark, trim

_BOTH = LENGTH + FOREIGN
_BLANKS = str.maketrans(dict.fromkeys(" \xa0-–—_?9", ".") | {"X": "*"})
_ABSENT = re.compile("f|falt(a|ou)|ausente|absent")
_AREA_WORDS = {
    "CH": {"ch", "humanas", "human", "humanities"},
    "CN": {"cn", "natureza", "natural", "nature"},
    "LC": {"lc", "linguagens", "languages"},
    "MT": {"mt", "mat", "matematica", "mathematics", "maths", "math"},
}
_BOOKLET_WORDS = {"cor", "colour", "color", "prova", "caderno", "booklet"}
_LANGUAGE_WORDS = {"lingua", "idioma", "language", "lang", "lem", "estrangeira"}
_LANGUAGES = {
    **dict.fromkeys(["0", "english", "ingles", "inglesa", "ing", "en", "eng", "i"], ENGLISH),
    **dict.fromkeys(["1", "spanish", "espanhol", "espanhola", "espanol", "esp", "es"], SPANISH),
}
_is_bare_string = re.compile(f"[A-Ea-e.*]{{{LENGTH}}}").fullmatch
_FEWEST_LETTERS = 20
"""A cell with so many of A to E, and few other letters, holds answers and not a name."""


class TypedSheets(NamedTuple):
    """A table's sheets.

    ids, lines  (sheet,)
    letters     (sheet, 45) bytes of A to E, "." for a blank and "*" for a double mark. All are 0
                for someone who was absent.
    booklets    (sheet,) the cells of the column that names the booklet; "" for none.
    languages   (sheet,) as the answers or a column show them, or `NO_LANGUAGE`.
    """

    table: InputTable
    ids: pa.Array
    lines: np.ndarray
    letters: np.ndarray
    booklets: pd.Categorical
    languages: np.ndarray

    def place(self, row: int | np.integer) -> str:
        return f"{self.table.place(self.lines[row])} ({self.ids[int(row)].as_py()})"


def read_language(cell: str) -> int:
    if is_missing_mark(cell):
        return NO_LANGUAGE
    own = words(re.sub(r"[.,]0+$", "", trim(cell)).lower())
    found = {_LANGUAGES[word] for word in own if word in _LANGUAGES}
    if len(found) != 1:
        raise ValueError(f"{cell[:40]!r} is neither English (or 0) nor Spanish (or 1)")
    return found.pop()


def read_sheets(data: Any, area: str, options: TableOptions, answers: str | None) -> TypedSheets:
    """Of the `options`, only the id, the sheet and the encoding apply."""
    with ExitStack() as stack:
        table = _open(data, options, stack)
        head = TableHead(table)
        columns = _answer_columns(table, head, area, answers)
        booklet = _column_of(table, area, _BOOKLET_WORDS, columns)
        language = _column_of(table, area, _LANGUAGE_WORDS, columns) if area == "LC" else None
        taken = [k for k in (*columns, booklet, language) if k is not None]
        ids = _id_column(table, head, options.id, taken)
        table = without_totals(table, ids)
        parts = []
        for cells, lines, _ in table.by_position(taken if ids is None else [*taken, ids]):
            empty = pa.repeat("", len(lines))
            letters, shown = _letters(table, area, {k: texts(cells[k]) for k in columns}, lines)
            if language is not None:
                shown = _languages(table, language, texts(cells[language]), lines, shown)
            own = empty if ids is None else subject_ids(table, ids, cells[ids], lines)
            booklets = empty if booklet is None else texts(cells[booklet])
            kept = letters.any(axis=1) | ~is_empty(own)
            if ids is not None and (nameless := kept & is_empty(own)).any():
                raise InputError(
                    f"{table.place(lines[nameless][0])}: the row has answers but no id. Fill the "
                    "id in, or delete the row."
                )
            part = [own, lines, letters, booklets, shown]
            parts.append([x.filter(kept) if isinstance(x, pa.Array) else x[kept] for x in part])
    if not any(part[2].any() for part in parts):
        raise InputError(f"{table.name} has no answers.")
    all_ids, all_lines, all_letters, all_booklets, languages = zip(*parts, strict=True)
    lines = np.concatenate(all_lines)
    numbers = pa.array(np.arange(len(lines)) + 1).cast(pa.string())
    return TypedSheets(
        table,
        numbers if ids is None else pa.concat_arrays(all_ids),
        lines,
        np.concatenate(all_letters),
        pa.concat_arrays(all_booklets).dictionary_encode().to_pandas().array,
        np.concatenate(languages),
    )


def _open(data: Any, options: TableOptions, stack: ExitStack) -> InputTable:
    if not isinstance(data, str | os.PathLike):
        return open_object(data, further=True)
    opened = open_path(data, stack, options.encoding)
    if isinstance(opened, TextFile) and all(map(_is_bare_string, opened.rows[0].cells)):
        return input_table(opened, options.sheet, headed=False)
    table = input_table(opened, options.sheet)
    if any(map(_is_string, table.columns)) or _is_string(
        "".join(name for name in table.columns if len(name) == 1)
    ):
        log.info("%s has no header, and is read as an id and answers in each row.", table.name)
        table = input_table(opened, options.sheet, headed=False)
        if not _is_string(TableHead(table).row(0)[table.first]):
            table.columns[table.first] = "id"
    return table


def _id_column(
    table: InputTable, head: TableHead, given: str | None, taken: list[int]
) -> int | None:
    """As for any table, or else the first column that tells the sheets apart."""
    ids = find_ids(table, head, given, [table.columns[k] for k in taken])
    if given is not None or (ids is not None and ids not in taken):
        return ids
    for k in range(head.width):
        cells = head.filled(k)
        if (
            k not in taken
            and len(set(cells)) == head.rows_filled
            and not any(map(_is_string, cells))
        ):
            log.info("%s: the column %r is taken for the ids.", table.name, table.columns[k])
            return k
    log.warning("%s: the sheets are numbered from 1. --id names a column.", table.name)
    return None


def _is_string(cell: str) -> bool:
    letters = [letter for letter in cell.upper() if letter.isalpha()]
    options = sum(letter in "ABCDE" for letter in letters)
    return options >= max(_FEWEST_LETTERS, 0.8 * len(letters))


def _of_area(table: InputTable, area: str, columns: Sequence[int]) -> list[int]:
    """Those of the `columns` that are named for the area, or else those named for none."""
    said = {k: set(words(table.columns[k])) for k in columns}
    own = [k for k in columns if said[k] & _AREA_WORDS[area]]
    return own or [k for k in columns if not said[k] & set().union(*_AREA_WORDS.values())]


def _column_of(table: InputTable, area: str, wanted: set[str], answers: list[int]) -> int | None:
    """The column whose name has any of the `wanted` words, and says no more than that."""
    harmless = {"co", "tp", "da", "de", "do", "of", "tipo", "codigo", "code", "foreign", "opcao"}
    harmless = harmless.union(wanted, *_AREA_WORDS.values())
    found = [
        k
        for k, name in enumerate(table.columns)
        if k not in answers and wanted & (own := set(words(name))) and own <= harmless
    ]
    if len(found := _of_area(table, area, found)) > 1:
        both = some([repr(table.columns[k]) for k in found])
        raise InputError(f"{table.name}: the columns {both} say the same thing. Keep one.")
    return found[0] if found else None


def _answer_columns(table: InputTable, head: TableHead, area: str, given: str | None) -> list[int]:
    """One column of strings, or one for each question in their order."""
    columns = table.columns
    if given is None:
        found = _likely_answers(table, head, area)
    else:
        ends = [given] if given in columns else given.split(":", 1)
        named = matching(NameMatcher(filter(None, columns)), ends, "--answers")
        found = [k for k, name in enumerate(columns) if name in named]
        found = list(range(found[0], found[-1] + 1)) if len(ends) > 1 else found
    if len(found) not in ({1, LENGTH, _BOTH} if area == "LC" else {1, LENGTH}):
        seen = f"{counted(len(found), 'column')} of answers" if found else "no answers"
        among = some([columns[k] for k in found] or columns)
        raise InputError(
            f"{table.name} has {seen} for {area}, among {among}. It needs "
            f"one column with {LENGTH} letters in each cell, or {LENGTH} columns with one. Name "
            "them with --answers, as in --answers respostas or --answers Q136:Q180."
        )
    if len(found) != LENGTH:
        return found
    # Programs sort Q10 before Q2.
    numbers = {k: int(digits[0]) for k in found if (digits := re.search(r"\d+", columns[k]))}
    if len(numbers) < LENGTH or len(set(numbers.values())) == 1:
        return found
    if len(set(numbers.values())) < LENGTH or np.ptp(list(numbers.values())) >= LENGTH:
        raise InputError(
            f"{table.name}: the questions from {columns[found[0]]!r} to {columns[found[-1]]!r} "
            "are not numbered once each with no gap, so their order cannot be told."
        )
    return sorted(found, key=numbers.__getitem__)


def _likely_answers(table: InputTable, head: TableHead, area: str) -> list[int]:
    columns = table.columns
    strings = [
        k
        for k, name in enumerate(columns)
        if any(map(_is_string, head.filled(k))) or says_strings(name)
        if stem(name) is None or any(len(cell) > FOREIGN for cell in head.filled(k))
    ]
    # Some call a pupil's own answers a gabarito, so such a column is a key only beside another.
    answers = [k for k in strings if not any(map(says_key, words(columns[k])))]
    if strings:
        return _of_area(table, area, answers or strings)
    numbered = [k for k, name in enumerate(columns) if stem(name) is not None]
    own = [columns[k] for k in _of_area(table, area, numbered)]
    longest = max(series(own), key=len, default=[])
    return [k for k in numbered if columns[k] in longest]


def _parsed(
    table: InputTable, column: int, cells: pa.Array, lines: np.ndarray, parse: Callable[[str], Any]
) -> np.ndarray:
    """`parse` of each cell, whose ValueError is given its place."""
    found = distinct(cells)
    values = []
    for cell, row in zip(found.cells.to_pylist(), found.firsts, strict=True):
        try:
            values.append(parse(cell))
        except ValueError as error:
            place = f"{table.place(lines[row])}, column {table.columns[column]!r}"
            raise InputError(f"{place}: {error}.") from None
    return np.array(values)[found.which]


def _languages(
    table: InputTable, column: int, cells: pa.Array, lines: np.ndarray, shown: np.ndarray
) -> np.ndarray:
    stated = _parsed(table, column, cells, lines, read_language)
    if (clash := (stated != shown) & (stated != NO_LANGUAGE) & (shown != NO_LANGUAGE)).any():
        raise InputError(
            f"{table.place(lines[clash][0])}: the answers are to another language than the one in "
            f"{table.columns[column]!r}."
        )
    return np.minimum(stated, shown)


def _letters(
    table: InputTable, area: str, cells: dict[int, pa.Array], lines: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(row, 45) letters, and the language of a sheet that has room for both and fills in one."""
    letters = np.zeros((len(lines), _BOTH), np.uint8)
    if len(cells) > 1:
        marks = np.column_stack([_parsed(table, k, x, lines, _mark) for k, x in cells.items()])
        present = marks.any(axis=1)
        letters[present, : len(cells)] = np.where(marks, marks, ord("."))[present]
    else:
        [(column, strings)] = cells.items()
        sizes = (LENGTH, _BOTH) if area == "LC" else (LENGTH,)
        is_plain = pc.match_substring_regex(strings, f"^[A-E.*]{{{LENGTH}}}$")
        plain = is_plain.to_numpy(zero_copy_only=False)
        written = np.zeros(len(lines), f"S{_BOTH}")
        written[plain] = strings.filter(plain).to_pylist()
        written[~plain] = _parsed(
            table, column, strings.filter(~plain), lines[~plain], lambda x: _string(x, sizes)
        )
        letters = written.view(np.uint8).reshape(-1, _BOTH)

    both = letters[:, -1] > 0
    answered = (letters[:, : 2 * FOREIGN] != ord(".")).reshape(-1, 2, FOREIGN).any(axis=2)
    if (twice := both & answered.all(axis=1)).any():
        raise InputError(
            f"{table.place(lines[twice][0])}: of {_BOTH} answers the first five are English and "
            "the next five Spanish, and both are filled in. Keep those of the chosen language."
        )
    language = np.where(both & answered.any(axis=1), answered.argmax(axis=1), NO_LANGUAGE)
    letters[language == SPANISH, :FOREIGN] = letters[language == SPANISH, FOREIGN : 2 * FOREIGN]
    letters[both, FOREIGN:LENGTH] = letters[both, 2 * FOREIGN :]
    return letters[:, :LENGTH], language


def _mark(cell: str) -> int:
    """The byte of one question's cell; 0 if it is empty."""
    text = trim(cell).upper()
    if text != "." and is_missing_mark(text):
        return 0
    if found := re.fullmatch(r"\(?([A-E.*])[).]?", text.translate(_BLANKS)):
        return ord(found[1])
    if re.fullmatch(r"[A-E]([ ,;/|+]*[A-E])+", text):
        return ord("*")
    raise ValueError(f"{cell[:40]!r} is not a letter from A to E, a blank or a double mark")


def _string(cell: str, sizes: Sequence[int]) -> str:
    """The letters of one cell, with no separators; none for someone who was absent."""
    text = trim(cell).upper()
    if is_missing_mark(text) or _ABSENT.fullmatch(text.lower()):
        return ""
    text = _ungrouped(text)
    if len(text) not in sizes and len(cell) in sizes and text == trim(cell).upper():
        text = cell.upper()  # Its spaces are blanks, those at its ends too.
    text = text.translate(_BLANKS)
    if other := re.search("[^A-E.*]", text):
        raise ValueError(
            f"answer {other.start() + 1} is {other[0]!r}. Write A to E, a dot for a blank and * "
            "for a double mark"
        )
    if len(text) not in sizes:
        raise ValueError(
            f"there are {len(text)} answers where {LENGTH} are expected, so their questions cannot "
            "be told. Give one area's answers, with a dot for each blank"
        )
    return text


def _ungrouped(text: str) -> str:
    """Without a separator that stands at even steps. Any other could be a blank."""
    for separator in (r"\s*[,;|/]\s*", r"\s+", r"\s*-\s*"):
        *groups, last = re.split(separator, text)
        lengths = set(map(len, groups))
        if "," in separator and groups:
            return "".join(group or "." for group in [*groups, last])
        is_even = len(lengths) == 1 and len(last) <= min(lengths) + FOREIGN
        is_whole = len(joined := "".join([*groups, last])) in (LENGTH, _BOTH)
        if is_even and len(groups) >= (2 if is_whole else 4) and groups[0]:
            return joined
    return text
