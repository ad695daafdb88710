"""The paper's two Metropolis steps for a graded item's thresholds, with X integrated out.

The first translates them all. The second holds the first threshold and proposes the gaps from a
normal truncated to be positive. Neither proposal depends on the other's verdict, so one round
evaluates all four outcomes. X is drawn afresh before anything conditions on it again.
"""

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from hmirt_dask._sampler.layout import Layout
from hmirt_dask._sampler.protocol import Arrays
from hmirt_dask._sampler.state import Iteration, State


def _chosen(layout: Layout) -> np.ndarray:
    return np.flatnonzero(layout.design.graded & layout.free)


def first_tuning(layout: Layout, values: np.ndarray, counts: np.ndarray) -> Arrays:
    """Proposal SDs from the expected `counts`: a gap is known to about 1 / √count of itself."""
    cuts = layout.to_parameters(values, values).cuts
    gaps = np.diff(np.where(layout.design.has_cut, cuts, 0.0), axis=2)
    gap_sd = np.where(layout.design.has_cut[:, 1:], gaps, 1.0) / np.sqrt(1 + counts[:, 1:-1])
    return {
        "sd_translation": np.tile(2 / np.sqrt(1 + counts.sum(axis=1)), (len(values), 1)),
        "sd_gaps": gap_sd,
    }


def update(state: State, it: Iteration) -> None:
    layout, chosen = it.layout, _chosen(it.layout)
    if not len(chosen):
        return
    exists, places = layout.design.has_cut[chosen], layout.cut_at[np.isin(layout.cut_item, chosen)]
    cuts = np.zeros((len(state.values), *exists.shape))
    cuts[:, exists] = state.values[:, places]

    sd = state.tuning["sd_gaps"][:, chosen]
    gaps = np.where(exists[:, 1:], np.diff(cuts, axis=2), 1.0)
    new_gaps = gaps - sd * ndtri((1 - it.rng.random(gaps.shape)) * ndtr(gaps / sd))
    hastings = ((log_ndtr(gaps / sd) - log_ndtr(new_gaps / sd)) * exists[:, 1:]).sum(axis=2)
    spread = np.cumsum(np.concatenate([cuts[..., :1], new_gaps], axis=2), axis=2)
    shift = it.rng.normal(0, state.tuning["sd_translation"][:, chosen])[..., None]

    outcomes = np.array([cuts, cuts + shift, spread, spread + shift])
    candidates = np.tile(state.values, (4, 1, 1))
    candidates[:, :, places] = outcomes[:, :, exists]
    mean, prior_sd = layout.priors[3]
    density = it.item_loglik(chosen, *candidates)[:, :, chosen]
    density -= 0.5 * (((outcomes - mean) / prior_sd) ** 2 * exists).sum(axis=3)

    shifted = it.accept(density[1] - density[0])
    odds = np.where(shifted, density[3] - density[1], density[2] - density[0])
    widened = it.accept(odds + hastings)
    final = np.where(widened[..., None], spread, cuts) + shifted[..., None] * shift
    state.values[:, places] = final[:, exists]

    state.tuning["sd_translation"][:, chosen] *= np.exp(it.gain * (shifted - 0.44))
    state.tuning["sd_gaps"][:, chosen] *= np.exp(it.gain * (widened - 0.25))[..., None]
    it.stats |= {"accept_translation": shifted.mean(axis=1), "accept_gaps": widened.mean(axis=1)}
