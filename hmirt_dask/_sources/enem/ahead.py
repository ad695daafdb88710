"""Making the next block in a second thread while this one is used."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")

_DEPTH = 3


@contextmanager
def ahead(blocks: Iterable[T]) -> Iterator[Iterator[T]]:
    """The same blocks and errors in the same order. The thread ends with the `with` block."""
    source = iter(blocks)
    pool = ThreadPoolExecutor(1)

    def fetched() -> Iterator[T]:
        coming = [pool.submit(next, source, None) for _ in range(_DEPTH)]
        while (block := coming.pop(0).result()) is not None:
            coming.append(pool.submit(next, source, None))
            yield block

    try:
        yield fetched()
    finally:
        pool.shutdown(cancel_futures=True)
