"""The coordinates of `item_space.py` for moves outside the walk, on an item with a, b and c."""

from typing import NamedTuple

import numpy as np

from hmirt_dask._model.items.priors import ItemPriors, priors_from
from hmirt_dask._samplers.conditional.walks.item_space import Space, from_walk, to_walk
from hmirt_dask._simd.jit import kernel


class Chart(NamedTuple):
    """One chain's `priors`, the `item` and the `offset` of its values, and `Space.pooled`."""

    priors: ItemPriors
    item: int
    offset: int
    pooled: np.ndarray

    def point(self, values: np.ndarray) -> np.ndarray:
        point = np.empty(3)
        _convert(self, values[None], point[None], np.empty(0))
        return point

    def values(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(point, 3) a, b and c, and (point,) the log prior, or -inf for a c outside (0, 1)."""
        values, log_priors = np.zeros_like(points), np.empty(len(points))
        _convert(self, values, points, log_priors)
        return values, log_priors


@kernel
def _convert(chart: Chart, values: np.ndarray, points: np.ndarray, log_priors: np.ndarray) -> None:
    """Fill `values` and `log_priors`, or `points` if `log_priors` is empty."""
    priors = priors_from(chart.priors, chart.item, chart.offset)
    space = Space(1, 1, True, True, chart.pooled, priors)
    for k in range(len(points)):
        if len(log_priors):
            log_priors[k] = from_walk(space, points[k], values[k])
        else:
            to_walk(space, values[k], points[k])
