"""The model at one draw of its parameters, as the scoring kernels take it."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from hmirt_dask._kernels.scoring.tables import FAR, Tables, tabulate
from hmirt_dask._kernels.tiles import aligned
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.regression import Placement
from hmirt_dask._vector.trace import LANES

_LEAST_GAP = 1e-3
"""float32 cannot tell closer cuts apart, and a category this narrow already has its limit shape."""
_MOST_NODES = 8192


class Extent(NamedTuple):
    """The priors that a grid must suit: the largest |mean|, and the least and the largest SD."""

    furthest: float = 0.0
    narrowest: float = 1.0
    widest: float = 1.0

    def covering(self, placement: Placement, first: int) -> "Extent":
        """Widened to hold `placement` on the `first` traits, which have the items."""
        mean, sd = placement.mean[:, :first], placement.sd[:, :first]
        return Extent(
            float(np.abs(mean).max(initial=self.furthest)),
            float(sd.min(initial=self.narrowest)),
            float(sd.max(initial=self.widest)),
        )


STANDARD = Extent()


class Layout:
    """How a design's items form sites, and how far its posteriors can reach.

    first      (item,) the row of each item's lowest category; see `_kernels/scoring/tables.py`.
    items      Item numbers, site by site; site s has `items[ends[s]:ends[s + 1]]`.
    tabulated  The traits that have one-trait items. Their sites come first.
    shared     The items on several traits, a site each.
    """

    def __init__(self, design: Design, typical: Parameters, extent: Extent = STANDARD) -> None:
        self.design, self.extent = design, extent
        self.first = np.cumsum(design.categories) - design.categories
        self.single = design.loads & (design.loads.sum(axis=1) == 1)[:, None]
        self.tabulated = np.flatnonzero(self.single.any(axis=0))
        self.shared = np.flatnonzero(design.loads.sum(axis=1) > 1)
        groups = [np.flatnonzero(self.single[:, t]) for t in self.tabulated]
        self.items = np.concatenate([*groups, self.shared])
        self.ends = np.cumsum([0, *map(len, groups), *[1] * len(self.shared)])
        self.has_row = np.arange(design.categories.max()) < design.categories[:, None]
        self.reach = reach(design, typical, extent)


def reach(design: Design, values: Parameters, extent: Extent = STANDARD) -> float:
    """A bound on |θ|: where the most extreme sheet's posterior dies out, were all traits one."""
    theta = extent.furthest + extent.widest * (z := np.arange(0, 40, 0.25))
    slope = np.abs(values.a).sum(axis=1)[:, None]
    last = values.cuts[np.arange(len(slope)), design.categories - 2]
    hardest = np.maximum(last, -values.cuts[:, 0])[:, None]
    negative = values.a.min(axis=1, keepdims=True) < 0
    furthest = extent.furthest + 5 * extent.widest
    for cut in (last, -values.cuts[:, 0]):
        density = log_ndtr(slope * theta - np.where(negative, hardest, cut[:, None])).sum(axis=0)
        density -= z**2 / 2
        furthest = max(furthest, theta[density > density.max() - 9][-1])
    return float(furthest)


class Likelihood:
    """One draw's prior covariance, site loadings, answer bounds and tabulated log-likelihoods."""

    def __init__(self, layout: Layout, values: Parameters) -> None:
        design, tabulated = layout.design, layout.tabulated
        self.values = values
        self.prior = design.correlation(values)
        self.load = np.zeros((len(layout.ends) - 1, len(design.traits)))
        self.load[np.arange(len(tabulated)), tabulated] = 1.0
        self.load[len(tabulated) :, : design.n_first] = values.a[layout.shared]
        self.bounds = bounds = _bounds(layout, values)
        slope = (values.a * layout.single).sum(axis=1)
        grid = self._grid(layout, slope)
        padded = np.resize(grid, len(grid) + -len(grid) % LANES)
        table = aligned((len(bounds), len(padded)))
        tabulate(bounds, np.append(slope.repeat(design.categories), 0).astype("f4"), padded, table)
        table[-1] = 0.0
        rows = (layout.first, bounds, grid, table)
        self.tables = Tables(self.load, layout.items, layout.ends, len(tabulated), *rows)
        self.bytes = sum(x.nbytes for x in (table, self.load, values.a, values.cuts))

    def _grid(self, layout: Layout, slope: np.ndarray) -> np.ndarray:
        """Nodes close enough for the sharpest item and for the narrowest posterior.

        No answer bends the log-likelihood by more than a². At a spacing of 1.6 SDs the trapezoid
        rule is still within 1% of a normal's SD, and real sheets stay well short of that bound.
        """
        a, sd = self.values.a, layout.extent.narrowest
        first = sd * sd * self.prior[: a.shape[1], : a.shape[1]]
        narrowest = np.linalg.solve(np.eye(len(first)) + first @ (a.T @ a), first).diagonal().min()
        step = min(0.3, 0.6 * sd, 1.6 * np.sqrt(narrowest), 1.0 / max(np.abs(slope).max(), 1.0))
        nodes = min(int(2 * layout.reach / step) + 2, _MOST_NODES)
        return np.linspace(-layout.reach, layout.reach, nodes, dtype=np.float32)


def _bounds(layout: Layout, values: Parameters) -> np.ndarray:
    rows = np.zeros((*layout.has_row.shape, 4))
    rows[:, 0, 0], rows[:, -1, 1] = -FAR, FAR
    rows[:, 1:, 0] = rows[:, :-1, 1] = values.cuts.clip(-FAR, FAR)
    rows[..., 1] = np.maximum(rows[..., 1], rows[..., 0] + _LEAST_GAP)
    rows[:, 1, 2] = values.c
    rows[..., 3] = 1 - values.c[:, None]
    return np.vstack([rows[layout.has_row], [-FAR, FAR, 1, 0]]).astype(np.float32)


def at_least(values: Parameters, eta: np.ndarray) -> np.ndarray:
    """(..., item, cut) chance of a category above each cut, for eta (..., item)."""
    c = values.c[:, None] * np.isfinite(values.cuts)
    return c + (1 - c) * ndtr(eta[..., None] - values.cuts)


def imagined_sheets(
    design: Design, values: Parameters, count: int, random: np.random.Generator
) -> np.ndarray:
    """(count, item) complete answer sheets from the model."""
    theta = design.traits_from(values, random.standard_normal((count, len(design.traits))).T).T
    chances = at_least(values, theta[:, : design.n_first] @ values.a.T)
    return (random.random((*chances.shape[:2], 1)) < chances).sum(axis=2).astype(np.uint8)
