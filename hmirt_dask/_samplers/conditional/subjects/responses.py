"""How a shard holds its responses: (tile, item, TILE) bytes, each a category or `MISSING`."""

from collections.abc import Iterable

import numpy as np

from hmirt_dask._model.design import MISSING
from hmirt_dask._simd.jit import inline
from hmirt_dask._simd.tiles import TILE, to_tiles
from hmirt_dask._simd.vectors import Lanes, load


def bytes_per_subject(items: int) -> int:
    return items


def tiled(blocks: Iterable[np.ndarray], subjects: int, items: int) -> np.ndarray:
    """From blocks (subject, item), all but the last of which are whole tiles."""
    responses, tile = np.full((-(-subjects // TILE), items, TILE), MISSING, np.uint8), 0
    for block in blocks:
        to_tiles(block.T, responses[tile:])
        tile += len(block) // TILE
    return responses


def answered(responses: np.ndarray) -> np.ndarray:
    """(item,) how many subjects gave a response."""
    counts = np.zeros(responses.shape[1], np.int64)
    for tile in responses:
        counts += np.count_nonzero(tile != MISSING, axis=1)
    return counts


@inline
def answers(tile: np.ndarray, i: int, k: int) -> Lanes:
    """A tile's responses to item i, of the subjects from k."""
    return load(tile[i], k)
