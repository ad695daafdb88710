"""Working memory of the scoring kernels."""

from typing import NamedTuple

import numpy as np

from hmirt_dask._posterior.ep.tables import Tables
from hmirt_dask._simd.tiles import aligned
from hmirt_dask._simd.trace import LANES

_POINTS = 8 * LANES


class Scratch(NamedTuple):
    """Room for one vector of subjects.

    rows     (item + 3,) where a sheet's answers to one site start in the table.
    totals   (lane, node) the site's log-likelihoods.
    like     (tabulated site, node, lane) those of every site.
    answers  (other site, 5, lane) bounds, and the category.
    sites    (site, 3, lane) precision, shift, and third cumulant / variance³.
    state    (trait + 2, trait, lane) the covariance's lower triangle, mean and third cumulants.
    along    (trait, lane) the covariance of θ with one site's η.
    reach    (trait,) one subject's η as a function of a point; `eta` (point,) its values.
    """

    rows: np.ndarray
    totals: np.ndarray
    like: np.ndarray
    answers: np.ndarray
    sites: np.ndarray
    state: np.ndarray
    along: np.ndarray
    reach: np.ndarray
    eta: np.ndarray

    @classmethod
    def make(cls, model: Tables) -> "Scratch":
        (sites, width), nodes = model.loadings.shape, model.table.shape[1]
        return cls(
            np.empty(len(model.items) + 3, np.int64),
            aligned((LANES, nodes)),
            aligned((model.tabulated, nodes, LANES)),
            aligned((sites - model.tabulated, 5, LANES)),
            aligned((sites, 3, LANES), np.float64),
            aligned((width + 2, width, LANES), np.float64),
            aligned((width, LANES), np.float64),
            aligned((width,)),
            aligned((_POINTS,)),
        )
