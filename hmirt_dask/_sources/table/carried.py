"""Columns that are kept beside the responses, such as a school or a weight."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hmirt_dask._errors import InputError
from hmirt_dask._sources.table.cells import texts
from hmirt_dask._sources.table.source import Table

MAX_TEXT = 4096

_NO_VALUE = pa.array(["NA", "NaN", "nan", "<NA>", "NULL", "#N/A", "#N/D", "#NULL!", "\\N", "."])
_DASHES = r"^(-|--|–|—|\?|[nN]/[aA]|null|None)?$"
"""These are no value among numbers, but may be a category among words."""
# A leading zero or a sixteenth digit makes a label of a number.
_WHOLE = r"^[+-]?(0|[1-9][0-9]{0,14})$"
_NUMBER = r"^[+-]?((0|[1-9][0-9]{0,14})([.,][0-9]*)?|[.,][0-9]+)([eE][+-]?[0-9]{1,2})?$"
_GROUPED = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"
"""A number whose mark may be a decimal one, or may group thousands."""


class Carried:
    """One such column. It is spooled as text, as its type is known only when all has been seen:
    whole numbers; any numbers, with NaN for none; or else text, with "" for none.

    marked  How many cells held NA or the like.
    """

    def __init__(self, table: Table, name: str) -> None:
        self.position, self.marked = table.columns.index(name), 0
        self._table, self._name = table, name
        self._whole = self._numbers = True
        self._decimal_marks: set[str] = set()
        self._grouped: str | None = None
        self._surely_decimal = self._hundreds = False

    @property
    def is_text(self) -> bool:
        # With both marks, one of them groups thousands.
        return not self._numbers or len(self._decimal_marks) > 1

    @property
    def doubtful(self) -> str | None:
        """A value that is read as a decimal, where all marks may as well group thousands.

        Three decimals after a point are usual, so that is in doubt only beside whole hundreds.
        """
        if self.is_text or self._surely_decimal:
            return None
        return self._grouped if self._hundreds or "," in self._decimal_marks else None

    def text(self, array: pa.Array, lines: np.ndarray) -> pa.Array:
        cells = pc.utf8_trim_whitespace(texts(array))
        if (at := pc.index(pc.greater(pc.utf8_length(cells), MAX_TEXT), True).as_py()) >= 0:
            raise InputError(
                f"{self._table.place(lines[at])}, column {self._name!r}: a carried value is longer "
                f"than the limit of {MAX_TEXT:,} characters."
            )
        marks = pc.is_in(cells, _NO_VALUE)
        self.marked += marks.true_count
        return pc.if_else(marks, "", cells)

    def note(self, cells: pa.Array) -> None:
        """Take account of values that will be stored."""
        if not self._numbers:
            return
        cells = cells.unique()
        self._whole &= not pc.match_substring_regex(cells, _WHOLE).false_count
        self._hundreds |= bool(pc.match_substring_regex(cells, "^[1-9][0-9]{2}$").true_count)
        if not self._whole:
            cells = cells.filter(pc.invert(pc.match_substring_regex(cells, _DASHES)))
            self._numbers = not pc.match_substring_regex(cells, _NUMBER).false_count
            self._decimal_marks |= {m for m in ".," if pc.match_substring(cells, m).true_count}
            marked = cells.filter(pc.match_substring_regex(cells, "[.,]"))
            self._surely_decimal |= bool(pc.match_substring_regex(marked, _GROUPED).false_count)
            if len(marked) and not self._grouped:
                self._grouped = marked[0].as_py()

    def values(self, cells: pa.Array) -> np.ndarray:
        if self.is_text:
            return cells.to_numpy(zero_copy_only=False)
        cells = pc.if_else(pc.match_substring_regex(cells, _DASHES), "nan", cells)
        numbers = pc.replace_substring(cells, ",", ".").cast(pa.float64()).to_numpy()
        return numbers.astype(np.int64) if self._whole else numbers
