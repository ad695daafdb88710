"""Mistakes and failures: what is raised, how long is waited first, and where warnings go."""

import errno
import logging
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from hmirt_dask._messages import tr

log = logging.getLogger("hmirt_dask")

_STORAGE_CLIENTS = ("aiobotocore", "aiohttp", "botocore", "gcsfs", "google")
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class ToStderr(logging.Handler):
    """Prints to whatever `sys.stderr` is now, so that lines pass above a progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        with suppress(OSError):  # A long fit outlives the reader of its notes.
            print(prefix + record.getMessage(), file=sys.stderr, flush=True)


@contextmanager
def notes_shown(show: bool) -> Iterator[None]:
    """Print notes, such as the dashboard's link, unless our logger has been given a level."""
    handler = ToStderr()
    level = log.level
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
    """A mistake in the input. The message names the file, the place and the cause.

    Every function of the package raises it for a table, a model, a store or an option that it
    cannot use, so trying again will not help. A command prints it, and exits with status 2.

    Examples
    --------
    >>> try:
    ...     hm.open_fit("absent.zarr")
    ... except hm.InputError as error:
    ...     print(error)
    absent.zarr does not exist.
    """


class AccessDenied(InputError, PermissionError):
    """A bucket or a web server refuses our credentials, so trying again will not help."""


class Outage(Exception):
    """A disk or a bucket gives no answer.

    It is no `OSError`, since readers of zip, gzip and Parquet files take those for damage.
    """


def time_limit(name: str, default: float) -> float:
    """Seconds to wait before a failure, which a user may set as `hmirt.<name>` in Dask's config."""
    import dask

    return float(dask.utils.parse_timedelta(dask.config.get(f"hmirt.{name}", default)))


def is_failure_outside(error: BaseException) -> bool:
    """Whether the machine, the network or a bucket has failed, so that a traceback is no help."""
    package = type(error).__module__.partition(".")[0]
    return isinstance(error, OSError | MemoryError | Outage) or package in _STORAGE_CLIENTS


def exit_status(error: BaseException) -> int | None:
    """2 for a mistake, 1 for a failure that may pass, and None for a fault of our own."""
    if isinstance(error, InputError) and not isinstance(error, ConnectionError):
        return 2
    return 1 if is_failure_outside(error) else None


def name_full_disk(error: BaseException | None, path: str) -> None:
    """A write to an open file fails without saying which. Make a full disk's error name `path`."""
    if isinstance(error, OSError) and error.errno in _FULL and error.filename is None:
        error.filename = path


def message_of(error: BaseException) -> str:
    if isinstance(error, OSError) and error.errno in _FULL:
        # Every output is named by its writer, which leaves these two.
        place = f"standard output or the temporary folder {tempfile.gettempdir()} (set TMPDIR)"
        return f"{error.strerror}, in writing to {error.filename or place}."
    return str(error) or type(error).__name__


def counted(count: int, noun: str) -> str:
    """Such as "1 item" or "2,000 items"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some(names: Sequence[object], most: int = 8) -> str:
    """The first few of `names`, for a message."""
    shown = ", ".join(str(name) for name in names[:most])
    if len(names) <= most:
        return shown
    return tr("{names} and {more:,} more", names=shown, more=len(names) - most)
