"""Numbers, answers and ids, as INEP writes them and as R, pandas and spreadsheets do."""

import math
import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hmirt_dask._errors import InputError, some
from hmirt_dask._readers.delimited import Block
from hmirt_dask._readers.enem import ENGLISH, FOREIGN, LENGTH, NO_LANGUAGE, SPANISH
from hmirt_dask._readers.table.cells import distinct, is_missing_mark, texts
from hmirt_dask._readers.table.cells import number as spelt_number

_TRUTH = {"TRUE": "1", "VERDADEIRO": "1", "FALSE": "0", "FALSO": "0"}
BLANK, _DOUBLE, _OTHER_LANGUAGE = b".*9"
_BOTH = LENGTH + FOREIGN
_MOST_DIGITS = 17
_ROUNDED = r"^\d[.,]\d+[Ee]\+\d+$"
"""As spreadsheets shorten a number. R's 1e+05 has lost nothing."""


def word(cell: str) -> str:
    """The cell in capitals with no spaces around it; empty for any mark of a missing value."""
    return "" if is_missing_mark(cell) else cell.strip().upper()


@lru_cache(1 << 16)
def number(cell: str) -> float:
    """NaN for a missing value. A ValueError says what the cell should have been."""
    if not (cell := word(cell)):
        return math.nan
    if (amount := spelt_number(_TRUTH.get(cell, cell))) is None:
        raise ValueError("a number")
    return float(amount)


@lru_cache(1 << 12)
def essay_points(cell: str) -> float:
    # No essay gets one point, so this is a thousand with a separator.
    return 1000.0 if re.fullmatch(r"1[.,]000([.,]0+)?", cell.strip()) else number(cell)


def code(cell: str) -> int:
    """A whole number, or -1 for a missing value."""
    value = number(cell)
    if math.isnan(value):
        return -1
    if not (value.is_integer() and 0 <= value < 2**31):
        raise ValueError("a whole number from 0, with no separators")
    return int(value)


def one_of(*allowed: int) -> Callable[[str], int]:
    def parse(cell: str) -> int:
        if (value := code(cell)) not in (-1, *allowed):
            raise ValueError(f"one of {some(allowed)}")
        return value

    return parse


class Cells:
    """A block of rows, by column name."""

    def __init__(self, source: str, unit: str, names: Sequence[str], block: Block) -> None:
        self._source, self._unit = source, unit
        self.lines, self.fraction = block.lines, block.fraction
        self.columns = dict(zip(names, map(texts, block.columns), strict=True))

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int | np.integer) -> str:
        return f"{self._source}, {self._unit} {self.lines[row]}"

    def keep(self, rows: np.ndarray) -> None:
        self.lines = self.lines[rows]
        self.columns = {name: column.filter(rows) for name, column in self.columns.items()}

    def distinct(self, name: str, parse: Callable[[str], Any]) -> tuple[list[Any], np.ndarray]:
        """Each distinct cell parsed once, and every row's index among them.

        A column that the file lacks is one of empty cells.
        """
        if name not in self.columns:
            return [parse("")], np.zeros(len(self), np.intp)
        cells, index = distinct(self.columns[name])
        values = []
        for k, cell in enumerate(cells.to_pylist()):
            try:
                values.append(parse(cell))
            except ValueError as error:
                raise InputError(
                    f"{self.place(np.argmax(index == k))}: {name} is {cell[:60]!r}, where {error} "
                    "is expected."
                ) from None
        return values, index.astype(np.intp)

    def parsed(self, name: str, parse: Callable[[str], Any]) -> np.ndarray:
        values, index = self.distinct(name, parse)
        return np.array(values).take(index)

    def numbers(self, name: str) -> np.ndarray:
        """`parsed(name, number)`, faster for a clean column of many distinct values."""
        if (column := self.columns.get(name)) is not None:
            nullable = pc.if_else(lengths(column) > 0, column, None)
            try:
                return pc.cast(nullable, pa.float64()).to_numpy(zero_copy_only=False)
            except pa.ArrowInvalid:
                pass
        return self.parsed(name, number)


