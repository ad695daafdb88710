"""The information that the traits hide: the posterior covariance of the complete-data score.

By Louis's formula, the observed information is the expected complete-data information less this.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hmirt_dask._grid.block import Block, categories
from hmirt_dask._grid.structure import Structure
from hmirt_dask._kernels.grid.contrasts import Terms, contrasts
from hmirt_dask._model.design import Design, Parameters

_CELLS = 2**20
"""Contrasts are made and multiplied in pieces of about this many numbers."""

_STEP = 1e-6


class Tangents(NamedTuple):
    """Directions in which the tables change, k of them for each item or link; k may be 0.

    single  For each one-trait item, (category, point, k).
    paired  For each two-trait item, (category, point, point, k).
    links   For each trait, (point, parent's point, k); or empty.
    column  (direction,) the place in the result of each of them, in that order.
    """

    single: Sequence[np.ndarray]
    paired: Sequence[np.ndarray]
    links: Sequence[np.ndarray]
    column: np.ndarray


def score_covariance(
    structure: Structure, block: Block, drawn: np.ndarray, tangents: Tangents
) -> np.ndarray:
    """The sum over subjects of the scores' sample covariance over (subject, draw, node) points."""
    terms, size, draws = _terms(structure, tangents), len(tangents.column), drawn.shape[1]
    items = np.concatenate([structure.single.items, structure.paired.items])
    answers = np.zeros((len(block), len(terms.start)), np.int16)
    answers[:, : len(items)] = categories(structure, block, len(items), slice(None))[:, items]
    total = np.zeros((size, size))
    step = max(1, max(_CELLS // max(size, 1), size) // (draws - 1))
    for first in range(0, len(block), step):
        part = slice(first, first + step)
        out = np.empty((len(drawn[part]), draws - 1, size), np.float32)
        contrasts(terms, answers[part], drawn[part], out)
        flat = out.reshape(len(out) * (draws - 1), size)
        total += flat.T @ flat
    back = np.argsort(tangents.column)
    return total[np.ix_(back, back)] / (draws - 1)


def natural_tangents(
    design: Design,
    structure: Structure,
    parameters: Parameters,
    logs: Callable[[Parameters], tuple[np.ndarray, np.ndarray]],
    link_slopes: np.ndarray,
) -> Tangents:
    """Derivatives in each free item's slopes, cuts and c, item by item, and then the free λ.

    `logs` gives the one-trait and two-trait tables. Every item's k-th parameter is moved at once.
    """
    free = np.hstack([design.loads, design.has_cut, design.guessing[:, None]])
    free &= ~design.fixed_item[:, None]
    values = np.hstack([parameters.a, parameters.cuts, parameters.c[:, None]])
    rank, widths = np.cumsum(free, axis=1) - 1, free.sum(axis=1)

    def moved(k: int, step: float) -> tuple[np.ndarray, np.ndarray]:
        a, cuts, c = np.hsplit(values + step * (free & (rank == k)), [design.n_first, -1])
        return logs(Parameters(a, cuts, c[:, 0], parameters.lam))

    kinds = structure.single, structure.paired
    slopes = [np.empty((*table.shape, widths.max())) for table in moved(0, 0.0)]
    for k in range(widths.max()):
        for slope, above, below in zip(slopes, moved(k, _STEP), moved(k, -_STEP), strict=True):
            slope[..., k] = (above - below) / (2 * _STEP)
    single, paired = (
        [
            slope[rows.first[i] : rows.first[i + 1], ..., : widths[item]]
            for i, item in enumerate(rows.items)
        ]
        for rows, slope in zip(kinds, slopes, strict=True)
    )
    links = [s[..., None][..., : int(f)] for s, f in zip(link_slopes, design.free_lam, strict=True)]
    first = np.cumsum([0, *widths])
    columns = [np.arange(first[item], first[item + 1]) for rows in kinds for item in rows.items]
    column = np.concatenate([*columns, first[-1] + np.arange(design.free_lam.sum())])
    return Tangents(single, paired, links, column)


def _terms(structure: Structure, tangents: Tangents) -> Terms:
    links = [link[None] for link in tangents.links]
    tables = [*tangents.single, *tangents.paired, *links]
    nodes = np.array(
        [
            *np.repeat(structure.single.traits, 2, axis=1),
            *structure.paired.traits,
            *[(t, structure.forest.parent[t]) for t in range(len(links))],
        ]
    )
    width = np.array([table.shape[-1] for table in tables])
    return Terms(
        values=np.concatenate([table.ravel() for table in tables], dtype=np.float32),
        start=np.cumsum([0, *(table.size for table in tables[:-1])]),
        width=width,
        column=np.cumsum(width) - width,
        major=nodes[:, 0].copy(),
        minor=nodes[:, 1].copy(),
        stride=np.array([table.shape[1] if table.ndim == 4 else 0 for table in tables]),
        nodes=np.array([np.prod(table.shape[1:-1]) for table in tables]),
    )
