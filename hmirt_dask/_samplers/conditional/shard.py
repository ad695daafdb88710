"""The sampler's half on a worker: a range of subjects, on which the moves' tasks run."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from hmirt_dask._model.regression import Background, Regression
from hmirt_dask._samplers.conditional.layout import Layout
from hmirt_dask._samplers.conditional.part import Part
from hmirt_dask._samplers.conditional.samplers import moves_of
from hmirt_dask._samplers.conditional.subjects import lists, responses
from hmirt_dask._samplers.conditional.subjects.records import Subjects
from hmirt_dask._samplers.protocol import Arrays, Describe, Read, Request, Setup, of_chain
from hmirt_dask._simd.tiles import TILE, from_tiles, rows, to_tiles

_READ_AT_ONCE = 128 * TILE

_STATE = ("eps", "theta", "mean", "m2")
"""The Markov state ε, and θ with its moments. A move's own fields only tune it."""


def _fields(setup: Setup) -> dict[str, tuple[int, ...]]:
    """What is held for each subject and chain."""
    fields: dict[str, tuple[int, ...]] = dict.fromkeys(_STATE, (len(setup.design.traits),))
    for move in moves_of(setup):
        fields |= move.fields(setup.design)
    return fields


def bytes_per_subject(setup: Setup) -> int:
    """At most: a checkpoint copies all that a shard holds, but for the responses."""
    floats = sum(int(np.prod(shape)) for shape in _fields(setup).values())
    described = len(Background._fields) - 1 + len(setup.design.regression.terms)
    held = setup.chains * floats + described
    if setup.listed:
        return int(lists.BYTES * setup.counts.sum() / setup.cohort) + 8 * held
    return responses.bytes_per_subject(len(setup.design.items)) + 8 * held


def _tiled(regression: Regression, blocks: Iterable[Background], subjects: int) -> Background:
    """From blocks of whole tiles, or none if nothing is known. The padding has no weight."""
    tiles, tile = -(-subjects // TILE), 0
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
        read: Read,
        describe: Describe | None = None,
    ) -> None:
        """`describe` is needed if the setup has a census."""
        self.start = start
        self.stop = stop
        self._size = size = stop - start

        def parts() -> Iterator[np.ndarray]:
            for first in range(start, stop, _READ_AT_ONCE):
                yield setup.rows(subjects, first, min(first + _READ_AT_ONCE, stop))

        layout, regression = Layout(setup.design), setup.design.regression
        background = _tiled(regression, map(describe, parts()) if describe else (), size)
        weighted, items = regression.weight_column is not None, len(setup.design.items)
        if setup.listed:
            first, *others = map(read, parts())
            sheets = first.followed_by(others)
            tiles = responses.tiled((), size, 0)
            listed = lists.listed(sheets, layout.items)
            columns = lists.columns(sheets, items, background.weight.ravel()[: size * weighted])
        else:
            tiles = responses.tiled(map(read, parts()), size, items)
            listed, columns = lists.no_lists(len(tiles)), None
        placed = setup.design.n_first * regression.places
        self._held = {
            name: rows(setup.chains, len(tiles), *shape) for name, shape in _fields(setup).items()
        }
        cache = dict[Any, Any]()
        self.parts = [
            Part(
                setup=setup,
                layout=layout,
                sample_size=subjects,
                chain=chain,
                subjects=Subjects(
                    start=start,
                    size=size,
                    responses=tiles,
                    lists=listed,
                    eps=self._held["eps"][chain],
                    weights=background.weight,
                    weighted=weighted,
                    place=self._held["place"][chain] if placed else rows(len(tiles), 2, 0),
                    measured=rows(placed),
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

    def run(self, request: Request) -> Arrays:
        """Do the request's tasks for each chain. Their replies get the chain as first axis."""
        replies = Arrays()
        for part in self.parts:
            part.iteration, reply = request.iteration, Arrays()
            for work, given in request.tasks:
                own = {name: of_chain(value, part.chain) for name, value in given.items()}
                reply |= work(part, **own) or {}
            # Copied at once, as the chains take turns at a task's buffer.
            for name, sums in reply.items():
                if name not in replies:
                    replies[name] = np.empty((len(self.parts), *np.shape(sums)), np.int64)
                replies[name][part.chain] = sums
        return replies