def lengths(column: pa.Array) -> np.ndarray:
    """Bytes in each cell of a text column."""
    return pc.binary_length(column).to_numpy()


def characters(column: pa.Array) -> np.ndarray:
    """The bytes of all cells of a text column, end to end."""
    offsets = np.frombuffer(column.buffers()[1], np.int32, len(column) + 1, 4 * column.offset)
    first, last = offsets[[0, -1]]
    if first == last:
        return np.empty(0, np.uint8)
    return np.frombuffer(column.buffers()[2], np.uint8, last - first, first)


def read_letters(
    column: pa.Array, language: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """(row, 45) letters, whether each row is readable, and each row's language.

    `language` is given for LC, whose strings may have room for both languages, with 99999 in
    the one not chosen. That fills in a missing language, and must not contradict a given one.
    """
    result = _cut(column, language)
    if result[1].all():
        return result
    return _cut(pc.ascii_upper(pc.utf8_trim_whitespace(column)), language)


def _cut(
    column: pa.Array, language: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    sizes = lengths(column)
    plain = sizes == LENGTH
    if plain.all():
        matrix = characters(column).reshape(-1, LENGTH)
    else:
        matrix = np.zeros((len(column), LENGTH), np.uint8)
        matrix[plain] = characters(column.filter(plain)).reshape(-1, LENGTH)
        if language is not None and (both := sizes == _BOTH).any():
            wide = characters(column.filter(both)).reshape(-1, _BOTH)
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


class Ids:
    """The id column `name` of one file."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._keys: list[np.ndarray] = []
        self._lines: list[np.ndarray] = []

    def take(self, cells: Cells) -> pa.Array:
        """The ids as written, less a float's ".0". Rows with nothing in them leave `cells`."""
        ids = cells.columns[self.name]
        if not (characters(ids) - np.uint8(ord("0")) < 10).all():
            ids = pc.replace_substring_regex(pc.utf8_trim_whitespace(ids), r"^(\d+)[.,]0+$", r"\1")
            ids = pc.if_else(pc.equal(ids, "NA"), "", ids)
            rounded = pc.match_substring_regex(ids, _ROUNDED).to_numpy(zero_copy_only=False)
            if rounded.any():
                row = rounded.argmax()
                raise InputError(
                    f"{cells.place(row)}: {self.name} is {ids[row].as_py()!r}, which has lost "
                    "digits. Export the ids as text."
                )
        if (nameless := lengths(ids) == 0).any():
            filled = np.any([cells.parsed(name, word) != "" for name in cells.columns], axis=0)
            if (wrong := nameless & filled).any():
                raise InputError(f"{cells.place(wrong.argmax())}: {self.name} is empty.")
            cells.keep(~nameless)
            ids = ids.filter(~nameless)
        if len(ids):
            self._keys.append(_keys(ids))
            self._lines.append(cells.lines.astype(np.uint32))
        return ids

    def refuse_repeats(self, source: str, unit: str) -> None:
        """To be called once, after the last block."""
        keys, lines, self._keys, self._lines = self._keys, self._lines, [], []
        ordered = np.concatenate(keys)
        ordered.sort()
        if len(twice := ordered[1:][ordered[1:] == ordered[:-1]]):
            first, second = np.concatenate(lines)[np.concatenate(keys) == twice[0]][:2]
            raise InputError(
                f"{source}: {unit}s {first} and {second} have the same {self.name} "
                f"({len(twice):,} repeated in all). Remove repeated rows; if a spreadsheet rounded "
                "the ids, export them as text."
            )


def _keys(ids: pa.Array) -> np.ndarray:
    """64 bits an id: the value and length of one made of digits, and else a hash."""
    sizes = lengths(ids)
    digits = pc.ascii_is_decimal(ids).to_numpy(zero_copy_only=False) & (sizes <= _MOST_DIGITS)
    keys = sizes.astype(np.uint64)
    keys[digits] += ids.filter(digits).cast(pa.uint64()).to_numpy() << np.uint64(5)
    if not digits.all():
        others = ids.filter(~digits).to_numpy(zero_copy_only=False)
        keys[~digits] = pd.util.hash_array(others, categorize=False)
    return keys
