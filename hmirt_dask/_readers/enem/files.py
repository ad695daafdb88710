"""INEP's candidate file and item file: finding them, and reading their columns by name.

Cells are read as INEP writes them, and as R, pandas and spreadsheets save them again.
"""

import logging
import math
import posixpath
import re
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hmirt_dask import _files
from hmirt_dask._errors import InputError, log, some
from hmirt_dask._files import PathLike
from hmirt_dask._input_files import TextFile, TextRow, zip_members
from hmirt_dask._readers.formats import WORKBOOK_MEMBERS, open_path
from hmirt_dask._readers.formats.delimited import DelimitedRows
from hmirt_dask._readers.formats.excel import Workbook
from hmirt_dask._readers.formats.table import InputTable, RowBlock, distinct, lengths, texts
from hmirt_dask._readers.names import with_lacking_name
from hmirt_dask._text import is_missing_mark, number

_TRUTH = {"TRUE": "1", "VERDADEIRO": "1", "FALSE": "0", "FALSO": "0"}
"""As programs save a column of 0 and 1. A word that a person typed, such as yes, is refused."""

_GATHER = 3
"""Chunks of the file in a block. With fewer, the calls into NumPy cost more than their work."""
_TEXT = r".*\.(csv|tsv|txt)(\.(gz|bz2|xz|zst))?"
_TABLE = rf"({_TEXT}|.*\.(xlsx|xlsm|parquet|z?sav|dta|sas7bdat))"
_CANDIDATES = rf"(microdados_enem|resultados)_\d{{4}}{_TEXT}"
_ITEMS = rf"itens_prova({_TABLE}|.*\.zip)"
_BETTER_ITEMS = (rf"itens_prova({_TEXT}|.*\.zip)", r"itens_prova_\d+\.csv")
"""Among several item files, those nearer to INEP's own are taken first."""
_LITTER = r"(\.|~\$).*|__MACOSX|.*\.zarr"
_DEPTH = 4
"""Levels of folders that are searched. Unpacking often doubles INEP's, above its DADOS."""
_MOST_OPENED = 20
"""Files that are opened to see what they hold, when no name tells."""
T = TypeVar("T")

_PREFETCHED = 3
"""Blocks read ahead of their use. More would even out more stalls, and hold more memory."""


def read_word(cell: str) -> str:
    """The cell in capitals with no spaces around it; empty for any mark of a missing value."""
    return "" if is_missing_mark(cell) else cell.strip().upper()


@lru_cache(1 << 16)
def read_number(cell: str) -> float:
    """NaN for a missing value. A ValueError says what the cell should have been."""
    if not (cell := read_word(cell)):
        return math.nan
    if (amount := number(_TRUTH.get(cell, cell))) is None:
        raise ValueError("a number")
    return float(amount)


@lru_cache(1 << 12)
def essay_points(cell: str) -> float:
    # No essay gets one point, so this is a thousand with a separator.
    return 1000.0 if re.fullmatch(r"1[.,]000([.,]0+)?", cell.strip()) else read_number(cell)


def read_code(cell: str) -> int:
    """A whole number, or -1 for a missing value."""
    value = read_number(cell)
    if math.isnan(value):
        return -1
    if not (value.is_integer() and 0 <= value < 2**31):
        raise ValueError("a whole number from 0, with no separators")
    return int(value)


def read_year(cell: str) -> int | None:
    if (word := read_word(cell)) and not re.fullmatch(r"\d{4}([.,]0*)?", word):
        raise ValueError("a year of four digits with no separator")
    return int(word[:4]) if word else None


def one_of(*allowed: int) -> Callable[[str], int]:
    def parse(cell: str) -> int:
        if (value := read_code(cell)) not in (-1, *allowed):
            raise ValueError(f"one of {some(allowed)}")
        return value

    return parse


class EnemBlock:
    """A block of rows, by column name."""

    def __init__(self, table: InputTable, names: Sequence[str], block: RowBlock) -> None:
        self._table = table
        self.lines = block.lines
        self.fraction = block.fraction
        self.columns = dict(zip(names, map(texts, block.columns), strict=True))

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int | np.integer) -> str:
        return self._table.place(self.lines[row])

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
        """`parsed(name, read_number)`, faster for a clean column of many distinct values."""
        if (column := self.columns.get(name)) is not None:
            nullable = pc.if_else(lengths(column) > 0, column, None)
            try:
                return pc.cast(nullable, pa.float64()).to_numpy(zero_copy_only=False)
            except pa.ArrowInvalid:
                pass
        return self.parsed(name, read_number)


class FileKind(NamedTuple):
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


CANDIDATES = FileKind("an Enem candidate file", "TX_RESPOSTAS_..", may_be_cut=True)

ITEMS = FileKind("an Enem item file", "CO_ITEM", may_be_cut=False)


