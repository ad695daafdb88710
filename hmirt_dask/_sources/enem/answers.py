"""Answer strings as a matrix of 45 letters a row."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hmirt_dask._sources.enem.cells import characters, lengths
from hmirt_dask._sources.enem.layout import ENGLISH, FOREIGN, LENGTH, NO_LANGUAGE, SPANISH

BLANK, _DOUBLE, _OTHER_LANGUAGE = b".*9"
_BOTH = LENGTH + FOREIGN


def letters(
    column: pa.Array, language: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """(row, 45) letters, whether each row is readable, and each row's language.

    `language` is given for LC, whose strings may have room for both languages, with 99999 in
    the one not chosen. That fills in a missing language, and must not contradict a given one.
    """
    result = _cut(column, language)
    if result[1].all():
        return result
    return _cut(pc.ascii_upper(pc.utf8_trim_whitespace(column)), language)


def _cut(
    column: pa.Array, language: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    sizes = lengths(column)
    plain = sizes == LENGTH
    if plain.all():
        matrix = characters(column).reshape(-1, LENGTH)
    else:
        matrix = np.zeros((len(column), LENGTH), np.uint8)
        matrix[plain] = characters(column.filter(plain)).reshape(-1, LENGTH)
        if language is not None and (both := sizes == _BOTH).any():
            wide = characters(column.filter(both)).reshape(-1, _BOTH)
            english, spanish = wide[:, :FOREIGN], wide[:, FOREIGN : 2 * FOREIGN]
            shown = np.select(
                [spanish[:, 0] == _OTHER_LANGUAGE, english[:, 0] == _OTHER_LANGUAGE],
                [ENGLISH, SPANISH],
                NO_LANGUAGE,
            )
            language = language.copy()
            language[both] = chosen = np.where(language[both] == NO_LANGUAGE, shown, language[both])
            own = wide[:, FOREIGN:].copy()
            own[:, :FOREIGN] = np.where((chosen == SPANISH)[:, None], spanish, english)
            matrix[both] = own
    known = (matrix - np.uint8(ord("A")) < 5) | (matrix == BLANK) | (matrix == _DOUBLE)
    return matrix, np.ones(len(matrix), bool) if known.all() else known.all(axis=1), language
