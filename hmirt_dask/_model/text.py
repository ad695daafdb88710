"""Small text files as people save them, and text that a spreadsheet must not run."""

import codecs
import re

from hmirt_dask import _files
from hmirt_dask._errors import InputError
from hmirt_dask._files import PathLike
from hmirt_dask._model.limits import MAX_FILE_BYTES

FORMULA = r"^'*[ \n]*[=+\-@\t\r]"
"""Text that a spreadsheet would run, and text that looks like such text already guarded."""
NUMBER = r"^[+-]?[0-9]+(\.[0-9]+)?$"
"""Signed numbers start like a formula, but are harmless and stay as they are."""

# UTF-32's little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def guard(text: str) -> str:
    """`text` for a CSV cell: with an apostrophe in front if it could be taken for a formula."""
    return f"'{text}" if re.match(FORMULA, text) and not re.fullmatch(NUMBER, text) else text


def unguard(cell: str) -> str:
    """The inverse of `guard`."""
    return cell[1:] if cell.startswith("'") and guard(cell[1:]) == cell else cell


def marked_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, if a file starts with the byte-order mark of either."""
    return next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)


def read_text(path: PathLike, what: str, legacy: bytes | None = None) -> str:
    """A file in UTF-8, UTF-16 or UTF-32, without its byte-order mark, with plain line ends.

    One that holds the word `legacy` may also be in Latin-1.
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
    encoding = marked_encoding(data) or "utf-8"
    if encoding == "utf-8" and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if legacy and legacy in data:
            return tidy(data.decode("latin-1"))
        line = data[: error.start].count(b"\n") + 1
        raise InputError(
            f"{path}, line {line}: the byte 0x{data[error.start]:02X} is not valid "
            f"{encoding.upper()} text. Save the {what} as plain text in UTF-8."
        ) from None
    return tidy(text)


def tidy(text: str) -> str:
    """Drop byte-order marks and an end-of-file mark, and make every line end a line feed."""
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def printable(text: str) -> str:
    """`text` for a terminal, with control characters spelt out."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
