"""Data frames and arrays as tables: of pandas, NumPy, xarray or Dask, or stored in Parquet.

Lazy ones are computed a piece at a time.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import xarray as xr

from hmirt_dask import _files
from hmirt_dask._errors import InputError, some
from hmirt_dask._files import PathLike
from hmirt_dask._input_files import open_file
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


def part_files(folder: PathLike) -> list[str]:
    """The files in `folder`, with part.2 before part.10."""
    fs, inner = _files.filesystem(folder)
    names = [entry.rstrip("/").rpartition("/")[2] for entry in fs.ls(inner, detail=False)]
    names = [name for name in names if not name.startswith((".", "_"))]
    if not names or not all(name.endswith((".parquet", ".parq", ".pq")) for name in names):
        raise InputError(
            f"{folder} is a folder, and neither a cohort nor a flat folder of Parquet files."
        )
    names.sort(key=lambda name: re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), name))
    return [f"{_files.to_url(folder)}/{name}" for name in names]


def open_parquet(name: str, parts: Sequence[PathLike]) -> InputTable:
    rows = 0
    schemas = []
    for part in parts:
        with _parquet_file(name, part) as file:
            rows += file.metadata.num_rows
            schemas.append(file.schema_arrow)
            indexes = (schemas[0].pandas_metadata or {}).get("index_columns", [])
        if sorted(schemas[-1].names) != sorted(schemas[0].names):
            raise InputError(f"{part} has other columns than {parts[0]}.")

    # pandas stores its index last, or, for a range of numbers, in the metadata alone.
    fields = sorted(schemas[0].names, key=lambda field: field not in indexes)
    if fields and re.fullmatch(r"__(index_level_0|null_dask_index)__", fields[0]):
        counter = pa.types.is_integer(schemas[0].field(fields[0]).type) and len(parts) > 1
        unused = counter or "dask" in fields[0] or any(map(says_subject, fields[1:2]))
        fields = fields[1:] if unused else fields
    span = next((i for i in indexes if isinstance(i, dict) and i["name"] is not None), None)
    if span and len(range(span["start"], span["stop"], span["step"])) == rows:
        fields.insert(0, str(span["name"]))
    else:
        span = None

    def pieces(columns: Sequence[int]) -> Iterator[list[pa.Array]]:
        done = 0
        wanted = [fields[k] for k in columns]
        stored = [field for field in wanted if field in schemas[0].names]
        for part in parts:
            with _parquet_file(name, part) as file:
                # One row group at a time: given several, Arrow keeps what it has read of them.
                for group in range(file.num_row_groups):
                    size = block_rows(len(wanted))
                    for batch in file.iter_batches(size, [group], stored, use_threads=False):
                        batch.validate(full=True)
                        arrays = dict(zip(batch.schema.names, batch.columns, strict=True))
                        if span:
                            steps = np.arange(done, done + len(batch)) * span["step"]
                            arrays[fields[0]] = pa.array(span["start"] + steps)
                        done += len(batch)
                        yield [arrays[field] for field in wanted]

    names = ["" if field == "__index_level_0__" else field for field in fields]
    indexed = span or (len(indexes) == 1 and indexes[0] in names)
    return InputTable(name, names, numbered(pieces, rows), id_column=0 if indexed else None)


@contextmanager
def _parquet_file(name: str, part: PathLike) -> Iterator[pq.ParquetFile]:
    with open_file(part) as file:
        try:
            yield pq.ParquetFile(
                file, buffer_size=1 << 16, pre_buffer=False, page_checksum_verification=True
            )
        except (pa.ArrowException, OSError, ValueError) as error:
            cause = " ".join(str(error).split())
            raise InputError(f"{name} is damaged, cut short or not Parquet ({cause})") from None
