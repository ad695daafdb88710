"""The candidate file's columns that are kept beside the responses."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hmirt_dask._errors import InputError, log
from hmirt_dask._model.patterns import Columns
from hmirt_dask._model.values import hint
from hmirt_dask._sources.enem.cells import Cells, essay_points, number
from hmirt_dask._sources.enem.tables import Table

_MEASURES = ("NU_NOTA_", "NU_IDADE", "IDADE")
"""How the names of measured numbers begin. INEP's other numbers are codes and ids."""
_APART = (
    " From 2024 the personal columns and the questionnaire are in PARTICIPANTES_<year>.csv, which "
    "shares no id with the answers."
)


class Carried:
    """Measures become numbers, with NaN for none. All else stays text, as it was written.

    All are spooled as text, since a measure with a cell that is no number stays text too.

    names  In the order asked for, and a pattern's in the file's order.
    """

    def __init__(self, table: Table, wanted: Sequence[str]) -> None:
        columns, found = Columns(filter(None, table.names)), []
        for name in (name.strip().upper() for name in wanted):
            if not (matched := columns.match(name)):
                advice = _APART if "NU_SEQUENCIAL" in table.names else hint(name, columns.names)
                raise InputError(f"{table.name} has no column {name}.{advice}")
            found += matched
        self.names = list(dict.fromkeys(found))
        table.require(self.names)
        self._parsers = {
            name: essay_points if name == "NU_NOTA_REDACAO" or "_COMP" in name else number
            for name in self.names
            if name.startswith(_MEASURES)
        }

    def text(self, cells: Cells) -> list[pa.Array]:
        for name, parse in list(self._parsers.items()):
            try:
                cells.distinct(name, parse)
            except InputError as fault:
                log.warning("%s So the column is carried as text.", fault)
                del self._parsers[name]
        return [pc.utf8_trim_whitespace(cells.columns[name]) for name in self.names]

    def values(self, text: Sequence[pa.Array]) -> dict[str, np.ndarray]:
        """What to store of any rows of `text`, once the whole file has gone through it."""
        values = {}
        for name, cells in zip(self.names, text, strict=True):
            coded = cells.dictionary_encode()
            distinct = coded.dictionary.to_numpy(zero_copy_only=False)
            if parse := self._parsers.get(name):
                distinct = np.array([parse(cell) for cell in distinct], float)
            values[name] = distinct[coded.indices.to_numpy()]
        return values
