"""Draws of θ from each subject's joint posterior that are not confined to the grid's points.

A point drawn from a grid that is shifted at random has the continuous posterior. A shift needs its
own tables, so subjects share eight, and a small uniform step fills the gaps between those.
"""

import numpy as np

from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.regression import Placement
from hmirt_dask._posterior.quadrature.points import Grid
from hmirt_dask._posterior.quadrature.quadrature import Quadrature

_SHIFTS = 8
"""The uniform step adds spacing² / (12 × this²) to a variance: at most a few thousandths of it."""

_TIED = 0.7
"""A trait whose τ is under this many spacings follows its parent's shift, as λ = ±1 demands."""

_TAIL = 1e-6


class Drawer:
    """For (subject, item) `sheets`, the first of which is its cohort's row `start`."""

    def __init__(self, design: Design, grid: Grid, sheets: np.ndarray, start: int) -> None:
        self._quadrature, self._start, self._size = Quadrature(design, grid), start, len(sheets)
        self._windows: list[np.ndarray | None] = [None] * _SHIFTS
        lots = [slice((k - start) % _SHIFTS, None, _SHIFTS) for k in range(_SHIFTS)]
        self._lots = [
            (k, rows, self._quadrature.block(sheets[rows]))
            for k, rows in enumerate(lots)
            if len(sheets[rows])
        ]

    def __call__(
        self, parameters: Parameters, keys: list[list[int]], placement: Placement | None = None
    ) -> np.ndarray:
        """(key, subject, trait) float32, given one set of parameters.

        A subject's draw depends on its sheet, its row, its own key and the first key; earlier
        calls only move where its far tails are cut. A `placement` is for all traits, and needs a
        grid that resolves its links.
        """
        quadrature, random = self._quadrature, np.random.default_rng([*keys[0], 1])
        grid, width = quadrature.grid, len(parameters.lam)
        uniforms = np.stack([self._uniforms(key, width) for key in keys], axis=1)
        places = random.permuted(np.tile(np.arange(_SHIFTS)[:, None], width), axis=0)
        shifts = self._tied((places + 0.5) / _SHIFTS - 0.5, parameters.lam)
        theta = self._tied((uniforms[:, :, 1] - 0.5) / _SHIFTS, parameters.lam)
        first, upper = slice(quadrature.design.n_first), slice(quadrature.design.n_first, None)
        for k, rows, block in self._lots:
            tables = quadrature.tables(parameters, shifts[k])
            picks = np.ascontiguousarray(uniforms[rows, :, 0])
            own = block.placed(placement.at((rows, first))) if placement else block
            points, self._windows[k] = quadrature.pick(own, tables, picks, _TAIL, self._windows[k])
            theta[rows] += points + shifts[k]
        theta = ((theta - (grid.size - 1) / 2) * grid.spacing).swapaxes(0, 1)
        if placement:
            theta[..., upper] = (
                placement.mean[:, upper] + placement.sd[:, upper] * theta[..., upper]
            )
        return theta

    def _uniforms(self, key: list[int], width: int) -> np.ndarray:
        """(subject, 2, trait). Two float32 take one step of the generator."""
        stream = np.random.PCG64(key).advance(self._start * width)
        return np.random.Generator(stream).random((self._size, 2, width), np.float32)

    def _tied(self, shifts: np.ndarray, lam: np.ndarray) -> np.ndarray:
        parent, spacing = self._quadrature.design.parent, self._quadrature.grid.spacing
        for t in np.flatnonzero((parent >= 0) & (1 - lam**2 < (_TIED * spacing) ** 2))[::-1]:
            shifts[..., t] = np.sign(lam[t]) * shifts[..., parent[t]]
        return shifts
