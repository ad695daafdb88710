"""The coordinates after the items': atanh of each free λ, and then the regression's table."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg


@dataclass(frozen=True)
class Rest:
    """So many `lambdas`, each uniform; and a normal with this `precision` for the coefficients."""

    lambdas: int
    precision: np.ndarray

    def values(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([np.tanh(x[: self.lambdas]), x[self.lambdas :]])

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([np.arctanh(values[: self.lambdas]), values[self.lambdas :]])

    def stretch(self, values: np.ndarray) -> np.ndarray:
        """Each value's derivative by its coordinate."""
        return np.concatenate([1 - values[: self.lambdas] ** 2, np.ones(len(self.precision))])

    def log_prior(self, x: np.ndarray) -> float:
        """A uniform λ has the density 1 - λ² in x = atanh λ."""
        lam, table = x[: self.lambdas], x[self.lambdas :]
        return -2 * float(np.logaddexp(lam, -lam).sum()) - float(table @ self.precision @ table) / 2

    def gradient(self, x: np.ndarray, by_values: np.ndarray | float) -> np.ndarray:
        """Of the log posterior, from the log-likelihood's by the values."""
        values = self.values(x)
        pull = np.concatenate([2 * values[: self.lambdas], self.precision @ x[self.lambdas :]])
        return by_values * self.stretch(values) - pull

    def curvature(
        self, values: np.ndarray, subjects: int = 0, table: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """What the prior and the bend of tanh give between them at the mode; plus the information
        on λ of so many `subjects` whose θ is known, and any on the `table`."""
        lam = values[: self.lambdas]
        both = linalg.block_diag(np.diag((2 + subjects) * (1 + lam**2)), self.precision + table)
        return both.reshape(len(values), len(values))
