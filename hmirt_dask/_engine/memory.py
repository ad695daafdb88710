"""Whether work fits in this machine's memory."""

from hmirt_dask._engine.base import gigabytes
from hmirt_dask._errors import InputError

PROCESS = 350_000_000
"""Bytes that a process takes for its libraries, kernels and buffers."""

REMEDY = "Use more or larger workers, fewer --chains, or calibrate on a subsample with --sample."


def check_machine(size: int, processes: int) -> None:
    if size < PROCESS:
        return
    from distributed.system import MEMORY_LIMIT

    needed = size + processes * PROCESS
    if needed > MEMORY_LIMIT:
        raise InputError(
            f"This needs about {gigabytes(needed)} of memory, and this machine allows "
            f"{gigabytes(MEMORY_LIMIT)}. {REMEDY}"
        )
