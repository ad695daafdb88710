"""The free parameters as one vector of *values*: each free item's, the free λ, the table."""

import numpy as np
from scipy.special import ndtri

from hmirt_dask._model.census import Census, coefficient_precision, flat_precision
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.regression import Placement
from hmirt_dask._samplers.conditional.chains import steps_from
from hmirt_dask._samplers.conditional.layout import Layout
from hmirt_dask._samplers.marginal.rest import Rest
from hmirt_dask._samplers.marginal.ties import Ties

_FIRST_SLOPE, _FIRST_LAMBDA, _FIRST_C = 0.8, 0.7, 0.15


class Unknowns:
    """
    items  The free items, as indices into the design's.
    first  (item + 1,) where each one's slopes, cuts and c start among the values.
    at     For each value of an item, its place in `Layout`'s vector, which has the fixed ones too.
    lam    The slice of the values that holds λ. The regression's table follows, row by row.
    """

    def __init__(self, design: Design, census: Census | None = None) -> None:
        self.design, self.layout, self.census = design, Layout(design), census
        self.items: np.ndarray = np.flatnonzero(~design.fixed_item)
        free = ~design.fixed_item[self.layout.owner]
        free[self.layout.c_at] &= design.guessing
        self.at = np.flatnonzero(free)
        self.first = np.searchsorted(self.layout.owner[self.at], np.append(self.items, len(free)))
        self.lam = slice(len(self.at), len(self.at) + int(design.free_lam.sum()))
        self.size = self.lam.stop + design.regression.rows * design.n_first
        self._fixed = design.blank(1)
        self._fixed_values = self.layout.to_values(self._fixed)

    def rest(self) -> Rest:
        precision = (
            flat_precision(coefficient_precision(self.design, self.census))
            if self.census
            else np.zeros((0, 0))
        )
        return Rest(self.lam.stop - self.lam.start, precision)

    def ties(self) -> Ties:
        layout = self.layout
        source = np.full(len(layout.owner), -1)
        for at in layout.shared.values():
            source[at] = np.searchsorted(self.at, at[0])
        at = layout.slope_at[self.design.tied[layout.slope_item]]
        places, given = np.searchsorted(self.at, at), np.arcsinh(self._fixed_values[0, at])
        idle = places != source[at]
        return Ties(places[~idle], places[idle], source[at][idle], given[idle])

    def table(self, values: np.ndarray) -> np.ndarray:
        """(..., value) -> a view, (..., row, first-level trait)."""
        shape = *values.shape[:-1], self.design.regression.rows, self.design.n_first
        return values[..., self.lam.stop :].reshape(shape)

    def like(self, values: np.ndarray) -> Placement | None:
        """(value,) -> placements that range as far as the subjects' do."""
        if not (self.census and self.design.regression.places):
            return None
        own = self.design.regression.coefficients(self.table(values))
        centres = self.census.sums[:, 1:] / self.census.shares[:, None] @ own.slopes
        within = self.census.products[len(own.mean) :, len(own.mean) :]
        explained = np.einsum("kt,kl,lt->t", own.slopes, within, own.slopes)
        mean, sd = own.mean + centres, np.exp(own.log_sd)
        whole = np.sqrt(self.census.shares @ (sd**2 + own.mean**2) + explained)
        # A group reaches less far than the cohort, for being fewer.
        reach = np.log(self.census.sizes) / np.log(max(self.census.sizes.sum(), 2))
        widest = np.sqrt((sd**2 + explained) * reach.clip(0.5)[:, None])
        return Placement(
            np.vstack([mean, 0 * mean, 0 * whole]), np.vstack([np.maximum(widest, sd), sd, whole])
        )

    def reaches(self, values: np.ndarray) -> np.ndarray:
        """(value,) -> (term, first-level trait) how far each term moves any subject's mean."""
        if not (self.census and self.design.regression.places):
            return np.zeros((0, self.design.n_first))
        slopes = self.design.regression.coefficients(self.table(values)).slopes
        return np.abs(slopes) * self.census.extremes[:, None]

    def within_reach(self, values: np.ndarray, most: float) -> np.ndarray:
        """(value,) with the effects shrunk that would move a subject farther than `most`."""
        values, reaches = values.copy(), self.reaches(values)
        first = len(self.design.regression.groups)
        self.table(values)[first : first + len(reaches)] *= most / np.maximum(reaches, most)
        return values

    def laid_out(self, values: np.ndarray) -> np.ndarray:
        """(set, value) -> the items' values as `Layout` places them."""
        placed = self._fixed_values.repeat(len(values), axis=0)
        placed[:, self.at] = values[:, : len(self.at)]
        return placed

    def parameters(self, values: np.ndarray) -> Parameters:
        """(set, value) -> parameters with one leading axis."""
        links = self._fixed[np.zeros(len(values), int)]
        links.lam[:, self.design.free_lam] = values[:, self.lam]
        return self.layout.to_parameters(self.laid_out(values), links)

    def values(self, parameters: Parameters, table: np.ndarray | float = 0.0) -> np.ndarray:
        """The inverse of `parameters` and `table`."""
        items = self.layout.to_values(parameters)[:, self.at]
        values = np.zeros((len(items), self.size))
        values[:, : self.lam.stop] = np.hstack([items, parameters.lam[:, self.design.free_lam]])
        self.table(values)[:] = table
        return values

    def from_margins(self, counts: np.ndarray) -> np.ndarray:
        """(value,) a cold start that gives each item its (item, category) `counts`."""
        design, start = self.design, self.design.blank(1)
        counts = np.where(np.arange(counts.shape[1]) < design.categories[:, None], counts + 0.5, 0)
        at_most = np.cumsum(counts, axis=1)[:, :-1] / counts.sum(axis=1, keepdims=True)
        own = np.where(design.tied, 1, design.loads.sum(axis=1))[:, None]
        start.a[0] = np.where(design.free_slope, _FIRST_SLOPE / own, start.a[0])
        start.c[0] = design.guessing * np.minimum(_FIRST_C, (1 - at_most[:, 0]) / 2)
        shares = np.where(design.has_cut, at_most / (1 - start.c[0, :, None]), 1.0)
        start.cuts[0] = ndtri(shares) * np.hypot(1, _FIRST_SLOPE)
        slope = start.a[0, design.partial].sum(axis=1)
        start.cuts[0, design.partial] = steps_from(counts[design.partial], slope)
        start.lam[0] = _FIRST_LAMBDA
        return self.values(start)[0]

    def oriented(self, values: np.ndarray) -> np.ndarray:
        """(value,) with each trait reflected, if need be, to face the way that a fit reports."""
        design, layout, point = self.design, self.layout, self.parameters(values[None])
        table = self.table(values).copy()
        for cluster in layout.reflectable:
            under = (design.parent >= 0) & cluster[design.parent]
            leaves = cluster[: design.n_first]
            evidence = point.a[..., leaves] if leaves.any() else point.lam[:, under & ~cluster]
            if evidence.sum() < 0:
                point.a[..., leaves] *= -1
                point.lam[:, under != cluster] *= -1
                table[design.regression.locations, leaves] *= -1
        return self.values(point, table)[0]
