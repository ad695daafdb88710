"""The clusters' effects in the marginal sampler. They are too many for its surrogate, so they take
the steps of `_model/clusters.py`, in turn with guided steps for everything else."""

from typing import NamedTuple

import numpy as np

from hmirt_dask._model.clusters import ClusterSteps, Effects
from hmirt_dask._samplers.conditional.rescaling import ItemValues, recentre
from hmirt_dask._samplers.marginal.passes import Passes, Tally
from hmirt_dask._samplers.marginal.surrogate import Surrogate


class Clustered(NamedTuple):
    """(chain, any) the values, the learnt priors' parameters and the effects."""

    values: np.ndarray
    pooled: np.ndarray
    effects: Effects


def moved(
    passes: Passes,
    surrogate: Surrogate,
    state: Clustered,
    tallies: list[Tally],
    rng: np.random.Generator,
) -> Clustered:
    """After one of each step, in two rounds. `tallies` are those at `state`."""
    unknowns, census = passes.source.unknowns, passes.source.unknowns.census
    assert census is not None
    table, groups = unknowns.table(state.values).copy(), len(census.sizes)
    first = len(surrogate.coupling) - table[0].size
    means = slice(first, first + table[0, :groups].size)
    information = -surrogate.coupling[means, means].reshape(2 * table[0, :groups].shape).sum((0, 2))

    def attempt(offsets: np.ndarray) -> np.ndarray:
        return np.array([one.by_cluster for one in passes.tallies(state.values, offsets=offsets)])

    here = np.array([tally.by_cluster for tally in tallies])
    effects = ClusterSteps(census, information, attempt, rng).all(state.effects, here)
    items = ItemValues(unknowns.laid_out(state.values), state.pooled.copy())
    effects = recentre(unknowns.layout, census, items, table, effects, rng)
    rest = state.values[:, unknowns.lam], table.reshape(len(table), -1)
    return Clustered(np.hstack([items.values[:, unknowns.at], *rest]), items.pooled, effects)
