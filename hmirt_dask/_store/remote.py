"""Zarr's way to a URL, with the promises of `Files`.

Zarr's own store for fsspec deletes by pattern, and keeps listings that another process outdates.
"""

from asyncio import gather, to_thread
from collections.abc import AsyncIterator, Iterable
from pathlib import Path
from typing import Any

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from hmirt_dask._files import PathLike, filesystem, to_url

_Buffers = list[Buffer | None]


def zarr_store(path: PathLike, *, read_only: bool = True) -> Any:
    """What to give Zarr or xarray in place of `path`. As text, they would interpret it."""
    url = to_url(path)
    return _Remote(url, read_only) if "://" in url else Path(url)


class _Remote(Store):
    supports_writes = supports_deletes = supports_listing = True

    def __init__(self, url: str, read_only: bool) -> None:
        super().__init__(read_only=read_only)
        self._url = url
        self._fs, self._root = filesystem(url)

    def __reduce__(self) -> tuple[type, tuple[str, bool]]:
        return _Remote, (self._url, self.read_only)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Remote) and self.__reduce__() == other.__reduce__()

    def __repr__(self) -> str:
        return self._url

    def with_read_only(self, read_only: bool = False) -> "_Remote":
        return _Remote(self._url, read_only)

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
    return request.offset if isinstance(request, OffsetByteRequest) else -request.suffix, None
