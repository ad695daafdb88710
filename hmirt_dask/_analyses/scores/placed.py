"""Choosing how to integrate over θ when each subject has a prior of their own."""

from hmirt_dask._analyses.scores.likelihood import STANDARD, Layout
from hmirt_dask._analyses.scores.method import Placing
from hmirt_dask._analyses.scores.on_grid import OnGrid
from hmirt_dask._analyses.scores.propagated import Propagated
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.regression import Placement


def placed_method(design: Design, typical: Parameters, like: Placement, seed: int) -> Placing:
    """For items near `typical`, and priors that range about as far as the rows of `like`."""
    if on_grid := OnGrid.suiting(design, typical, like):
        return on_grid
    extent = STANDARD.covering(like, design.n_first)
    return Propagated(Layout(design, typical, extent), typical, seed)
