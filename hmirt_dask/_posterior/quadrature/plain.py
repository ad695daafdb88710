"""The sums over a tree's grid in plain NumPy, for a few subjects whose items each have one trait.

The kernels of `passes.py` are quicker, but take as long to compile as a class takes to fit ten
times. These sums are in float64, and agree with theirs to the rounding of float32.
"""

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np

from hmirt_dask._model.design import Design
from hmirt_dask._posterior.quadrature.passes import TreeMoments
from hmirt_dask._posterior.quadrature.tables import LEAST_PROBABILITY, TableSet

MOST_SUBJECTS = 1000
"""In a batch. The kernels take more in half the time, and with far less memory."""

_LEAST_LOG = -200.0
"""Of a likelihood, below its peak. The exponential is slow where it underflows."""


class AnswerMatrices:
    """(subject, item) sheets as matrices that pick rows of the items' table of categories."""

    def __init__(self, design: Design, sheets: np.ndarray) -> None:
        item = np.arange(len(design.items)).repeat(design.categories)
        category = np.arange(len(item)) - (design.categories.cumsum() - design.categories)[item]
        chosen = (sheets[:, item] == category).astype(float)
        self._size = len(item)
        self._rows = [np.flatnonzero(loads[item]) for loads in design.loads.T]
        self._chosen = [np.ascontiguousarray(chosen[:, rows]) for rows in self._rows]

    def log_likelihoods(self, logs: np.ndarray) -> list[np.ndarray]:
        """(..., row, point) log probabilities -> by first-level trait, (..., subject, point)."""
        pairs = zip(self._chosen, self._rows, strict=True)
        return [chosen @ logs.take(rows, axis=-2) for chosen, rows in pairs]

    def counts(self, posteriors: Sequence[np.ndarray]) -> np.ndarray:
        """(..., row, point) the expected counts, from each trait's (..., subject, point)."""
        *leading, _, points = posteriors[0].shape
        counts = np.empty((*leading, self._size, points))
        for chosen, rows, posterior in zip(self._chosen, self._rows, posteriors, strict=False):
            counts[..., rows, :] = chosen.T @ posterior
        return counts


class TreeSums:
    """Pearl's (1988) upward and downward passes, for any leading axes of sets of parameters.

    It takes the first-level traits' `log_likelihoods`, and by trait the `transitions`
    (..., point, parent's point), of which a root's has one column. Lists are by trait.

    beliefs       (..., subject, point) the likelihood of the answers under it, but for a factor.
    log_evidence  (..., subject)
    """

    def __init__(
        self,
        parent: np.ndarray,
        log_likelihoods: Sequence[np.ndarray],
        transitions: Sequence[np.ndarray],
    ) -> None:
        self._parent = parent
        self._transitions = transitions
        self._messages: list[np.ndarray] = []
        self.beliefs: list[np.ndarray] = []
        self.log_evidence = np.zeros(log_likelihoods[0].shape[:-1])
        for t, transition in enumerate(transitions):
            factors = [self._messages[child] for child in range(t) if parent[child] == t]
            if t < len(log_likelihoods):
                factors.append(self._scaled(log_likelihoods[t]))
            self.beliefs.append(reduce(np.multiply, factors))
            self._messages.append(self.beliefs[t] @ transition + LEAST_PROBABILITY)
            if parent[t] < 0:
                self.log_evidence += np.log(self._messages[t][..., 0])

    def _scaled(self, logs: np.ndarray) -> np.ndarray:
        peak = logs.max(axis=-1, keepdims=True)
        self.log_evidence += peak[..., 0]
        scaled = logs - peak
        return np.exp(np.maximum(scaled, _LEAST_LOG, out=scaled), out=scaled)

    @cached_property
    def _downward(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        posteriors = self.beliefs.copy()
        outside = self._messages.copy()
        for t, above in reversed(list(enumerate(self._parent))):
            outside[t] = (posteriors[above] if above >= 0 else 1.0) / self._messages[t]
            posteriors[t] = outside[t] @ self._transitions[t].mT
            posteriors[t] *= self.beliefs[t]
        return posteriors, outside

    @property
    def posteriors(self) -> list[np.ndarray]:
        """(..., subject, point)."""
        return self._downward[0]

    @property
    def outside(self) -> list[np.ndarray]:
        """(..., subject, parent's point). Times the transition and the belief, it is the joint
        posterior of a trait and its parent."""
        return self._downward[1]


class PlainPass:
    """What a posterior asks of a `BlockPass`, for subjects who are all N(0, 1)."""

    grown = None

    def __init__(self, answers: AnswerMatrices, tables: TableSet) -> None:
        self._points = tables.grid.points
        self._parent = parent = tables.structure.design.parent
        self._transitions = [
            transition if above >= 0 else transition[:, :1]
            for transition, above in zip(tables.transition_probabilities, parent, strict=True)
        ]
        self._sums = TreeSums(parent, answers.log_likelihoods(tables.item_logs), self._transitions)

    def log_evidence(self) -> np.ndarray:
        return self._sums.log_evidence

    def moments(self) -> TreeMoments:
        sums = self._sums
        points = self._points
        powers = np.vander(points, 4, increasing=True)
        _, mean, square, cube = np.array([own @ powers for own in sums.posteriors]).T
        variance = square - mean * mean
        third = cube - mean * (3 * variance + mean * mean)
        with_parent = np.zeros_like(mean)
        for t in np.flatnonzero(self._parent >= 0):
            joint = (sums.beliefs[t] * points) @ self._transitions[t] * sums.outside[t]
            with_parent[:, t] = joint @ points - mean[:, t] * mean[:, self._parent[t]]
        return TreeMoments(sums.log_evidence, mean, variance, third, with_parent, 0 * mean, {})

    def pick(self, uniforms: np.ndarray) -> np.ndarray:
        """(subject, draw, trait) points of the joint posterior, by as many uniforms."""
        drawn = np.zeros(uniforms.shape, np.int16)
        for t, above in reversed(list(enumerate(self._parent))):
            prior = self._transitions[t].T[drawn[..., above] if above >= 0 else 0]
            running = (self._sums.beliefs[t][:, None] * prior).cumsum(axis=-1)
            level = running[..., -1:] * uniforms[..., t, None]
            drawn[..., t] = (running[..., :-1] <= level).sum(axis=-1)
        return drawn
