"""What items need of a sparse cohort's subjects, from the `Columns` of `lists.py`.

Each response is rounded to fixed point by itself, so no split of the subjects changes a sum.
"""

import numpy as np

from hmirt_dask._model.design import MISSING
from hmirt_dask._model.items.curve import ItemArrays, curve_of, predictor, response
from hmirt_dask._model.items.probability import log_of
from hmirt_dask._samplers.conditional.subjects.bins import REACH, Cells, compiled_cell_size
from hmirt_dask._samplers.conditional.subjects.lists import Columns
from hmirt_dask._simd.jit import inline, kernel, routine
from hmirt_dask._simd.tiles import TILE
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import FIXED_POINT, count_from, load, store, where


@inline
def _of(thetas: np.ndarray, trait: int, subject: int) -> np.float32:
    at, tile = np.uintp(subject), np.uintp(TILE)
    return thetas[at // tile, np.uintp(trait), at % tile]


@kernel
def by_item(
    items: ItemArrays,
    chosen: np.ndarray,
    candidates: np.ndarray,
    columns: Columns,
    thetas: np.ndarray,
    sums: np.ndarray,
) -> None:
    """As `likelihood.by_item`."""
    theta = np.zeros((thetas.shape[1], TILE), np.float32)
    terms = np.zeros(TILE, np.float32)
    _by_item(items, chosen, candidates, columns, thetas, theta, terms, sums)


@routine
def _by_item(
    items: ItemArrays,
    chosen: np.ndarray,
    candidates: np.ndarray,
    columns: Columns,
    thetas: np.ndarray,
    theta: np.ndarray,
    terms: np.ndarray,
    sums: np.ndarray,
) -> None:
    """`theta` and `terms` are scratch, for up to a tile of one item's responses."""
    for i in chosen:
        stop = columns.starts[i + 1]
        for first in range(columns.starts[i], stop, TILE):
            count = min(TILE, stop - first)
            subject, answer = columns.subject[first:], columns.answer[first:]
            for s in range(items.width[i]):
                trait = items.traits[i, s]
                row = theta[trait]
                for j in range(count):
                    row[j] = _of(thetas, trait, subject[j])
            for candidate in range(len(candidates)):
                _log_chances(items, i, candidates[candidate], answer, count, theta, terms)
                for j in range(count if len(columns.weights) else 0):
                    terms[j] *= columns.weights[subject[j]]
                total = np.int64(0)
                for j in range(count):
                    total += np.int64(terms[j])
                sums[candidate, i] += total


@inline
def _log_chances(
    items: ItemArrays,
    i: int,
    values: np.ndarray,
    answer: np.ndarray,
    count: int,
    theta: np.ndarray,
    terms: np.ndarray,
) -> None:
    curve = curve_of(items, i, values)
    for k in range(0, count, LANES):
        y = where(count_from(k) < count, load(answer, k), MISSING)
        p, extra, _, _ = response(curve, y, predictor(items, i, values, theta, k))
        store(terms, k, log_of(p, extra) * FIXED_POINT)


@kernel
def tally(
    items: ItemArrays,
    cells: Cells,
    directions: np.ndarray,
    columns: Columns,
    thetas: np.ndarray,
    sums: np.ndarray,
) -> None:
    """As `bins.tally`, but every item may have bins of its own."""
    _tally(items, cells, directions, columns, thetas, sums)


@routine
def _tally(
    items: ItemArrays,
    cells: Cells,
    directions: np.ndarray,
    columns: Columns,
    thetas: np.ndarray,
    sums: np.ndarray,
) -> None:
    for i in cells.members:
        if items.width[i] == 1:
            _on_one_trait(items.traits[i, 0], directions[i, 0, 0], cells, i, columns, thetas, sums)
        else:
            _on_several(items, directions[i], cells, i, columns, thetas, sums)


@inline
def _unit(columns: Columns, subject: int) -> np.float32:
    """What the subject counts for, in fixed point."""
    weight = columns.weights[subject] if len(columns.weights) else np.float32(1.0)
    return weight * np.float32(FIXED_POINT)


@inline
def _bin(along: np.float32, axis: int, count: int) -> int:
    place = (along + np.float32(REACH[axis])) * np.float32(count * (0.5 / REACH[axis]))
    return min(max(int(place), 0), count - 1)


@inline
def _on_one_trait(
    trait: int,
    direction: np.float32,
    cells: Cells,
    i: int,
    columns: Columns,
    thetas: np.ndarray,
    sums: np.ndarray,
) -> None:
    count, stride, own = cells.bins[i, 0], cells.stride[i], sums[cells.base[i] :]
    for k in range(np.uintp(columns.starts[i]), np.uintp(columns.starts[i + 1])):
        x, unit = _of(thetas, trait, columns.subject[k]), _unit(columns, columns.subject[k])
        at = _bin(x * direction, 0, count) * stride + columns.answer[k] * compiled_cell_size(1)
        own[np.uintp(at)] += np.int64(unit)
        own[np.uintp(at + 1)] += np.int64(x * unit)
        own[np.uintp(at + 2)] += np.int64(x * x * unit)


@routine
def _on_several(
    items: ItemArrays,
    directions: np.ndarray,
    cells: Cells,
    i: int,
    columns: Columns,
    thetas: np.ndarray,
    sums: np.ndarray,
) -> None:
    traits, width = items.traits[i], items.width[i]
    for k in range(columns.starts[i], columns.starts[i + 1]):
        j, index = columns.subject[k], 0
        for axis in range(2):
            along = np.float32(0.0)
            for s in range(width):
                along += _of(thetas, traits[s], j) * directions[axis, s]
            index = index * cells.bins[i, axis] + _bin(along, axis, cells.bins[i, axis])
        at = cells.base[i] + index * cells.stride[i] + columns.answer[k] * compiled_cell_size(width)
        cell, unit, place = sums[at:], _unit(columns, j), 1 + width
        cell[0] += np.int64(unit)
        for s in range(width):
            x = _of(thetas, traits[s], j)
            cell[1 + s] += np.int64(x * unit)
            for r in range(s + 1):
                cell[place] += np.int64(x * _of(thetas, traits[r], j) * unit)
                place += 1
