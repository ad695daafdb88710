"""λ with X and Z integrated out, and θ carried along (see `kernels.transport`).

Given θ, a λ near 1 can hardly move, as the residuals pin it. Given the standardised residuals it
can hardly move either, as the responses pin θ. Holding each subject's position within its own
approximate posterior frees both. All λ take one Newton-Langevin step in the angles arcsin λ, whose
metric is the outer product of the subjects' gradients, judged by Metropolis-Hastings.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._sampler.moves.subjects import edges
from hmirt_dask._sampler.state import Iteration, State, symmetric

_TARGET, _LONGEST = 0.65, 1.3


class _Point(NamedTuple):
    """The log posterior of the angles, and the proposal from there: root' (x - mean) ~ N(0, I)."""

    density: np.ndarray
    mean: np.ndarray
    root: np.ndarray

    def flow(self, to: np.ndarray) -> np.ndarray:
        noise = np.einsum("cij,ci->cj", self.root, to - self.mean)
        volume = np.log(np.diagonal(self.root, axis1=1, axis2=2))
        return self.density + (volume - noise**2 / 2).sum(axis=1)


def _point(angle: np.ndarray, sums: np.ndarray, free: np.ndarray, step: np.ndarray) -> _Point:
    """A `step` of 1 draws afresh from the local Gaussian; a longer one overshoots its centre."""
    full = symmetric(sums)
    gradient = full[:, -1, free] - np.tan(angle)
    metric = full[:, free[:, None], free]
    diagonal = np.arange(len(free))
    metric[:, diagonal, diagonal] = metric[:, diagonal, diagonal] * 1.0001 + np.cos(angle) ** -2
    newton = np.linalg.solve(metric, gradient[..., None])[..., 0]
    return _Point(
        full[:, -1, -1] + np.log(np.cos(angle)).sum(axis=1),
        angle + step[:, None] * newton,
        np.linalg.cholesky(metric / (step * (2 - step))[:, None, None]),
    )


def update(state: State, it: Iteration, sums: np.ndarray) -> None:
    """Change `state.lam`. The shards carry θ along when they are next told the old and the new."""
    free, step = np.flatnonzero(it.layout.design.free_lam), state.tuning["lambda_step"]
    if not len(free):
        return
    angle = np.arcsin(state.lam[:, free])
    here = _point(angle, sums, free, step)
    noise = it.rng.standard_normal((*angle.shape, 1))
    proposed = here.mean + np.linalg.solve(here.root.swapaxes(1, 2), noise)[..., 0]
    inside = (np.abs(proposed) < np.pi / 2 - 1e-7).all(axis=1)
    proposed[~inside] = angle[~inside]
    lam = state.lam.copy()
    lam[:, free] = np.sin(proposed)

    values = state.values.astype(np.float32)
    reply = it.ask("lambda", values=values, old=edges(state.lam), new=edges(lam))
    there = _point(proposed, reply["density"], free, step)
    odds = np.where(inside, there.flow(angle) - here.flow(proposed), -np.inf)
    accepted = it.accept(odds)
    if it.searching:
        # Far from the mode, the way back is so unlikely that even a good step would fail.
        accepted |= inside & (there.density > here.density + 2 * len(free))
    state.lam = np.where(accepted[:, None], lam, state.lam)
    change = np.exp(it.gain * (np.where(accepted, 1.0, 0.0) - _TARGET) / 2)
    state.tuning["lambda_step"] = np.clip(step * change, 1e-3, _LONGEST)
    it.stats["accept_lambda"] = accepted.astype(float)
