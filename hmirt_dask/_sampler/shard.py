"""The sampler's half on a worker: a range of subjects, on which the moves' tasks run."""

from typing import Any

import numpy as np

from hmirt_dask._kernels import responses
from hmirt_dask._kernels.subjects.records import Subjects
from hmirt_dask._kernels.tiles import TILE, from_tiles, rows, to_tiles
from hmirt_dask._sampler import subsample
from hmirt_dask._sampler.layout import Layout
from hmirt_dask._sampler.part import Part
from hmirt_dask._sampler.protocol import Arrays, Read, Request, Setup, of_chain
from hmirt_dask._sampler.samplers import moves_of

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
    floats = sum(int(np.prod(shape)) for shape in _fields(setup).values())
    return responses.bytes_per_subject(len(setup.design.items)) + 4 * setup.chains * floats


class Shard:
    """Positions [start, stop) of a subsample of `subjects`, in all chains."""

    def __init__(self, setup: Setup, subjects: int, start: int, stop: int, read: Read) -> None:
        self._size = size = stop - start
        blocks = (
            read(subsample.rows(setup, subjects, first, min(first + _READ_AT_ONCE, stop)))
            for first in range(start, stop, _READ_AT_ONCE)
        )
        tiles = responses.tiled(blocks, size, len(setup.design.items))
        self._held = {
            name: rows(setup.chains, len(tiles), *shape) for name, shape in _fields(setup).items()
        }
        layout, cache = Layout(setup.design), dict[Any, Any]()
        self.parts = [
            Part(
                setup=setup,
                layout=layout,
                sample_size=subjects,
                chain=chain,
                subjects=Subjects(start, size, tiles, self._held["eps"][chain]),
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
        replies = []
        for part in self.parts:
            part.iteration, reply = request.iteration, Arrays()
            for work, given in request.tasks:
                own = {name: of_chain(value, part.chain) for name, value in given.items()}
                reply |= work(part, **own) or {}
            replies.append(reply)
        return {name: np.array([reply[name] for reply in replies]) for name in replies[0]}
