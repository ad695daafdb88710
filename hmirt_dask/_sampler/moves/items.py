"""Each item's parameters given θ, with X and Z integrated out.

The driver runs a long random walk on a binned likelihood (see `kernels.item_walk`), which is
reversible for the binned posterior. One pass then gives the exact likelihood at both ends, and the
end point is accepted on the exact ratio over the binned one (Liu's surrogate transitions, 2001).
"""

import numpy as np

from hmirt_dask._kernels import item_walk
from hmirt_dask._model.design import trait_correlation
from hmirt_dask._sampler.layout import Layout
from hmirt_dask._sampler.protocol import Arrays
from hmirt_dask._sampler.state import Iteration, State

_EFFORT = 1.0


def first_tuning(layout: Layout, values: np.ndarray, counts: np.ndarray) -> Arrays:
    size = (layout.items.width + layout.items.categories).max()
    sd = 1 / np.sqrt(1 + counts.sum(axis=1))
    return {
        "sd_items": np.tile(sd[:, None, None] * np.eye(size), (len(values), 1, 1, 1)),
        "centres": np.full((len(values), len(sd), size), np.nan),
        "fresh": np.full((len(values), len(sd)), 0.1),
        "directions": np.tile(np.eye(1, layout.items.traits.shape[1]), (len(values), len(sd), 1)),
    }


def directions(state: State, it: Iteration) -> np.ndarray:
    """Along what to bin each item's subjects: its usual aθ, standardised; frozen after warm-up."""
    layout, held = it.layout, state.tuning["directions"]
    several = np.flatnonzero(layout.items.width > 1)
    if it.adapting and len(several):
        traits, first = layout.items.traits[several], layout.design.n_first
        a = layout.slopes(state.values)[:, several]
        correlation = trait_correlation(layout.design.parent, state.lam)[:, :first, :first]
        a /= np.sqrt(1e-9 + ((a @ correlation) * a).sum(axis=2, keepdims=True))
        now = np.take_along_axis(a, traits[None], axis=2)
        held[:, several] += (now - held[:, several]) * max(0.02, 5 / (5 + it.age))
    return held.astype(np.float32)


def _steps(layout: Layout, fresh: np.ndarray) -> np.ndarray:
    """The walks' lengths: long where few steps are `fresh` draws, as the Gaussian fits badly."""
    size = layout.items.width + layout.items.categories
    return np.clip(_EFFORT / np.maximum(fresh, 1e-3) ** 2, 8, 30 * size).astype(np.int64)


def update(state: State, it: Iteration, cells: np.ndarray) -> None:
    layout, tuning = it.layout, state.tuning
    steps, proposed = _steps(layout, tuning["fresh"]), state.values.copy()
    gain, fresh = np.zeros((2, *steps.shape))
    rate = 4 / (12 + it.age) if it.adapting else 0.0
    for chain in range(len(cells)):
        item_walk.walk(
            *(layout.items, it.cells, cells[chain], layout.priors, layout.design.guessing),
            *(steps[chain], tuning["centres"][chain], tuning["sd_items"][chain], rate, it.rng),
            *(proposed[chain], gain[chain], fresh[chain]),
        )
    tuning["fresh"] += rate * (fresh / steps - tuning["fresh"])
    before, after = it.item_loglik(np.arange(len(layout.free)), state.values, proposed)
    # After a long way uphill the bins' error is large, though small beside the gain.
    slack = np.maximum(gain - 10, 0) / 2 if it.searching else 0.0
    accepted = it.accept(after - before - gain + slack)
    state.values = np.where(accepted[:, layout.owner], proposed, state.values)
    it.stats["log_likelihood_total"] = np.where(accepted, after, before).sum(axis=1)
    if layout.free.any():
        it.stats["accept_items"] = accepted[:, layout.free].mean(axis=1)
