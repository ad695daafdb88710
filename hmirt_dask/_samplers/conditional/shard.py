"""The sampler's half on a worker: a range of subjects, on which the moves' tasks run."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from hmirt_dask._model.regression import Background, Regression
from hmirt_dask._model.responses import Responses
from hmirt_dask._samplers.conditional.chains import moves_of
from hmirt_dask._samplers.conditional.move import (
    APPROXIMATIONS,
    RoundRequest,
    ShardChain,
    holds_sparse,
    of_chain,
)
from hmirt_dask._samplers.conditional.subjects import (
    SPARSE_BYTES,
    ShardSubjects,
    dense_tiles,
    no_sparse_tiles,
    sparse_columns,
    sparse_tiles,
)
from hmirt_dask._samplers.layout import KernelLayout
from hmirt_dask._samplers.protocol import Arrays, Setup
from hmirt_dask._simd.tiles import TILE, from_tiles, rows, to_tiles

_READ_AT_ONCE = 128 * TILE
"""Subjects. More would take fewer reads of the store, and more memory on the way."""

_A_SPARSE_RESPONSE = 4
_AN_ITEM = 400
"""What each costs in a bank, in dense responses."""

_STATE = ("eps", "theta", "mean", "m2")
"""The Markov state ε, and θ with its moments. A move's own fields only tune it."""


def _fields(setup: Setup) -> dict[str, tuple[int, ...]]:
    """What is held for each subject and chain."""
    fields: dict[str, tuple[int, ...]] = dict.fromkeys(_STATE, (len(setup.design.traits),))
    for move in moves_of(setup):
        fields |= move.fields(setup.design)
    return fields


def iteration_cost(setup: Setup, subjects: int) -> int:
    """The work of one iteration on so many subjects, in dense responses."""
    items = len(setup.design.items)
    if not holds_sparse(setup):
        return subjects * items * setup.chains
    responses = setup.answers(subjects).sum()
    return int(_A_SPARSE_RESPONSE * responses + _AN_ITEM * items) * setup.chains


def bytes_per_subject(setup: Setup) -> int:
    """At most: a checkpoint copies all that a shard holds, but for the responses."""
    floats = sum(int(np.prod(shape)) for shape in _fields(setup).values())
    described = len(Background._fields) - 1 + len(setup.design.regression.terms)
    held = setup.chains * floats + described
    if holds_sparse(setup):
        return int(SPARSE_BYTES * setup.counts.sum() / setup.cohort) + 8 * held
    return len(setup.design.items) + 8 * held


def _tiled_background(
    regression: Regression, blocks: Iterable[Background], subjects: int
) -> Background:
    """From blocks of whole tiles, or none if nothing is known. The padding has no weight."""
    tiles = -(-subjects // TILE)
    tile = 0
    group, cluster = np.zeros((2, tiles, TILE), np.int32)
    held = Background(group, cluster, rows(tiles, len(regression.terms)), rows(tiles))
    held.weight.ravel()[:subjects] = 1.0
    for block in blocks:
        for given, target in zip(block, held, strict=True):
            to_tiles(given.T, target[tile:])
        tile += len(block.group) // TILE
    return held


class Shard:
    """Positions [start, stop) of a subsample of `subjects`, in all chains."""

    def __init__(
        self,
        setup: Setup,
        subjects: int,
        start: int,
        stop: int,
        read: Callable[[np.ndarray], Responses],
        describe: Callable[[np.ndarray], Background] | None = None,
    ) -> None:
        """Both functions take ascending rows of the cohort. A census needs `describe`."""
        self.start = start
        self.stop = stop
        self._size = size = stop - start

        def blocks() -> Iterator[np.ndarray]:
            for first in range(start, stop, _READ_AT_ONCE):
                yield setup.rows(subjects, first, min(first + _READ_AT_ONCE, stop))

        layout = KernelLayout(setup.design)
        regression = setup.design.regression
        background = _tiled_background(
            regression, map(describe, blocks()) if describe else (), size
        )
        weighted = regression.weight_column is not None
        items = len(setup.design.items)
        held_weights = background.weight.ravel()[:size] if weighted else np.zeros(0, np.float32)
        if holds_sparse(setup):
            first, *others = map(read, blocks())
            sheets = first.followed_by(others).sparse()
            tiles = dense_tiles((), size, 0)
            sparse = sparse_tiles(sheets, layout.items)
            columns = sparse_columns(sheets, held_weights)
        else:
            tiles = dense_tiles((read(rows).dense() for rows in blocks()), size, items)
            sparse = no_sparse_tiles(len(tiles))
            columns = None
        absent = rows(setup.chains, len(tiles), 2, 0)
        self._held = {
            name: rows(setup.chains, len(tiles), *shape) for name, shape in _fields(setup).items()
        }
        cache = dict[Any, Any]()
        self.parts = [
            ShardChain(
                setup=setup,
                layout=layout,
                sample_size=subjects,
                chain=chain,
                subjects=ShardSubjects(
                    start=start,
                    size=size,
                    responses=tiles,
                    sparse=sparse,
                    eps=self._held["eps"][chain],
                    approximations=self._held.get(APPROXIMATIONS, absent)[chain],
                    weights=background.weight,
                    weighted=weighted,
                    place=self._held.get("place", absent)[chain],
                    measured=rows(setup.design.n_first if regression.places else 0),
                ),
                columns=columns,
                background=background,
                fields={name: held[chain] for name, held in self._held.items()},
                cache=cache,
            )
            for chain in range(setup.chains)
        ]

    def state(self) -> Arrays:
        """Each field as (chain, ..., subject)."""
        return {
            name: from_tiles(held.swapaxes(0, 1), self._size) for name, held in self._held.items()
        }

    def load(self, state: Arrays) -> None:
        """A move's field that was not saved starts at 0, as in a new fit."""
        for name, held in self._held.items():
            held[:] = 0
            if name in state or name in _STATE:
                to_tiles(state[name], held.swapaxes(0, 1))

    def run(self, request: RoundRequest) -> Arrays:
        """Do the request's tasks for each chain. Their replies get the chain as first axis."""
        replies = Arrays()
        for part in self.parts:
            part.iteration = request.iteration
            reply = Arrays()
            for work, given in request.tasks:
                own = {name: of_chain(value, part.chain) for name, value in given.items()}
                reply |= work(part, **own) or {}
            # Copied at once, as the chains take turns at a task's buffer.
            for name, sums in reply.items():
                if name not in replies:
                    replies[name] = np.empty((len(self.parts), *np.shape(sums)), np.int64)
                replies[name][part.chain] = sums
        return replies
