"""Results that join back to the data frame that they came from.

A store's ids are text, and stay so in xarray. But pandas is handed the frame's own index, which a
cohort records as a *description*:

offset  The index is each id as an integer, less this. Our rows count from 1, and pandas's from 0.
levels  Or it is any other, listed by level with its `name`, `dtype` and `values`, beside the `ids`.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

KEY = "frame_index"
"""Of the description: in a cohort's `about`, and among the attributes of a fit or of scores."""

_MOST_LISTED = 2**15
"""A listed index lies in a store's attributes, which are read whole."""

Description = Mapping[str, Any]


def of_numbered_rows(index: pd.Index) -> Description | None:
    """That of a frame whose rows got numbers for ids. None if it cannot be kept."""
    if index.equals(pd.RangeIndex(len(index))):
        return {"offset": 1}
    return _listed(index, lambda: [str(k + 1) for k in range(len(index))])


def of_own_ids(index: pd.Index, ids: Callable[[], list[str]]) -> Description | None:
    """That of a frame whose `index` gave the `ids`. Also None if those serve as they are."""
    is_integer = pd.api.types.is_integer_dtype(index) and index.max() < 2**63
    return {"offset": 0} if is_integer else _listed(index, ids)


def _listed(index: pd.Index, ids: Callable[[], list[str]]) -> Description | None:
    if len(index) > _MOST_LISTED or index.equals(pd.Index(listed := ids())):
        return None
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    description = {"ids": listed, "levels": [_level(level) for level in levels]}
    with suppress(TypeError, ValueError):
        if _labels(description, pd.Index(listed)).equals(index):
            return description
    return None


def _level(level: pd.Index) -> dict[str, Any]:
    if isinstance(level, pd.CategoricalIndex):
        level = pd.Index(level.tolist(), name=level.name)
    values = [value if isinstance(value, int) else str(value) for value in level.tolist()]
    return {"name": str(level.name), "dtype": str(level.dtype), "values": values}


class _IntegerIds(pd.Index):  # type: ignore[type-arg]
    """Integers that can also be looked up by their ids, as when these were the index."""

    offset = 0

    def get_loc(self, key: Any) -> Any:
        return super().get_loc(self._as_label(key))

    def get_indexer(self, target: Any, *args: Any, **options: Any) -> Any:
        if pd.api.types.infer_dtype(target) == "string":
            target = [self._as_label(key) for key in target]
        return super().get_indexer(target, *args, **options)

    def _as_label(self, key: Any) -> Any:
        is_id = isinstance(key, str) and key.removeprefix("-").isdecimal()
        return int(key) - self.offset if is_id else key


class _RowNumbers(_IntegerIds):
    offset = 1


def _labels(description: Description, ids: pd.Index) -> pd.Index:
    if "offset" in description:
        kind: Any = _RowNumbers if description["offset"] else _IntegerIds
        # The constructor would give a plain Index.
        return kind._simple_new(ids.to_numpy().astype(np.int64) - kind.offset, name=ids.name)
    rows = pd.Index(description["ids"]).get_indexer(ids)
    levels = [
        pd.Index(level["values"], name=level["name"]).astype(level["dtype"])[rows]
        for level in description["levels"]
    ]
    return pd.MultiIndex.from_arrays(levels) if levels[1:] else levels[0].rename(ids.name)


class FrameIndex(PandasIndex):
    """Selects and aligns by ids. `to_dataframe` and its like get the frame's labels instead."""

    description: Description | None = None

    def _replace(self, *args: Any, **options: Any) -> Self:
        index: Self = super()._replace(*args, **options)  # type: ignore[no-untyped-call]
        index.description = self.description
        return index

    def to_pandas_index(self) -> pd.Index:
        return _labels(self.description, self.index) if self.description else self.index


def indexed(subjects: xr.Dataset, attrs: Mapping[Any, Any]) -> xr.Dataset:
    """With an index of its ids, which follows any description among the `attrs`."""
    subjects = subjects.drop_indexes("subject", errors="ignore")
    if not attrs.get(KEY):
        return subjects.set_xindex("subject")
    subjects = subjects.set_xindex("subject", FrameIndex)
    subjects.xindexes["subject"].description = attrs[KEY]  # type: ignore[attr-defined]
    return subjects
