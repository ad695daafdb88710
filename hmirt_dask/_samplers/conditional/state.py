"""What the moves work on: the driver's state, and the iteration that they are part of."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hmirt_dask._model.clusters import Effects
from hmirt_dask._model.design import Parameters
from hmirt_dask._model.reported_scale import ReportedScale
from hmirt_dask._samplers.conditional.subsample import Stage
from hmirt_dask._samplers.protocol import Arrays, Request, Round, Share, Task, in_turn
from hmirt_dask._simd.vectors import FIXED_POINT

_SEARCH = 0.4
"""The share of a stage of warm-up in which the chain may cut corners to find the posterior."""


@dataclass
class State:
    """The driver's share of the Markov state, with the chain as each array's first axis.

    values  The items' parameters, as `Layout` places them.
    pooled  (chain, entry) the parameters of their learnt priors.
    lam     (chain, trait)
    rho     (chain, pair) the correlated roots' correlations.
    affine  (chain, trait, trait + 1) the map ε <- affine @ (ε, 1) that the shards have yet to
            apply, after moves that changed the subjects' traits through their moments alone.
    redraw  (chain, trait, k) with which they also add k new standard normals.
    signs   (chain, trait) -1 where that map reflects a trait.

    coefficients       (chain, row, first-level trait) the regression's table.
    standard, loading  The clusters' `Effects`, empty if there are none.
    """

    values: np.ndarray
    pooled: np.ndarray
    lam: np.ndarray
    rho: np.ndarray
    affine: np.ndarray
    redraw: np.ndarray
    signs: np.ndarray
    coefficients: np.ndarray
    standard: np.ndarray
    loading: np.ndarray

    @property
    def effects(self) -> Effects:
        return Effects(self.standard, self.loading)

    def clear_pending(self) -> None:
        """Make the pending map the identity."""
        self.affine = np.broadcast_to(np.eye(*self.affine.shape[1:]), self.affine.shape).copy()
        self.redraw, self.signs = np.zeros_like(self.redraw), np.ones_like(self.signs)


class Guides(NamedTuple):
    """Gaussians, (item, 3) and (item, 3, 3), by which some `items` walk in place of their own."""

    items: np.ndarray
    centres: np.ndarray
    roots: np.ndarray


@dataclass
class Iteration:
    """One iteration's surroundings, and what its moves hand to one another.

    rng     The driver's random numbers for the move at work.
    sums    The latest of each reply from the shards.
    guides  For the items with two modes, which no one Gaussian would serve.
    draw    The parameters that match the θ which the shards recorded.
    scale   Under a regression, what takes them to the reported scale.
    stats   What the moves report, for `sample_stats`.
    """

    stage: Stage
    number: int
    rng: np.random.Generator
    run: Round
    share: Share = in_turn
    sums: Arrays = field(default_factory=dict)
    guides: Guides | None = None
    draw: Parameters | None = None
    scale: ReportedScale | None = None
    stats: Arrays = field(default_factory=dict)
    _tasks: list[Task] = field(default_factory=list)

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
    def learning_rate(self) -> float:
        """How far a tuned scale moves, on the log scale, for a unit of error in acceptance."""
        return 1 / np.sqrt(1 + self.age / 2) if self.adapting else 0.0

    @property
    def averaging_rate(self) -> float:
        """The weight of this iteration in warm-up's running averages, which forget early ones."""
        return 4 / (12 + self.age) if self.adapting else 0.0

    def send(self, work: Callable[..., Arrays | None], **given: Any) -> None:
        """Have the shards do a `Task` in the next round, whichever move collects that."""
        self._tasks.append(Task(work, given))

    def collect(self, name: str) -> Arrays:
        """Run one round, of all tasks sent since the last."""
        request, self._tasks = Request(name, self.number, tuple(self._tasks)), []
        self.sums |= self.run(request)
        return self.sums

    def add_to_likelihood(self, gain: np.ndarray) -> None:
        """Keep the statistic true, after a move that follows the one which reported it."""
        if "log_likelihood_total" in self.stats:
            self.stats["log_likelihood_total"] += gain

    def accept(self, log_ratio: np.ndarray) -> np.ndarray:
        """Metropolis verdicts. NaN rejects."""
        return log_ratio > -self.rng.standard_exponential(log_ratio.shape)


def symmetric(lower: np.ndarray) -> np.ndarray:
    """Fixed-point lower triangles as float matrices."""
    full = (lower + lower.swapaxes(-1, -2)) / FIXED_POINT
    diagonal = np.arange(lower.shape[-1])
    full[..., diagonal, diagonal] /= 2
    return full
