"""The shapes of the groups' distributions, where the fit's own do not suit them.

Under a wrong shape each group's items bend in their own way, which passes for DIF in a large
cohort. So the shapes are learnt first, by EM with items that all groups share, and are then held.
A shape here is a tilt of the fit's, which may also move and stretch it.
"""

from collections.abc import Sequence

import numpy as np

from hmirt_dask._model.prior import FINE
from hmirt_dask._model.shapes import TERMS, matching_tilt, terms_at

_CHI_SQUARED = 16.0
"""Of a group's posteriors against the fit's shape. Chance passes it less than once in 100 times."""
_FEWEST_SUBJECTS = 200
"""Fewer keep the fit's shape, whose error is small beside their own."""
_OVERSHOOT = 1.6
"""EM's steps are too short, and anything under twice their length still converges."""


def _terms(nodes: np.ndarray) -> np.ndarray:
    return np.column_stack([nodes, nodes**2, terms_at(nodes)])


class GroupShapes:
    """One group's, for each first-level trait.

    log_base  (trait, node) the fit's log densities.
    subjects  (trait,) how many the E steps stand for.
    """

    def __init__(self, nodes: np.ndarray, log_base: np.ndarray, subjects: np.ndarray) -> None:
        self.subjects = subjects
        self._terms = _terms(nodes)
        self._log_base = log_base
        self._coefficients = np.zeros((len(log_base), 2 + TERMS))

    @property
    def _traits(self) -> list[int]:
        return np.flatnonzero(self.subjects >= _FEWEST_SUBJECTS).tolist()

    def _best(self, trait: int, mass: np.ndarray, terms: int = 2 + TERMS) -> np.ndarray:
        """The M step, for so many of the terms."""
        own = self._terms[:, :terms]
        precision = np.full(terms, 1 / self.subjects[trait])
        return matching_tilt(self._log_base[trait], own, mass @ own / mass.sum(), precision, 1e-10)

    def are_called_for(self, masses: np.ndarray) -> bool:
        """From the (trait, node) sums of the posteriors under the fit's shapes."""

        def deviance(trait: int, terms: int) -> float:
            mass = masses[trait]
            logs = self._log_base[trait] + self._terms[:, :terms] @ self._best(trait, mass, terms)
            return (
                -2 * self.subjects[trait] * (mass @ logs / mass.sum() - np.logaddexp.reduce(logs))
            )

        return any(deviance(t, 2) - deviance(t, 2 + TERMS) > _CHI_SQUARED for t in self._traits)

    def update(self, masses: np.ndarray) -> dict[int, np.ndarray]:
        """Take a step, and return by trait the log of the new density over the fit's, on `FINE`."""
        for trait in self._traits:
            own = self._coefficients[trait]
            own += _OVERSHOOT * (self._best(trait, masses[trait]) - own)
        return {trait: _terms(FINE) @ self._coefficients[trait] for trait in self._traits}


def common_step(
    change: np.ndarray,
    prior_sd: np.ndarray,
    gradients: Sequence[np.ndarray],
    informations: Sequence[np.ndarray],
) -> np.ndarray:
    """(item, 2) the step of EM for the `change` that all groups share, from each one's sums."""
    gradient = np.sum(gradients, axis=0) - change / prior_sd**2
    information = np.sum(informations, axis=0) + np.eye(2) / prior_sd[:, None] ** 2
    return _OVERSHOOT * np.linalg.solve(information, gradient[..., None])[..., 0]
