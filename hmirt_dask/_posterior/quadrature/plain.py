"""The sums over a tree's grid in plain NumPy, for a few subjects whose items each have one trait.

The kernels of `passes.py` are quicker, but take as long to compile as a class takes to fit ten
times. These sums are in float64, and agree with theirs to the rounding of float32.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.design import Design
from hmirt_dask._model.regression import Placement
from hmirt_dask._posterior.quadrature.passes import TreeMoments
from hmirt_dask._posterior.quadrature.tables import LEAST_PROBABILITY, TableSet

MOST_SUBJECTS = 1000
"""In a batch. The kernels take more in half the time, and with far less memory."""

_LEAST_LOG = -200.0
"""Of a likelihood, below its peak. The exponential is slow where it underflows."""


class GridLikelihoods(NamedTuple):
    """By first-level trait, the (..., subject, point) likelihood of its answers over its peak; and
    (..., subject) the sum of the peaks' logs."""

    scaled: list[np.ndarray]
    log_scale: np.ndarray

    @classmethod
    def of(cls, logs: list[np.ndarray]) -> "GridLikelihoods":
        """It overwrites the `logs`."""
        log_scale = np.zeros(logs[0].shape[:-1])
        for own in logs:
            peak = own.max(axis=-1)
            log_scale += peak
            own -= peak[..., None]
            np.exp(np.maximum(own, _LEAST_LOG, out=own), out=own)
        return cls(logs, log_scale)


class AnswerMatrices:
    """(subject, item) sheets as matrices that pick rows of the items' table of categories."""

    def __init__(self, design: Design, sheets: np.ndarray) -> None:
        item = np.arange(len(design.items)).repeat(design.categories)
        category = np.arange(len(item)) - (design.categories.cumsum() - design.categories)[item]
        chosen = (sheets[:, item] == category).astype(float)
        self._size = len(item)
        self._rows = [np.flatnonzero(loads[item]) for loads in design.loads.T]
        self._chosen = [np.ascontiguousarray(chosen[:, rows]) for rows in self._rows]

    def likelihoods(self, logs: np.ndarray) -> GridLikelihoods:
        """From the table's (..., row, point) log probabilities."""
        pairs = zip(self._chosen, self._rows, strict=True)
        return GridLikelihoods.of([chosen @ logs.take(rows, axis=-2) for chosen, rows in pairs])

    def counts(self, posteriors: Sequence[np.ndarray]) -> np.ndarray:
        """(..., row, point) the expected counts, from the first-level traits' posteriors."""
        *leading, _, points = posteriors[0].shape
        counts = np.empty((*leading, self._size, points))
        for chosen, rows, posterior in zip(self._chosen, self._rows, posteriors, strict=True):
            counts[..., rows, :] = chosen.T @ posterior
        return counts


class TreeSums:
    """Pearl's (1988) upward and downward passes, for any leading axes of sets of parameters.

    `transitions` are by trait, each (..., point, parent's point). A root's has one column.

    beliefs       By trait, (..., subject, point) the scaled likelihood of the answers under it.
    log_evidence  (..., subject)
    """

    def __init__(
        self, parent: np.ndarray, likelihoods: GridLikelihoods, transitions: Sequence[np.ndarray]
    ) -> None:
        self._parent = parent
        self._transitions = transitions
        self._messages: list[np.ndarray] = []
        self._posteriors: dict[int, np.ndarray] = {}
        self.beliefs: list[np.ndarray] = []
        self.log_evidence = likelihoods.log_scale
        for t, transition in enumerate(transitions):
            below = [self._messages[child] for child in range(t) if parent[child] == t]
            self.beliefs.append(reduce(np.multiply, below + likelihoods.scaled[t : t + 1]))
            self._messages.append(self.beliefs[t] @ transition + LEAST_PROBABILITY)
            if parent[t] < 0:
                self.log_evidence = self.log_evidence + np.log(self._messages[t][..., 0])

    def outside(self, t: int) -> np.ndarray:
        """(..., subject, parent's point). Times the trait's transition and its belief, it is its
        joint posterior with its parent."""
        above = self._parent[t]
        return (self.posterior(above) if above >= 0 else 1.0) / self._messages[t]

    def posterior(self, t: int) -> np.ndarray:
        """(..., subject, point)."""
        if t not in self._posteriors:
            self._posteriors[t] = self.outside(t) @ self._transitions[t].mT
            self._posteriors[t] *= self.beliefs[t]
        return self._posteriors[t]


class PlainPass:
    """What a posterior asks of a `BlockPass`. Only a model of one trait may have a `placement`."""

    grown = None

    def __init__(
        self, answers: AnswerMatrices, tables: TableSet, placement: Placement | None
    ) -> None:
        self._points = tables.grid.points
        self._parent = parent = tables.structure.design.parent
        self._transitions = [
            transition if above >= 0 else transition[:, :1]
            for transition, above in zip(tables.transition_probabilities, parent, strict=True)
        ]
        likelihoods = answers.likelihoods(tables.item_logs)
        if placement:
            # Each subject's own prior, over the standard one that the transition holds.
            theta = self._points + tables.grid.spacing * tables.shifts
            z = (theta - placement.mean) / placement.sd
            ratio = np.exp((theta * theta - z * z) / 2) / placement.sd
            likelihoods = likelihoods._replace(scaled=[likelihoods.scaled[0] * ratio])
        self._sums = TreeSums(parent, likelihoods, self._transitions)

    def log_evidence(self) -> np.ndarray:
        return self._sums.log_evidence

    def moments(self) -> TreeMoments:
        sums = self._sums
        points = self._points
        traits = range(len(self._parent))
        powers = np.vander(points, 4, increasing=True)
        _, mean, square, cube = np.array([sums.posterior(t) @ powers for t in traits]).T
        variance = square - mean * mean
        third = cube - mean * (3 * variance + mean * mean)
        with_parent = np.zeros_like(mean)
        for t in np.flatnonzero(self._parent >= 0).tolist():
            joint = (sums.beliefs[t] * points) @ self._transitions[t] * sums.outside(t)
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
