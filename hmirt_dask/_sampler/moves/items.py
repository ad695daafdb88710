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
"""A walk has this many steps, over the square of the share that are fresh draws."""


def first_tuning(layout: Layout, values: np.ndarray, counts: np.ndarray) -> Arrays:
    shape, size = (len(values), len(counts)), (layout.items.width + layout.items.categories).max()
    sd = 1 / np.sqrt(1 + counts.sum(axis=1))
    axes = np.zeros((*shape, 2, layout.items.traits.shape[1]), np.float32)
    axes[:, :, 0, 0] = 1
    return {
        "centres": np.full((*shape, size), np.nan),
        "sd_items": np.tile(sd[:, None, None] * np.eye(size), (len(values), 1, 1, 1)),
        "fresh": np.full(shape, 0.1),
        "refused": np.zeros(shape),
        "usual_slopes": layout.slopes(values)[:, layout.items.width > 1],
        "directions": axes,
    }


def directions(state: State, it: Iteration) -> np.ndarray:
    """Along what to bin each item's subjects: its usual aθ, and what that leaves of its first trait.

    Both are standardised. They are frozen after warm-up, so the bins never depend on the item.
    """
    layout, usual = it.layout, state.tuning["usual_slopes"]
    several, first = layout.items.width > 1, layout.design.n_first
    if it.adapting and several.any():
        usual += (layout.slopes(state.values)[:, several] - usual) * _rate(it)
        correlation = trait_correlation(layout.design.parent, state.lam)[:, :first, :first]

        def covariance(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            return ((x @ correlation) * y).sum(axis=2, keepdims=True)

        traits = layout.items.traits[several]
        along = usual / np.sqrt(1e-9 + covariance(usual, usual))
        across = np.eye(first)[traits[:, 0]]
        across = across - covariance(across, along) * along
        across /= np.sqrt(1e-9 + covariance(across, across))
        axes = np.stack([along, across], axis=2)
        state.tuning["directions"][:, several] = np.take_along_axis(axes, traits[None, :, None], 3)
    return state.tuning["directions"]


def _rate(it: Iteration) -> float:
    """The weight of this iteration in warm-up's running averages, which forget the early ones."""
    return 4 / (12 + it.age) if it.adapting else 0.0


def _steps(state: State, it: Iteration) -> np.ndarray:
    """The walks' lengths: long where few steps are fresh draws, as the Gaussian fits badly.

    Now and then a walk is short, more often where the exact likelihood often refuses. That lets an
    item creep out of a place that the bins underrate, from which every long walk would be refused.
    """
    size, fresh = it.layout.items.width + it.layout.items.categories, state.tuning["fresh"]
    steps = np.clip(_EFFORT / np.maximum(fresh, 1e-3) ** 2, 8, 30 * size).astype(np.int64)
    return np.where(it.rng.random(steps.shape) < 0.02 + state.tuning["refused"] / 2, 4, steps)


def update(state: State, it: Iteration, cells: np.ndarray) -> None:
    layout, tuning, rate = it.layout, state.tuning, _rate(it)
    steps, proposed = _steps(state, it), state.values.copy()
    gain, fresh = np.zeros((2, *steps.shape))
    for chain in range(len(cells)):
        item_walk.walk(
            *(layout.items, it.cells, cells[chain], layout.priors, layout.design.guessing),
            *(steps[chain], tuning["centres"][chain], tuning["sd_items"][chain], rate, it.rng),
            *(proposed[chain], gain[chain], fresh[chain]),
        )
    before, after = it.item_loglik(np.arange(len(layout.free)), state.values, proposed)
    accepted = it.accept(after - before - gain)
    if it.searching:
        # A long way uphill, the bins' error is large, though small beside the gain.
        accepted |= after > before + 5
    state.values = np.where(accepted[:, layout.owner], proposed, state.values)
    tuning["fresh"] += rate * (fresh / steps - tuning["fresh"])
    tuning["refused"] += rate * (~accepted - tuning["refused"])
    it.stats["log_likelihood_total"] = np.where(accepted, after, before).sum(axis=1)
    if layout.free.any():
        it.stats["accept_items"] = accepted[:, layout.free].mean(axis=1)
