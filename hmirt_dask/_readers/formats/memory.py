"""pandas, NumPy, xarray and Dask objects as tables. Lazy ones are computed a piece at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from hmirt_dask._errors import InputError, some
from hmirt_dask._readers.formats.table import InputTable, as_text, block_rows, check_width, numbered
from hmirt_dask._readers.names import says_item, says_subject


def open_object(data: Any, *, further: bool = False) -> InputTable:
    """With `further`, an xarray object's other values for each subject are columns too."""
    if isinstance(data, xr.Dataset | xr.DataArray):
        return _from_xarray(data, further)
    if isinstance(data, pd.Series) and data.index.nlevels == 2:
        data = data.rename("response").rename_axis(["subject", "item"]).to_frame()
    if isinstance(data, np.ndarray) and data.dtype.names and data.ndim == 1:
        data = pd.DataFrame(data)
    if isinstance(data, pd.DataFrame):
        return _from_frames(data, lambda: [data], len(data))
    if dask.is_dask_collection(data) and hasattr(data, "columns"):
        # Each partition may count its rows from 0, so a nameless index of numbers is no id.
        empty = data._meta.iloc[:0]
        if empty.index.names == [None] and pd.api.types.is_integer_dtype(empty.index):
            empty = empty.reset_index(drop=True)
        return _from_frames(empty, lambda: (part.compute() for part in data.partitions), 0)
    if isinstance(data, np.ndarray) or (dask.is_dask_collection(data) and hasattr(data, "chunks")):
        return _from_matrix(np.asarray(data) if isinstance(data, np.matrix) else data, {}, None)
    raise InputError(
        f"A {type(data).__name__} cannot be read as responses. Give a path, a pandas or Dask data "
        "frame, or a NumPy, Dask or xarray array of subjects by items."
    )


def _arrow(values: Any) -> pa.Array:
    if values.dtype != object:
        try:
            array = pa.array(values, from_pandas=True)
            return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
        except (pa.ArrowException, TypeError):
            pass
    # Cell by cell: Arrow would bring mixed objects to one type, and round long ids on the way.
    try:
        cells = [cell.decode() if isinstance(cell, bytes) else cell for cell in values.tolist()]
        return as_text([None if pd.isna(cell) is True else cell for cell in cells])
    except (UnicodeDecodeError, UnicodeEncodeError) as error:
        raise InputError(
            f"A cell is not valid Unicode, {error.object[:40]!r}. Decode it first."
        ) from None


def _from_frames(
    model: pd.DataFrame, frames: Callable[[], Iterable[pd.DataFrame]], rows: int
) -> InputTable:
    """`model` has the columns, and the kind of index, of all `frames`."""
    if model.columns.nlevels > 1:
        raise InputError("The data frame has several levels of column names. Flatten them to one.")
    names = [str(name) for name in model.columns]
    index = model.index
    levels = ["" if name is None else str(name) for name in index.names]
    if levels == [""]:
        counter = pd.api.types.is_integer_dtype(index) and (
            not index.is_unique or index.equals(pd.RangeIndex(len(index)))
        )
        levels = [] if counter or any(map(says_subject, names[:1])) else levels
    elif set(levels) <= set(names):
        levels = []

    def pieces(columns: Sequence[int]) -> Iterator[list[pa.Array]]:
        size = block_rows(len(columns))
        for frame in frames():
            for start in range(0, len(frame), size):
                part = frame.iloc[start : start + size]
                yield [
                    _arrow(
                        part.index.get_level_values(k).to_series()
                        if k < len(levels)
                        else part.iloc[:, k - len(levels)]
                    )
                    for k in columns
                ]

    if len(levels) > 1 and not any(levels):
        raise InputError("The data frame's index has several levels without names. Name them.")
    ids = (k for k, name in enumerate(levels) if len(levels) == 1 or says_subject(name))
    return InputTable(
        "The data frame", levels + names, numbered(pieces, rows), id_column=next(ids, None)
    )


def _from_xarray(data: xr.Dataset | xr.DataArray, further: bool) -> InputTable:
    variables = dict(data.variables if isinstance(data, xr.Dataset) else data.coords)
    if isinstance(data, xr.Dataset):
        matrices = [name for name, variable in data.data_vars.items() if variable.ndim == 2]
        if len(data.sizes) == 1:
            return open_object(data.to_dataframe())
        if "responses" not in matrices and len(matrices) != 1:
            raise InputError(
                "The dataset needs one variable of subjects by items, or one named 'responses'. "
                f"It has: {some(list(data.data_vars))}."
            )
        data = data["responses" if "responses" in matrices else matrices[0]]
    if data.ndim != 2:
        return _from_matrix(data.data, {}, None)
    rows, columns = map(str, data.dims)
    if says_item(rows.removesuffix("s")) or says_subject(columns):
        data = data.transpose()
    ids, names = (data[dim] if dim in data.coords else None for dim in data.dims)
    beside = {} if ids is None else {"": ids.data}
    for name, variable in variables.items() if further else ():
        if variable.dims == data.dims[:1] and name != data.dims[0]:
            beside[str(name)] = variable.data
    return _from_matrix(
        data.data,
        beside,
        None if names is None else _arrow(names.values).cast(pa.string()).fill_null("").to_pylist(),
    )


def _from_matrix(matrix: Any, beside: dict[str, Any], names: list[str] | None) -> InputTable:
    """`beside` has further columns, of which a first one without a name holds the ids."""
    if matrix.ndim != 2:
        raise InputError(f"The array must be subjects by items, but its shape is {matrix.shape}.")
    if np.isnan(matrix.shape).any():
        matrix = matrix.copy().compute_chunk_sizes()
    rows, width = matrix.shape
    check_width("The array", width)
    names = names or [f"item{k + 1}" for k in range(width)]
    size = block_rows(width)
    stops = np.cumsum(matrix.chunks[0]).tolist() if dask.is_dask_collection(matrix) else [rows]

    def pieces(columns: Sequence[int]) -> Iterator[list[pa.Array]]:
        for first, last in zip([0, *stops], stops, strict=False):
            chunk = matrix[first:last]
            labels = [column[first:last] for column in beside.values()]
            if any(map(dask.is_dask_collection, [chunk, *labels])):
                chunk, labels = dask.compute(chunk, labels)
            for start in range(0, last - first, size):
                part = [column[start : start + size] for column in labels]
                part += list(chunk[start : start + size].T)
                yield [_arrow(part[k]) for k in columns]

    return InputTable(
        "The array",
        [*beside, *names],
        numbered(pieces, rows),
        id_column=0 if "" in beside else None,
        only_items=True,
        hidden=frozenset(beside),
    )
