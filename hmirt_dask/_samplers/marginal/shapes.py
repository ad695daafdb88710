"""Each item's posterior with the others held: its second mode, and draws from it.

A flat item's posterior is a bent funnel, and an item that the weakest and the strongest both get
right fits about as well falling as rising. The surrogate and the walk are fitted to these shapes.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import xlogy

from hmirt_dask._samplers.marginal import jumps
from hmirt_dask._samplers.marginal.jumps import Mixture
from hmirt_dask._samplers.marginal.mode import maximise
from hmirt_dask._samplers.marginal.pooling import Pooling
from hmirt_dask._samplers.marginal.space import Space
from hmirt_dask._samplers.marginal.surrogate import Centre, uncoupled

_STARTS = tuple(
    (sign * slope, guesses)
    for slope, guesses in ((0.4, -1.0), (1.5, 2.0), (1.5, 5.5))
    for sign in (1, -1)
)
"""Where to look for a mode: asinh of the slope, and the logit of the share of right answers that
are guesses. These are weak with little guessing, hard and sharp, and known to only a very few."""

_SMALL = 1e-6
_APART = 16.0
"""Two modes are distinct beyond this squared distance, in SDs of the first."""

_HOPELESS, _MOST_HIDDEN = 20.0, 0.5
"""A second mode is dropped if it is this far down. But the counts were taken at the first, and
favour it by the share of the item's information that θ hides. So that much of a gap is forgiven."""

_OTHER_ARM = 0.05
"""A curve that runs the other way is a rival too if it gains this share of what the first gains on
a flat one. On a short test the counts favour the first by far more than can be forgiven."""

_CLOSE = 3.0
"""The other arm may be far higher than it seems, so only a mode this close ranks above it."""

_WEAK = 40.0
"""An item that gains less on a flat curve may as well be steep, for a few subjects at one end."""

_MODE_PARTS, _DRAWN_PARTS = 3, 12
"""A mixture has so many parts at each of two modes and at draws, and one at each of `others`."""

_WIDENING = 1.15
_STEPS_A_DRAW, _WEAK_STEPS = 4, 60


@dataclass(frozen=True)
class Modes:
    """`second` has each item at its second mode, if it has one that is `found`, or else at `first`.

    `lead` (item,) is the second's height over the first's, with the other items held. `weak`
    (item,) says which may have weight at very different curves: those with a close mode, and those
    that fit little better than a flat curve. `others` (start, coordinate) has wherever
    the search ended that is not far below the first mode, and the first mode elsewhere.
    """

    first: np.ndarray
    second: np.ndarray
    found: np.ndarray
    lead: np.ndarray
    weak: np.ndarray
    others: np.ndarray


def find_modes(centre: Centre) -> Modes:
    """Search from several starts, for the items with guessing and slopes of their own."""
    space, priors, counts = centre.space, centre.priors, centre.counts
    chart = space.chart
    mode = maximise(space, priors, centre.x, counts)
    best, lead = mode.copy(), np.full(len(space.sizes), -np.inf)
    heights, curves = space.heights(priors, mode, counts)
    curvature, ridged = space.alone(priors, mode, counts), chart.by_shares & (chart.held == 0)
    own_gain = _gains(space, counts.expected, curves.log_p)
    best_rank, weak = lead.copy(), ridged & (own_gain < _WEAK)
    others = np.tile(mode, (len(_STARTS), 1))
    for other, (slope, guesses) in zip(others, _STARTS, strict=True):
        tried = ridged & ((slope > 0) | ~chart.rising[:, 0])
        if not tried.any():
            continue
        x = maximise(space, priors, _started(space, mode, tried, slope, guesses), counts)
        new_heights, new_curves = space.heights(priors, x, counts)
        gap, rise = space.padded(x - mode), new_heights - heights
        squares = counts.expected * (new_curves.log_p - curves.log_p) ** 2
        forgiven = _MOST_HIDDEN * np.add.reduceat(squares, space.cells.first[:-1]) / 2
        apart = np.einsum("ij,ijk,ik->i", gap, curvature, gap) > _APART
        arm = _gains(space, counts.expected, new_curves.log_p) > np.maximum(
            _OTHER_ARM * own_gain, _HOPELESS
        )
        arm &= x[chart.first[:-1]] * mode[chart.first[:-1]] < 0
        arm &= (chart.width == 1) & ~chart.rising[:, 0]
        rank = np.where(arm, np.maximum(rise, -_CLOSE + _SMALL * rise), rise)
        better = ridged & apart & (rank > best_rank) & (arm | (rise + forgiven > -_HOPELESS))
        lead[better], best_rank[better] = rise[better], rank[better]
        weak |= ridged & apart & (rise > -2 * _CLOSE)
        best = space.mixed(best, better, x)
        other[:] = space.mixed(mode, ridged & (rise > -_HOPELESS), x)
    return Modes(mode, best, lead > -np.inf, lead, weak, others)


