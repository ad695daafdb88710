"""λ with X and Z integrated out, and θ carried along (see `kernels.transport`).

Given θ, a λ near 1 can hardly move, as the residuals pin it. Given the standardised residuals it
can hardly move either, as the responses pin θ. Holding each subject's position within its own
approximate posterior frees both. All λ take one Newton-Langevin step in the angles arcsin λ, whose
metric is warm-up's mean outer product of the subjects' gradients, judged by Metropolis-Hastings.
"""

from typing import NamedTuple

import numpy as np

from hmirt_dask._sampler.moves.subjects import edges
from hmirt_dask._sampler.protocol import Arrays, Setup
from hmirt_dask._sampler.state import Iteration, State, symmetric

_TARGET, _LONGEST = 0.65, 1.3


class _Point(NamedTuple):
    """The log posterior of the angles, and the proposal from there: root' (x - mean) ~ N(0, I)."""

    density: np.ndarray
    mean: np.ndarray
    root: np.ndarray

    def flow(self, to: np.ndarray) -> np.ndarray:
        noise = np.einsum("cij,ci->cj", self.root, to - self.mean)
        return self.density - (noise**2).sum(axis=1) / 2


def first_tuning(setup: Setup) -> Arrays:
    return {
        "lambda_step": np.full(setup.chains, 0.5),
        "lambda_metric": (1.0 + setup.subjects) * np.eye(setup.design.free_lam.sum()),
    }


def _point(angle: np.ndarray, sums: np.ndarray, free: np.ndarray, tuning: Arrays) -> _Point:
    """A step of 1 draws afresh from the local Gaussian; a longer one overshoots its centre."""
    full, step, metric = symmetric(sums), tuning["lambda_step"][:, None], tuning["lambda_metric"]
    # The prior's gradient, -tan, is tempered where it would throw a λ of nearly 1 far away.
    prior = -np.sin(angle) * np.cos(angle) / (np.cos(angle) ** 2 + 0.5 / np.diag(metric))
    return _Point(
        full[:, -1, -1] + np.log(np.cos(angle)).sum(axis=1),
        angle + step * np.linalg.solve(metric, (full[:, -1, free] + prior).T).T,
        np.linalg.cholesky(metric) / np.sqrt(step * (2 - step))[..., None],
    )


def _learn_metric(state: State, it: Iteration, sums: np.ndarray, free: np.ndarray) -> None:
    """Average the information over chains and warm-up. Taken afresh, it varies too fast near 1."""
    sizes, axes = np.linalg.eigh(symmetric(sums).mean(axis=0)[free[:, None], free])
    prior = 2 / (1 - state.lam[:, free] ** 2).mean(axis=0)
    now = axes * np.abs(sizes) @ axes.T + np.diag(prior)
    state.tuning["lambda_metric"] += (now - state.tuning["lambda_metric"]) * 4 / (4 + it.age)


def update(state: State, it: Iteration, sums: np.ndarray) -> None:
    """Change `state.lam`. The shards carry θ along when they are next told the old and the new."""
    free, step = np.flatnonzero(it.layout.design.free_lam), state.tuning["lambda_step"]
    if not len(free):
        return
    if it.adapting:
        _learn_metric(state, it, sums, free)
    angle = np.arcsin(state.lam[:, free])
    here = _point(angle, sums, free, state.tuning)
    noise = it.rng.standard_normal((*angle.shape, 1))
    proposed = here.mean + np.linalg.solve(here.root.swapaxes(1, 2), noise)[..., 0]
    inside = (np.abs(proposed) < np.pi / 2 - 1e-7).all(axis=1)
    proposed[~inside] = angle[~inside]
    lam = state.lam.copy()
    lam[:, free] = np.sin(proposed)

    values = state.values.astype(np.float32)
    reply = it.ask("lambda", values=values, old=edges(state.lam), new=edges(lam))
    there = _point(proposed, reply["density"], free, state.tuning)
    odds = np.where(inside, there.flow(angle) - here.flow(proposed), -np.inf)
    accepted = it.accept(odds)
    if it.searching:
        # Far from the mode, the way back is so unlikely that even a good step would fail.
        accepted |= inside & (there.density > here.density + 2 * len(free))
    state.lam = np.where(accepted[:, None], lam, state.lam)
    change = np.exp(it.gain * (np.where(accepted, 1.0, 0.0) - _TARGET) / 2)
    state.tuning["lambda_step"] = np.clip(step * change, 1e-3, _LONGEST)
    it.stats["accept_lambda"] = accepted.astype(float)
