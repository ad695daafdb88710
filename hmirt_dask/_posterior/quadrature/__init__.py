"""The traits integrated out on a grid: likelihoods, expected counts and posteriors of subjects."""

from hmirt_dask._posterior.quadrature.block import Block
from hmirt_dask._posterior.quadrature.choice import (
    choose_grid,
    grid_within,
    item_information,
    most_points,
    resolves,
)
from hmirt_dask._posterior.quadrature.information import Tangents
from hmirt_dask._posterior.quadrature.integrator import TreeQuadrature
from hmirt_dask._posterior.quadrature.points import Grid
from hmirt_dask._posterior.quadrature.quadrature import FIXED_POINT, Counts, Posterior, Quadrature
from hmirt_dask._posterior.quadrature.structure import obstacle
from hmirt_dask._posterior.quadrature.tables import Tables

__all__ = [
    "FIXED_POINT",
    "Block",
    "Counts",
    "Grid",
    "Posterior",
    "Quadrature",
    "Tables",
    "Tangents",
    "TreeQuadrature",
    "choose_grid",
    "grid_within",
    "item_information",
    "most_points",
    "obstacle",
    "resolves",
]
