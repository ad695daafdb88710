"""What every kind of table looks like to the import: named columns that come in blocks."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hmirt_dask._errors import InputError
from hmirt_dask._model.limits import MAX_ITEMS
from hmirt_dask._readers.delimited import Block
from hmirt_dask._readers.table.cells import is_missing_mark, plain, texts, trim

if TYPE_CHECKING:
    from hmirt_dask._readers.table.statistical import Variable

MAX_COLUMNS = 20_000
MAX_NAME = 256
"""Characters in an id or an item's name."""

_CELLS_IN_BLOCK = 1 << 21

Blocks = Callable[[Sequence[int]], Iterator[Block]]
T = TypeVar("T")
OfBlock = Callable[[list[pa.Array], np.ndarray], T]
"""A function of some columns' cells and their lines."""
HEAD_ROWS = 200


@dataclass
class Table:
    """An opened table.

    name       For messages.
    columns    The names, trimmed; "" for a column that has none.
    blocks     Reads the columns at the given positions, which may be of any Arrow type.
    unit       What `Block.lines` count.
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
    codebook: Mapping[str, "Variable"] = field(default_factory=dict)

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

    def where(self, deciding: Sequence[int], keep: OfBlock[np.ndarray]) -> "Table":
        """The rows that `keep` marks, in a block of the `deciding` columns."""

        def blocks(columns: Sequence[int]) -> Iterator[Block]:
            for arrays, lines, fraction in self.by_position([*columns, *deciding]):
                kept = keep([arrays[k] for k in deciding], lines)
                yield from rows_of(Block([arrays[k] for k in columns], lines, fraction), kept)

        return replace(self, blocks=blocks)

    def adding(
        self, names: Sequence[str], sources: Sequence[str], make: OfBlock[Sequence[pa.Array]]
    ) -> "Table":
        """With further columns, which `make` computes from `sources`. Those are hidden."""
        width = len(self.columns)
        positions = [self.columns.index(name) for name in sources]

        def blocks(columns: Sequence[int]) -> Iterator[Block]:
            own = [k for k in columns if k < width]
            needed = positions if len(own) < len(columns) else []
            for arrays, lines, fraction in self.by_position(own + needed):
                if needed:
                    arrays.update(enumerate(make([arrays[k] for k in needed], lines), width))
                yield Block([arrays[k] for k in columns], lines, fraction)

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


def rows_of(block: Block, kept: np.ndarray) -> Iterator[Block]:
    """The `kept` rows as a block, if there are any."""
    if kept.all():
        yield block
    elif kept.any():
        arrays = [plain(array).filter(kept) for array in block.columns]
        yield Block(arrays, block.lines[kept], block.fraction)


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

    def blocks(columns: Sequence[int]) -> Iterator[Block]:
        done = 0
        for arrays in pieces(columns):
            start, done = done, done + len(arrays[0])
            if done > start:
                yield Block(arrays, np.arange(start, done) + 1, done / rows if rows else 0.0)

    return blocks


class Head:
    """A table's first rows, from which its form is told. There are none unless it is `needed`."""

    def __init__(self, table: Table, *, needed: bool = True) -> None:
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
        filled = (pc.binary_length(array).to_numpy() > 0 for array in self._arrays)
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


def _first_blocks(table: Table) -> list[Block]:
    blocks, wanted = [], HEAD_ROWS
    try:
        for arrays, lines, fraction in table.blocks(range(len(table.columns))):
            blocks.append(Block([texts(array[:wanted]) for array in arrays], lines[:wanted], 0.0))
            # A source that is asked for more at its end gives its notes, which are for later.
            if not (wanted := wanted - len(blocks[-1].lines)) or fraction >= 1:
                break
    except InputError:
        # A fault of the rows shows again here. One in a column matters only if that is wanted.
        next(table.blocks([0]), None)
    return blocks