class EnemFile:
    """An opened file. Its form is told by its content.

    name   For messages.
    names  Of the columns, in capitals.
    unit   What `EnemBlock.lines` count.
    cut    Whether a last line that was cut short has been left out.
    """

    def __init__(self, path: str, member: str | None, kind: FileKind) -> None:
        self.cut = False
        self._kind = kind
        self._stack = ExitStack()
        weakref.finalize(self, self._stack.close)
        self._text: TextFile | None = None
        self._other_sheets: list[str] = []
        opened = open_path(path, self._stack, None, member)
        if isinstance(opened, Workbook):
            opened = self._sheet(opened)
        self._table = self._delimited(opened) if isinstance(opened, TextFile) else opened
        self.name = self._table.name
        self.unit = self._table.unit
        self.names = kind.names(self._table.columns)
        if not kind.heads(self.names):
            raise kind.refusal(self.name, self._table.columns)

    def head(self, name: str) -> EnemBlock | None:
        """The first rows of a column, or of another if the file lacks it."""
        name = name if name in self.names else self.names[0]
        block = next(self._table.blocks([self.names.index(name)]), None)
        return block and EnemBlock(self._table, [name], block)

    def require(self, names: Sequence[str]) -> None:
        if lacking := [name for name in names if name not in self.names]:
            raise InputError(f"{self.name} has no column {some(lacking)}.")
        if twice := [name for name in names if self.names.count(name) > 1]:
            raise InputError(f"{self.name}: two columns are named {twice[0]}.")

    @contextmanager
    def blocks(self, names: Sequence[str]) -> Iterator[Iterator[EnemBlock]]:
        """The named columns, in blocks of rows. A second thread reads the next ones meanwhile."""
        names = list(dict.fromkeys(names))
        self.require(names)
        if self._other_sheets:
            log.warning(
                "Only %s is read. The sheets %s have such columns too; to read one, save it apart.",
                *(self.name, some(self._other_sheets)),
            )
        with prefetched(self._table.blocks([self.names.index(name) for name in names])) as blocks:
            yield (EnemBlock(self._table, names, block) for block in blocks)

    def tell_code_page(self) -> None:
        """INEP's own files are in Latin-1, so this is no warning."""
        if self._text:
            self._text.tell_code_page("save it as UTF-8", logging.INFO)

    def _header(self, rows: Sequence[TextRow]) -> TextRow | None:
        return next((row for row in rows if self._kind.heads(row.cells)), None)

    def _delimited(self, text: TextFile) -> InputTable:
        header = self._header(text.rows) or text.rows[0]
        self._text = text
        below = [row for row in text.rows if row.line > header.line]
        # The last row may be cut short.
        header = with_lacking_name([header, *(below[:-1] or below)]) or header

        def blocks(columns: Sequence[int]) -> Iterator[RowBlock]:
            rows = DelimitedRows(text, header, may_be_cut=self._kind.may_be_cut)
            yield from rows.blocks(columns, _GATHER)
            self.cut = bool(rows.cut)

        return InputTable(text.name, header.cells, blocks, "line")

    def _sheet(self, book: Workbook) -> InputTable:
        """The first that has the right columns."""
        heads = {title: book.head(title) for title in book.visible}
        found = {title: row for title, rows in heads.items() if (row := self._header(rows))}
        if not found:
            top = next((rows[0].cells for rows in heads.values() if rows), [])
            raise self._kind.refusal(book.name, top)
        title, *self._other_sheets = found
        return book.table(title, found[title], strict=False)


class FileLocation(NamedTuple):
    """A file, or a member of a zip."""

    path: str
    member: str | None = None

    def __str__(self) -> str:
        return self.member or self.path

    @property
    def name(self) -> str:
        return re.split(r"[/\\]", str(self))[-1]

    @property
    def year(self) -> int | None:
        """The year in the file's name."""
        found = re.search(r"(?<!\d)20\d\d(?!\d)", self.name)
        return int(found[0]) if found else None


def find_candidates(microdata: PathLike) -> FileLocation:
    """By its name, or else by its columns."""
    seen: list[FileLocation] = []
    found: list[FileLocation] = []
    for places in _nearest_first(microdata):
        seen += places
        if len(seen) == 1 and seen[0].path == str(microdata):
            return seen[0]
        others = [p for p in _named(_TABLE, places) if not _named(_ITEMS, [p])]
        if found := (
            _named(_CANDIDATES, places)
            or _holding(CANDIDATES, _named(_TEXT, others))
            or _holding(CANDIDATES, others)
        ):
            break
    else:
        # Opening the only file that it could be will say what is wrong with it.
        remaining = [p for p in seen if not _named(rf"{_ITEMS}|.*\.zip", [p])]
        found = remaining if len(remaining) == 1 else []
    if len(found) != 1:
        held = some(found) if found else some([place.name for place in seen])
        raise InputError(
            f"{microdata} should hold one MICRODADOS_ENEM_<year>.csv or RESULTADOS_<year>.csv, "
            f"and holds {held or 'nothing'}. Give the candidate file itself."
        )
    return found[0]


