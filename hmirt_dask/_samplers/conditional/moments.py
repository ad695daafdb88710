"""For moves that see the subjects only through the first two moments of their traits.

They change θ, or λ, by an affine map of ε that waits in the `State` until the shards' next round.
"""

import numpy as np

from hmirt_dask._model.population import cholesky_factor, residual_sd
from hmirt_dask._samplers.conditional import gauge
from hmirt_dask._samplers.conditional.layout import Layout
from hmirt_dask._samplers.conditional.part import Part
from hmirt_dask._samplers.conditional.state import Iteration, State, symmetric
from hmirt_dask._samplers.conditional.subjects import traits
from hmirt_dask._simd.vectors import FIXED_POINT

_STREAM = 0
"""The subjects' random stream for the map's new normals."""


def send_pending(state: State, it: Iteration) -> None:
    """Have the shards apply the pending map, first thing in the next round."""
    it.send(_remap, affine=state.affine.astype(np.float32), redraw=state.redraw.astype(np.float32))
    state.clear_pending()


def _remap(part: Part, *, affine: np.ndarray, redraw: np.ndarray) -> None:
    traits.remap(affine, redraw, part.subjects, part.stream(_STREAM))


def count(it: Iteration) -> float:
    """How many subjects the moments are of, by their weights."""
    return float(it.sums["moments"][0, -1, -1] / FIXED_POINT)


def squares(state: State, layout: Layout, it: Iteration) -> np.ndarray:
    """The sum of θθ' once the pending map is applied, from the sums of (ε, 1)(ε, 1)' before it."""
    to_theta = layout.paths(state) @ state.affine
    return to_theta @ symmetric(it.sums["moments"]) @ to_theta.swapaxes(1, 2)


def rescale(
    state: State, layout: Layout, lam: np.ndarray, scale: np.ndarray, rho: np.ndarray | None = None
) -> None:
    """Multiply θ by `scale`, divide the slopes by it, and change λ and any `rho` with θ held."""
    rho = state.rho if rho is None else rho
    theta = scale[..., None] * layout.paths(state)
    residual = theta - lam[..., None] * theta[:, layout.design.parent]
    tau = residual_sd(lam)[..., None]
    # Where τ is 0, ε has no effect on θ and keeps its value.
    unchanged = np.broadcast_to(np.eye(layout.traits), theta.shape).copy()
    change = np.divide(residual, tau, out=unchanged, where=tau > 0)
    if roots := layout.design.correlated:
        change[:, roots] = np.linalg.solve(cholesky_factor(rho), theta[:, roots])
    state.affine, state.redraw = change @ state.affine, change @ state.redraw
    gauge.follow_unit(layout, state, scale)
    state.lam, state.rho = lam, rho
