"""Tables as the page shows them, and numbers as text."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hmirt_dask.plots._axes import short

NAME = 80
"""Characters of a user's name for anything. A longer one is shortened in the middle."""
_MOST_DECIMALS = 6


class Cell(NamedTuple):
    """A table sorts by `text`. `aside` follows it in grey, `link` is an id, and `style` a class."""

    text: str
    aside: str = ""
    link: str = ""
    style: str = ""


class Column(NamedTuple):
    heading: str
    cells: Sequence[Cell | str]
    words: bool = False


class Table(NamedTuple):
    id: str
    columns: list[Column]
    rows: list[tuple[Cell, ...]]


def table(id: str, columns: Iterable[Column]) -> Table | None:
    """Without its empty columns; None if it has no rows."""
    given = [(c, [Cell(x) if isinstance(x, str) else x for x in c.cells]) for c in columns]
    filled = [(column, cells) for column, cells in given if any(cell.text for cell in cells)]
    rows = list(zip(*(cells for _, cells in filled), strict=True))
    return Table(id, [column for column, _ in filled], rows) if rows else None


def names(heading: str, values: Iterable[object]) -> Column:
    return Column(heading, [short(value, NAME) for value in values], words=True)


def numbers(heading: str, values: Iterable[float], digits: int = 0) -> Column:
    return Column(heading, [number(value, digits) for value in values])


def with_errors(
    heading: str, values: Iterable[float], errors: Iterable[float], digits: int = 2
) -> Column:
    """A value with no error is one that was fixed."""
    cells = [
        Cell(
            number(value, digits),
            f"± {error:,.{max(digits, decimals(error))}f}" if error > 0 else "fixed",
        )
        if np.isfinite(value + error)
        else Cell(number(value, digits))
        for value, error in zip(values, errors, strict=True)
    ]
    return Column(heading, cells)


def spans(heading: str, lower: Iterable[float], upper: Iterable[float], digits: int = 2) -> Column:
    pairs = zip(lower, upper, strict=True)
    return Column(heading, [span(low, high, digits) if low < high else "" for low, high in pairs])


def number(value: float, digits: int = 0) -> str:
    return f"{value:z,.{digits}f}" if np.isfinite(value) else ""


def decimals(error: float) -> int:
    """Enough to show that a positive error is not 0."""
    return min(int(np.ceil(-np.log10(2 * error))), _MOST_DECIMALS)


def span(low: float, high: float, digits: int = 2) -> str:
    return " to ".join(dict.fromkeys([number(low, digits), number(high, digits)]))
