"""Whether a fit's chains have converged: bulk ESS and R-hat, and the standard that they must meet.

Both statistics are the rank-normalised ones of Vehtari et al. (2021), as ArviZ has them, computed
for many parameters at once. A bank's fit stores them when it finishes, since finding them takes
longer than scoring does.
"""

import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import fft
from scipy.special import ndtri

from hmirt_dask._errors import log
from hmirt_dask._model.design import Design
from hmirt_dask._model.items.families import OF_ITEMS
from hmirt_dask._model.labels import ITEM_PRIOR, labels
from hmirt_dask._model.regression import POPULATION_KINDS
from hmirt_dask._store import location
from hmirt_dask._store.cohort import create_array
from hmirt_dask._store.fit import DrawStorage, design_of, free_draws

ESS_NEEDED = 200
R_HAT_ALLOWED = 1.03
PRIOR_R_HAT_ALLOWED = 1.1
"""For the learnt priors' parameters. No result is read from them, so they need only agree."""
LEAST_DRAWS = 8
"""Draws a chain below which neither statistic is computed."""

_LARGE_BANK = 2_000
"""Item parameters. ESS and R-hat are estimates, and among more some miss the standard by chance."""
_SHARE_EXCUSED = 0.01
_ESS_OF_ALL = 50
_R_HAT_OF_ALL = 1.1
"""So this share of them may, but only so far. With 1,000 draws and a true ESS of 400, chance takes
none of 200,000 parameters further."""

_GROUP = "mixing"
_IN_KEY = 8
"""Parameters of each kind whose draws all go into the key of the stored statistics."""
_VALUES_AT_ONCE = 2**18
"""Larger batches would save calls, and fall out of the processor's cache."""

FreeDraws = Mapping[str, np.ndarray]
"""(chain, draw, label) draws by kind, as `free_draws` gives them."""


class UnsettledPrior(NamedTuple):
    """The parameter of the learnt item priors on which the chains disagree most."""

    name: str
    r_hat: float


@dataclass(frozen=True)
class Convergence:
    """How the committed draws stand against the standard.

    draws, every     The draws that each chain has stored, which are 1 in `every` of those made.
    ess, r_hat       (parameter,) of the free ones, in the order of their labels. NaN where they
                     cannot be computed.
    excused          Whether some miss the standard, but no more than chance explains among so many.
    unsettled_mean   Where the single parameters pass, but the chains disagree on a mean over all
                     items: its kind.
    unsettled_prior  Where all else passes, but the chains disagree on the learnt priors.
    """

    chains: int
    draws: int
    every: int
    ess: np.ndarray
    r_hat: np.ndarray
    excused: bool
    unsettled_mean: str | None
    unsettled_prior: UnsettledPrior | None

    @property
    def converged(self) -> bool:
        mixed = self.excused or not self.failing.any()
        return mixed and not self.unsettled_mean and not self.unsettled_prior

    @property
    def failing(self) -> np.ndarray:
        """(parameter,) bool: those that miss the standard."""
        return _failing(self.ess, self.r_hat)

    @property
    def least_ess(self) -> float:
        """Infinite if no parameter is free, and 0 if it cannot be computed."""
        return float(np.nan_to_num(self.ess).min(initial=np.inf))

    @property
    def worst_r_hat(self) -> float:
        """NaN if no parameter is free, or if it cannot be computed."""
        return float(self.r_hat.max()) if self.r_hat.size else math.nan


def convergence_of(fit: xr.DataTree) -> Convergence:
    """No subject is read, so the cost does not grow with the cohort."""
    free = free_draws(fit)
    ess, r_hat = _stored_or_computed(fit, free)
    constant = is_constant(design_of(fit))
    ess[constant] = fit["posterior"].sizes["chain"] * fit["posterior"].sizes["draw"]
    r_hat[constant] = 1.0
    failing = _failing(ess, r_hat)
    by_chance = _within_chance(free, ess, r_hat)
    unsettled_mean = _unsettled_mean(free) if by_chance else None
    mixed = (by_chance or not failing.any()) and not unsettled_mean
    return Convergence(
        chains=fit["posterior"].sizes["chain"],
        draws=fit["posterior"].sizes["draw"],
        every=DrawStorage.of(fit.attrs).every,
        ess=ess,
        r_hat=r_hat,
        excused=by_chance and bool(failing.any()),
        unsettled_mean=unsettled_mean,
        unsettled_prior=_unsettled_prior(fit) if mixed else None,
    )


