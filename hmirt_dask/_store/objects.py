"""The files of a store, on a disk or in a bucket: listing, writing and copying them."""

import os
import shutil
from contextlib import suppress
from typing import Any

from hmirt_dask import _files

ROOT = "zarr.json"


def is_local(url: str) -> bool:
    return "://" not in url


def names_in(url: str) -> list[str]:
    fs, inner = _files.filesystem(url)
    return fs.names_in(inner)


def files_in(url: str) -> list[str]:
    """Every file below `url`, by relative name, less those that a killed writer left half done."""
    fs, inner = _files.filesystem(url)
    return [path[len(inner) + 1 :] for path in fs.find(inner) if not path.endswith(".partial")]


def put(url: str, data: Any) -> None:
    fs, inner = _files.filesystem(url)
    fs.pipe_file(inner, data)
    if is_local(url):
        sync(inner)


def copy(source: str, target: str) -> None:
    """Copy a Zarr group, its own `zarr.json` last."""
    (reader, old), (writer, new) = _files.filesystem(source), _files.filesystem(target)

    def one(name: str) -> None:
        if is_local(source) and is_local(target):
            _link(f"{old}/{name}", f"{new}/{name}")
        elif reader == writer and reader.is_bucket:
            reader.cp_file(f"{old}/{name}", f"{new}/{name}")
        else:
            put(f"{target}/{name}", reader.cat_file(f"{old}/{name}"))

    _files.each(one, [name for name in files_in(source) if name != ROOT])
    one(ROOT)


def _link(source: str, target: str) -> None:
    """Zarr replaces a file and never changes one, so a hard link is as good as a copy."""
    os.makedirs(os.path.dirname(target), exist_ok=True)
    with suppress(FileNotFoundError):
        os.remove(target)
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def sync(path: str) -> None:
    descriptor = os.open(path, os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
