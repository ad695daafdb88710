"""The traits' origins."""

import numpy as np

from hmirt_dask._model.pools import DIFFICULTY
from hmirt_dask._sampler.move import Move
from hmirt_dask._sampler.state import Iteration, State, symmetric


class Shift(Move):
    """Translate the traits, and the cuts to match, by a draw from their Gaussian conditional.

    The likelihood does not change and the Jacobian is 1, so only priors matter (Liu and Sabatti's
    generalised Gibbs step, 2000): that of ε, and the fixed ones of cuts. A learnt prior follows its
    cuts by a change of its `difficulty`, whose prior counts instead. Traits with fixed items stay.
    """

    name = "shift"

    def apply(self, state: State, it: Iteration) -> None:
        layout, paths, pools = self.layout, self.layout.paths(state), self.layout.pools
        of_cuts = layout.slopes(state.values) @ paths[:, : layout.design.n_first]
        of_cuts = of_cuts[:, layout.cut_item] * layout.free[layout.cut_item, None]
        following = pools.has(DIFFICULTY)
        of_difficulties = paths[:, pools.trait[following]]

        # All that moves under a normal prior: how far for a step in ε, and from where.
        written, at = pools.written, layout.cut_at
        normal = np.isinf(written.freedom[at])
        effect = np.concatenate([of_cuts[:, normal], of_difficulties], axis=1)
        now = np.concatenate([state.values[:, at[normal]], state.pooled[:, following]], axis=1)
        mean = np.r_[written.centre[at[normal]], pools.entries.mean[following]]
        sd = np.r_[written.scale[at[normal]], pools.entries.sd[following]]

        weighted = effect.swapaxes(1, 2) / sd**2
        precision = it.stage.subjects * np.eye(layout.traits) + weighted @ effect
        linear = weighted @ (mean - now)[..., None]
        linear -= state.affine @ symmetric(it.sums["moments"])[:, :, -1:]
        noise = np.linalg.cholesky(precision) @ it.rng.standard_normal(linear.shape)
        step = np.linalg.solve(precision, linear + noise)
        if layout.anchored.any():
            pinned = paths[:, layout.anchored]
            towards = np.linalg.solve(precision, pinned.swapaxes(1, 2))
            step -= towards @ np.linalg.pinv(pinned @ towards, rcond=1e-13) @ (pinned @ step)
        state.values[:, at] += (of_cuts @ step)[..., 0]
        state.pooled[:, following] += (of_difficulties @ step)[..., 0]
        state.affine[:, :, -1:] += step
