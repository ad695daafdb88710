"""Stores at local paths and fsspec URLs: opening, checking and copying them."""

import atexit
import os
import shutil
import tempfile
from asyncio import gather, to_thread
from collections.abc import AsyncIterator, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import zarr
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from hmirt_dask import _files
from hmirt_dask._errors import InputError
from hmirt_dask._files import PathLike, filesystem, to_url

_Buffers = list[Buffer | None]
"""Within a `Store`, `list` is a method."""

FORMAT_VERSION = 3
"""A format only adds to the last, but for a fit's checkpoints, which are migrated as they are read.
So older stores open where they lie, unchanged, and a fit takes the new mark when it is resumed."""

ROOT = "zarr.json"

WORK = "hmirt-work"
"""The folder in a store for all that is not a Zarr group: checkpoints, a table's cohort."""

_SCRATCH_PREFIX = "hmirt-"


def open_group(path: PathLike, mode: Any = "r") -> zarr.Group:
    store = zarr_store(path, read_only=mode == "r")
    return zarr.open_group(store, mode=mode, zarr_format=3, use_consolidated=False)


def open_consolidated(url: str) -> zarr.Group:
    """A store as its root lists it. Zarr would obey an entry of format 2, which can unpickle."""
    root = zarr.open_group(zarr_store(url), mode="r", zarr_format=3, use_consolidated=True)
    listed: Any = root.metadata.consolidated_metadata
    for name, node in listed.flattened_metadata.items():
        if node.zarr_format != 3:
            raise InputError(f"{url}: {name} is not in Zarr's format 3, so it is not read.")
    return root


def stamp(kind: str) -> dict[str, Any]:
    """The attributes that mark a store as ours."""
    return {"hmirt_kind": kind, "format_version": FORMAT_VERSION}


def kind_of(path: PathLike) -> str | None:
    """The kind of our store at `path` ("cohort", "fit", "scores"), or None for anything else."""
    fs, inner = filesystem(path)
    if not fs.isfile(f"{inner}/{ROOT}"):
        return None
    try:
        kind = open_group(path).attrs.get("hmirt_kind")
    except (ValueError, KeyError, TypeError):
        return None
    return kind if isinstance(kind, str) else None


def open_store(path: PathLike, *kinds: str) -> zarr.Group:
    """Open a store that must be of one of `kinds`, in a format that this release reads."""
    kind = kind_of(path)
    if kind not in kinds:
        fs, inner = filesystem(path)
        if not fs.exists(inner):
            raise InputError(f"{path} does not exist.")
        found = f"a {kind} store" if kind else "not a readable store of this package"
        raise InputError(f"{path} is {found}; a {' or '.join(kinds)} store is needed here.")
    group = open_group(path)
    version = group.attrs.get("format_version")
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has format version {version}, and this release reads versions 1 to "
            f"{FORMAT_VERSION}. Upgrade hmirt-dask to open it."
        )
    return group


def is_blank(url: str) -> bool:
    """Whether there is nothing at `url`, or only what a driver left before it made the store."""
    fs, inner = filesystem(url)
    return not fs.exists(inner) or (fs.isdir(inner) and set(fs.names_in(inner)) <= {WORK})


def check_output(path: PathLike, overwrite: bool, *inputs: PathLike) -> None:
    """Refuse an output that exists, unless `overwrite`; and always one that holds other things."""
    url = to_url(path)
    for source in inputs:
        if f"{to_url(source)}/".startswith(f"{url}/"):
            raise InputError(f"The output {path} would replace the input {source}. Choose another.")
    fs, inner = filesystem(path)
    if is_blank(url):
        return
    if not overwrite:
        raise InputError(f"{path} exists. Choose another output, or replace it with --overwrite.")
    # A store that was being replaced when its writer was killed has an owner, but no root.
    if fs.isdir(inner) and kind_of(path) is None and not fs.isfile(f"{inner}/{WORK}/owner"):
        raise InputError(
            f"{path} is a folder that this package did not write, so it is not replaced. "
            "Choose another output, or delete the folder yourself."
        )


