"""The grid's error, as the shift of the posterior that a finer grid would bring."""

import numpy as np
from scipy import linalg

from hmirt_dask._posterior.quadrature import Grid
from hmirt_dask._samplers.marginal.fitted import Survey
from hmirt_dask._samplers.marginal.mode import solve
from hmirt_dask._samplers.marginal.passes import Passes, Windows

_NUDGE = 1e-6
_THINNER = 30


class GridCheck:
    """Compares gradients on two grids at (point, coordinate) `points` of the posterior.

    To first order, adding d to a Gaussian's log density moves its mean by Σ E[∇d] (Stein's lemma).
    With a `step`, one subject in so many stands for all. That keeps the error which subjects share,
    and overstates the part that cancels between them. `worst` is the value with the last error.
    """

    def __init__(self, passes: Passes, survey: Survey, points: np.ndarray, step: int = 1) -> None:
        self._passes, self._priors, self._points, self._step = passes, survey.priors, points, step
        self._space = space = survey.peak.centre.space
        self._factor, centre = survey.gaussian.factor, survey.gaussian.mean
        self._values = np.array([space.values(x) for x in points])
        self._gradient = (
            self._mean_gradient(passes) if step == 1 else self._anew(passes.grid, passes.windows)
        )
        nudged = [space.values(x) for x in centre + _NUDGE * np.eye(len(centre))]
        self._jacobian = (np.reshape(nudged, self._factor.shape) - space.values(centre)) / _NUDGE
        standard = linalg.solve_triangular(self._factor, self._jacobian, lower=True)
        self._sd = np.sqrt((standard**2).sum(axis=0))

    def against(self, grid: Grid) -> float:
        """The largest shift of any value, in its posterior SDs, on `grid` and in wider windows."""
        anchors, tail = self._passes.windows
        windows = Windows(self._values if len(anchors) else anchors, tail / _THINNER)
        difference = (self._anew(grid, windows) - self._gradient) * self._step
        shift = solve(self._factor, difference) @ self._jacobian
        errors = np.abs(shift / self._sd.clip(1e-300))
        self.worst = int(errors.argmax()) if len(errors) else 0
        return float(errors.max(initial=0))

    def _anew(self, grid: Grid, windows: Windows) -> np.ndarray:
        own = self._passes
        other = Passes(own.source, own.subjects // self._step, grid, windows, own.offsets)
        gradient = self._mean_gradient(other)
        other.release()
        return gradient

    def _mean_gradient(self, passes: Passes) -> np.ndarray:
        tallies = passes.tallies(self._values)
        space = self._space.on(passes, tallies[0])
        pairs = zip(self._points, tallies, strict=True)
        return np.mean([space.gradient(self._priors, x, tally) for x, tally in pairs], axis=0)
