"""The tallies of a long table's items, kept in arrays, as a block may hold thousands of items."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hmirt_dask._sources.table.cells import Distinct, Tally, Value, distinct, value_of
from hmirt_dask._sources.table.source import check_items

_PAIR = np.dtype([("key", np.int64), ("byte", np.uint8), ("count", np.int64)])
_VALUES = 1 << 32
"""A pair's key is its item's number times this, plus its value's number."""


class Pairs:
    """Counts the pairs of item and value. Only a pair that is new costs a step in Python.

    tallies  In order of first appearance. Their counts are filled in by `close`.
    """

    def __init__(self, table: str) -> None:
        self.tallies: dict[str, Tally] = {}
        self._table = table
        self._names = pa.array([], pa.string())
        self._numbered: list[Tally] = []
        self._values: dict[Value, int] = {}
        # By key. The last one is above any real key, so that every search ends at an entry.
        self._known = np.array([(np.iinfo(np.int64).max, 0, 0)], _PAIR)

    def add(
        self, names: Distinct, answers: Distinct, lines: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Count some rows, and return each one's item, by its number, and byte."""
        items = self._number(names.cells)[names.which]
        places: dict[Value, int] = {}
        which = [places.setdefault(value_of(c), len(places)) for c in answers.cells.to_pylist()]
        values = list(places)
        pairs = distinct(pa.array(items * _VALUES + np.array(which)[answers.which]))
        item, place = np.divmod(pairs.cells.to_numpy(), _VALUES)
        counts = np.bincount(pairs.which)

        keys = item * _VALUES + np.array([self._values.get(v, -1) for v in values])[place]
        order = np.argsort(keys)
        at = np.empty_like(order)
        at[order] = np.searchsorted(self._known["key"], keys[order])
        old, table = self._known["key"][at] == keys, self._known["byte"][at]
        self._known["count"][at[old]] += counts[old]

        new, added = np.flatnonzero(~old), []
        entries = (column[new].tolist() for column in (item, place, counts, lines[pairs.firsts]))
        for k, i, p, count, line in zip(new.tolist(), *entries, strict=True):
            table[k] = byte = self._numbered[i].add(values[p], 0, line)
            # A column of free text must not fill the memory.
            if not self._numbered[i].full:
                value = self._values.setdefault(values[p], len(self._values))
                added.append((i * _VALUES + value, byte, count))
        if added:
            fresh = np.array(sorted(added), _PAIR)
            before = np.searchsorted(self._known["key"], fresh["key"])
            self._known = np.insert(self._known, before, fresh)
        return items.astype(np.int32), table[pairs.which]

    def close(self) -> None:
        for key, byte, count in self._known[:-1].tolist():
            self._numbered[key // _VALUES].counts[byte] += count

    def _number(self, different: pa.Array) -> np.ndarray:
        numbers = pc.index_in(different, self._names).fill_null(-1).to_numpy().astype(np.int64)
        if (new := numbers < 0).any():
            check_items(self._table, len(self._names) + int(new.sum()))
            numbers[new] = len(self._names) + np.arange(new.sum())
            names = different.filter(new)
            self._names = pa.concat_arrays([self._names, names])
            for name in names.to_pylist():
                self._numbered.append(self.tallies.setdefault(name, Tally()))
        return numbers
