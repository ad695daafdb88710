"""Local paths and fsspec URLs, whatever they hold."""

import os

import fsspec

from hmirt_dask._errors import InputError

PathLike = str | os.PathLike[str]


def to_url(path: PathLike) -> str:
    """A name that means the same in a process with another working directory."""
    text = os.fspath(path).removeprefix("file://")
    return text.rstrip("/") if "://" in text else os.path.abspath(os.path.expanduser(text))


def filesystem(path: PathLike) -> tuple[fsspec.AbstractFileSystem, str]:
    """The file system of `path`, with no listings cached, and the path within it."""
    url = to_url(path)
    if "://" not in url:
        return fsspec.filesystem("file", auto_mkdir=True), url
    try:
        fs, inner = fsspec.core.url_to_fs(url)
    except ImportError as error:
        extra = "the `s3` extra, hmirt-dask[s3]" if url.startswith("s3") else "its fsspec driver"
        raise InputError(f"{url}: to use this URL, install {extra} ({error}).") from None
    except ValueError as error:
        raise InputError(f"{url}: {error}.") from None
    fs.invalidate_cache()
    return fs, inner


def remove(path: PathLike) -> None:
    fs, inner = filesystem(path)
    if fs.exists(inner):
        fs.rm(inner, recursive=True)
