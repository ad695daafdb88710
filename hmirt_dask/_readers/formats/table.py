"""The one table that every format gives: named columns, which come in blocks of rows.

Beside it stand the steps from a column of any Arrow type to the values that its cells hold.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, reduce
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hmirt_dask._errors import InputError
from hmirt_dask._input_files import HEAD_ROWS
from hmirt_dask._model.values import MAX_ITEMS
from hmirt_dask._text import is_missing_mark, number, trim

if TYPE_CHECKING:
    from hmirt_dask._readers.formats.statistical import CodebookEntry


MAX_COLUMNS = 20_000
MAX_NAME = 256
"""Characters in an id or an item's name."""

SAVE_ADVICE = "Save the table as CSV, Parquet or .xlsx."

_CELLS_IN_BLOCK = 1 << 21
_MOST_DIGITS = 17
"""Of an id whose value fits in 64 bits beside its length."""


class RowBlock(NamedTuple):
    """Some records: a text array for each column asked for, never null and not trimmed.

    Blank lines are left out. `fraction` of the file has been read.
    """

    columns: list[pa.Array]
    lines: np.ndarray
    fraction: float


Blocks = Callable[[Sequence[int]], Iterator[RowBlock]]
T = TypeVar("T")
OfBlock = Callable[[list[pa.Array], np.ndarray], T]
"""A function of some columns' cells and their lines."""

Value = int | str
"""A whole number, however it was spelt; or else the trimmed text, "" for an empty cell."""

_TRUTH = {
    **dict.fromkeys(["true", "verdadeiro", "verdadero", "wahr", "vrai", "yes"], 1),
    **dict.fromkeys(["false", "falso", "falsch", "faux", "no"], 0),
}
_RIGHT_OR_WRONG = {
    **dict.fromkeys(["right", "correct", "sim", "certo", "certa", "correto", "correta"], 1),
    **dict.fromkeys(["acerto", "acertou", "verdadeira", "sí", "si", "correcto", "correcta"], 1),
    **dict.fromkeys(["acierto", "cierto", "bien", "verdadera"], 1),
    **dict.fromkeys(["wrong", "incorrect", "não", "nao", "errado", "errada", "incorreto"], 0),
    **dict.fromkeys(["incorreta", "erro", "errou", "falsa", "incorrecto", "incorrecta"], 0),
    **dict.fromkeys(["error", "erróneo", "errónea", "fallo", "mal"], 0),
}
"""Read as 1 and 0 where there is no key. With one they are options: si is not sí."""
_ZERO_WIDTH = "[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]"
OUT_OF = re.compile(r"\s*/\s*([0-9]+(?:[.,][0-9]+)?)\s*$")
"""The most points that a question gives, as at the end of `1.00 / 2`."""


