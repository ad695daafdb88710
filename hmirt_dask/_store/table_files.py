"""Writing tables to CSV and Parquet: streamed, whole or not at all, and with text kept as text."""

import os
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import chain
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from hmirt_dask import _files
from hmirt_dask._errors import InputError, name_full_disk
from hmirt_dask._files import PathLike
from hmirt_dask._store import location
from hmirt_dask._text import FORMULA, NUMBER

Block = Mapping[str, Any]
"""Column name -> values for some rows. NaN and None are empty cells."""


def check_file(path: PathLike, overwrite: bool, *inputs: PathLike) -> None:
    """`location.check_output`, for an output that is one file."""
    fs, inner = _files.filesystem(path)
    if fs.exists(inner) and not fs.isfile(inner):
        raise InputError(f"{path} exists and is not a plain file. Choose another output.")
    location.check_output(path, overwrite, *inputs)


def check_files(paths: Iterable[PathLike | None], overwrite: bool, *inputs: PathLike) -> None:
    """`check_file`, for a command's outputs, of which some may not be asked for."""
    seen = set()
    for path in filter(None, paths):
        check_file(path, overwrite, *inputs)
        if _files.to_url(path) in seen:
            raise InputError(f"Two outputs name the same file, {path}. Give each its own.")
        seen.add(_files.to_url(path))


@contextmanager
def whole_file(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that appears at `path` only if the block ends without an error."""
    fs, inner = _files.filesystem(path)
    if "://" not in _files.to_url(path):
        inner = os.path.realpath(inner)
    draft = f"{inner}.partial-{uuid.uuid4().hex[:8]}"
    try:
        file = fs.open(draft, "wb")
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}.") from None
    try:
        with file:
            yield file
        fs.mv(draft, inner)
    except OSError as error:
        name_full_disk(error, str(path))
        raise
    finally:
        with suppress(OSError):
            fs.rm_file(draft)


def write_csv(path: PathLike, blocks: Iterable[Block]) -> None:
    """UTF-8, quoted only where needed. Text is guarded as by `text.guard`."""
    with whole_file(path) as file:
        for k, table in enumerate(map(_table, blocks)):
            if k == 0:
                file.write(",".join(_cells(pa.array(table.column_names)).to_pylist()).encode())
                file.write(b"\n")
            for batch in table.to_batches():
                lines = pc.binary_join_element_wise(*map(_cells, batch.columns), ",")
                file.write("".join(f"{line}\n" for line in lines.to_pylist()).encode())


def write_parquet(path: PathLike, blocks: Iterable[Block]) -> None:
    tables = map(_table, blocks)
    first = next(tables)
    text = [field.name for field in first.schema if pa.types.is_string(field.type)]
    with whole_file(path) as file, pq.ParquetWriter(file, first.schema, use_dictionary=text) as out:
        for table in chain([first], tables):
            out.write_table(table)


def _table(block: Block) -> pa.Table:
    def column(values: np.ndarray) -> pa.Array:
        if values.dtype.kind in "OUT":
            return pa.array(values.astype(object), pa.string(), from_pandas=True)
        return pa.array(values, from_pandas=True)

    return pa.table(
        {k: v if isinstance(v, pa.Array) else column(np.asarray(v)) for k, v in block.items()}
    )


def _cells(column: pa.Array) -> pa.Array:
    if not pa.types.is_string(column.type):
        return column.cast(pa.string()).fill_null("")
    text = column.fill_null("")
    risky = pc.and_not(
        pc.match_substring_regex(text, FORMULA), pc.match_substring_regex(text, NUMBER)
    )
    text = pc.if_else(risky, pc.binary_join_element_wise("'", text, ""), text)
    # Semicolons and tabs too: where a spreadsheet splits on them, the rest would start a cell.
    needs_quotes = pc.match_substring_regex(text, r'[",;\t\r\n]|^ | $')
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    return pc.if_else(needs_quotes, quoted, text)
