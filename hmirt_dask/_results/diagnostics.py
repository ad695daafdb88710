"""Bulk ESS and R-hat of a fit's free parameters (Vehtari et al., 2021), by ArviZ."""

from collections.abc import Mapping

import numpy as np
from arviz_stats.base import array_stats
from numpy.typing import ArrayLike
from scipy.special import ndtri
from scipy.stats import rankdata

from hmirt_dask._model.labels import Label

LEAST_DRAWS = 8
"""Draws a chain below which neither statistic is computed."""

_VALUES_AT_ONCE = 2**20


def name_of(label: Label) -> str:
    """Such as `a[q1, verbal]`, `threshold[q2, 1]` or `lambda[verbal]`."""
    return f"{label.parameter}[{', '.join(str(part) for part in label[1:] if part is not None)}]"


def bulk_ess(draws: np.ndarray) -> np.ndarray:
    """(chain, draw, label) -> (label,). NaN with too few draws."""
    return _by_batch(draws, r_hat=False)[0]


def ess_and_r_hat(draws: np.ndarray) -> np.ndarray:
    """(chain, draw, label) -> (2, label). The R-hat of a single chain compares its halves."""
    return _by_batch(draws, r_hat=True)


def joined(draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """`ess_and_r_hat` of all kinds, one after the other."""
    return np.hstack([np.empty((2, 0)), *map(ess_and_r_hat, draws.values())])


def rounded_up(r_hat: ArrayLike) -> np.ndarray:
    """To three decimals, so that a figure never seems to meet a standard that it misses."""
    return np.ceil(np.multiply(r_hat, 1000)) / 1000


def _by_batch(draws: np.ndarray, *, r_hat: bool) -> np.ndarray:
    """ArviZ's "bulk" and "rank" methods, with the ranks of many parameters taken at once."""
    chains, length, count = draws.shape
    found = np.full((2, count), np.nan)
    if length < LEAST_DRAWS:
        return found
    half, step = length // 2, max(1, _VALUES_AT_ONCE // (chains * length))
    for start in range(0, count, step):
        batch = np.moveaxis(draws[..., start : start + step], -1, 0)
        split = np.concatenate([batch[..., :half], batch[..., -half:]], axis=1)
        finite = np.isfinite(split).all(axis=(1, 2))
        # ArviZ counts a constant as perfectly mixed; a free parameter that never moves is stuck.
        stuck = finite & (split == split[..., :1]).all(axis=(1, 2))
        found[:, start + np.flatnonzero(stuck)] = [[0.0], [np.inf]]
        if not (good := np.flatnonzero(finite & ~stuck)).size:
            continue
        split = split[good]
        bulk = _normal_scores(split)
        found[0, start + good] = array_stats.ess(bulk, method="identity")
        if r_hat:
            tail = _normal_scores(np.abs(split - np.median(split, axis=(1, 2), keepdims=True)))
            with np.errstate(divide="ignore", invalid="ignore"):
                both = [array_stats.rhat(z, method="identity") for z in (bulk, tail)]
            found[1, start + good] = np.fmax(*both)
    return found


def _normal_scores(split: np.ndarray) -> np.ndarray:
    ranks = rankdata(split.reshape(len(split), -1), axis=1)
    return ndtri((ranks - 3 / 8) / (ranks.shape[1] + 1 / 4)).reshape(split.shape)