@dataclass
class InputTable:
    """An opened table.

    name       For messages.
    columns    The names, trimmed; "" for a column that has none.
    blocks     Reads the columns at the given positions, which may be of any Arrow type.
    unit       What `RowBlock.lines` count.
    first      The first column that is not a blank margin.
    id_column  The column of ids, if the source itself says so.
    only_items Whether every other column is known to be an item, as in an array.
    codebook   By column, the value labels and missing codes of an SPSS, Stata or SAS file.
    others     The columns that the form of the table shows to be no items, and what they hold.
    hidden     Columns whose content is read under other names.
    marks      Columns that a quiz's export shows to hold the points of a question.
    padded     Columns of fixed width, in which a space is a blank wherever it stands.
    delimiter  Of a text file. Other sources know a number from its spelling.
    as_before  Whether it is to be read as for a fit of an earlier release; see `ImportSettings`.
    """

    name: str
    columns: list[str]
    blocks: Blocks
    unit: str = "row"
    first: int = 0
    id_column: int | None = None
    only_items: bool = False
    codebook: Mapping[str, "CodebookEntry"] = field(default_factory=dict)
    others: Mapping[str, str] = field(default_factory=dict)
    hidden: frozenset[str] = frozenset()
    marks: frozenset[str] = frozenset()
    padded: frozenset[str] = frozenset()
    delimiter: str | None = None
    as_before: bool = False

    def __post_init__(self) -> None:
        check_width(self.name, len(self.columns))
        self.columns = [
            # pandas writes "Unnamed: 3" for a column that had no name when it was read.
            "" if name.startswith("Unnamed: ") else name
            for name in map(trim, self.columns)
        ]

    def check_names(self) -> None:
        seen: dict[str, int] = {}
        for k, name in enumerate(self.columns):
            if name and seen.setdefault(name, k) != k:
                hint = " Is the header row missing?" if len(name) == 1 else ""
                raise InputError(
                    f"{self.name}: the column name {name!r} is repeated, in columns "
                    f"{seen[name] + 1} and {k + 1}. Give each column a name of its own.{hint}"
                )

    def place(self, line: int) -> str:
        return f"{self.name}, {self.unit} {line}"

    def where(self, deciding: Sequence[int], keep: OfBlock[np.ndarray]) -> "InputTable":
        """The rows that `keep` marks, in a block of the `deciding` columns."""

        def blocks(columns: Sequence[int]) -> Iterator[RowBlock]:
            for arrays, lines, fraction in self.by_position([*columns, *deciding]):
                kept = keep([arrays[k] for k in deciding], lines)
                yield from rows_of(RowBlock([arrays[k] for k in columns], lines, fraction), kept)

        return replace(self, blocks=blocks)

    def without(self, lines: Collection[int]) -> "InputTable":
        return self.where([], lambda _, found: ~np.isin(found, list(lines)))

    def adding(
        self, names: Sequence[str], sources: Sequence[str], make: OfBlock[Sequence[pa.Array]]
    ) -> "InputTable":
        """With further columns, which `make` computes from `sources`. Those are hidden."""
        width = len(self.columns)
        positions = [self.columns.index(name) for name in sources]

        def blocks(columns: Sequence[int]) -> Iterator[RowBlock]:
            own = [k for k in columns if k < width]
            needed = positions if len(own) < len(columns) else []
            for arrays, lines, fraction in self.by_position(own + needed):
                if needed:
                    arrays.update(enumerate(make([arrays[k] for k in needed], lines), width))
                yield RowBlock([arrays[k] for k in columns], lines, fraction)

        renamed = {name: f"{name} (as given)" for name in set(sources) & set(names)}
        columns = [renamed.get(name, name) for name in self.columns]
        hidden = self.hidden | {columns[k] for k in positions}
        return replace(self, columns=[*columns, *names], blocks=blocks, hidden=hidden)

    def by_position(
        self, columns: Iterable[int]
    ) -> Iterator[tuple[dict[int, pa.Array], np.ndarray, float]]:
        """`blocks`, for columns among which some may be asked for twice."""
        wanted = list(dict.fromkeys(columns))
        for arrays, lines, fraction in self.blocks(wanted):
            yield dict(zip(wanted, arrays, strict=True)), lines, fraction


def rows_of(block: RowBlock, kept: np.ndarray) -> Iterator[RowBlock]:
    """The `kept` rows as a block, if there are any."""
    if kept.all():
        yield block
    elif kept.any():
        arrays = [plain(array).filter(kept) for array in block.columns]
        yield RowBlock(arrays, block.lines[kept], block.fraction)


def check_width(name: str, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"{name} has {columns:,} columns; the limit is {MAX_COLUMNS:,}.")


def check_items(name: str, items: int) -> None:
    if items > MAX_ITEMS:
        raise InputError(f"{name} has more items than the limit of {MAX_ITEMS:,}.")


