"""Either of INEP's files as named columns of text, in whatever form a user has saved it."""

import io
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._sources.delimited import Block, as_block, read_records
from hmirt_dask._sources.enem.ahead import ahead
from hmirt_dask._sources.enem.cells import Cells
from hmirt_dask._sources.opening import open_bytes, zip_members
from hmirt_dask._sources.text import Row, TextFile

if TYPE_CHECKING:  # The readers of tables are loaded only for a file that needs them.
    from hmirt_dask._sources.table import source

_GATHER = 3
"""Chunks of the file in a block. With fewer, the calls into NumPy cost more than their work."""
_SHEET_ROWS = 4096
_WORKBOOK = "xl/workbook.xml"


class Kind(NamedTuple):
    """One of the two files. Its header is the first row with a name that matches `landmark`."""

    title: str
    landmark: str
    may_be_cut: bool

    def heads(self, cells: Sequence[str]) -> bool:
        return len(cells) > 1 and self._marks(self.names(cells))

    def names(self, header: Sequence[str]) -> list[str]:
        """As INEP spells them. Dashboards export NU_ANO as Nu Ano."""
        names = [cell.upper() for cell in header]
        return names if self._marks(names) else [name.replace(" ", "_") for name in names]

    def _marks(self, names: Sequence[str]) -> bool:
        return any(re.fullmatch(self.landmark, name) for name in names)

    def refusal(self, name: str, cells: Sequence[str]) -> InputError:
        hint = ""
        if any(re.search(self.landmark, cell) for cell in cells):
            hint = " Its columns have run together in one; save it again with a column for each."
        elif self is CANDIDATES and "PARTICIPANTES" in name.upper():
            hint = " From 2024 the answers are in RESULTADOS_<year>.csv."
        return InputError(
            f"{name} is not {self.title}: it has no column {self.landmark.replace('..', '<area>')}."
            f" It begins with {some([cell[:30] for cell in cells], 4) or 'nothing'}.{hint}"
        )


CANDIDATES = Kind("an Enem candidate file", "TX_RESPOSTAS_..", may_be_cut=True)
ITEMS = Kind("an Enem item file", "CO_ITEM", may_be_cut=False)


class Table(ABC):
    """An opened file. It holds nothing that needs closing.

    name   For messages.
    names  Of the columns, in capitals.
    unit   What `Cells.lines` count.
    """

    name: str
    names: list[str]
    unit = "row"

    @property
    def cut(self) -> bool:
        """Whether a last line that was cut short has been left out."""
        return False

    @abstractmethod
    def first(self, name: str) -> tuple[int, str] | None:
        """The first row's line and its cell in a column, if any; None if there is no row."""

    @abstractmethod
    def _blocks(self, columns: Sequence[int]) -> AbstractContextManager[Iterator[Block]]: ...

    def require(self, names: Sequence[str]) -> None:
        if lacking := [name for name in names if name not in self.names]:
            raise InputError(f"{self.name} has no column {some(lacking)}.")
        if twice := [name for name in names if self.names.count(name) > 1]:
            raise InputError(f"{self.name}: two columns are named {twice[0]}.")

    @contextmanager
    def blocks(self, names: Sequence[str]) -> Iterator[Iterator[Cells]]:
        """The named columns, in blocks of rows."""
        names = list(dict.fromkeys(names))
        self.require(names)
        with self._blocks([self.names.index(name) for name in names]) as blocks:
            yield (Cells(self.name, self.unit, names, block) for block in blocks)


def open_table(path: str, member: str | None, kind: Kind) -> Table:
    """The file at `path`, or a member of that zip. Its form is told by its content."""
    name = path if member is None else f"{member} in {path}"
    if member is None and _WORKBOOK in (zip_members(path) or ()):
        with open_bytes(path) as file:
            return _Sheet(name, file.read(-1), kind)
    if member is not None:
        with open_bytes(path, member) as file:
            if (start := file.read(4)) == b"PK\x03\x04":
                if not member.lower().endswith((".xlsx", ".xlsm")):
                    raise InputError(f"{name} is packed twice. Unpack {path} and give the folder.")
                return _Sheet(name, start + file.read(-1), kind)
    try:
        text = TextFile(path, member, may_be_cut=kind.may_be_cut)
    except InputError:
        if member is not None and len(zip_members(path) or ()) > 1:
            raise
        # The reader of tables knows the other forms, and what to say of those that it cannot read.
        return _Typed(path, kind)
    return _Text(text, kind)


