"""The grid's error, as the shift of the posterior that a finer grid would bring."""

import numpy as np
from scipy import linalg

from hmirt_dask._grid import Grid
from hmirt_dask._kernels.priors import ItemPriors
from hmirt_dask._marginal.mode import solve
from hmirt_dask._marginal.passes import Passes, Windows
from hmirt_dask._marginal.walk import Walk

_NUDGE = 1e-6
_THINNER = 30


class GridCheck:
    """Compares gradients on two grids at (point, coordinate) `points` of the posterior.

    To first order, adding d to a Gaussian's log density moves its mean by Σ E[∇d] (Stein's lemma).
    """

    def __init__(self, passes: Passes, walk: Walk, priors: ItemPriors, points: np.ndarray) -> None:
        self._passes, self._walk, self._priors, self._points = passes, walk, priors, points
        space, centre = walk.surrogate.space, walk.centre
        self._values = np.array([space.values(x) for x in points])
        self._gradient = self._mean_gradient(passes)
        nudged = [space.values(x) for x in centre + _NUDGE * np.eye(len(centre))]
        self._jacobian = (np.reshape(nudged, walk.factor.shape) - space.values(centre)) / _NUDGE
        standard = linalg.solve_triangular(walk.factor, self._jacobian, lower=True)
        self._sd = np.sqrt((standard**2).sum(axis=0))

    def against(self, grid: Grid) -> float:
        """The largest shift of any value, in its posterior SDs, on `grid` and in wider windows."""
        passes, (anchors, tail) = self._passes, self._passes.windows
        windows = Windows(self._values if len(anchors) else anchors, tail / _THINNER)
        other = Passes(passes.source, passes.subjects, grid, windows, passes.offsets)
        difference = self._mean_gradient(other) - self._gradient
        other.release()
        shift = solve(self._walk.factor, difference) @ self._jacobian
        return float(np.abs(shift / self._sd.clip(1e-300)).max(initial=0))

    def _mean_gradient(self, passes: Passes) -> np.ndarray:
        tallies = passes.tallies(self._values)
        space = self._walk.surrogate.space.on(passes, tallies[0])
        pairs = zip(self._points, tallies, strict=True)
        return np.mean([space.gradient(self._priors, x, tally) for x, tally in pairs], axis=0)
