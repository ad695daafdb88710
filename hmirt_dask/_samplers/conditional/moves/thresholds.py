"""The paper's two Metropolis steps for a graded item's thresholds, with X integrated out."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from hmirt_dask._samplers.conditional.item_likelihood import item_loglik
from hmirt_dask._samplers.conditional.move import Move
from hmirt_dask._samplers.conditional.state import Iteration, State

_TRANSLATION_TARGET, _GAPS_TARGET = 0.44, 0.25
"""The best acceptance rates for a random walk in one dimension, and in several."""


@dataclass
class Tuning:
    """The proposals' SDs: (chain, item) and (chain, item, gap)."""

    translation_sd: np.ndarray
    gap_sd: np.ndarray


class Thresholds(Move):
    """The first step translates them all. The second holds the first threshold and proposes the
    gaps from a normal truncated to be positive. Neither proposal depends on the other's verdict,
    so one round evaluates all four outcomes. X is drawn afresh before anything conditions on it."""

    name = "thresholds"
    tuning: Tuning

    def first_tuning(self, start: State, subjects: int) -> Tuning:
        """A gap is known to about 1 / √count of itself."""
        counts, has_cut = (
            self.setup.counts * (subjects / self.setup.cohort),
            self.setup.design.has_cut,
        )
        cuts = self.layout.to_parameters(start.values, start).cuts
        gaps = np.diff(np.where(has_cut, cuts, 0.0), axis=2)
        return Tuning(
            translation_sd=np.tile(2 / np.sqrt(1 + counts.sum(axis=1)), (len(cuts), 1)),
            gap_sd=np.where(has_cut[:, 1:], gaps, 1.0) / np.sqrt(1 + counts[:, 1:-1]),
        )

    def narrow(self, factor: float) -> None:
        self.tuning.translation_sd *= factor
        self.tuning.gap_sd *= factor

    def apply(self, state: State, it: Iteration) -> None:
        layout, tuning = self.layout, self.tuning
        chosen = np.flatnonzero(layout.design.graded & layout.free)
        if not len(chosen):
            return
        exists = layout.design.has_cut[chosen]
        places = layout.cut_at[np.isin(layout.cut_item, chosen)]
        cuts = np.zeros((len(state.values), *exists.shape))
        cuts[:, exists] = state.values[:, places]

        sd = tuning.gap_sd[:, chosen]
        gaps = np.where(exists[:, 1:], np.diff(cuts, axis=2), 1.0)
        new_gaps = gaps - sd * ndtri((1 - it.rng.random(gaps.shape)) * ndtr(gaps / sd))
        hastings = ((log_ndtr(gaps / sd) - log_ndtr(new_gaps / sd)) * exists[:, 1:]).sum(axis=2)
        spread = np.cumsum(np.concatenate([cuts[..., :1], new_gaps], axis=2), axis=2)
        shift = it.rng.normal(0, tuning.translation_sd[:, chosen])[..., None]

        outcomes = np.array([cuts, cuts + shift, spread, spread + shift])
        candidates = np.tile(state.values, (4, 1, 1))
        candidates[:, :, places] = outcomes[:, :, exists]
        mean, prior_sd = layout.design.priors.threshold
        density = item_loglik(it, chosen, *candidates)[:, :, chosen]
        density -= 0.5 * (((outcomes - mean) / prior_sd) ** 2 * exists).sum(axis=3)
        at_start, at_shifted, at_spread, at_both = density

        shifted = it.accept(at_shifted - at_start)
        widened = it.accept(
            np.where(shifted, at_both - at_shifted, at_spread - at_start) + hastings
        )
        final = np.where(widened[..., None], spread, cuts) + shifted[..., None] * shift
        state.values[:, places] = final[:, exists]

        rate = it.learning_rate
        tuning.translation_sd[:, chosen] *= np.exp(rate * (shifted - _TRANSLATION_TARGET))
        tuning.gap_sd[:, chosen] *= np.exp(rate * (widened - _GAPS_TARGET))[..., None]
        it.stats["accept_translation"] = shifted.mean(axis=1)
        it.stats["accept_gaps"] = widened.mean(axis=1)
