"""The items' priors, over the sampler's vector of values."""

import numpy as np

from hmirt_dask._kernels.marginal.chart import Priors
from hmirt_dask._marginal.unknowns import Unknowns


class Pooling:
    """One chain's priors follow from its `pooled` parameters, of which fixed priors have none."""

    def __init__(self, unknowns: Unknowns) -> None:
        layout, given = unknowns.layout, unknowns.design.priors
        normal = np.tile(given.a, (len(layout.owner), 1)).astype(float)
        graded = unknowns.design.graded[layout.cut_item, None]
        normal[layout.cut_at] = np.where(graded, given.threshold, given.b)
        centre, scale = np.ascontiguousarray(normal[unknowns.at].T)
        ones = np.ones(len(centre))
        self._priors = Priors(
            centre, scale, np.inf * ones, 0 * ones, given.c[0] * ones, given.c[1] * ones
        )

    def first(self, values: np.ndarray) -> np.ndarray:
        return np.empty(0)

    def priors(self, pooled: np.ndarray) -> Priors:
        return self._priors

    def update(
        self, pooled: np.ndarray, values: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return pooled