def find_items(items: PathLike | None, candidates: FileLocation, year: int | None) -> FileLocation:
    """`items` itself or the item file in it; else the one that came with the candidate file."""
    seen: list[FileLocation] = []
    for places in _beside(candidates) if items is None else _nearest_first(items):
        seen += places
        found = _named(_ITEMS, places)
        if year:
            found = [place for place in found if place.year == year] or [
                place for place in found if place.year is None
            ]
        for better in _BETTER_ITEMS:
            found = _named(better, found) or found
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"There are several item files for {candidates.path} ({some(found)}). "
                "Choose one with --items."
            )
    remaining = [place for place in seen if not _named(r".*\.zip", [place])] or seen
    if items is not None and len(remaining) == 1:
        return remaining[0]
    if items is None and _holding(ITEMS, _named(r".*\.xls[xm]", [candidates])):
        return candidates
    where = f"in or beside {candidates.path}" if items is None else f"in {items}"
    raise InputError(
        f"There is no ITENS_PROVA_{year or '<year>'}.csv {where}. It is in the DADOS folder of "
        "INEP's zip; give its path with --items."
    )


def _named(pattern: str, places: Sequence[FileLocation]) -> list[FileLocation]:
    return [place for place in places if re.fullmatch(pattern, place.name, re.IGNORECASE)]


def _holding(kind: FileKind, places: Sequence[FileLocation]) -> list[FileLocation]:
    def holds(place: FileLocation) -> bool:
        try:
            EnemFile(*place, kind)
        except InputError:
            return False
        return True

    return list(filter(holds, places)) if len(places) <= _MOST_OPENED else []


def _beside(candidates: FileLocation) -> Iterator[list[FileLocation]]:
    if candidates.member:
        yield _unzipped(candidates.path)
    yield _listing(posixpath.dirname(_files.to_url(candidates.path)), may_fail=True)[0]


def _nearest_first(path: PathLike) -> Iterator[list[FileLocation]]:
    """The files at `path`, the nearest first.

    A folder gives those in its DADOS, its own, those further down, and those in its zips.
    """
    fs, inner = _files.filesystem(path)
    if not fs.isdir(inner):
        yield _unzipped(str(path))
        return
    own, folders = _listing(_files.to_url(path))
    data = [folder for folder in folders if posixpath.basename(folder).upper() == "DADOS"]
    first = _listing(data[0])[0] if data else []
    yield first
    yield own
    below: list[FileLocation] = []
    for _ in range(_DEPTH):
        listings = [_listing(folder, may_fail=True) for folder in folders]
        below += [place for files, _ in listings for place in files if place not in first]
        folders = [folder for _, inside in listings for folder in inside]
    yield below
    zips = _named(r".*\.zip", [*first, *own, *below])[:_MOST_OPENED]
    yield [place for archive in zips for place in _unzipped(archive.path)]


def _unzipped(path: str) -> list[FileLocation]:
    """The members of a zip; or else the file itself, as for a workbook, which is a zip too."""
    members = zip_members(path)
    if members is None or WORKBOOK_MEMBERS.intersection(members):
        return [FileLocation(path)]
    places = [FileLocation(path, member) for member in members]
    return [place for place in places if not _named(_LITTER, [place])]


def _listing(folder: str, *, may_fail: bool = False) -> tuple[list[FileLocation], list[str]]:
    """A folder's files and its folders, less what systems and editors leave about."""
    fs, inner = _files.filesystem(folder)
    try:
        entries = fs.ls(inner, detail=True)
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        if not may_fail:
            raise
        entries = []
    files = []
    folders = []
    for entry in sorted(entries, key=lambda entry: entry["name"]):
        name = posixpath.basename(entry["name"].rstrip("/"))
        if re.fullmatch(_LITTER, name) or entry["name"].rstrip("/") == inner:
            continue
        if entry["type"] == "directory" or (entry.get("islink") and fs.isdir(entry["name"])):
            folders.append(posixpath.join(folder, name))
        else:
            files.append(FileLocation(posixpath.join(folder, name)))
    return files, folders


@contextmanager
def prefetched(blocks: Iterable[T]) -> Iterator[Iterator[T]]:
    """The same blocks and errors, made by a second thread that ends with the `with` block."""
    source = iter(blocks)
    pool = ThreadPoolExecutor(1)

    def fetched() -> Iterator[T]:
        coming = [pool.submit(next, source, None) for _ in range(_PREFETCHED)]
        while (block := coming.pop(0).result()) is not None:
            coming.append(pool.submit(next, source, None))
            yield block

    try:
        yield fetched()
    finally:
        pool.shutdown(cancel_futures=True)
