"""The traits' origins."""

import numpy as np

from hmirt_dask._model.census import MEAN_SD, unlinked_traits
from hmirt_dask._samplers.conditional import gauge, moments
from hmirt_dask._samplers.conditional.move import Move
from hmirt_dask._samplers.conditional.state import Iteration, State, symmetric


class Shift(Move):
    """Translate the traits, and the cuts to match, by a draw from their Gaussian conditional.

    The likelihood does not change and the Jacobian is 1, so only priors matter (Liu and Sabatti's
    generalised Gibbs step, 2000). Traits with fixed items stay.

    Under a regression, a step in ε moves each group by its own SD. The groups' means make up the
    differences, and on a trait with fixed items the whole step.
    """

    name = "shift"

    def apply(self, state: State, it: Iteration) -> None:
        layout, paths, regression = (
            self.layout,
            self.layout.paths(state),
            self.layout.design.regression,
        )
        items, of_theta = gauge.Items(state.values, state.pooled), paths[:, : layout.design.n_first]
        precision = np.tile(moments.count(it) * np.eye(layout.traits), (len(paths), 1, 1))
        linear = -state.affine @ symmetric(it.sums["moments"])[:, :, -1:]
        if regression.places:
            means, of_means, of_theta = self._with_groups(state, of_theta)
            precision += np.einsum("cgfs,cgft->cst", of_means, of_means) / MEAN_SD**2
            linear -= np.einsum("cgft,cgf->ct", of_means, means)[..., None] / MEAN_SD**2
        origin = gauge.origin_prior(layout, items)
        precision += of_theta.swapaxes(1, 2) @ origin.precision @ of_theta
        linear += of_theta.swapaxes(1, 2) @ origin.linear[..., None]

        noise = np.linalg.cholesky(precision) @ it.rng.standard_normal(linear.shape)
        step = np.linalg.solve(precision, linear + noise)
        if regression.places:
            means += (of_means @ step[:, None])[..., 0]
        elif layout.anchored.any():
            pinned = paths[:, layout.anchored]
            towards = np.linalg.solve(precision, pinned.swapaxes(1, 2))
            step -= towards @ np.linalg.pinv(pinned @ towards, rcond=1e-13) @ (pinned @ step)
        gauge.follow_origin(layout, items, (of_theta @ step)[..., 0])
        state.affine[:, :, -1:] += step

    def _with_groups(self, state: State, paths: np.ndarray) -> tuple[np.ndarray, ...]:
        """A view of the groups' means, and how far they and θ move for a step in ε."""
        design, own = (
            self.layout.design,
            self.layout.design.regression.coefficients(state.coefficients),
        )
        sd = np.exp(own.log_sd)
        usual = self.census.shares @ sd * unlinked_traits(design)
        return own.mean, (usual[:, None] - sd)[..., None] * paths[:, None], usual[..., None] * paths