class _Text(Table):
    unit = "line"

    def __init__(self, text: TextFile, kind: Kind) -> None:
        self._text, self.name = text, text.name
        at = next((k for k, row in enumerate(text.rows) if kind.heads(row.cells)), None)
        if at is None:
            raise kind.refusal(text.name, text.rows[0].cells)
        self.names = kind.names(text.rows[at].cells)
        self._below = text.rows[at + 1 :]
        below = [row.cells for row in self._below[:-1] or self._below]  # The last may be cut short.
        if below and all(len(cells) == len(self.names) + 1 for cells in below):
            # A delimiter ends every row but the header; or R gave its row numbers no name.
            numbered = below[0][0] == "1"
            trailing = not numbered and not any(cells[-1] for cells in below)
            self.names = [*self.names, ""] if trailing else ["", *self.names]
        self._header = Row(text.rows[at].line, self.names)

    @property
    def cut(self) -> bool:
        return self._text.cut

    def first(self, name: str) -> tuple[int, str] | None:
        if not self._below:
            return None
        line, cells = self._below[0]
        whole = name in self.names and len(cells) == len(self.names)
        return line, cells[self.names.index(name)] if whole else ""

    @contextmanager
    def _blocks(self, columns: Sequence[int]) -> Iterator[Iterator[Block]]:
        """A second thread parses the next blocks meanwhile."""
        records = read_records(self._text, self._header, columns)
        with ahead(iter(lambda: list(islice(records, _GATHER)), [])) as groups:
            yield (as_block(self._text, group) for group in groups)


class _Sheet(Table):
    """The first sheet of a workbook that has the right columns. The packed file is in memory."""

    def __init__(self, name: str, data: bytes, kind: Kind) -> None:
        from hmirt_dask._sources.table.excel import Book

        self._book = book = Book(name, io.BytesIO(data), ExitStack())
        heads = {title: book.head(title) for title in book.visible}
        found = [t for t, rows in heads.items() if any(kind.heads(row.cells) for row in rows)]
        if not found:
            raise kind.refusal(name, next((rows[0].cells for rows in heads.values() if rows), []))
        self._title, *self._others = found
        self.name = f"{name}, sheet {self._title!r}"
        rows = heads[self._title]
        at = next(k for k, row in enumerate(rows) if kind.heads(row.cells))
        self._header, self._below = rows[at], rows[at + 1 :]
        self.names = kind.names(self._header.cells)

    def first(self, name: str) -> tuple[int, str] | None:
        if not self._below:
            return None
        line, cells = self._below[0]
        return line, cells[self.names.index(name)] if name in self.names else ""

    @contextmanager
    def _blocks(self, columns: Sequence[int]) -> Iterator[Iterator[Block]]:
        from hmirt_dask._sources.table.excel import take

        if self._others:
            log.warning(
                "Only %s is read. The sheets %s have such columns too; to read one, save it apart.",
                *(self.name, some(self._others)),
            )
        rows = (row for row in self._book.rows(self._title) if row.line > self._header.line)
        batches = iter(lambda: take(rows, _SHEET_ROWS), [])
        yield (self._block(batch, columns) for batch in batches)

    def _block(self, rows: Sequence[Row], columns: Sequence[int]) -> Block:
        arrays = [
            pa.array([cells[k] if k < len(cells) else "" for _, cells in rows]) for k in columns
        ]
        fraction = min(rows[-1].line / self._book.heights[self._title], 1.0)
        return Block(arrays, np.array([row.line for row in rows]), fraction)


class _Typed(Table):
    """A Parquet, SPSS, Stata or SAS file."""

    def __init__(self, path: str, kind: Kind) -> None:
        self.name = path
        with ExitStack() as stack:
            self.names = kind.names(self._open(stack).columns)
        if not kind.heads(self.names):
            raise kind.refusal(path, self.names)

    def first(self, name: str) -> tuple[int, str] | None:
        known = name in self.names
        with self._blocks([self.names.index(name) if known else 0]) as blocks:
            block = next(blocks, None)
        return None if block is None else (1, block.columns[0][0].as_py() if known else "")

    @contextmanager
    def _blocks(self, columns: Sequence[int]) -> Iterator[Iterator[Block]]:
        with ExitStack() as stack:
            blocks = self._open(stack).blocks(columns)
            yield (block._replace(columns=list(map(self._text, block.columns))) for block in blocks)

    def _open(self, stack: ExitStack) -> "source.Table":
        from hmirt_dask._sources.table.files import open_path

        return open_path(self.name, stack, None, None)

    def _text(self, array: pa.Array) -> pa.Array:
        """With all the digits of a whole number, unless its type is too short to have kept them."""
        if pa.types.is_floating(array.type):
            array = pc.if_else(pc.is_nan(array), None, array)
            exact = 2.0**53 if array.type == pa.float64() else 2.0**24
            whole = pc.and_(pc.equal(pc.floor(array), array), pc.less(pc.abs(array), exact))
            digits = pc.if_else(whole, array, None).cast(pa.int64()).cast(pa.string())
            array = pc.coalesce(digits, pc.ascii_upper(array.cast(pa.string())))
        try:
            # Joining leaves the array with no offset into its buffers.
            return pa.concat_arrays([array.cast(pa.string()).fill_null("")])
        except pa.ArrowException:
            raise InputError(
                f"{self.name} has a column of {array.type}, where text or numbers are expected."
            ) from None