def _started(
    space: Space, mode: np.ndarray, items: np.ndarray, slope: float, guesses: float
) -> np.ndarray:
    """`mode` with the chosen (item,) `items` at one of `_STARTS`. Their shares right stay."""
    second = slope if guesses > 0 else -slope  # Of an item on two traits.
    chart, start = space.chart, mode.copy()
    first, width, rising = chart.first[:-1][items], chart.width[items], chart.rising[items]
    start[first + width + 1] = guesses
    start[first] = np.where(rising[:, 0], np.log(_SMALL), _SMALL)
    unit = _SMALL / space.values(start)[first]
    for at, wanted, logged in (
        (first + width - 1, second * unit, rising[np.arange(len(first)), width - 1]),
        (first, slope * unit, rising[:, 0]),
    ):
        start[at] = np.where(logged, np.log(np.abs(wanted)), wanted)
    return start


def _gains(space: Space, counts: np.ndarray, log_p: np.ndarray) -> np.ndarray:
    """(item,) Σ counts · log P, less what a flat curve gets."""
    gains = np.empty(len(space.sizes))
    for i in range(len(gains)):
        own, totals = space.table(i, counts), space.table(i, counts).sum(axis=1)
        flat = xlogy(totals, totals / max(totals.sum(), 1e-9)).sum()
        gains[i] = (own * space.table(i, log_p)).sum() - flat
    return gains


@dataclass(frozen=True)
class Shapes:
    """
    draws    (draw, coordinate) of each item by itself. The others stay at the centre's.
    mixture  Proposals that resemble them, and reach both modes.
    fresh    (item,) the share of steps at which such a proposal was made and accepted.
    pooled   The mean of the learnt priors' parameters, which were drawn in turn with the items.
    """

    draws: np.ndarray
    mixture: Mixture
    fresh: np.ndarray
    pooled: np.ndarray


def at_modes(centre: Centre, found: Modes, pooled: np.ndarray) -> Shapes:
    """What is known before any draw."""
    draws = found.first[None]
    return Shapes(draws, _mixture(centre, found, draws[:0]), np.zeros(0), pooled)


def explore(
    centre: Centre,
    found: Modes,
    before: Shapes,
    pooling: Pooling,
    draws: int,
    rng: np.random.Generator,
) -> Shapes:
    """Walk each item on from where it was `before`, with the proposals learnt there."""
    space, surrogate = centre.space, uncoupled(centre)
    start = centre.x.copy()
    start[space.single] = before.draws[-1, space.single]
    position = surrogate.at(centre.priors, start).position._replace(x=space.ties.spread(start))
    order = np.arange(len(space.sizes))
    steps, fresh = np.where(found.weak, _WEAK_STEPS, _STEPS_A_DRAW), np.zeros(len(order))
    path, pooled = np.empty((draws, len(start))), [before.pooled]
    for row in path:
        priors = pooling.priors(pooled[-1])
        fresh += jumps.jump(surrogate.target, priors, before.mixture, order, steps, rng, position)
        row[:] = position.x
        pooled.append(pooling.update(pooled[-1], space.values(row), rng))
    path[:, space.ties.idle] = 0.0
    usual = np.mean(pooled[draws // 4 :], axis=0)
    learnt = replace(centre, priors=pooling.priors(usual))
    mixture = _mixture(learnt, found, spread(path, _DRAWN_PARTS))
    return Shapes(path, mixture, fresh / (draws * steps), usual)


def spread(path: np.ndarray, count: int) -> np.ndarray:
    """So many rows, evenly spaced up to the last."""
    return path[np.linspace(0, len(path) - 1, count + 1).astype(int)[1:]]


def _mixture(centre: Centre, found: Modes, draws: np.ndarray) -> Mixture:
    """Gaussians at those points, each with the curvature there."""
    space, counts = centre.space, centre.counts
    points = np.vstack([found.first, found.second, found.others, draws])
    blocks = [space.alone(centre.priors, x, counts) for x in points]
    part = np.r_[np.arange(2).repeat(_MODE_PARTS), 2 : len(points)]
    root = np.linalg.cholesky(np.stack(blocks, axis=1))[:, part] / _WIDENING
    return Mixture(
        centre=np.ascontiguousarray(space.padded(points[part]).swapaxes(0, 1)),
        root=np.ascontiguousarray(root),
        log_height=np.ascontiguousarray(np.log(np.diagonal(root, axis1=2, axis2=3)).sum(axis=2)),
    )
