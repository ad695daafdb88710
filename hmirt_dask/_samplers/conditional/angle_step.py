"""One Newton-Langevin step for correlations, in their angles, with θ carried along."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hmirt_dask._samplers.conditional.move import Move
from hmirt_dask._samplers.conditional.state import Iteration, State

_TARGET = 0.65
"""The acceptance rate that the step is tuned to."""

_LONGEST = 1.3
"""A step of 1 draws afresh from the local Gaussian; a longer one overshoots its centre."""


@dataclass
class Tuning:
    """`step` is (chain,). `metric` (angle, angle) is the information on the angles."""

    step: np.ndarray
    metric: np.ndarray


class Likelihood(NamedTuple):
    """The subjects' log density (chain,) and its `gradient` (chain, angle)."""

    value: np.ndarray
    gradient: np.ndarray


class _Point(NamedTuple):
    """The log posterior of the angles, and the proposal from there: root' (x - mean) ~ N(0, I)."""

    density: np.ndarray
    mean: np.ndarray
    root: np.ndarray

    def times_proposal(self, to: np.ndarray) -> np.ndarray:
        noise = np.einsum("cij,ci->cj", self.root, to - self.mean)
        return self.density - (noise**2).sum(axis=1) / 2


class AngleStep(Move):
    """Given θ, a correlation near 1 can hardly move, as the residuals pin it. Given the
    standardised residuals it can hardly move either, as the responses pin θ. Holding each subject's
    position within its own approximate posterior frees both.

    All the angles, whose sines are the correlations, take one step together, judged by
    Metropolis-Hastings on the exact density in those coordinates.
    """

    tuning: Tuning

    @property
    @abstractmethod
    def powers(self) -> np.ndarray:
        """(angle,) each angle's prior is its cosine to this power: 1 for a uniform sine."""

    @abstractmethod
    def sines(self, state: State) -> np.ndarray:
        """(chain, angle)."""

    @abstractmethod
    def current(self, state: State, it: Iteration) -> Likelihood: ...

    @abstractmethod
    def information(self, it: Iteration) -> np.ndarray:
        """(angle, angle) the outer products of the subjects' `current` gradients, in warm-up."""

    @abstractmethod
    def attempt(self, state: State, it: Iteration, sines: np.ndarray) -> Likelihood:
        """The density with the subjects carried to `sines`. Nothing changes."""

    @abstractmethod
    def take(self, state: State, it: Iteration, sines: np.ndarray, accepted: np.ndarray) -> None:
        """Go to `sines` in the chains that `accepted` them, and carry the subjects there."""

    def first_tuning(self, start: State, subjects: int) -> Tuning:
        metric = (1.0 + self.setup.subjects) * np.eye(len(self.powers))
        return Tuning(np.full(len(start.lam), 0.5), metric)

    def apply(self, state: State, it: Iteration) -> None:
        if not len(self.powers):
            return
        sines, likelihood = self.sines(state), self.current(state, it)
        if it.adapting:
            self._learn_metric(sines, it)
        angle = np.arcsin(sines)
        here = self._point(angle, likelihood)
        noise = it.rng.standard_normal((*angle.shape, 1))
        proposed = here.mean + np.linalg.solve(here.root.swapaxes(1, 2), noise)[..., 0]
        inside = (np.abs(proposed) < np.pi / 2 - 1e-7).all(axis=1)
        proposed[~inside] = angle[~inside]

        there = self._point(proposed, self.attempt(state, it, np.sin(proposed)))
        log_ratio = there.times_proposal(angle) - here.times_proposal(proposed)
        accepted = it.accept(np.where(inside, log_ratio, -np.inf))
        if it.searching:
            # Far from the mode, the way back is so unlikely that even a good step would fail.
            accepted |= inside & (there.density > here.density + 2 * len(self.powers))
        self.take(state, it, np.sin(proposed), accepted)

        change = np.exp(it.learning_rate * (np.where(accepted, 1.0, 0.0) - _TARGET) / 2)
        self.tuning.step = np.clip(self.tuning.step * change, 1e-3, _LONGEST)
        it.stats["accept_lambda"] = accepted.astype(float)

    def _point(self, angle: np.ndarray, likelihood: Likelihood) -> _Point:
        step, metric = self.tuning.step[:, None], self.tuning.metric
        # The prior's gradient, -tan, is tempered where it would throw a sine of nearly 1 far away.
        tangent = np.sin(angle) * np.cos(angle) / (np.cos(angle) ** 2 + 0.5 / np.diag(metric))
        gradient = likelihood.gradient - self.powers * tangent
        return _Point(
            density=likelihood.value + (self.powers * np.log(np.cos(angle))).sum(axis=1),
            mean=angle + step * np.linalg.solve(metric, gradient.T).T,
            root=np.linalg.cholesky(metric) / np.sqrt(step * (2 - step))[..., None],
        )

    def _learn_metric(self, sines: np.ndarray, it: Iteration) -> None:
        """Average the information over chains and warm-up: afresh, it varies too fast near 1."""
        sizes, axes = np.linalg.eigh(self.information(it))
        prior = (1 + self.powers) / (1 - sines**2).mean(axis=0)
        now = axes * np.abs(sizes) @ axes.T + np.diag(prior)
        self.tuning.metric += (now - self.tuning.metric) * 4 / (4 + it.age)
