"""Local paths and fsspec URLs, whatever they hold.

Every access tells a storage's answer, such as "not found", from its failure to answer.
"""

import atexit
import errno
import io
import os
import tempfile
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import IO, Any, Literal, TypeVar

import fsspec

from hmirt_dask._errors import (
    AccessDenied,
    InputError,
    Outage,
    is_failure_outside,
    log,
    name_full_disk,
    time_limit,
)

T = TypeVar("T")

_ANSWERS = (
    FileNotFoundError,
    FileExistsError,
    IsADirectoryError,
    NotADirectoryError,
    PermissionError,
    MemoryError,
)

_PASSING_ON_A_DISK = (errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.EHOSTDOWN)
"""What a network file system says while its server is away."""

_FIRST_PAUSE = 0.25
_LONGEST_PAUSE = 8.0
"""Seconds between tries. Longer ones would spare a server, and notice its return later."""

PathLike = str | os.PathLike[str]

Info = dict[str, Any]
"""At least a path's `name`, `size` and `type`: "file", "directory" or "other"."""

_AT_ONCE = 8
"""Files in flight. More would hide more of a bucket's delay, and hold more of them in memory."""

_MASK = "\0"
"""Stands in for "::" while fsspec parses a URL."""

_BAD_LOCAL_PATH = (errno.EACCES, errno.EPERM, errno.ELOOP, errno.ENAMETOOLONG)

_downloads: dict[tuple[Any, ...], str] = {}
"""Local copies of files on the web, by their URL and what its server says of their version."""


def to_url(path: PathLike) -> str:
    """A name that means the same in a process with another working directory."""
    text = os.fspath(path).removeprefix("file://")
    return text.rstrip("/") if "://" in text else os.path.abspath(os.path.expanduser(text))


def filesystem(path: PathLike) -> tuple["Files", str]:
    """The file system of `path`, and the path within it."""
    url = to_url(path)
    if "://" not in url:
        return Files(fsspec.filesystem("file", auto_mkdir=True), remote=False), url
    # To fsspec "::" joins two URLs, and it would cut a name that merely has it.
    chained = "://" in url.partition("::")[2]
    masked = url if chained else url.replace("::", _MASK)
    try:
        is_bucket = not chained and fsspec.get_filesystem_class(url.partition("://")[0]).async_impl
        options = {"use_listings_cache": False} if is_bucket else {}
        fs, inner = fsspec.core.url_to_fs(masked, **options)
    except ImportError as error:
        extra = "the `s3` extra, hmirt-dask[s3]" if url.startswith("s3") else "its fsspec driver"
        raise InputError(f"{url}: to use this URL, install {extra} ({error}).") from None
    except ValueError as error:
        raise InputError(f"{url}: {error}.") from None
    fs.invalidate_cache()
    return Files(fs, remote=True), inner.replace(_MASK, "::")


def is_local(url: str) -> bool:
    return "://" not in url


def names_in(url: str) -> list[str]:
    fs, inner = filesystem(url)
    return fs.names_in(inner)


def files_in(url: str) -> list[str]:
    """Every file below `url`, by relative name, less those that a killed writer left half done."""
    fs, inner = filesystem(url)
    return [path[len(inner) + 1 :] for path in fs.find(inner) if not path.endswith(".partial")]


def read(url: str) -> bytes:
    fs, inner = filesystem(url)
    return fs.cat_file(inner)


def put(url: str, data: Any) -> None:
    fs, inner = filesystem(url)
    fs.pipe_file(inner, data)
    if is_local(url):
        sync(inner)


