"""W of (24): what a quadratic misses of ℓ in a correlation matrix R.

Were each trait measured with normal noise, n subjects would give a Wishart likelihood of Ω = R + N,
for a diagonal N. Its terms beyond the second order have an SD that grows as √(traits³ / n).
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._model.population import correlation_matrix, pair_indices

_LEAST_EIGENVALUE = 0.05
"""Of Ω over Ω₀. Only a step that has left the floats' range goes below it."""

_RIDGE = 1e-3
"""Two traits have one correlation to tell their two N, which are then taken as alike."""


class WishartTerms(NamedTuple):
    """
    places     (pair,) the correlations among the features.
    whitening  (trait, trait) the inverse of a square root of Ω₀, the centre's Ω.
    """

    places: np.ndarray
    whitening: np.ndarray
    subjects: int

    @classmethod
    def fitted(
        cls, places: np.ndarray, origin: np.ndarray, coupling: np.ndarray, subjects: int
    ) -> "WishartTerms":
        """With the N that gives each correlation the curvature that it has in V."""
        from scipy.optimize import least_squares  # Slow to import, and few commands need it.

        correlation = correlation_matrix(origin[places])
        pairs = pair_indices(len(correlation))
        curvature = np.fmax(-coupling[places, places] / subjects, 1e-9)

        def misfit(log_noise: np.ndarray) -> np.ndarray:
            precision = np.linalg.inv(correlation + np.diag(np.exp(log_noise)))
            implied = np.outer(precision.diagonal(), precision.diagonal()) + precision**2
            return np.append(np.log(implied[pairs] / curvature), _RIDGE * log_noise)

        noise = np.exp(least_squares(misfit, np.zeros(len(correlation)), bounds=(-7, 12)).x)
        root = np.linalg.cholesky(correlation + np.diag(noise))
        return cls(places, np.linalg.inv(root), subjects)

    def value(self, f: np.ndarray) -> float:
        b, _ = self._change(f)
        return -self.subjects / 2 * float(np.sum(np.log1p(b) - b / (1 + b) - b**2 / 2))

    def gradient(self, f: np.ndarray) -> np.ndarray:
        b, axes = self._change(f)
        by_b = -self.subjects / 2 * (b / (1 + b) ** 2 - b)
        axes = self.whitening.T @ axes
        gradient = np.zeros(len(f))
        gradient[self.places] = 2 * (axes * by_b @ axes.T)[pair_indices(len(b))]
        return gradient

    def _change(self, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues b and axes of Ω - Ω₀, whitened."""
        change = correlation_matrix(np.nan_to_num(f[self.places])) - np.eye(len(self.whitening))
        b, axes = np.linalg.eigh(self.whitening @ change @ self.whitening.T)
        return b.clip(_LEAST_EIGENVALUE - 1), axes
