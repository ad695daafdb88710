"""The model at one draw of its parameters, as the scoring kernels take it."""

from typing import NamedTuple

import numpy as np

from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.items.families import by_family
from hmirt_dask._model.items.table import sharpness, tables
from hmirt_dask._model.regression import Placement
from hmirt_dask._posterior.ep.tables import FAR, Tables, tabulate
from hmirt_dask._simd.tiles import aligned
from hmirt_dask._simd.trace import LANES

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

    first      (item + 1,) the row of each item's lowest category; see `_posterior/ep/tables.py`.
    items      Item numbers, site by site; site s has `items[ends[s]:ends[s + 1]]`.
    tabulated  The traits that have one-trait items. Their sites come first.
    shared     The items on several traits, a site each.
    """

    def __init__(self, design: Design, typical: Parameters, extent: Extent = STANDARD) -> None:
        self.design, self.extent = design, extent
        self.first = np.r_[0, np.cumsum(design.categories)]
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
    cuts = np.where(design.has_cut, values.cuts, values.cuts[:, :1])
    last, first = cuts.max(axis=1), cuts.min(axis=1)
    hardest = np.maximum(last, -first)[:, None]
    negative = values.a.min(axis=1, keepdims=True) < 0
    furthest = extent.furthest + 5 * extent.widest
    for cut in (last, -first):
        eta = slope * theta - np.where(negative, hardest, cut[:, None])
        density = -(z**2) / 2
        for family, own in by_family(design.kinds):
            density += family.log_end_probability(eta[own], design.categories[own] - 1).sum(axis=0)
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
        cuts = _apart(design, values.cuts)
        bounds = _bounds(layout, cuts, values.c)
        slope = (values.a * layout.single).sum(axis=1)
        grid = self._grid(layout, slope)
        padded = np.resize(grid, len(grid) + -len(grid) % LANES)
        table = aligned((len(bounds), len(padded)))
        by_row = np.empty(layout.has_row.shape, np.float32)
        by_row[:, :-1], by_row[range(len(cuts)), design.categories - 1] = cuts, values.c
        rows = (layout.first, design.kinds, by_row[layout.has_row], bounds, grid, table)
        self.tables = Tables(self.load, layout.items, layout.ends, len(tabulated), *rows)
        tabulate(self.tables, slope.astype("f4"), padded)
        self.bytes = sum(x.nbytes for x in (table, self.load, values.a, values.cuts))

    def _grid(self, layout: Layout, slope: np.ndarray) -> np.ndarray:
        """Nodes close enough for the sharpest item and for the narrowest posterior.

        At a spacing of 1.6 SDs the trapezoid rule is still within 1% of a normal's SD, and real
        sheets stay well short of the bound that `sharpness` gives.
        """
        sharp, sd = sharpness(layout.design, self.values), layout.extent.narrowest
        a, slope = self.values.a * sharp[:, None], slope * sharp
        first = sd * sd * self.prior[: a.shape[1], : a.shape[1]]
        narrowest = np.linalg.solve(np.eye(len(first)) + first @ (a.T @ a), first).diagonal().min()
        step = min(0.3, 0.6 * sd, 1.6 * np.sqrt(narrowest), 1.0 / max(np.abs(slope).max(), 1.0))
        nodes = min(int(2 * layout.reach / step) + 2, _MOST_NODES)
        return np.linspace(-layout.reach, layout.reach, nodes, dtype=np.float32)


def _apart(design: Design, cuts: np.ndarray) -> np.ndarray:
    """Finite cuts, and those that ascend at least `_LEAST_GAP` apart."""
    cuts, least = cuts.clip(-FAR, FAR), _LEAST_GAP * np.arange(cuts.shape[1])
    parted = np.maximum.accumulate(cuts - least, axis=1) + least
    return np.where(design.ordered[:, None], parted, cuts)


def _bounds(layout: Layout, cuts: np.ndarray, c: np.ndarray) -> np.ndarray:
    rows = np.zeros((*layout.has_row.shape, 4))
    rows[:, 0, 0], rows[:, -1, 1] = -FAR, FAR
    rows[:, 1:, 0] = rows[:, :-1, 1] = cuts
    rows[:, 1, 2] = c
    rows[..., 3] = 1 - c[:, None]
    return np.vstack([rows[layout.has_row], [-FAR, FAR, 1, 0]]).astype(np.float32)


def imagined_sheets(
    design: Design, values: Parameters, count: int, random: np.random.Generator
) -> np.ndarray:
    """(count, item) complete answer sheets from the model."""
    theta = design.traits_from(values, random.standard_normal((count, len(design.traits))).T)
    first = np.r_[0, np.cumsum(design.categories)]
    sheets = np.empty((count, len(design.items)), np.uint8)
    for sheet, own in zip(sheets, theta[: design.n_first].T, strict=True):
        p = tables(design.kinds, values.a @ own[:, None], first, values.cuts, values.c)[0]
        # Each item's chances sum to 1, so item i's running sum starts at i.
        rows = np.searchsorted(p.cumsum(), np.arange(1, len(first)) - random.random(len(sheet)))
        sheet[:] = (rows - first[:-1]).clip(0, design.categories - 1)
    return sheets
