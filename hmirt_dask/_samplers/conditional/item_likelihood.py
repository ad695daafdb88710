"""The round that gives items' exact log-likelihoods at the θ last recorded."""

import numpy as np

from hmirt_dask._samplers.conditional.part import Part
from hmirt_dask._samplers.conditional.state import Iteration
from hmirt_dask._samplers.conditional.subjects import columns, likelihood
from hmirt_dask._samplers.protocol import Arrays
from hmirt_dask._simd.vectors import FIXED_POINT


def item_loglik(it: Iteration, chosen: np.ndarray, *candidates: np.ndarray) -> np.ndarray:
    """(candidate, chain, item) for candidates (chain, value); 0 for the items not `chosen`."""
    it.send(
        _by_item,
        chosen=np.tile(chosen, (len(candidates[0]), 1)),
        candidates=np.stack(candidates, axis=1).astype(np.float32),
    )
    return it.collect("items")["item_loglik"].swapaxes(0, 1) / FIXED_POINT


def _by_item(part: Part, *, chosen: np.ndarray, candidates: np.ndarray) -> Arrays:
    items = part.layout.items
    sums = np.zeros((len(candidates), len(items.width)), np.int64)
    if part.columns:
        columns.by_item(items, chosen, candidates, part.columns, part.measured, sums)
    else:
        likelihood.by_item(items, chosen, candidates, part.subjects, part.measured, sums)
    return {"item_loglik": sums}
