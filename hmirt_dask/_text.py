"""Users' text: what a cell says, by the same rules in every file, and how it is safely shown."""

import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import NamedTuple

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


class Notation(NamedTuple):
    """A way to write numbers: the decimal marks, and the marks that may group thousands.

    Its patterns suit both `re`, for a cell, and Arrow, for a column.
    """

    decimal: str
    grouping: str = ""

    @property
    def pattern(self) -> str:
        # An apostrophe in front keeps a spreadsheet from taking a negative number for a formula.
        sign = r"(\+|'?[-−])?"
        whole = "[0-9]{1,30}"
        if self.grouping:
            whole += f"|[1-9][0-9]{{0,2}}([{self.grouping}][0-9]{{3}}){{1,4}}"
        mark = f"[{self.decimal}]"
        return f"^{sign}(({whole})({mark}[0-9]*)?|{mark}[0-9]+)([eE][-−+]?[0-9]{{1,3}})?$"

    @property
    def replacements(self) -> dict[str, str]:
        """By character, what makes such a number one as Python writes it."""
        dropped = dict.fromkeys(f"{self.grouping}'", "")
        return dropped | dict.fromkeys(self.decimal, ".") | {"−": "-"}


POINT = Notation(".", ", '’")
COMMA = Notation(",", ". '’")
_EITHER = Notation(".,")
"""A cell by itself cannot show that a mark groups thousands. Only its column can."""
_NUMBER = re.compile(_EITHER.pattern)
_PLAIN = str.maketrans(_EITHER.replacements)


def trim(text: str) -> str:
    """`text` without the spaces around it, the invisible ones included."""
    return text.strip().strip("\ufeff\u200b\u200e\u200f").strip()


def number(text: str) -> Decimal | None:
    """The number that `text` spells, with a decimal point or a decimal comma."""
    return Decimal(text.translate(_PLAIN)) if _NUMBER.fullmatch(text) else None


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
