"""What an SPSS, Stata or SAS file says about its columns: value labels and missing codes."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from hmirt_dask._errors import log, some

Code = float | str

_TYPES = {"string": pa.string(), "float": pa.float32(), "double": pa.float64()}
"""By pyreadstat's names. The others are whole numbers."""


@dataclass
class Variable:
    """A column of such a file.

    labels   The label of each code that has one.
    missing  The ranges, ends included, of the codes that are declared missing.
    met      How often each of those codes has been read.
    """

    type: pa.DataType
    labels: Mapping[Code, str]
    missing: Sequence[tuple[Any, Any]]
    met: Counter[Code] = field(default_factory=Counter)

    @classmethod
    def of(cls, about: Any, name: str) -> "Variable":
        """From pyreadstat's account of a file."""
        return cls(
            _TYPES.get(about.readstat_variable_types[name], pa.int32()),
            about.variable_value_labels.get(name, {}),
            [(span["lo"], span["hi"]) for span in about.missing_ranges.get(name, [])],
        )

    def cells(self, values: list[Any]) -> pa.Array:
        """The values, with null for those that are declared missing."""
        array = pa.array(values, self.type, from_pandas=True)
        if not self.missing:
            return array
        coded = array.dictionary_encode()
        codes = coded.dictionary.to_pylist()
        for entry in coded.indices.drop_null().value_counts().to_pylist():
            if self._is_missing(code := codes[entry["values"]]):
                self.met[code] += entry["counts"]
                codes[entry["values"]] = None
        return pa.array(codes, self.type).take(coded.indices)

    def shown(self, code: Code) -> str:
        """A code with its label, for a message."""
        text = repr(code) if isinstance(code, str) else f"{code:.15g}"
        return f"{text} ({self.labels[code]})" if code in self.labels else text

    def _is_missing(self, code: Code) -> bool:
        # pyreadstat gives NaN for an open end, LOWEST or HIGHEST.
        return any(not (code < low or code > high) for low, high in self.missing)


def note_missing(source: str, variables: Mapping[str, Variable]) -> None:
    """Say which of the declared codes were met."""
    counts: Counter[str] = Counter()
    for variable in variables.values():
        for code, count in variable.met.items():
            counts[variable.shown(code)] += count
    if counts:
        log.info(
            "%s declares missing codes, and they are read as no answer: %s; in %s.",
            source,
            some([f"{count:,} of {code}" for code, count in counts.most_common()]),
            some([name for name, variable in variables.items() if variable.met]),
        )
