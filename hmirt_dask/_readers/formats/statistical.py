"""SPSS, Stata and SAS files as tables, with their value labels, missing codes and dates.

pyreadstat reads a range of rows at a call. In a packed file it gets there from the start each
time, so the ranges are as long as memory allows.
"""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._input_files import HEAD_ROWS, codec_name
from hmirt_dask._readers.formats.table import InputTable, numbered
from hmirt_dask._text import DECLARED, trim

_CELLS_AT_ONCE = 1 << 23
"""Cells in one call, at up to 40 bytes each. Fewer make more passes over a packed file."""
_MOST_ROWS = 1 << 18
_COLUMNS_AT_ONCE = 256
"""Of a file that does not state its rows, for which pyreadstat sets 0.8 MB a column aside."""

Code = float | str

_TYPES = {"string": pa.string(), "float": pa.float32(), "double": pa.float64()}
"""By pyreadstat's names. The others are whole numbers."""
_CALENDARS = {
    "SPSS.*:(DATETIME|YMDHMS)": ("1582-10-14T00:00:00", 1),
    "SPSS.*:([AESJ]?DATE|MOYR|QYR|WKYR)": ("1582-10-14", 1 / 86400),
    "Stata.*:%-?t[cC]": ("1960-01-01T00:00:00", 1 / 1000),
    "Stata.*:%-?tm": ("1960-01", 1),
    "Stata.*:%-?tq": ("1960-01", 3),
    "SAS.*:(DATETIME|[EB]8601DT)": ("1960-01-01T00:00:00", 1),
    "Stata.*:%-?t?d|SAS.*:(DATE|YYMMDD|MMDDYY|DDMMYY|[EB]8601DA)": ("1960-01-01", 1),
}
"""By program and display format: the date of 0, and how many of its last unit make a step of 1.

pyreadstat's own conversion knows only some formats, and fails on a date that is out of range.
"""


class StatisticalFormat(NamedTuple):
    """A kind of file: pyreadstat's function for it, and the pattern of its first bytes."""

    name: str
    function: str
    start: bytes


_TRANSPORT = StatisticalFormat("a SAS transport file", "read_xport", rb"HEADER RECORD\*{7}LIB")

_PORTABLE = StatisticalFormat(
    "an SPSS portable file", "read_por", rb".{440,490}S\s*P\s*S\s*S\s*P\s*O\s*R\s*T[\r\n]*A"
)

