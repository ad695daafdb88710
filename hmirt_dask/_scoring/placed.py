"""Choosing how to integrate over θ when each subject has a prior of their own."""

from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.regression import Placement
from hmirt_dask._scoring.likelihood import STANDARD, Layout
from hmirt_dask._scoring.method import Placing
from hmirt_dask._scoring.on_grid import OnGrid
from hmirt_dask._scoring.propagated import Propagated


def placed_method(design: Design, typical: Parameters, like: Placement, seed: int) -> Placing:
    """For items near `typical`, and priors that range about as far as the rows of `like`."""
    if on_grid := OnGrid.suiting(design, typical, like):
        return on_grid
    extent = STANDARD.covering(like, design.n_first)
    return Propagated(Layout(design, typical, extent), typical, seed)