def block_rows(columns: int) -> int:
    """How many rows to take at a time from a source that leaves the choice to us."""
    return min(max(_CELLS_IN_BLOCK // max(columns, 1), 1024), 1 << 18)


def numbered(pieces: Callable[[Sequence[int]], Iterable[list[pa.Array]]], rows: int) -> Blocks:
    """From the consecutive pieces of a table of `rows` rows (0 if unknown), counted from 1."""

    def blocks(columns: Sequence[int]) -> Iterator[RowBlock]:
        done = 0
        for arrays in pieces(columns):
            start = done
            done = done + len(arrays[0])
            if done > start:
                yield RowBlock(arrays, np.arange(start, done) + 1, done / rows if rows else 0.0)

    return blocks


class TableHead:
    """A table's first rows, from which its form is told. There are none unless it is `needed`."""

    def __init__(self, table: InputTable, *, needed: bool = True) -> None:
        blocks = _first_blocks(table) if needed and table.columns else []
        self.lines = np.concatenate([np.empty(0, int), *(block.lines for block in blocks)])
        pieces = zip(*(block.columns for block in blocks), strict=True)
        self._arrays = [pa.concat_arrays(column) for column in pieces]

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def width(self) -> int:
        return len(self._arrays)

    @cached_property
    def rows_filled(self) -> int:
        filled = (lengths(array) > 0 for array in self._arrays)
        return int(reduce(np.logical_or, filled, np.zeros(len(self), bool)).sum())

    def written(self, column: int) -> list[str]:
        """A column's cells, with any spaces around them."""
        return self._arrays[column].to_pylist() if self._arrays else []

    def column(self, column: int) -> list[str]:
        return [trim(cell) for cell in self.written(column)]

    def filled(self, column: int) -> list[str]:
        return [cell for cell in self.column(column) if cell]

    def is_unused(self, column: int) -> bool:
        """Whether a column has no answers, but for a stray mark."""
        return sum(not is_missing_mark(cell) for cell in self.column(column)) <= len(self) / 20

    def row(self, row: int) -> list[str]:
        return [trim(array[row].as_py()) for array in self._arrays]


def _first_blocks(table: InputTable) -> list[RowBlock]:
    blocks = []
    wanted = HEAD_ROWS
    try:
        for arrays, lines, fraction in table.blocks(range(len(table.columns))):
            blocks.append(
                RowBlock([texts(array[:wanted]) for array in arrays], lines[:wanted], 0.0)
            )
            wanted -= len(blocks[-1].lines)
            # A source that is asked for more at its end gives its notes, which are for later.
            if not wanted or fraction >= 1:
                break
    except InputError:
        # Without the first rows of a text, its key or further headers would pass for subjects.
        if table.unit == "line":
            raise
        # A fault of the rows shows again here. One in a column matters only if that is wanted.
        next(table.blocks([0]), None)
    return blocks


def normalise_spaces(cells: pa.Array, spaces: str = r"\p{Zs}+") -> pa.Array:
    """Texts that look alike in print become the same, with a plain space for any `spaces`."""
    if pc.match_substring_regex(cells, "[^!-~]").true_count:
        cells = pc.replace_substring_regex(cells, _ZERO_WIDTH, "")
        cells = pc.utf8_trim_whitespace(pc.replace_substring_regex(cells, spaces, " "))
    return cells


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
    return value if isinstance(value, int) else _RIGHT_OR_WRONG.get(value)


def is_word_for_nothing(value: Value) -> bool:
    """Whether a missing mark could as well be an option's text. NA and NULL are programs' own."""
    return value == "Na" or (folded(value) in ("none", "null", "missing") and value != "NULL")


class DistinctCells(NamedTuple):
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


def lengths(cells: pa.Array) -> np.ndarray:
    """Bytes in each cell of a text column."""
    return pc.binary_length(cells).to_numpy()


def first_true(mask: pa.Array) -> int | None:
    at = pc.index(mask, True).as_py()
    return at if at >= 0 else None


def id_keys(ids: pa.Array) -> np.ndarray:
    """64 bits an id: the value and length of one made of digits, and else a hash."""
    sizes = lengths(ids)
    digits = pc.ascii_is_decimal(ids).to_numpy(zero_copy_only=False) & (sizes <= _MOST_DIGITS)
    keys = sizes.astype(np.uint64)
    keys[digits] += ids.filter(digits).cast(pa.uint64()).to_numpy() << np.uint64(5)
    if not digits.all():
        others = ids.filter(~digits).to_numpy(zero_copy_only=False)
        keys[~digits] = pd.util.hash_array(others, categorize=False)
    return keys


def repeated(keys: np.ndarray) -> np.ndarray:
    """Each key as often as it comes again. They are sorted in place, to save memory."""
    keys.sort()
    return keys[1:][keys[1:] == keys[:-1]]


def distinct(array: pa.Array) -> DistinctCells:
    coded = plain(array).dictionary_encode(null_encoding="encode")
    return DistinctCells(coded.dictionary, coded.indices.to_numpy())


def each(cells: pa.Array, function: Callable[[str], object]) -> np.ndarray:
    """`function` of each cell, called once for each different one."""
    found = distinct(cells)
    return np.array([function(cell) for cell in found.cells.to_pylist()])[found.which]
