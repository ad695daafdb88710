"""What a cell says, and the tally of what a column's cells have said."""

import math
import re
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from hmirt_dask._sources.table.source import trim

Value = int | str
"""A whole number, however it was spelt; or else the trimmed text, "" for an empty cell."""

MOST_VALUES = 250

_NUMBER = re.compile(r"[+-]?([0-9]{1,30}\.?[0-9]{0,40}|\.[0-9]{1,40})(e[+-]?[0-9]{1,3})?")
_TRUTH = {
    **dict.fromkeys(["true", "verdadeiro", "verdadero", "wahr", "vrai", "yes"], 1),
    **dict.fromkeys(["false", "falso", "falsch", "faux", "no"], 0),
}
_MISSING_MARKS = frozenset(
    r"|.|-|--|–|—|?|na|n/a|n.a.|nan|<na>|null|none|missing|\n|#n/a|#n/d|#nv|#null!".split("|")  # noqa: SIM905
)


def number(text: str) -> Decimal | None:
    """The number that `text` spells, with a decimal point or a decimal comma."""
    text = text.lower().replace(",", ".").replace("−", "-")
    return Decimal(text) if _NUMBER.fullmatch(text) else None


def value_of(cell: object) -> Value:
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return ""
    text = trim(cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell))
    if (amount := number(text)) is not None and abs(amount) < 2**31 and amount == int(amount):
        return int(amount)
    return _TRUTH.get(text.lower(), text)


def folded(value: Value) -> Value:
    """`value` in a form that ignores case."""
    return value.casefold() if isinstance(value, str) else value


def is_missing_mark(value: Value) -> bool:
    return folded(value) in _MISSING_MARKS


class Distinct(NamedTuple):
    """A column's different cells, and which of them each row holds."""

    cells: pa.Array
    which: np.ndarray

    @property
    def counts(self) -> list[int]:
        return np.bincount(self.which).tolist()

    @property
    def firsts(self) -> np.ndarray:
        """The row where each cell first stands. Cells are listed in that order."""
        return np.searchsorted(np.maximum.accumulate(self.which), np.arange(len(self.cells)))


def plain(array: pa.Array) -> pa.Array:
    """`array` in a type that Arrow can hash."""
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pa.types.is_float16(array.type):
        return array.cast(pa.float32())
    if pa.types.is_null(array.type) or pa.types.is_string_view(array.type):
        return array.cast(pa.string())
    if pa.types.is_nested(array.type) or isinstance(array.type, pa.BaseExtensionType):
        return as_text(array.to_pylist())
    return array


def as_text(cells: list[object]) -> pa.Array:
    return pa.array([None if cell is None else str(cell) for cell in cells], pa.string())


def distinct(array: pa.Array) -> Distinct:
    coded = plain(array).dictionary_encode(null_encoding="encode")
    return Distinct(coded.dictionary, coded.indices.to_numpy())


class Tally:
    """The values met in one column, or for one item of a long table. Each is given a byte.

    What they mean is settled later, when all have been seen. Past `MOST_VALUES` of them the tally
    is `full`, and its bytes mean nothing.
    """

    def __init__(self) -> None:
        self.bytes: dict[Value, int] = {}
        self.counts: list[int] = []
        self.lines: list[int] = []
        self.full = False

    def add(self, value: Value, count: int, first_line: int) -> int:
        if value not in self.bytes:
            if len(self.bytes) == MOST_VALUES:
                self.full = True
                return 0
            self.bytes[value] = len(self.bytes)
            self.counts.append(0)
            self.lines.append(first_line)
        self.counts[self.bytes[value]] += count
        return self.bytes[value]

    def add_column(self, array: pa.Array, lines: np.ndarray) -> np.ndarray:
        """Count the cells, and return their bytes."""
        if self.full:
            return np.zeros(len(array), np.uint8)
        found = distinct(array)
        table = np.zeros(len(found.cells), np.uint8)
        entries = zip(found.cells, found.counts, lines[found.firsts].tolist(), strict=True)
        for k, (cell, count, line) in enumerate(entries):
            table[k] = self.add(value_of(cell.as_py()), count, line)
            if self.full:
                break
        return table.take(found.which)
