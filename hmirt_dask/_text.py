"""Users' text: from bytes to rows of cells, what a cell says, and how it is safely shown.

Tables, keys, Enem's files and the model's own files are all read by these rules.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import NamedTuple

from hmirt_dask import _files
from hmirt_dask._errors import InputError
from hmirt_dask._files import PathLike

MAX_FILE_BYTES = 64 * 2**20
"""Of a model file, and of a CSV that it names."""
HEAD_LINES = 200
"""Those from which a file's delimiter and header are told."""

NULLS = "NaN", "nan", "<NA>", "NULL", "#N/A", "#N/D", "#NULL!", "\\N", "."
"""As programs write a missing value. None of these is ever the name of a group."""
PLACEHOLDERS = "", "NA", "-", "--", "–", "—", "?", "n/a", "N/A", "n/A", "N/a", "null", "None"
"""These are no value among numbers, but may be a category among words."""
DECLARED = "(declared missing)"
"""An item's cell for a code that its file declares missing, or on a form that lacks the item."""
_MISSING_MARKS = frozenset(
    mark.casefold() for mark in (*NULLS, *PLACEHOLDERS, DECLARED, "n.a.", "missing", "#NV")
)

FORMULA = r"^'*[ \n]*[=+\-@\t\r]"
"""Text that a spreadsheet would run, and text that looks like such text already guarded."""
NUMBER = r"^[+-]?[0-9]+(\.[0-9]+)?$"
"""Signed numbers start like a formula, but are harmless and stay as they are."""

_UNICODE = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"
_DELIMITERS = "\t;,|"
_SEP_LINE = re.compile(r'(?i)"?sep=([\t -~])"?[\r\n]*', re.ASCII)
_DECIMAL = re.compile(r"[+-]?([0-9]{1,30}\.?[0-9]{0,40}|\.[0-9]{1,40})(e[+-]?[0-9]{1,3})?")


def encoding_of(data: bytes, otherwise: str = "utf-8") -> str:
    """The form of Unicode that `data` is in, or else `otherwise`.

    No further code page is a candidate: a few accents cannot tell one from another.
    """
    import chardet

    found = chardet.detect(
        data,
        max_bytes=len(data) + 1,
        include_encodings=[*_UNICODE, otherwise],
        no_match_encoding=otherwise,
        compat_names=False,
    )
    return found["encoding"] or otherwise


def read_text(path: PathLike, what: str, legacy: bytes | None = None) -> str:
    """A file in UTF-8, UTF-16 or UTF-32, without its byte-order mark, with plain line ends.

    One that holds the word `legacy` may also be in Windows-1252.
    """
    fs, inner = _files.filesystem(path)
    if not fs.isfile(inner):
        state = "is a folder" if fs.isdir(inner) else "does not exist"
        raise InputError(f"The {what} {path} {state}.")
    with fs.open(inner, "rb") as file:
        data = file.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise InputError(
            f"{path} is larger than {MAX_FILE_BYTES >> 20} MB, the limit for a {what}. "
            "Is it the right file?"
        )
    encoding = encoding_of(data, "cp1252" if legacy and legacy in data else "utf-8")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(
            f"{path}, line {line}: the byte 0x{data[error.start]:02X} is not valid "
            f"{encoding.upper()} text. Save the {what} as plain text in UTF-8."
        ) from None
    return tidy(text)


def tidy(text: str) -> str:
    """Drop byte-order marks and an end-of-file mark, and make every line end a line feed."""
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


class TextRow(NamedTuple):
    """A record's cells, without the spaces around them, and the line (from 1) where it ends."""

    line: int
    cells: list[str]


def split_rows(name: str, lines: Iterable[str], delimiter: str) -> Iterator[TextRow]:
    """The records that are not blank, in the lines of the file `name`."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield TextRow(reader.line_num, cells)
    except csv.Error as error:
        raise InputError(f"{name}, line {reader.line_num}: {error}.") from None


def find_delimiter(lines: list[str]) -> tuple[str, list[TextRow]]:
    """The delimiter of a file that starts with `lines`, and the records in those.

    Unless Excel's `sep=` line declares it, it is the one that cuts the most lines into equally many
    cells. A space is the last resort. That line is blanked in `lines`.
    """

    def rows_by(delimiter: str) -> list[TextRow]:
        rows = []
        # Past a cell of over 128 kB nothing is read, and the rows above it are enough to go by.
        with suppress(InputError):
            for row in split_rows("", lines, delimiter):
                rows.append(row)
        return rows

    def merit(delimiter: str) -> tuple[int, ...]:
        rows = rows_by(delimiter)
        widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
        count, width = max(((n, width) for width, n in widths.items()), default=(0, 0))
        # In a tie: a wrong delimiter leaves quotes inside the cells, and the id's name uncut.
        quotes = sum("".join(row.cells).count('"') for row in rows)
        has_id = any(row.cells[0].lower() in ("id", "subject") for row in rows)
        return count, -quotes, has_id, width

    if lines and (declared := _SEP_LINE.fullmatch(lines[0])):
        lines[0] = "\n"
        return declared[1], rows_by(declared[1])
    best = max(_DELIMITERS, key=merit)
    if not merit(best)[0]:
        best = " " if merit(" ")[0] > len(lines) / 2 else ","
    return best, rows_by(best)


def trim(text: str) -> str:
    """`text` without the spaces around it, the invisible ones included."""
    return text.strip().strip("\ufeff\u200b\u200e\u200f").strip()


def number(text: str) -> Decimal | None:
    """The number that `text` spells, with a decimal point or a decimal comma."""
    text = text.lower().replace(",", ".").replace("−", "-")
    # An apostrophe in front keeps a spreadsheet from taking a negative number for a formula.
    text = text.replace("'-", "-")
    return Decimal(text) if _DECIMAL.fullmatch(text) else None


def is_missing_mark(cell: int | str) -> bool:
    """Whether a cell is empty, or says in any usual way that it holds no answer."""
    return isinstance(cell, str) and cell.strip().casefold() in _MISSING_MARKS


def guard(text: str) -> str:
    """`text` for a CSV cell: with an apostrophe in front if it could be taken for a formula."""
    return f"'{text}" if re.match(FORMULA, text) and not re.fullmatch(NUMBER, text) else text


def unguard(cell: str) -> str:
    """The inverse of `guard`."""
    return cell[1:] if cell.startswith("'") and guard(cell[1:]) == cell else cell


def printable(text: str) -> str:
    """`text` for a terminal, with control characters spelt out."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def aligned_table(title: str, columns: Mapping[str, Sequence[str]], left: int = 1) -> str:
    """For a terminal. The first `left` columns are aligned to the left, the others to the right."""
    padded = []
    for k, (head, body) in enumerate(columns.items()):
        cells = [printable(cell) for cell in (head, *body)]
        width = max(map(len, cells))
        padded.append([cell.ljust(width) if k < left else cell.rjust(width) for cell in cells])
    rows = (f"  {'  '.join(row)}".rstrip() for row in zip(*padded, strict=True))
    return "\n".join([title, *rows])
