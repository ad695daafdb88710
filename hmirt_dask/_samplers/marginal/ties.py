"""Equal slopes among the coordinates.

Every item keeps a coordinate for each of its slopes. Where items share one, the first of them, the
*leader*, has it for all. The others' coordinates are *idle*: they are standard normals on which
nothing depends, so that the walk and its matrices need not know of them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Ties:
    """
    leaders  (shared slope,) coordinates.
    idle     (idle,) coordinates.
    source   (idle,) the leader of each, or -1 where fixed items give the slope.
    given    (idle,) the coordinate that it then stands for.
    """

    leaders: np.ndarray
    idle: np.ndarray
    source: np.ndarray
    given: np.ndarray

    def spread(self, x: np.ndarray) -> np.ndarray:
        """A copy in which every item has its slopes' coordinates, as the kernels take it."""
        x = np.array(x)
        x[self.idle] = np.where(self.source < 0, self.given, x[self.source])
        return x

    def log_prior(self, x: np.ndarray) -> float:
        return -float(x[self.idle] @ x[self.idle]) / 2

    def gather(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Turn a gradient by the spread coordinates into one by `x`, with `log_prior`'s."""
        led = self.source >= 0
        np.add.at(gradient, self.source[led], gradient[self.idle[led]])
        gradient[self.idle] = -x[self.idle]
        return gradient

    def by_coordinates(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """From derivatives whose columns are by the spread coordinates."""
        if not len(self.idle):
            return matrix
        source = np.arange(size := matrix.shape[1])
        source[self.idle] = self.source
        rows = np.flatnonzero(source >= 0)
        return matrix @ sparse.csr_array((np.ones(len(rows)), (rows, source[rows])), (size, size))

    def curvature(self, matrix: sparse.csr_array) -> np.ndarray:
        """The same for minus a Hessian, with `log_prior`'s."""
        found = self.by_coordinates(self.by_coordinates(matrix).T).T.toarray()
        found[self.idle, self.idle] = 1.0
        return found
