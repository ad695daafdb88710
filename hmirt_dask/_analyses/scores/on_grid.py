"""Posteriors by the marginal sampler's pass: exact, up to a grid that suits the items."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hmirt_dask._analyses.scores.likelihood import reach
from hmirt_dask._analyses.scores.method import Moments, Placed
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.layout import ParameterDraws
from hmirt_dask._model.regression import Placement
from hmirt_dask._posterior.quadrature import (
    Grid,
    Posterior,
    Quadrature,
    grid_within,
    obstacle,
    resolves,
)

_ERROR = 1e-3
"""Of the integral of the narrowest posterior. Its mean and SD are then within 0.01 SD."""

_RESOLVED, _MOST_HALVINGS = 0.57, 2
"""A sheet whose answers contradict each other can have a narrower posterior than the grid was made
for. With an SD under this many spacings, it is scored again on a grid of half the spacing."""

_TAIL = 1e-4
"""Points with less posterior mass may be left out, which lowers an SD by about a thousandth."""

_ROOM_FOR_LINKS = 1.15
_MOST_LINK_CELLS = 2**21
_ROOM = 2**23
"""Numbers in the results for one block of sheets."""


@dataclass(frozen=True)
class OnGrid:
    """A `Method`."""

    design: Design
    grid: Grid

    @classmethod
    def suiting(
        cls, design: Design, typical: Parameters, like: Placement | None = None
    ) -> "OnGrid | None":
        """None if the model has no grid, or would need too large a one. It serves `placed` if it
        is told what the placements are `like`."""
        if obstacle(design):
            return None
        grid = grid_within(design, typical, _ERROR, reach(design, typical), like)
        if grid is None or len(design.traits) * grid.size**2 > _MOST_LINK_CELLS:
            return None
        return (
            None
            if like and not resolves(grid, design, typical.lam, like, _ROOM_FOR_LINKS)
            else cls(design, grid)
        )

    @property
    def cells(self) -> int:
        design, size = self.design, self.grid.size
        items = design.categories @ size ** design.loads.sum(axis=1)
        return int(items + len(design.traits) * size**2)

    def mixed(self, draws: ParameterDraws, sheets: np.ndarray) -> Moments:
        width = len(self.design.traits)
        step = max(_ROOM // (width * (width // 2 + 10)), 64)
        parts = [self._mixed(draws, sheets[k : k + step]) for k in range(0, len(sheets), step)]
        return parts[0] if len(parts) == 1 else Moments(*map(np.vstack, zip(*parts, strict=True)))

    def each(self, draws: ParameterDraws, sheets: np.ndarray) -> np.ndarray:
        found = self._posteriors(Quadrature(self.design, self.grid), draws, sheets)
        return np.stack([np.array([one.mean, one.variance]) for one in found], axis=1)

    def log_evidence(self, draws: ParameterDraws, sheets: np.ndarray) -> np.ndarray:
        quadrature = Quadrature(self.design, self.grid)
        block = quadrature.block(sheets)
        return np.array(
            [quadrature.by_subject(block, quadrature.tables(d), _TAIL / 100) for d in draws]
        )

    def placed(self, values: Parameters, sheets: np.ndarray, placement: Placement) -> Placed:
        quadrature, first = Quadrature(self.design, self.grid), self.design.n_first
        block = quadrature.block(sheets).placed(placement.at((slice(None), slice(first))))
        tables = quadrature.tables(values)
        found = quadrature.posterior(block, tables, _TAIL / 100)
        by_mean, by_log_sd, _ = quadrature.gradients(block, tables, found.moments)
        upper = np.arange(len(self.design.traits)) >= first
        mean, sd = placement.mean * upper, np.where(upper, placement.sd, 1.0)
        moments = mean + sd * found.mean, sd * sd * found.variance, sd * sd * sd * found.third
        return Placed(
            *moments, quadrature.correlation_factor(found).astype("f2"), by_mean, by_log_sd
        )

    def _posteriors(
        self, quadrature: Quadrature, draws: ParameterDraws, sheets: np.ndarray
    ) -> Iterator[Posterior]:
        block = quadrature.block(sheets)
        return (quadrature.posterior(block, quadrature.tables(d), _TAIL) for d in draws)

    def _mixed(
        self, draws: ParameterDraws, sheets: np.ndarray, halvings: int = _MOST_HALVINGS
    ) -> Moments:
        quadrature, spacing = Quadrature(self.design, self.grid), self.grid.spacing
        posteriors = self._posteriors(quadrature, draws, sheets)
        found = next(posteriors)
        narrow = np.flatnonzero((found.variance < (_RESOLVED * spacing) ** 2).any(axis=1))
        if len(draws) > 1:
            found = _mixture(found, posteriors, self.design.parent)
        factor = quadrature.correlation_factor(found).astype("f2")
        moments = Moments(found.mean, found.variance, found.third, factor)
        if halvings and len(narrow):
            finer = OnGrid(self.design, Grid.spaced(spacing / 2, self.grid.half))
            again = finer._mixed(draws, sheets[narrow], halvings - 1)
            for rough, better in zip(moments, again, strict=True):
                rough[narrow] = better
        return moments


def _mixture(first: Posterior, others: Iterator[Posterior], parent: np.ndarray) -> Posterior:
    """Moments of the equal mixture, summed about the first one's mean."""
    sums, count = np.array([0 * first.mean, *first[2:]]), 1
    for _, mean, variance, third, with_parent, with_receiver in others:
        d = mean - first.mean
        cube = third + d * (3 * variance + d * d)
        sums += [d, variance + d * d, cube, with_parent + d * d[:, parent], with_receiver]
        count += 1
    d, square, cube, product, with_receiver = sums / count
    variance = square - d * d
    return first._replace(
        mean=first.mean + d,
        variance=variance,
        third=cube - d * (3 * variance + d * d),
        with_parent=product - d * d[:, parent],
        with_receiver=with_receiver,
    )