def has_converged(fit: xr.DataTree) -> bool:
    return convergence_of(fit).converged


def warn_unless_converged(fit: xr.DataTree) -> bool:
    """For whatever uses a fit's draws. Returns whether it has converged."""
    if not (converged := has_converged(fit)):
        warn_not_converged(fit.attrs.get("url"))
    return converged


def warn_not_converged(url: str | None) -> None:
    log.warning(
        "The fit %s has not converged, so these results may be wrong; `hmirt summary` says what to "
        "do.",
        url or "in memory",
    )


def is_constant(design: Design) -> np.ndarray:
    """(parameter,) bool: the population's entries for an upper trait that λ of 0 cut off from all
    items. They are stored as free, and cannot move, so they count as perfectly mixed."""
    is_link = design.graph.weights(design.free_lam | (design.fixed.lam * design.fixed_lam != 0)) > 0
    is_measured = np.arange(len(design.traits)) < design.n_first
    for _ in design.traits[design.n_first :]:
        is_measured |= is_measured @ is_link
    cut_off = {name for name, found in zip(design.traits, is_measured, strict=True) if not found}
    rows = [label for kind in labels(design).values() for label in kind]
    return np.array([r.trait in cut_off and r.parameter in POPULATION_KINDS for r in rows], bool)


def _failing(ess: np.ndarray, r_hat: np.ndarray) -> np.ndarray:
    return ~((ess >= ESS_NEEDED) & (r_hat <= R_HAT_ALLOWED))


def _within_chance(free: FreeDraws, ess: np.ndarray, r_hat: np.ndarray) -> bool:
    """Whether this is a large bank, in which few parameters fail, all of items and narrowly."""
    of_items = np.repeat([kind in OF_ITEMS for kind in free], [v.shape[2] for v in free.values()])
    count = np.count_nonzero(of_items)
    if count <= _LARGE_BANK:
        return False
    failing = _failing(ess, r_hat)
    near = of_items & (ess >= _ESS_OF_ALL) & (r_hat <= _R_HAT_OF_ALL)
    return bool(failing.sum() <= _SHARE_EXCUSED * count and near[failing].all())


def _unsettled_mean(free: FreeDraws) -> str | None:
    """What moves all items together is lost in each one's own noise, but moves every score."""
    for kind, draws in free.items():
        if kind in OF_ITEMS:
            _, r_hat = ess_and_r_hat(draws.mean(axis=2, keepdims=True, dtype=float))
            if r_hat.item() > _R_HAT_OF_ALL:
                return kind
    return None


def _unsettled_prior(fit: xr.DataTree) -> UnsettledPrior | None:
    if ITEM_PRIOR not in fit["posterior"].data_vars:
        return None
    draws = fit["posterior"].to_dataset()[ITEM_PRIOR].transpose("chain", "draw", ...)
    r_hat = np.nan_to_num(ess_and_r_hat(draws.values)[1], nan=np.inf, posinf=np.inf)
    if r_hat.max() <= PRIOR_R_HAT_ALLOWED:
        return None
    return UnsettledPrior(str(draws[draws.dims[-1]].values[r_hat.argmax()]), float(r_hat.max()))


def store_diagnostics(url: str, free: FreeDraws) -> list[str]:
    """Write ESS and R-hat under `url`, if the parameters are many. Returns the groups written."""
    if _count(free) <= _LARGE_BANK:
        return []
    group = location.open_group(f"{url}/{_GROUP}", "w")
    group.attrs["key"] = _key(free)
    for name, values in zip(("ess_bulk", "r_hat"), _computed(free), strict=True):
        array: Any = create_array(group, name, ["free_parameter"], values.shape, float)
        array.with_config({"write_empty_chunks": True})[:] = values
    return [_GROUP]


