"""Traits that the model keeps uncorrelated, though the responses say otherwise.

For two such traits, the derivative of a subject's log-likelihood by their correlation, at 0, is the
posterior mean of their product. So its average gives a score test, and one Newton step an estimate.
"""

import json
from statistics import NormalDist

import numpy as np
import xarray as xr

from hmirt_dask._errors import some
from hmirt_dask._model import described
from hmirt_dask._model.design import Design
from hmirt_dask._store.cohort import CHUNK
from hmirt_dask._store.fit import design_of, draws_of
from hmirt_dask._store.source import has_scores

LEVEL = 0.001
"""The chance of a false alarm, over all pairs."""
LARGE = 0.15
"""A smaller correlation hardly changes a score, however sure it is."""

_LEAST_SUBJECTS = 30
_MOST_SUBJECTS, _MOST_CHUNKS = 2 * CHUNK, 4
"""These many subjects settle it, from chunks spread over the cohort."""


def kept_apart(fit: xr.DataTree) -> str | None:
    """A warning that names the first-level traits that plainly correlate, if any do."""
    design = design_of(fit)
    pairs = _unlinked(design)
    if (
        not len(pairs)
        or not has_scores(fit)
        or fit["scores"].sizes.get("subject", 0) < _LEAST_SUBJECTS
    ):
        return None
    if fit.attrs["options"]["scores"] == "chain" and (design.loads.sum(axis=1) > 1).any():
        return None  # Such scores lack the covariances that shared items give.
    blocks = _sample(fit["scores"].to_dataset())
    if design.regression.places:
        unit = described.views(design, draws_of(fit).population).group_sd[:, :, -1].mean((0, 1))
        blocks = [one.assign(mean=one["mean"] / unit, sd=one["sd"] / unit) for one in blocks]
    estimate, z = _test(blocks, pairs)
    plain = (np.abs(z) > NormalDist().inv_cdf(1 - LEVEL / 2 / len(pairs))) & (
        np.abs(estimate) >= LARGE
    )
    if not plain.any():
        return None
    names = np.array(design.traits)[pairs]
    listed = [
        f"{names[k, 0]} and {names[k, 1]} (about {estimate[k]:.1f})"
        for k in np.argsort(-np.abs(estimate))
        if plain[k]
    ]
    return (
        f"The model keeps traits apart that plainly correlate: {some(listed, 4)}. "
        f"Its correlations of 0 are no estimates. {_remedy(design, pairs[plain])}"
    )


def _unlinked(design: Design) -> np.ndarray:
    """(pair, 2) the first-level traits whose correlation is 0 whatever the free parameters are."""
    links = design.blank()
    links.lam[design.free_lam] = links.rho[:] = 1.0
    first = design.first_correlation(links)
    return np.argwhere(np.triu(first == 0))


def _sample(scores: xr.Dataset) -> list[xr.Dataset]:
    starts = np.arange(0, scores.sizes["subject"], CHUNK)
    starts = starts[:: -(-len(starts) // _MOST_CHUNKS)]
    rows = min(CHUNK, _MOST_SUBJECTS // len(starts))
    wanted = scores[["mean", "sd", "factor"]].drop_vars("subject")
    return [wanted.isel(subject=slice(start, start + rows)) for start in starts.tolist()]


def _test(blocks: list[xr.Dataset], pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's estimated correlation, and its score statistic."""
    total, squares, information = np.zeros((3, len(pairs)))
    for block in blocks:
        mean, sd, factor = (block[name].values.T for name in ("mean", "sd", "factor"))
        mean = mean - mean.mean(axis=1, keepdims=True)
        for k, (s, t) in enumerate(pairs.tolist()):
            row_s, row_t = (factor[r * (r + 1) // 2 :][: s + 1].astype(np.float32) for r in (s, t))
            covariance = (row_s * row_t).sum(axis=0) * sd[s] * sd[t]
            product = (mean[s] * mean[t] + covariance).astype(float)
            total[k] += product.sum()
            squares[k] += product @ product
            information[k] += ((1 - sd[s] ** 2) * (1 - sd[t] ** 2) + covariance**2).sum()
    return (total / information.clip(1)).clip(-1, 1), total / np.sqrt(squares.clip(1))


def _remedy(design: Design, pairs: np.ndarray) -> str:
    root = np.arange(len(design.traits))
    for t in np.flatnonzero(design.parent >= 0)[::-1]:
        root[t] = root[design.parent[t]]
    across = root[pairs][root[pairs[:, 0]] != root[pairs[:, 1]]]
    if not len(across):
        return "To estimate them, free the lambdas that are fixed at 0."
    if design.loads.all(axis=0).any():
        return "With a trait on all the items, this calls for other groups of items."
    names = [design.traits[t] for t in np.union1d(across, design.correlated).astype(int)]
    line = json.dumps(names, ensure_ascii=False)
    return f"To estimate them, put correlated = {line} at the top of the model file."
