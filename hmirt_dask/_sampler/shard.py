"""The sampler's half on a worker: a range of subjects, and what each round does with them."""

import numpy as np

from hmirt_dask._kernels.subjects import bins, collapsed, gibbs, likelihood, traits
from hmirt_dask._kernels.tiles import TILE, Scratch, aligned
from hmirt_dask._model.design import MISSING
from hmirt_dask._sampler import subsample
from hmirt_dask._sampler.layout import Layout
from hmirt_dask._sampler.protocol import Arrays, Read, Request, Setup
from hmirt_dask._vector.random import stream

_READ_AT_ONCE = 128 * TILE


def _fields(setup: Setup) -> dict[str, tuple[int, ...]]:
    """What is held for each subject and chain."""
    fields: dict[str, tuple[int, ...]]
    fields = dict.fromkeys(("eps", "theta", "mean", "m2"), (len(setup.design.traits),))
    return fields | ({"standin": (2, setup.design.n_first)} if setup.sampler == "fast" else {})


def bytes_per_subject(setup: Setup) -> int:
    floats = sum(int(np.prod(shape)) for shape in _fields(setup).values())
    return len(setup.design.items) + 4 * setup.chains * floats


class Shard:
    """Positions [start, stop) of a subsample of `subjects`, in all chains.

    Its arrays are (chain, tile, ..., TILE). The Markov state is ε, the standardised residuals of
    the traits; θ and its moments are set once an iteration, when they match the driver's draw.
    """

    def __init__(self, setup: Setup, subjects: int, start: int, stop: int, read: Read) -> None:
        self._setup, self._start, self._size = setup, start, stop - start
        self._layout = layout = Layout(setup.design)
        self._cells, self._cell_sums = layout.cells(subjects)
        tiles = -(-self._size // TILE)
        self._held = {
            name: aligned((setup.chains, tiles, *shape, TILE), np.float32)
            for name, shape in _fields(setup).items()
        }
        self._work = Scratch.make(len(setup.design.items), layout.traits)
        self._responses = np.full((tiles, len(setup.design.items), TILE), MISSING, np.uint8)
        self._answered = np.zeros(len(setup.design.items), np.int64)
        for first in range(start, stop, _READ_AT_ONCE):
            block = read(subsample.rows(setup, subjects, first, min(first + _READ_AT_ONCE, stop))).T
            self._answered += np.count_nonzero(block != MISSING, axis=1)
            _to_tiles(block, self._responses[(first - start) // TILE :])

    def state(self) -> Arrays:
        return {
            name: np.moveaxis(held, 1, -2).reshape(
                *held.shape[:1], *held.shape[2:-1], held.shape[1] * TILE
            )[..., : self._size]
            for name, held in self._held.items()
        }

    def load(self, state: Arrays) -> None:
        for name, held in self._held.items():
            held[:] = 0
            _to_tiles(state[name], np.moveaxis(held, 1, 0))

    def run(self, request: Request) -> Arrays:
        """Do the request's round for each chain; its arrays all have a leading chain axis."""
        work = _ROUNDS[request.name]
        replies = [
            work(self, chain, request.iteration, {k: v[chain] for k, v in request.arrays.items()})
            for chain in range(self._setup.chains)
        ]
        return {name: np.array([reply[name] for reply in replies]) for name in replies[0]}

    def _begin(self, chain: int, iteration: int, given: Arrays) -> tuple[np.ndarray, list[int]]:
        """Apply the pending map. Returns the random stream, and each repeat's first move in it."""
        key, eps = stream(self._setup.seed, chain, iteration), self._held["eps"][chain]
        traits.remap(given["affine"], given["redraw"], key, 0, self._start, eps, self._work)
        count, each = int(given.get("repeats", 1)), gibbs.MOVES + collapsed.MOVES
        return key, [1 + (int(given["sweep"]) * count + k) * each for k in range(count)]

    def _gibbs(
        self, chain: int, given: Arrays, key: np.ndarray, move: int, sums: np.ndarray
    ) -> int:
        if not given["gibbs"]:
            return 0
        return gibbs.sweep(
            *(self._layout.items, self._layout.tree, given["values"], given["paths"], key, move),
            *(self._start, self._responses, self._held["eps"][chain], self._work, sums),
        )

    def _record(self, chain: int, iteration: int, given: Arrays) -> np.ndarray:
        eps, *moments = (self._held[name][chain] for name in ("eps", "theta", "mean", "m2"))
        kept = 0 if given.get("sweep") else iteration + 1 - self._setup.warmup
        sums = self._trait_sums()
        traits.record(given["paths"], eps, self._size, kept, *moments, sums)
        return sums

    def _trait_sums(self) -> np.ndarray:
        return np.zeros((self._layout.traits + 1,) * 2, np.int64)

    def _augmented_traits(self, chain: int, iteration: int, given: Arrays) -> Arrays:
        count, width = self._layout.items.traits.shape
        sums = np.zeros((count, width + 2, width + 2), np.int64)
        key, (move,) = self._begin(chain, iteration, given)
        loglik = self._gibbs(chain, given, key, move, sums)
        moments = self._record(chain, iteration, given)
        return {
            "products": sums,
            "answered": self._answered,
            "moments": moments,
            "loglik": np.array(loglik),
        }

    def _traits(self, chain: int, iteration: int, given: Arrays) -> Arrays:
        layout, standin = self._layout, self._held["standin"][chain]
        if (given["signs"] < 0).any():
            standin[:, 1] *= given["signs"][: standin.shape[2], None]
        key, moves = self._begin(chain, iteration, given)
        for move in moves:
            self._gibbs(chain, given, key, move, np.zeros((0, 0, 0), np.int64))
            sums = self._trait_sums()
            moved = collapsed.metropolis(
                *(layout.items, layout.tree, given["values"], given["paths"], given["edges"], key),
                *(move + gibbs.MOVES, self._start, self._size, self._responses),
                *(self._held["eps"][chain], standin, float(given["rate"]), self._work, sums),
            )
        return {"density": sums, "moved": np.array(moved)}

    def _lambda(self, chain: int, iteration: int, given: Arrays) -> Arrays:
        sums = self._trait_sums()
        collapsed.try_edges(
            *(self._layout.items, self._layout.tree, given["values"], given["old"], given["new"]),
            *(self._size, self._responses, self._held["eps"][chain], self._held["standin"][chain]),
            *(self._work, sums),
        )
        return {"density": sums}

    def _bins(self, chain: int, iteration: int, given: Arrays) -> Arrays:
        eps, standin, theta = (self._held[name][chain] for name in ("eps", "standin", "theta"))
        if (given["old"] != given["new"]).any():
            collapsed.take_edges(self._layout.tree.parent, given["old"], given["new"], eps, standin)
        moments = self._record(chain, iteration, given)
        sums = aligned((self._cell_sums,), np.int64)
        bins.tally(
            self._layout.items, self._cells, given["directions"], self._responses, theta, sums
        )
        return {"cells": sums, "moments": moments}

    def _items(self, chain: int, iteration: int, given: Arrays) -> Arrays:
        sums = np.zeros((len(given["candidates"]), len(self._answered)), np.int64)
        likelihood.by_item(
            *(self._layout.items, given["chosen"], given["candidates"]),
            *(self._responses, self._held["theta"][chain], sums),
        )
        return {"loglik": sums}


_ROUNDS = {
    "augmented traits": Shard._augmented_traits,
    "traits": Shard._traits,
    "lambda": Shard._lambda,
    "bins": Shard._bins,
    "items": Shard._items,
}


def _to_tiles(source: np.ndarray, tiles: np.ndarray) -> None:
    """Copy (..., subject) into the start of (tile, ..., TILE)."""
    whole, rest = divmod(source.shape[-1], TILE)
    body = source[..., : whole * TILE].reshape(*source.shape[:-1], whole, TILE)
    tiles[:whole] = np.moveaxis(body, -2, 0)
    if rest:
        tiles[whole, ..., :rest] = source[..., -rest:]
