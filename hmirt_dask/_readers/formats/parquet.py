"""Parquet files, and flat folders of them, as tables."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hmirt_dask import _files
from hmirt_dask._errors import InputError
from hmirt_dask._files import PathLike
from hmirt_dask._input_files import open_file
from hmirt_dask._readers.formats.table import InputTable, block_rows, numbered
from hmirt_dask._readers.names import says_subject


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
        with _opened(name, part) as file:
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
            with _opened(name, part) as file:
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
def _opened(name: str, part: PathLike) -> Iterator[pq.ParquetFile]:
    with open_file(part) as file:
        try:
            yield pq.ParquetFile(
                file, buffer_size=1 << 16, pre_buffer=False, page_checksum_verification=True
            )
        except (pa.ArrowException, OSError, ValueError) as error:
            cause = " ".join(str(error).split())
            raise InputError(f"{name} is damaged, cut short or not Parquet ({cause})") from None
