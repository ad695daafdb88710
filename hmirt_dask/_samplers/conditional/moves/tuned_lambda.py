"""The paper's step for λ."""

from dataclasses import dataclass

import numpy as np

from hmirt_dask._samplers.conditional import moments
from hmirt_dask._samplers.conditional.move import Move
from hmirt_dask._samplers.conditional.state import Iteration, State

_TARGET = 0.44
"""The best acceptance rate for a random walk in one dimension."""


@dataclass
class Tuning:
    """The proposals' `sd`, (chain, trait)."""

    sd: np.ndarray


class TunedLambda(Move):
    """A Gaussian random walk on (-1, 1) for each λ, given θ on all levels."""

    name = "tuned_lambda"
    tuning: Tuning

    def first_tuning(self, start: State, subjects: int) -> Tuning:
        return Tuning(np.full(start.lam.shape, 1 / np.sqrt(subjects)))

    def narrow(self, factor: float) -> None:
        self.tuning.sd *= factor

    def apply(self, state: State, it: Iteration) -> None:
        layout = self.layout
        child = np.flatnonzero(layout.design.free_lam)
        if not len(child):
            return
        squares, parent = moments.squares(state, layout, it), layout.design.parent[child]

        def density(lam: np.ndarray) -> np.ndarray:
            residual = squares[:, child, child] - 2 * lam * squares[:, child, parent]
            residual += lam**2 * squares[:, parent, parent]
            return -0.5 * (it.stage.subjects * np.log1p(-(lam**2)) + residual / (1 - lam**2))

        old = state.lam[:, child]
        new = it.rng.normal(old, self.tuning.sd[:, child])
        inside = np.abs(new) < 1
        accepted = inside & it.accept(density(np.where(inside, new, old)) - density(old))
        lam = state.lam.copy()
        lam[:, child] = np.where(accepted, new, old)
        moments.rescale(state, layout, lam, np.ones_like(lam))
        self.tuning.sd[:, child] *= np.exp(it.learning_rate * (accepted - _TARGET))
        it.stats["accept_lambda"] = accepted.mean(axis=1)