def sync(path: str) -> None:
    descriptor = os.open(path, os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def remove(path: PathLike) -> None:
    """Remove a file, or a folder with all that it holds, if there is one."""
    fs, inner = filesystem(path)
    fs.remove(inner)


def each(action: Callable[[str], Any], names: Iterable[str]) -> None:
    """Do the same to several files at once. The first failure ends it."""
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        list(pool.map(action, names))


class Files:
    """What we use of an fsspec file system, under its names but with three promises.

    A path is literal, where fsspec's `rm`, `mv` and `copy` take `c[1].zarr` for a pattern. Only
    "not found" means absent, where its `exists` and `isfile` answer no to any error. And an outage
    is waited out for a while, and then raised as `Outage`.
    """

    def __init__(self, fs: fsspec.AbstractFileSystem, *, remote: bool) -> None:
        self._fs = fs
        self._remote = remote

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Files) and other._fs is self._fs

    @property
    def is_bucket(self) -> bool:
        """Whether it has objects in place of folders, and copies them without a download."""
        return bool(self._fs.async_impl)

    def info(self, path: str) -> Info:
        return self._do(self._fs.info, path)

    def exists(self, path: str) -> bool:
        return self._type(path) is not None

    def isfile(self, path: str) -> bool:
        return self._type(path) == "file"

    def isdir(self, path: str) -> bool:
        return self._type(path) == "directory"

    def ls(self, path: str, detail: bool = False) -> list[Any]:
        """Without the empty object by which a bucket's console marks the folder `path`."""
        entries = self._do(self._fs.ls, path, detail=True)
        if self.is_bucket:
            entries = [entry for entry in entries if entry["name"].rstrip("/") != path.rstrip("/")]
        return entries if detail else [entry["name"] for entry in entries]

    def names_in(self, folder: str) -> list[str]:
        """The names in a folder. There are none if it is a file, or is not there."""
        try:
            paths = [path.rstrip("/") for path in self.ls(folder)]
        except (FileNotFoundError, NotADirectoryError):
            return []
        return [path.rpartition("/")[2] for path in paths if path != folder]

    def find(self, path: str) -> dict[str, Info]:
        """Every file at or below `path`, in order."""
        try:
            if self.is_bucket:
                objects = self._do(self._fs.find, path, detail=True)
                return {name: info for name, info in objects.items() if not name.endswith("/")}
            entries = self.ls(path, detail=True)  # fsspec's own walk passes over errors.
        except (FileNotFoundError, NotADirectoryError):
            return {}
        found = {}
        for entry in entries:
            name = entry["name"].rstrip("/")
            if entry["type"] != "directory":
                found[name] = entry
            elif name != path:
                found |= self.find(name)
        return dict(sorted(found.items()))

    def cat_file(self, path: str, start: int | None = None, end: int | None = None) -> bytes:
        return self._do(self._fs.cat_file, path, start=start, end=end)

    def pipe_file(self, path: str, data: Any) -> None:
        self._do(self._fs.pipe_file, path, data)

    def open(self, path: str, mode: Literal["rb", "wb"] = "rb") -> IO[bytes]:
        file = self._do(self._fs.open, path, mode)
        if mode == "wb" or not self._remote:
            return file
        if "http" in self._fs.protocol and not _with_retries(lambda: _serves_ranges(file), path):
            file.close()
            return self._downloaded(path)
        return io.BufferedReader(_RetryingReader(file, self._url(path)))

    def _downloaded(self, url: str) -> IO[bytes]:
        """Readers seek, and open a file several times. One with no version is fetched each time."""
        info = self.info(url)
        version = url, info.get("ETag"), info.get("Last-Modified"), info["size"]
        if version in _downloads:
            return open(_downloads[version], "rb")
        descriptor, copy = tempfile.mkstemp(prefix="hmirt-download-")
        os.close(descriptor)
        atexit.register(remove, copy)
        self._do(self._fs.get_file, url, copy)
        file = open(copy, "rb")  # noqa: SIM115
        if info.get("ETag") or info.get("Last-Modified"):
            _downloads[version] = copy
        else:
            with suppress(PermissionError):  # Windows removes no open file.
                os.remove(copy)
        return file

    def cp_file(self, source: str, target: str) -> None:
        self._do(self._fs.cp_file, source, target)

    def mv(self, source: str, target: str) -> None:
        """Move one file."""
        renames = type(self._fs).mv is not fsspec.AbstractFileSystem.mv and not self.is_bucket
        if renames:
            self._do(self._fs.mv, source, target)
        else:
            self.cp_file(source, target)
            self.rm_file(source)

    def rm_file(self, path: str) -> None:
        """Remove one file, if there is one."""
        with suppress(FileNotFoundError):
            self._do(self._fs.rm_file, path)

    def remove(self, path: str) -> None:
        if self.is_bucket:
            with suppress(FileNotFoundError, NotADirectoryError):
                each(self.rm_file, self._do(self._fs.find, path))
        elif not self._remote:
            if self.exists(path):
                self._do(self._fs.rm, path, recursive=True)  # The local one is literal.
        elif self.isdir(path):
            for name in self.ls(path):
                self.remove(name.rstrip("/"))
            with suppress(FileNotFoundError):
                self._do(self._fs.rmdir, path)
        else:
            self.rm_file(path)

    def _type(self, path: str) -> str | None:
        try:
            return self.info(path)["type"]
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            if not self._remote and error.errno in _BAD_LOCAL_PATH:
                raise InputError(f"{path} cannot be reached: {error.strerror}.") from None
            raise

    def _do(self, method: Callable[..., T], path: str, *more: Any, **options: Any) -> T:
        return _with_retries(lambda: method(path, *more, **options), self._url(path))

    def _url(self, path: str) -> str:
        return self._fs.unstrip_protocol(path) if self._remote else path


