"""The rounds in which the subjects update their own traits, given the items and λ."""

import numpy as np

from hmirt_dask._sampler.layout import residual_sd
from hmirt_dask._sampler.protocol import Arrays
from hmirt_dask._sampler.state import Iteration, State
from hmirt_dask._vector.lanes import FIXED_POINT

SETTLING = 12
"""Sweeps that new shards make before their θ may inform anything else."""

_GIBBS_EVERY = 8

_FEW = 1500
"""With fewer subjects θ is updated twice: that costs little beside the driver's share."""


def edges(lam: np.ndarray) -> np.ndarray:
    """(chain, trait, 2) λ and τ, as the kernels take them."""
    return np.stack([lam, residual_sd(lam)], axis=-1).astype(np.float32)


def _given(state: State, it: Iteration, sweep: int, gibbs: np.ndarray | bool) -> Arrays:
    return state.take_pending() | {
        "values": state.values.astype(np.float32),
        "paths": it.layout.paths(state.lam).astype(np.float32),
        "sweep": np.full(len(state.lam), sweep),
        "gibbs": np.full(len(state.lam), gibbs),
    }


def augmented(state: State, it: Iteration, sweep: int = 0) -> Arrays:
    """The paper's Gibbs blocks: (X, Z) given θ, then θ on all levels given (X, Z)."""
    reply = it.ask("augmented traits", **_given(state, it, sweep, gibbs=True))
    it.stats["log_likelihood_total"] = reply["loglik"] / FIXED_POINT
    return reply


def collapsed(state: State, it: Iteration, sweep: int = 0) -> np.ndarray:
    """The Gibbs blocks, then Metropolis-Hastings for θ with X and Z integrated out.

    The second proposes from the likelihood's gradient and information, so its steps are as long as
    the posterior is wide. The first takes short steps but always moves, which frees a subject whose
    proposals keep failing; it is seldom run if warm-up finds that the second mostly moves. Returns
    the sums that `transport.update` starts from.
    """
    if sweep:
        rate = 1 / max(sweep - SETTLING // 2, 1)
    else:
        rate = max(1 / (SETTLING // 2 + 1 + it.age), 0.05) if it.searching else 0.0
    moving = state.tuning["theta_moving"]
    gibbs = (moving < 0.5) | (it.number % _GIBBS_EVERY == 0) | (sweep > 0)
    reply = it.ask(
        "traits",
        **_given(state, it, sweep, gibbs),
        edges=edges(state.lam),
        rate=np.full(len(state.lam), rate),
        repeats=np.full(len(state.lam), 2 if it.stage.subjects < _FEW else 1),
    )
    it.stats["accept_theta"] = reply["moved"] / it.stage.subjects
    moving += it.gain / 2 * (it.stats["accept_theta"] - moving)
    return reply["density"]
