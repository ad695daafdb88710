"""Bulk ESS and R-hat of a fit's free parameters (Vehtari et al., 2021), as ArviZ has them."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from scipy.special import ndtri

from hmirt_dask._model.labels import WORDS, Label

LEAST_DRAWS = 8
"""Draws a chain below which neither statistic is computed."""

_VALUES_AT_ONCE = 2**18


def name_of(label: Label) -> str:
    """Such as `a[q1, verbal]`, `threshold[q2, 1]` or `lambda[verbal]`."""
    return f"{label.parameter}[{', '.join(str(part) for part in label[1:] if part is not None)}]"


def in_words(label: Label) -> str:
    """Such as "slope of q1 on verbal", "intercept 2 of q2" or "lambda of verbal"."""
    word = WORDS.get(label.parameter, label.parameter.replace("_", " "))
    between = " and " if label.parameter == "correlation" else " on "
    whose = between.join(filter(None, [label.item or label.term, label.trait]))
    return f"{word}{f' {label.step}' * bool(label.step)} of {whose}"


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
    """ArviZ's "bulk" and "rank" methods, for many parameters at once."""
    chains, length, count = draws.shape
    found = np.full((2, count), np.nan)
    if length < LEAST_DRAWS:
        return found
    half, step = length // 2, max(1, _VALUES_AT_ONCE // (chains * length))
    for start in range(0, count, step):
        batch = np.moveaxis(draws[..., start : start + step], -1, 0)
        split = np.ascontiguousarray(
            np.concatenate([batch[..., :half], batch[..., -half:]], axis=1)
        )
        finite = np.isfinite(split).all(axis=(1, 2))
        # ArviZ counts a constant as perfectly mixed; a free parameter that never moves is stuck.
        stuck = finite & (split == split[..., :1]).all(axis=(1, 2))
        found[:, start + np.flatnonzero(stuck)] = [[0.0], [np.inf]]
        if not (good := np.flatnonzero(finite & ~stuck)).size:
            continue
        split = split[good]
        bulk = _normal_scores(split)
        found[0, start + good] = _ess(bulk)
        if r_hat:
            tail = _normal_scores(np.abs(split - np.median(split, axis=(1, 2), keepdims=True)))
            with np.errstate(divide="ignore", invalid="ignore"):
                found[1, start + good] = np.fmax(_r_hat(bulk), _r_hat(tail))
    return found


def _r_hat(scores: np.ndarray) -> np.ndarray:
    """Of (label, chain, draw) values."""
    between, within = scores.mean(axis=2).var(axis=1, ddof=1), scores.var(axis=2, ddof=1).mean(1)
    return np.sqrt(between / within + 1 - 1 / scores.shape[2])


def _ess(scores: np.ndarray) -> np.ndarray:
    """Of (label, chain, draw) values, by Geyer's initial monotone sequence."""
    _, chains, n = scores.shape
    means, size = scores.mean(axis=2, keepdims=True), fft.next_fast_len(2 * n, real=True)
    spectrum = fft.rfft(scores - means, size)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), size)[:, :n] / n
    total = covariance[:, :1] + means.var(axis=1, ddof=1)
    rho = 1 - (covariance[:, :1] * n / (n - 1) - covariance) / total
    rho[:, 0] = 1
    pairs = rho[:, : (n - 1) // 2 * 2].reshape(len(rho), -1, 2).sum(axis=2)
    ends = pairs <= 0
    ends[:, -1] = True
    stop, label = ends.argmax(axis=1), np.arange(len(rho))
    counted = np.minimum.accumulate(pairs, axis=1) * (np.arange(pairs.shape[1]) < stop[:, None])
    # Of the pair that ends the sequence, the even lag still counts once.
    last = np.where(pairs[label, stop] >= 0, rho[label, 2 * stop], rho[label, 2 * stop].clip(0))
    time = 2 * counted.sum(axis=1) + last - 1
    return chains * n / time.clip(1 / np.log10(chains * n))


def _normal_scores(split: np.ndarray) -> np.ndarray:
    """Equal values share their mean rank, so twice any rank is a place in one small table."""
    values = split.reshape(len(split), -1)
    order, size = values.argsort(axis=1), values.shape[1]
    order += size * np.arange(len(values))[:, None]
    ordered, new = values.take(order), np.ones(values.shape, bool)
    np.not_equal(ordered[:, 1:], ordered[:, :-1], out=new[:, 1:])
    firsts = np.flatnonzero(new)
    lengths = np.diff(firsts, append=values.size)
    table = ndtri((np.arange(2 * size - 1) / 2 + 1 - 3 / 8) / (size + 1 / 4))
    scores = np.empty(values.size)
    scores[order.ravel()] = table[2 * (firsts % size) + lengths - 1].repeat(lengths)
    return scores.reshape(split.shape)