def copy_group(source: str, target: str) -> None:
    """Copy a Zarr group, its own `zarr.json` last."""
    reader, old = filesystem(source)
    writer, new = filesystem(target)

    def copy(name: str) -> None:
        if _files.is_local(source) and _files.is_local(target):
            _hard_link(f"{old}/{name}", f"{new}/{name}")
        elif reader == writer and reader.is_bucket:
            reader.cp_file(f"{old}/{name}", f"{new}/{name}")
        else:
            _files.put(f"{target}/{name}", reader.cat_file(f"{old}/{name}"))

    _files.each(copy, [name for name in _files.files_in(source) if name != ROOT])
    copy(ROOT)


def _hard_link(source: str, target: str) -> None:
    """Zarr replaces a file and never changes one, so a hard link is as good as a copy."""
    os.makedirs(os.path.dirname(target), exist_ok=True)
    with suppress(FileNotFoundError):
        os.remove(target)
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def scratch_path(name: str) -> str:
    """For a Python user who names no output: a new path, removed when this process exits."""
    folder = tempfile.mkdtemp(prefix=_SCRATCH_PREFIX)
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return os.path.join(folder, name)


def is_scratch(url: str) -> bool:
    """Whether a store lies where `scratch_path` put it, and so goes when its process does."""
    folder, name = os.path.split(os.path.dirname(url))
    return folder == tempfile.gettempdir() and name.startswith(_SCRATCH_PREFIX)


def zarr_store(path: PathLike, *, read_only: bool = True) -> Any:
    """What to give Zarr or xarray in place of `path`. As text, they would interpret it."""
    url = to_url(path)
    return _RemoteStore(url, read_only) if "://" in url else Path(url)


class _RemoteStore(Store):
    """Zarr's way to a URL, with the promises of `Files`.

    Zarr's own store for fsspec deletes by pattern, and keeps listings that other processes outdate.
    """

    supports_writes = supports_deletes = supports_listing = True

    def __init__(self, url: str, read_only: bool) -> None:
        super().__init__(read_only=read_only)
        self._url = url
        self._fs, self._root = filesystem(url)

    def __reduce__(self) -> tuple[type, tuple[str, bool]]:
        return _RemoteStore, (self._url, self.read_only)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _RemoteStore) and self.__reduce__() == other.__reduce__()

    def __repr__(self) -> str:
        return self._url

    def with_read_only(self, read_only: bool = False) -> "_RemoteStore":
        return _RemoteStore(self._url, read_only)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        try:
            data = await to_thread(self._fs.cat_file, self._path(key), *_span(byte_range))
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            return None
        return prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> _Buffers:
        return await gather(*(self.get(key, prototype, span) for key, span in key_ranges))

    async def exists(self, key: str) -> bool:
        return await to_thread(self._fs.isfile, self._path(key))

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()
        await to_thread(self._fs.pipe_file, self._path(key), value.to_bytes())

    async def delete(self, key: str) -> None:
        self._check_writable()
        await to_thread(self._fs.rm_file, self._path(key))

    async def delete_dir(self, prefix: str) -> None:
        self._check_writable()
        await to_thread(self._fs.remove, self._path(prefix))

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for path in await to_thread(self._fs.find, self._path(prefix)):
            yield path[len(self._root) + 1 :]

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await to_thread(self._fs.names_in, self._path(prefix)):
            yield name

    def _path(self, key: str) -> str:
        return f"{self._root}/{key}".rstrip("/")


def _span(request: ByteRequest | None) -> tuple[int | None, int | None]:
    if request is None:
        return None, None
    if isinstance(request, RangeByteRequest):
        return request.start, request.end
    if isinstance(request, OffsetByteRequest):
        return request.offset, None
    return -request.suffix, None
