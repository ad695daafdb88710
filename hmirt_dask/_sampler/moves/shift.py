"""The traits' origins."""

import numpy as np

from hmirt_dask._sampler.move import Move
from hmirt_dask._sampler.state import Iteration, State, symmetric


class Shift(Move):
    """Translate the traits, and the cuts to match, by a draw from their Gaussian conditional.

    The likelihood does not change and the Jacobian is 1, so only the priors of ε and of the cuts
    matter (Liu and Sabatti's generalised Gibbs step, 2000). Traits with fixed items stay put.
    """

    name = "shift"

    def apply(self, state: State, it: Iteration) -> None:
        layout, paths = self.layout, self.layout.paths(state)
        cut_mean, cut_sd = layout.priors.centre[layout.cut_at], layout.priors.scale[layout.cut_at]
        effect = layout.slopes(state.values) @ paths[:, : layout.design.n_first]
        effect = effect[:, layout.cut_item] * layout.free[layout.cut_item, None]
        weighted = effect.swapaxes(1, 2) / cut_sd**2
        precision = it.stage.subjects * np.eye(layout.traits) + weighted @ effect
        linear = weighted @ (cut_mean - state.values[:, layout.cut_at])[..., None]
        linear -= state.affine @ symmetric(it.sums["moments"])[:, :, -1:]
        noise = np.linalg.cholesky(precision) @ it.rng.standard_normal(linear.shape)
        step = np.linalg.solve(precision, linear + noise)
        if layout.anchored.any():
            pinned = paths[:, layout.anchored]
            towards = np.linalg.solve(precision, pinned.swapaxes(1, 2))
            step -= towards @ np.linalg.pinv(pinned @ towards, rcond=1e-13) @ (pinned @ step)
        state.values[:, layout.cut_at] += (effect @ step)[..., 0]
        state.affine[:, :, -1:] += step
