"""A temporary file that holds what was read until it is known which columns are items."""

import io
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa

Ticket = tuple[int, int]


class Rows(NamedTuple):
    """Some subjects as they come back: ids, (subject, tally) bytes, and the carried columns."""

    ids: np.ndarray
    bytes: np.ndarray
    carried: dict[str, np.ndarray]


class Spool:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._options = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)

    def put(self, **columns: Any) -> Ticket:
        """Keep equally long arrays."""
        batch, sink = pa.record_batch(columns), pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, batch.schema, options=self._options) as writer:
            writer.write(batch)
        return self._file.seek(0, io.SEEK_END), self._file.write(sink.getvalue())

    def get(self, ticket: Ticket) -> pa.RecordBatch:
        self._file.seek(ticket[0])
        return pa.ipc.open_stream(self._file.read(ticket[1])).read_next_batch()