_FORMATS = (
    StatisticalFormat("an SPSS file", "read_sav", rb"\$FL[23]"),
    _PORTABLE,
    StatisticalFormat("a Stata file", "read_dta", rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"),
    StatisticalFormat("a SAS file", "read_sas7bdat", rb"\x00{12}\xc2\xea\x81\x60"),
    _TRANSPORT,
)


def format_of(start: bytes) -> StatisticalFormat | None:
    """`start` is a file's first 512 bytes."""
    return next((form for form in _FORMATS if re.match(form.start, start, re.DOTALL)), None)


def open_statistical(
    form: StatisticalFormat, path: str, local: str, encoding: str | None
) -> InputTable:
    """`path` is for messages. The file is read at `local`, on this machine and unpacked."""
    read = _reader(form, path, local, encoding)
    _, about = read(metadataonly=True)
    names: list[str] = about.column_names
    rows = about.number_rows or 0
    variables = [CodebookEntry.of(about, name, form.name) for name in names]

    def pieces(columns: Sequence[int]) -> Iterator[list[pa.Array]]:
        for variable in variables:
            variable.met.clear()
        most = min(_CELLS_AT_ONCE // len(columns), _MOST_ROWS)
        done = 0
        step = len(columns) if rows else _COLUMNS_AT_ONCE
        while not rows or done < rows:
            # The first rows are also read alone, to tell the table's form.
            arrays = []
            size = most if done else min(most, HEAD_ROWS)
            for first in range(0, len(columns), step):
                group = columns[first : first + step]
                wanted = [names[k] for k in group]
                cells, found = read(usecols=wanted, row_offset=done, row_limit=size)
                arrays += [
                    variables[k].cells(cells[name], lettered=name in found.missing_user_values)
                    for k, name in zip(group, wanted, strict=True)
                ]
                del cells
            yield arrays
            done += len(arrays[0])
            if len(arrays[0]) < size:
                break
        if done < rows:
            raise InputError(f"{path} is cut short: it has {done:,} of its {rows:,} rows.")
        note_missing(path, {names[k]: variables[k] for k in columns})

    codebook = dict(zip(map(trim, names), variables, strict=True))
    return InputTable(path, names, numbered(pieces, rows), codebook=codebook)


def _reader(
    form: StatisticalFormat, name: str, path: str, encoding: str | None
) -> Callable[..., Any]:
    """A function that gives a list of cells for each column, and pyreadstat's account of them."""
    try:
        import pyreadstat
    except ImportError:
        raise InputError(
            f"{name} is {form.name}. To read it, install the `readstat` extra, "
            "hmirt-dask[readstat], or save the table as CSV."
        ) from None
    faults = pyreadstat.ReadstatError, pyreadstat.PyreadstatError, OverflowError
    always: dict[str, Any] = {"output_format": "dict", "disable_datetime_conversion": True}
    # Declared codes come through, to be counted. In the transport formats they come as None.
    if form not in (_PORTABLE, _TRANSPORT):
        always["user_missing"] = True
    if encoding and form is not _PORTABLE:
        for_iconv = codec_name(encoding).replace("iso8859", "iso-8859").removesuffix("-sig")
        always["encoding"] = for_iconv.upper()

    def read(**options: Any) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", "column .* is duplicated")
                return getattr(pyreadstat, form.function)(path, **always, **options)
        except (*faults, ValueError, IndexError, UserWarning) as error:
            advice = "It is damaged, cut short or of a version that is not read."
            if isinstance(error, UnicodeError) or re.search("encod|character", str(error)):
                advice = "Name the encoding of its text with --encoding, such as cp1252 or utf-8."
            fault = f"{name} is {form.name} that cannot be read ({error})."
            raise InputError(f"{fault} {advice}") from None

    return read


@dataclass
class CodebookEntry:
    """A column of such a file.

    labels   The label of each code that has one.
    missing  The ranges, ends included, of the codes that are declared missing. So is any letter
             among numbers, as Stata's .a.
    spell    For an item, the text that stands for a code; None leaves the code as it is.
    met      How often each of the missing codes has been read as missing.
    calendar For a date, its entry of `_CALENDARS`.
    """

    type: pa.DataType
    labels: Mapping[Code, str]
    missing: Sequence[tuple[Any, Any]]
    calendar: tuple[str, float] | None = None
    spell: Callable[[Code], str | None] | None = None
    met: Counter[Code] = field(default_factory=Counter)

    @classmethod
    def of(cls, about: Any, name: str, program: str) -> "CodebookEntry":
        """From pyreadstat's account of a file."""
        shown = f"{program}:{about.original_variable_types[name]}"
        return cls(
            _TYPES.get(about.readstat_variable_types[name], pa.int32()),
            about.variable_value_labels.get(name, {}),
            [(span["lo"], span["hi"]) for span in about.missing_ranges.get(name, [])],
            next((entry for form, entry in _CALENDARS.items() if re.search(form, shown)), None),
        )

    def cells(self, values: list[Any], *, lettered: bool) -> pa.Array:
        """The values as they are spelt, or else with null for those that are declared missing."""
        if lettered:
            which, found = pd.factorize(np.array(values, object))
            codes = found.tolist()
            indices = pa.array(which, mask=which < 0)
        else:
            array = pa.array(values, self.type, from_pandas=True)
            if not (self.missing or (self.spell and self.labels) or self.calendar):
                return array
            coded = array.dictionary_encode()
            codes = coded.dictionary.to_pylist()
            indices = coded.indices
        cells: list[str | None]
        if self.calendar:
            cells = [
                None if self.is_missing(code) else _date(code, *self.calendar) for code in codes
            ]
            return pa.array(cells, pa.string()).take(indices)
        if self.spell:
            cells = [self.spell(code) or self.text(code) for code in codes]
        else:
            cells = [None if self.is_missing(code) else code for code in codes]
        counts = np.bincount(indices.drop_null().to_numpy()).tolist()
        for code, cell, count in zip(codes, cells, counts, strict=True):
            if cell in (None, DECLARED):
                self.met[code] += count
        return pa.array(cells, pa.string() if self.spell else self.type).take(indices)

    def is_missing(self, code: Code) -> bool:
        if isinstance(code, str) and self.type != pa.string():
            return True
        # pyreadstat gives NaN for an open end, LOWEST or HIGHEST.
        return any(not (code < low or code > high) for low, high in self.missing)

    def text(self, code: Code) -> str:
        """A code as its program writes it."""
        if isinstance(code, str):
            return code if self.type == pa.string() else f".{code}"
        return f"{code:.7g}" if self.type == pa.float32() else f"{code:.15g}"

    def shown(self, code: Code) -> str:
        """A code with its label, for a message."""
        label = f" ({self.labels[code]})" if code in self.labels else ""
        return (self.text(code) or "''") + label


def _date(count: float, start: str, step: float) -> str:
    return str(np.datetime64(start) + int(np.floor(np.clip(count * step + 1e-6, -1e15, 1e15))))


def note_missing(source: str, variables: Mapping[str, CodebookEntry]) -> None:
    """Say which of the declared codes were met."""
    counts: Counter[str] = Counter()
    for variable in variables.values():
        for code, count in variable.met.items():
            counts[variable.shown(code)] += count
    if counts:
        log.info(
            "%s declares missing codes, and they are read as no answer: %s; in %s. --recode gives "
            "one a score.",
            source,
            some([f"{count:,} of {code}" for code, count in counts.most_common()]),
            some([name for name, variable in variables.items() if variable.met]),
        )
