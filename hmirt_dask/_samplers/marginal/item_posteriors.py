"""Each item's posterior with the others held: its second mode, and draws from it.

A flat item's posterior is a bent funnel, and an item that the weakest and the strongest both get
right fits about as well falling as rising. The surrogate and the proposals are fitted to these.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import xlogy

from hmirt_dask._samplers.marginal.item_updates import ItemPosition, NormalMixture, update_items
from hmirt_dask._samplers.marginal.mode import m_step
from hmirt_dask._samplers.marginal.parameters import FreeParameters
from hmirt_dask._samplers.marginal.space import ParameterSpace
from hmirt_dask._samplers.marginal.surrogate import Centre, uncoupled

_STARTS = tuple(
    (sign * slope, guesses)
    for slope, guesses in ((0.4, -1.0), (1.5, 2.0), (1.5, 5.5))
    for sign in (1, -1)
)
"""Where to look for a mode: asinh of the slope, and the logit of the share of right answers that
are guesses. These are weak with little guessing, hard and sharp, and known to only a very few."""

_SMALL = 1e-6

_DISTINCT = 16.0
"""Two modes are distinct beyond this squared distance, in SDs of the first."""

_HOPELESS = 20.0
_MOST_MISSING = 0.5
"""A second mode is dropped if its log posterior is this far down. But the counts were taken at the
first, and favour it by the item's fraction of missing information. So that much is forgiven."""

_OPPOSITE_GAIN = 0.05
"""A curve that runs the other way is kept too if it gains this share of what the first gains on a
flat one. On a short test the counts favour the first by far more than can be forgiven."""

_CLOSE = 3.0
"""An opposite curve may be far higher than it seems, so only a mode this close ranks above it."""

_WEAK = 40.0
"""An item that gains less on a flat curve may as well be steep, for a few subjects at one end."""

_COMPONENTS_AT_A_MODE = 3
_COMPONENTS_AT_DRAWS = 12

_WIDENING = 1.15
"""An independent proposal needs heavier tails than its target."""

_STEPS_A_DRAW = 4
_WEAK_STEPS_A_DRAW = 60


@dataclass(frozen=True)
class ItemModes:
    """
    first      (coordinate,) each item at its first mode.
    second     (coordinate,) each at its second, or at its first if it has no other.
    log_ratio  (item,) of the second's density to the first's; -inf if there is none.
    is_weak    (item,) whether it may have weight at very different curves: it has a close second
               mode, or fits little better than a flat curve.
    others     (start, coordinate) where each search ended if not far down, or else the first mode.
    """

    first: np.ndarray
    second: np.ndarray
    log_ratio: np.ndarray
    is_weak: np.ndarray
    others: np.ndarray


def find_item_modes(centre: Centre) -> ItemModes:
    """Search from several starts, for the items with guessing and slopes of their own."""
    space = centre.space
    priors = centre.priors
    counts = centre.counts
    transform = space.transform
    first_slope = transform.first[:-1]
    is_searched = transform.by_shares & (transform.n_shared == 0)
    may_fall = ~transform.rising[:, 0]

    mode = m_step(space, priors, centre.x, counts)
    at_mode, p_at_mode = space.item_log_posteriors(priors, mode, counts)
    curvature = space.unshared_curvatures(priors, mode, counts)
    gain = _gain_on_flat(space, counts.expected, p_at_mode.log_p)
    second = mode.copy()
    best_log_ratio = np.full(len(space.sizes), -np.inf)
    best_rank = best_log_ratio.copy()
    is_weak = is_searched & (gain < _WEAK)
    others = np.tile(mode, (len(_STARTS), 1))
    for other, (slope, guesses) in zip(others, _STARTS, strict=True):
        tried = is_searched & (may_fall | (slope > 0))
        if not tried.any():
            continue
        x = m_step(space, priors, _started(space, mode, tried, slope, guesses), counts)
        at_x, p_at_x = space.item_log_posteriors(priors, x, counts)
        log_ratio = at_x - at_mode
        gap = space.padded(x - mode)
        is_distinct = is_searched & (np.einsum("ij,ijk,ik->i", gap, curvature, gap) > _DISTINCT)

        squares = counts.expected * (p_at_x.log_p - p_at_mode.log_p) ** 2
        forgiven = _MOST_MISSING * np.add.reduceat(squares, space.cells.first[:-1]) / 2
        least_gain = np.maximum(_OPPOSITE_GAIN * gain, _HOPELESS)
        is_opposite = _gain_on_flat(space, counts.expected, p_at_x.log_p) > least_gain
        is_opposite &= x[first_slope] * mode[first_slope] < 0
        is_opposite &= (transform.n_slopes == 1) & may_fall
        # An opposite curve ranks as if it were close. The small term keeps their order.
        rank = np.where(is_opposite, np.maximum(log_ratio, -_CLOSE + _SMALL * log_ratio), log_ratio)
        may_matter = is_opposite | (log_ratio + forgiven > -_HOPELESS)

        is_better = is_distinct & may_matter & (rank > best_rank)
        best_log_ratio[is_better] = log_ratio[is_better]
        best_rank[is_better] = rank[is_better]
        second = space.where(is_better, x, second)
        is_weak |= is_distinct & (log_ratio > -2 * _CLOSE)
        other[:] = space.where(is_searched & (log_ratio > -_HOPELESS), x, mode)
    return ItemModes(mode, second, best_log_ratio, is_weak, others)


