"""What a cell says, and the tally of what a column's cells have said."""

import math
import re
import unicodedata
from collections.abc import Callable
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Value = int | str
"""A whole number, however it was spelt; or else the trimmed text, "" for an empty cell."""

MOST_VALUES = 250
DECLARED = "(declared missing)"
"""What an item's cell says for such a code, or on a form that lacks the item. It is no blank."""

_NUMBER = re.compile(r"[+-]?([0-9]{1,30}\.?[0-9]{0,40}|\.[0-9]{1,40})(e[+-]?[0-9]{1,3})?")
_TRUTH = {
    **dict.fromkeys(["true", "verdadeiro", "verdadero", "wahr", "vrai", "yes"], 1),
    **dict.fromkeys(["false", "falso", "falsch", "faux", "no"], 0),
}
_VERDICTS = {
    **dict.fromkeys(["right", "correct", "sim", "certo", "certa", "correto", "correta"], 1),
    **dict.fromkeys(["acerto", "acertou", "verdadeira", "sí", "si", "correcto", "correcta"], 1),
    **dict.fromkeys(["acierto", "cierto", "bien", "verdadera"], 1),
    **dict.fromkeys(["wrong", "incorrect", "não", "nao", "errado", "errada", "incorreto"], 0),
    **dict.fromkeys(["incorreta", "erro", "errou", "falsa", "incorrecto", "incorrecta"], 0),
    **dict.fromkeys(["error", "erróneo", "errónea", "fallo", "mal"], 0),
}
"""Read as 1 and 0 where there is no key. With one they are options: si is not sí."""
_MISSING_MARKS = frozenset(
    r"|.|-|--|–|—|?|na|n/a|n.a.|nan|<na>|null|none|missing|\n|#n/a|#n/d|#nv|#null!".split("|")  # noqa: SIM905
) | {DECLARED}
_ZERO_WIDTH = "[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]"
OUT_OF = re.compile(r"\s*/\s*([0-9]+(?:[.,][0-9]+)?)\s*$")
"""The most points that a question gives, as at the end of `1.00 / 2`."""


def trim(text: str) -> str:
    """`text` without the spaces around it, the invisible ones included."""
    return text.strip().strip("\ufeff\u200b\u200e\u200f").strip()


def tidy(cells: pa.Array, spaces: str = r"\p{Zs}+") -> pa.Array:
    """Texts that look alike in print become the same, with a plain space for any `spaces`."""
    if pc.match_substring_regex(cells, "[^!-~]").true_count:
        cells = pc.replace_substring_regex(cells, _ZERO_WIDTH, "")
        cells = pc.utf8_trim_whitespace(pc.replace_substring_regex(cells, spaces, " "))
    return cells


def number(text: str) -> Decimal | None:
    """The number that `text` spells, with a decimal point or a decimal comma."""
    text = text.lower().replace(",", ".").replace("−", "-")
    # An apostrophe in front keeps a spreadsheet from taking a negative number for a formula.
    text = text.replace("'-", "-")
    return Decimal(text) if _NUMBER.fullmatch(text) else None


def value_of(cell: object) -> Value:
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return ""
    text = trim(cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell))
    if (amount := number(text)) is not None and abs(amount) < 2**31 and amount == int(amount):
        return int(amount)
    return text


@lru_cache(maxsize=1 << 14)
def folded(value: Value) -> Value:
    """`value` in a form that ignores case, spacing, and how a fraction or TRUE is spelt."""
    if isinstance(value, int):
        return value
    if (amount := number(value)) is not None and amount != int(amount):
        return f"{amount:f}".rstrip("0")
    text = " ".join(unicodedata.normalize("NFC", value).casefold().replace("’", "'").split())
    return _TRUTH.get(text, text)


def normal_form(cell: object) -> Value:
    return folded(value_of(cell))


def code_of(value: Value) -> int | None:
    """The code that a cell stands for by itself: a whole number, or a word for right or wrong."""
    value = folded(value)
    return value if isinstance(value, int) else _VERDICTS.get(value)


def is_missing_mark(value: Value) -> bool:
    return folded(value) in _MISSING_MARKS


def is_word_for_nothing(value: Value) -> bool:
    """Whether a missing mark could as well be an option's text. NA and NULL are programs' own."""
    return value == "Na" or (folded(value) in ("none", "null", "missing") and value != "NULL")


class Distinct(NamedTuple):
    """A column's different cells, and which of them each row holds."""

    cells: pa.Array
    which: np.ndarray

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


def is_rounded(numbers: pa.Array) -> pa.Array:
    """Whether floats are too large for their type to have kept all their digits."""
    return pc.greater_equal(pc.abs(numbers), 2.0**53 if numbers.type == pa.float64() else 2.0**24)


def texts(array: pa.Array) -> pa.Array:
    """Any column as text, not trimmed, with "" for an empty cell."""
    array = plain(array)
    if pa.types.is_floating(array.type):
        # Arrow would write a long whole number, such as an id, with an exponent.
        whole = pc.and_(pc.equal(pc.floor(array), array), pc.invert(is_rounded(array)))
        digits = pc.if_else(whole, array, None).cast(pa.int64()).cast(pa.string())
        array = pc.coalesce(digits, pc.if_else(pc.is_nan(array), None, array).cast(pa.string()))
    try:
        return array.cast(pa.string()).fill_null("")
    except pa.ArrowException:
        return as_text(array.to_pylist()).fill_null("")


def distinct(array: pa.Array) -> Distinct:
    coded = plain(array).dictionary_encode(null_encoding="encode")
    return Distinct(coded.dictionary, coded.indices.to_numpy())


def each(cells: pa.Array, function: Callable[[str], object]) -> np.ndarray:
    """`function` of each cell, called once for each different one."""
    found = distinct(cells)
    return np.array([function(cell) for cell in found.cells.to_pylist()])[found.which]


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
        counts = np.bincount(found.which).tolist()
        entries = zip(found.cells, counts, lines[found.firsts].tolist(), strict=True)
        for k, (cell, count, line) in enumerate(entries):
            table[k] = self.add(value_of(cell.as_py()), count, line)
            if self.full:
                break
        return table.take(found.which)
