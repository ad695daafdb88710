"""Small text files as people save them, and text that a spreadsheet must not run."""

import re
from collections.abc import Mapping, Sequence

from hmirt_dask import _files
from hmirt_dask._errors import InputError
from hmirt_dask._files import PathLike

MAX_FILE_BYTES = 64 * 2**20
"""Of a model file, and of a CSV that it names."""

FORMULA = r"^'*[ \n]*[=+\-@\t\r]"
"""Text that a spreadsheet would run, and text that looks like such text already guarded."""
NUMBER = r"^[+-]?[0-9]+(\.[0-9]+)?$"
"""Signed numbers start like a formula, but are harmless and stay as they are."""

_UNICODE = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"


def guard(text: str) -> str:
    """`text` for a CSV cell: with an apostrophe in front if it could be taken for a formula."""
    return f"'{text}" if re.match(FORMULA, text) and not re.fullmatch(NUMBER, text) else text


def unguard(cell: str) -> str:
    """The inverse of `guard`."""
    return cell[1:] if cell.startswith("'") and guard(cell[1:]) == cell else cell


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
