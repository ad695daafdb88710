"""What the package raises for a user's mistake, and where its notes and warnings go."""

import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

log = logging.getLogger("hmirt_dask")

_STORAGE_CLIENTS = ("aiobotocore", "aiohttp", "botocore", "gcsfs", "google")


class ToStderr(logging.Handler):
    """Prints to whatever `sys.stderr` is now, so that lines pass above a progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        with suppress(OSError):  # A long fit outlives the reader of its notes.
            print(prefix + record.getMessage(), file=sys.stderr, flush=True)


@contextmanager
def notes_shown(show: bool) -> Iterator[None]:
    """Print notes, such as the dashboard's link, unless our logger has been given a level."""
    handler, level = ToStderr(), log.level
    if show:
        log.setLevel(level or logging.INFO)
        if not log.hasHandlers():
            log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


class InputError(ValueError):
    """A mistake in the input. The message names the file, the place and the cause."""


class Outage(Exception):
    """A disk or a bucket gives no answer.

    It is no `OSError`, since readers of zip, gzip and Parquet files take those for damage.
    """


def is_failure_outside(error: BaseException) -> bool:
    """Whether the machine, the network or a bucket has failed, so that a traceback is no help."""
    package = type(error).__module__.partition(".")[0]
    return isinstance(error, OSError | MemoryError | Outage) or package in _STORAGE_CLIENTS


def counted(count: int, noun: str) -> str:
    """Such as "1 item" or "2,000 items"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some(names: Sequence[object], most: int = 8) -> str:
    """The first few of `names`, for a message."""
    shown = ", ".join(str(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
