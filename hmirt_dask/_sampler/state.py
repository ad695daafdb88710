"""What the moves work on: the driver's state, and the iteration that they are part of."""

from dataclasses import dataclass, field

import numpy as np

from hmirt_dask._kernels.subjects.bins import Cells
from hmirt_dask._sampler.layout import Layout
from hmirt_dask._sampler.protocol import Arrays, Request, Round, Share, in_turn
from hmirt_dask._sampler.subsample import Stage
from hmirt_dask._vector.lanes import FIXED_POINT

_SEARCH = 0.4
"""The share of a stage of warm-up in which the chain may cut corners to find the posterior."""


@dataclass
class State:
    """All chains, with the chain as each array's first axis.

    values  The items' parameters, as `Layout` places them.
    lam     (chain, trait)
    affine  (chain, trait, trait + 1) the map ε <- affine @ (ε, 1) that the shards have yet to
            apply, after moves that changed the subjects' traits through their moments alone.
    redraw  (chain, trait, k) with which they also add k new standard normals.
    signs   (chain, trait) -1 where that map reflects a trait.
    tuning  What warm-up adapts, by name. Each move owns its entries.
    """

    values: np.ndarray
    lam: np.ndarray
    affine: np.ndarray
    redraw: np.ndarray
    signs: np.ndarray
    tuning: Arrays

    def take_pending(self) -> Arrays:
        """The map for the shards to apply now. What is left pending is the identity."""
        pending = {"affine": self.affine.astype(np.float32), "signs": self.signs}
        self.affine = np.broadcast_to(np.eye(*self.affine.shape[1:]), self.affine.shape).copy()
        pending["redraw"] = self.redraw.astype(np.float32)
        self.redraw, self.signs = np.zeros_like(self.redraw), np.ones_like(self.signs)
        return pending


@dataclass
class Iteration:
    """One iteration's surroundings, and the statistics that its moves report."""

    layout: Layout
    cells: Cells
    stage: Stage
    number: int
    rng: np.random.Generator
    run: Round
    share: Share = in_turn
    stats: Arrays = field(default_factory=dict)

    @property
    def age(self) -> int:
        """Iterations since the stage began."""
        return self.number - self.stage.start

    @property
    def adapting(self) -> bool:
        return self.number < self.stage.stop

    @property
    def searching(self) -> bool:
        return self.age < _SEARCH * (self.stage.stop - self.stage.start)

    @property
    def gain(self) -> float:
        """How far a tuned scale moves, on the log scale, for a unit of error in acceptance."""
        return 1 / np.sqrt(1 + self.age / 2) if self.adapting else 0.0

    def ask(self, name: str, **arrays: np.ndarray) -> Arrays:
        return self.run(Request(name, self.number, arrays))

    def accept(self, log_odds: np.ndarray) -> np.ndarray:
        """Metropolis verdicts. NaN rejects."""
        return log_odds > -self.rng.standard_exponential(log_odds.shape)

    def item_loglik(self, chosen: np.ndarray, *candidates: np.ndarray) -> np.ndarray:
        """One round for the (candidate, chain, item) log-likelihoods of the chosen items."""
        reply = self.ask(
            "items",
            chosen=np.tile(chosen, (len(candidates[0]), 1)),
            candidates=np.stack(candidates, axis=1).astype(np.float32),
        )
        return reply["loglik"].swapaxes(0, 1) / FIXED_POINT


def symmetric(lower: np.ndarray) -> np.ndarray:
    """Fixed-point lower triangles as float matrices."""
    full = (lower + lower.swapaxes(-1, -2)) / FIXED_POINT
    diagonal = np.arange(lower.shape[-1])
    full[..., diagonal, diagonal] /= 2
    return full