def _stored_or_computed(fit: xr.DataTree, free: FreeDraws) -> np.ndarray:
    """(2, parameter) ESS and R-hat: as stored, unless other draws have been selected since."""
    if _GROUP in fit.children and fit[_GROUP].attrs["key"] == _key(free):
        stored = np.array([fit[_GROUP][name].values for name in ("ess_bulk", "r_hat")])
        if stored.shape[1:] == (_count(free),) and not np.isnan(stored).any():
            return stored
    return _computed(free)


def _computed(free: FreeDraws) -> np.ndarray:
    return np.hstack([np.empty((2, 0)), *map(ess_and_r_hat, free.values())])


def _count(free: FreeDraws) -> int:
    return sum(draws.shape[2] for draws in free.values())


def _key(free: FreeDraws) -> int:
    parts = (
        part
        for values in free.values()
        for part in (np.array(values.shape), values[..., :_IN_KEY], values[:, -1:])
    )
    return zlib.crc32(b"".join(part.tobytes() for part in parts))


def least_ess(free: FreeDraws, constant: np.ndarray | bool = False) -> float:
    """As `Convergence.least_ess`, in half the time, since it needs no R-hat."""
    found = [ess_and_r_hat(np.asarray(draws), r_hat=False)[0] for draws in free.values()]
    ess = np.nan_to_num(np.concatenate([[], *found]))
    return float(np.where(constant, np.inf, ess).min(initial=np.inf))


def ess_and_r_hat(draws: np.ndarray, *, r_hat: bool = True) -> np.ndarray:
    """(chain, draw, label) -> (2, label). The R-hat of a single chain compares its halves."""
    chains, length, count = draws.shape
    found = np.full((2, count), np.nan)
    if length < LEAST_DRAWS:
        return found
    half = length // 2
    step = max(1, _VALUES_AT_ONCE // (chains * length))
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
    between = scores.mean(axis=2).var(axis=1, ddof=1)
    within = scores.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + 1 - 1 / scores.shape[2])


def _ess(scores: np.ndarray) -> np.ndarray:
    """Of (label, chain, draw) values, by Geyer's (1992) initial monotone sequence."""
    _, chains, n = scores.shape
    means = scores.mean(axis=2, keepdims=True)
    size = fft.next_fast_len(2 * n, real=True)
    spectrum = fft.rfft(scores - means, size)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), size)[:, :n] / n
    total = covariance[:, :1] + means.var(axis=1, ddof=1)
    rho = 1 - (covariance[:, :1] * n / (n - 1) - covariance) / total
    rho[:, 0] = 1
    pairs = rho[:, : (n - 1) // 2 * 2].reshape(len(rho), -1, 2).sum(axis=2)
    ends = pairs <= 0
    ends[:, -1] = True
    stop = ends.argmax(axis=1)
    label = np.arange(len(rho))
    counted = np.minimum.accumulate(pairs, axis=1) * (np.arange(pairs.shape[1]) < stop[:, None])
    # Of the pair that ends the sequence, the even lag still counts once.
    last = np.where(pairs[label, stop] >= 0, rho[label, 2 * stop], rho[label, 2 * stop].clip(0))
    autocorrelation_time = 2 * counted.sum(axis=1) + last - 1
    return chains * n / autocorrelation_time.clip(1 / np.log10(chains * n))


def _normal_scores(split: np.ndarray) -> np.ndarray:
    """Equal values share their mean rank, so twice any rank is a place in one small table."""
    values = split.reshape(len(split), -1)
    order = values.argsort(axis=1)
    size = values.shape[1]
    order += size * np.arange(len(values))[:, None]
    ordered = values.take(order)
    new = np.ones(values.shape, bool)
    np.not_equal(ordered[:, 1:], ordered[:, :-1], out=new[:, 1:])
    firsts = np.flatnonzero(new)
    lengths = np.diff(firsts, append=values.size)
    table = ndtri((np.arange(2 * size - 1) / 2 + 1 - 3 / 8) / (size + 1 / 4))
    scores = np.empty(values.size)
    scores[order.ravel()] = table[2 * (firsts % size) + lengths - 1].repeat(lengths)
    return scores.reshape(split.shape)
