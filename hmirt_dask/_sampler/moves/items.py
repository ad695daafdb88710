"""Each item's parameters given θ, with X and Z integrated out.

The driver runs a long random walk on a binned likelihood (see `kernels.item_walk`), which is
reversible for the binned posterior. One pass then gives the exact likelihood at both ends, and the
end point is accepted on the exact ratio over the binned one (Liu's surrogate transitions, 2001).
"""

from functools import partial

import numpy as np

from hmirt_dask._kernels.walks import item_walk
from hmirt_dask._model.population import trait_correlation
from hmirt_dask._sampler.layout import Layout
from hmirt_dask._sampler.protocol import Arrays
from hmirt_dask._sampler.state import Iteration, State

_EFFORT = 1.0
"""A walk has about this many steps, over the square of the share that are fresh draws."""

_MOST_PARTS, _ITEMS_A_PART = 4, 40
"""Items walk in parts that may run at once. The parts follow the items alone, not the threads."""


def first_tuning(layout: Layout, values: np.ndarray, counts: np.ndarray) -> Arrays:
    """The chains share it, so that it is learnt from all that any of them saw in warm-up."""
    items, size = len(counts), (layout.items.width + layout.items.categories).max()
    slope = np.arange(size) < layout.items.width[:, None]
    sd = np.minimum(
        1 / np.sqrt(1 + counts.sum(axis=1, keepdims=True)), np.where(slope, layout.priors[0, 1], 1)
    )
    axes = np.zeros((items, 2, layout.items.traits.shape[1]), np.float32)
    axes[:, 0, 0] = 1
    return {
        "centres": np.full((items, size), np.nan),
        "sd_items": sd[:, None] * np.eye(size),
        "fresh": np.full(items, 0.15),
        "refused": np.zeros(items),
        "mobility": np.ones(items),
        "usual_slopes": layout.slopes(values)[0, layout.items.width > 1],
        "directions": axes,
    }


def directions(state: State, it: Iteration) -> np.ndarray:
    """The bins' axes: an item's usual aθ, and what that leaves of its first trait.

    Both are standardised. They are frozen after warm-up, so the bins never depend on the item.
    """
    layout, usual, held = it.layout, state.tuning["usual_slopes"], state.tuning["directions"]
    several, first = layout.items.width > 1, layout.design.n_first
    if it.adapting and several.any():
        usual += (layout.slopes(state.values)[:, several].mean(axis=0) - usual) * _rate(it)
        correlation = trait_correlation(layout.design.parent, state.lam[0])[:first, :first]

        def covariance(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            return ((x @ correlation) * y).sum(axis=1, keepdims=True)

        traits = layout.items.traits[several]
        along = usual / np.sqrt(1e-9 + covariance(usual, usual))
        across = np.eye(first)[traits[:, 0]]
        across = across - covariance(across, along) * along
        across /= np.sqrt(1e-9 + covariance(across, across))
        held[several] = np.take_along_axis(np.stack([along, across], axis=1), traits[:, None], 2)
    return np.repeat(held[None], len(state.lam), axis=0)


def _rate(it: Iteration) -> float:
    """The weight of this iteration in warm-up's running averages, which forget the early ones."""
    return 4 / (12 + it.age) if it.adapting else 0.0


def _steps(state: State, it: Iteration) -> np.ndarray:
    """The walks' lengths: long where few steps are fresh draws, or the slope moves little.

    Now and then a walk is short, more often where the exact likelihood often refuses. That lets an
    item creep out of a place that the bins underrate, from which every long walk would be refused.
    """
    tuning, size = state.tuning, it.layout.items.width + it.layout.items.categories
    wanted = _EFFORT / (1e-3 + tuning["fresh"] * np.clip(tuning["mobility"] * 1.5, 0.3, 1.1)) ** 2
    short = it.rng.random((len(state.lam), len(size))) < 0.01 + tuning["refused"] / 2
    return np.where(short, 4, np.clip(wanted, 8, np.minimum(40 * size, 600)).astype(np.int64))


def update(state: State, it: Iteration, cells: np.ndarray) -> None:
    layout, tuning, rate = it.layout, state.tuning, _rate(it)
    steps, proposed = _steps(state, it), state.values.copy()
    gain, fresh = np.zeros((2, *steps.shape))

    def walk(members: np.ndarray, seed: int) -> None:
        part, rng = it.cells._replace(members=members), np.random.Generator(np.random.PCG64(seed))
        for chain in range(len(cells)):
            item_walk.walk(
                *(layout.items, part, cells[chain], layout.priors, layout.design.guessing),
                *(steps[chain], tuning["centres"], tuning["sd_items"], rate / len(cells), rng),
                *(proposed[chain], gain[chain], fresh[chain]),
            )

    parts = min(_MOST_PARTS, 1 + len(it.cells.members) // _ITEMS_A_PART)
    seeds = it.rng.integers(2**63, size=parts).tolist()
    it.share([partial(walk, it.cells.members[k::parts].copy(), s) for k, s in enumerate(seeds)])
    before, after = it.item_loglik(np.arange(len(layout.free)), state.values, proposed)
    accepted = it.accept(after - before - gain)
    if it.searching:
        # A long way uphill, the bins' error is large, though small beside the gain.
        accepted |= after > before + 5
    if it.adapting:
        jump = (proposed - state.values)[:, layout.items.offset] / tuning["sd_items"][:, 0, 0]
        seen = {
            "fresh": fresh / steps,
            "refused": ~accepted,
            "mobility": np.minimum(jump**2 / 2, 9),
        }
        for name, now in seen.items():
            tuning[name] += rate * (now.mean(axis=0) - tuning[name])
    state.values = np.where(accepted[:, layout.owner], proposed, state.values)
    it.stats["log_likelihood_total"] = np.sum(np.where(accepted, after, before), axis=1)
    if layout.free.any():
        it.stats["accept_items"] = accepted[:, layout.free].mean(axis=1)
