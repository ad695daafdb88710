"""The prior of some subjects' traits, as the E step takes it.

Subject j has θ = mean_j + sd_j η. The η are standard normal, with the correlations of whichever
draw of the parameters stands beside the prior, since those are estimated with the items.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.regression import Placement
from hmirt_dask._model.shapes import log_normal


def _midpoints(count: int) -> np.ndarray:
    """Of `count` equal cells over ±16/3. None lies on a multiple of 1/2, where bins have edges."""
    return (np.arange(count) + 0.5 - count / 2) * 32 / (3 * count)


COARSE = _midpoints(64)
FINE = _midpoints(128)
"""Nodes for one standardised variable, spaced by 1/6 and 1/12."""


@dataclass(frozen=True)
class Prior:
    """
    placement  Each subject's means and SDs on all traits; None if they are 0 and 1.
    shapes     By first-level trait, on `FINE`: the log of its density over the normal one. An
               integrator refuses a result that would have to ignore them.
    """

    placement: Placement | None = None
    shapes: Mapping[int, np.ndarray] = field(default_factory=dict)

    def at(self, rows: Any) -> "Prior":
        """That of some of the subjects."""
        return replace(self, placement=self.placement.at(rows)) if self.placement else self

    def log_shape(self, trait: int, nodes: np.ndarray) -> np.ndarray:
        """A trait's entry of `shapes`, on other nodes."""
        return np.interp(nodes, FINE, self.shapes[trait])

    def require_normal(self) -> None:
        if self.shapes:
            raise ValueError("Only the marginals of expectation propagation take a prior's shape.")


def fitted_shapes(design: Design, values: Parameters) -> dict[int, np.ndarray]:
    """As `Prior.shapes`: what a model's free shapes make of each first-level trait by itself."""
    if not design.free_shape:
        return {}
    return dict(enumerate(design.log_densities(values, FINE)[: design.n_first] - log_normal(FINE)))


STANDARD = Prior()
"""Every trait is N(0, 1), for everyone."""