def _started(
    space: ParameterSpace, mode: np.ndarray, items: np.ndarray, slope: float, guesses: float
) -> np.ndarray:
    """`mode` with the chosen (item,) `items` at one of `_STARTS`. Their shares right stay."""
    first = space.transform.first[:-1][items]
    n_slopes = space.transform.n_slopes[items]
    rising = space.transform.rising[items]
    start = mode.copy()
    start[first + n_slopes + 1] = guesses
    # A tiny slope shows the factor m by which the transform scales asinh a.
    start[first] = np.where(rising[:, 0], np.log(_SMALL), _SMALL)
    m = _SMALL / space.values(start)[first]
    second_slope = slope if guesses > 0 else -slope  # Of an item on two traits.
    for at, wanted, is_logged in (
        (first + n_slopes - 1, second_slope * m, rising[np.arange(len(first)), n_slopes - 1]),
        (first, slope * m, rising[:, 0]),
    ):
        start[at] = np.where(is_logged, np.log(np.abs(wanted)), wanted)
    return start


def _gain_on_flat(space: ParameterSpace, counts: np.ndarray, log_p: np.ndarray) -> np.ndarray:
    """(item,) Σ n log P, less what a flat curve gets."""
    gains = np.empty(len(space.sizes))
    for i in range(len(gains)):
        own = space.table(i, counts)
        totals = own.sum(axis=1)
        flat = xlogy(totals, totals / max(totals.sum(), 1e-9)).sum()
        gains[i] = (own * space.table(i, log_p)).sum() - flat
    return gains


@dataclass(frozen=True)
class ItemDraws:
    """
    x           (draw, coordinate) of each item by itself. The others stay at the centre's.
    mixture     Proposals that resemble them, and reach both modes.
    acceptance  (item,) the share of steps at which such a proposal was made and accepted.
    eta         The mean of the hyperparameters, which were drawn in turn with the items.
    """

    x: np.ndarray
    mixture: NormalMixture
    acceptance: np.ndarray
    eta: np.ndarray

    @classmethod
    def at_modes(cls, centre: Centre, modes: ItemModes, eta: np.ndarray) -> "ItemDraws":
        """What is known before any draw."""
        x = modes.first[None]
        return cls(x, _mixture(centre, modes, x[:0]), np.zeros(0), eta)

    def continued(
        self,
        centre: Centre,
        modes: ItemModes,
        free: FreeParameters,
        draws: int,
        rng: np.random.Generator,
    ) -> "ItemDraws":
        """So many new draws, from the last of these and with the proposals learnt from them."""
        space = centre.space
        surrogate = uncoupled(centre)
        start = centre.x.copy()
        start[space.unshared] = self.x[-1, space.unshared]
        point = surrogate.at(centre.priors, start)
        expanded = space.equal_slopes.expand(start)
        position = ItemPosition(expanded, point.f, surrogate.linear + point.vf, point.probabilities)
        target = surrogate.item_target(start)
        order = np.arange(len(space.sizes))
        steps = np.where(modes.is_weak, _WEAK_STEPS_A_DRAW, _STEPS_A_DRAW)
        accepted = np.zeros(len(order))
        path = np.empty((draws, len(start)))
        etas = [self.eta]
        for row in path:
            priors = free.item_priors(etas[-1])
            accepted += update_items(target, priors, self.mixture, order, steps, rng, position)
            row[:] = position.x
            etas.append(free.update_hyperparameters(etas[-1], space.values(row), rng))
        path[:, space.equal_slopes.dummies] = 0.0
        eta = np.mean(etas[draws // 4 :], axis=0)
        learnt = replace(centre, priors=free.item_priors(eta))
        mixture = _mixture(learnt, modes, thinned(path, _COMPONENTS_AT_DRAWS))
        return ItemDraws(path, mixture, accepted / (draws * steps), eta)


def thinned(path: np.ndarray, count: int) -> np.ndarray:
    """So many rows, evenly spaced up to the last."""
    return path[np.linspace(0, len(path) - 1, count + 1).astype(int)[1:]]


def _mixture(centre: Centre, modes: ItemModes, draws: np.ndarray) -> NormalMixture:
    """Normals at the modes and the draws, each with the curvature there."""
    space = centre.space
    points = np.vstack([modes.first, modes.second, modes.others, draws])
    blocks = [space.unshared_curvatures(centre.priors, x, centre.counts) for x in points]
    point_of = np.r_[np.arange(2).repeat(_COMPONENTS_AT_A_MODE), 2 : len(points)]
    cholesky = np.linalg.cholesky(np.stack(blocks, axis=1))[:, point_of] / _WIDENING
    log_determinant = np.log(np.diagonal(cholesky, axis1=2, axis2=3)).sum(axis=2)
    return NormalMixture(
        mean=np.ascontiguousarray(space.padded(points[point_of]).swapaxes(0, 1)),
        cholesky=np.ascontiguousarray(cholesky),
        log_determinant=np.ascontiguousarray(log_determinant),
    )