def _serves_ranges(file: Any) -> bool:
    """Whether a web server gives the size of a file, and any part of it."""
    try:
        if file.size:
            file.seek(file.size - 1)
            file.read(1)
            file.seek(0)
    except ValueError:
        return False
    return bool(file.size)


def _with_retries(action: Callable[[], T], url: str) -> T:
    """`action()` on the storage at `url`, tried again through an outage. It must bear repeating."""
    began = time.monotonic()
    pause = _FIRST_PAUSE
    while True:
        try:
            return action()
        except Exception as error:
            if "://" not in url:
                name_full_disk(error, url)
            elif refusal := _refusal_behind(error):
                raise AccessDenied(
                    f"{url}: access is denied ({_cause(refusal)}). Check the credentials, and "
                    "what they are allowed to do."
                ) from error
            failure = _failure_behind(error, remote="://" in url)
            if failure is None:
                raise
        cause = _cause(failure)
        waited = time.monotonic() - began
        if waited + pause > time_limit("wait-for-storage", 60):
            raise Outage(
                f"{url} could not be reached in {waited:.0f} seconds of trying: {cause}."
            ) from failure
        if pause == _FIRST_PAUSE:
            log.warning("%s cannot be reached (%s). Trying again.", url, cause)
        time.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE)


def _cause(error: BaseException) -> str:
    return (" ".join(str(error).split()) or type(error).__name__).rstrip(".")


def _refusal_behind(error: BaseException) -> BaseException | None:
    """A server's 401 or 403, as each client reports it.

    Finding no credentials at all is none: a machine that has just started may soon have them.
    """
    if isinstance(error, FileNotFoundError) and error.__cause__:
        error = error.__cause__
    refused = (
        isinstance(error, PermissionError)
        or _http_status(error) in (401, 403)
        or (type(error) is OSError and str(error).startswith("Forbidden"))  # gcsfs's 403
        or (type(error).__name__ == "RefreshError" and "invalid_" in str(error))  # A dead key
    )
    return error if refused else None


def _http_status(error: BaseException) -> int | None:
    """aiohttp calls it `status`, and Google's clients `code`."""
    status = getattr(error, "status", None) or getattr(error, "code", None)
    return status if isinstance(status, int) and status >= 100 else None


def _failure_behind(error: BaseException, *, remote: bool) -> BaseException | None:
    """The failure that may pass, or None if `error` is an answer or a mistake."""
    if not remote:
        return error if getattr(error, "errno", None) in _PASSING_ON_A_DISK else None
    cause = error.__cause__
    # fsspec's HTTP driver calls every failure "not found".
    if (
        isinstance(error, FileNotFoundError)
        and cause
        and type(cause).__module__.startswith("aiohttp")
    ):
        return cause if _may_pass(_http_status(cause)) else None
    if isinstance(error, _ANSWERS) or getattr(error, "errno", None) == errno.EINVAL:
        return None
    if isinstance(error, ValueError | Outage) or "NoCredentials" in type(error).__name__:
        return None
    passing = is_failure_outside(error) and _may_pass(_http_status(error))
    return error if passing else None


def _may_pass(http_status: int | None) -> bool:
    return http_status is None or http_status >= 500 or http_status in (408, 429)


class _RetryingReader(io.RawIOBase):
    """A remote file whose reads outlast an outage, or else raise `Outage`."""

    def __init__(self, file: IO[bytes], url: str) -> None:
        self._file = file
        self._url = url

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return self._file.seekable()

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def tell(self) -> int:
        return self._file.tell()

    def readinto(self, buffer: Any) -> int:
        data = self._read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def readall(self) -> bytes:
        return self._read(-1)

    def close(self) -> None:
        self._file.close()
        super().close()

    def _read(self, size: int) -> bytes:
        place = self._file.tell()

        def read() -> bytes:
            self._file.seek(place)
            return self._file.read(size)

        try:
            return _with_retries(read, self._url)
        except OSError as error:  # Keys have expired, say. The file itself is not at fault.
            raise Outage(f"{self._url} could not be read to its end: {error}") from error
