"""Each item's posterior by itself, under the expected counts: its second mode, and draws from it.

A flat item's posterior is a bent funnel, and an item that the weakest and the strongest both get
right fits about as well falling as rising. The surrogate and the walk are fitted to these shapes.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from hmirt_dask._kernels.marginal import jumps
from hmirt_dask._kernels.marginal.jumps import Mixture
from hmirt_dask._marginal.mode import maximise
from hmirt_dask._marginal.space import Space
from hmirt_dask._marginal.surrogate import Centre, uncoupled

_STARTS = ((1.5, 1.5, 2.0), (-1.5, -1.5, 2.0), (0.4, -0.4, -1.0), (-0.4, 0.4, -1.0))
"""Where to look for a mode: asinh of two slopes, and the logit of the share of right answers that
are guesses. These are hard and sharp, or weak with little guessing, in either direction."""

_APART = 16.0
"""Two modes are distinct beyond this squared distance, in SDs of the first."""

_HOPELESS, _MOST_HIDDEN = 20.0, 0.5
"""A second mode is dropped if it is this far down. But the counts were taken at the first, and
favour it by the share of the item's information that θ hides. So that much of a gap is forgiven."""

_OTHER_ARM = 0.05
"""A curve that runs the other way is a rival too if it gains this share of what the first gains on
a flat one. On a short test the counts favour the first by far more than can be forgiven."""

_MODE_PARTS, _DRAWN_PARTS = 4, 12
"""A mixture has this many parts at each of two modes, and this many at draws."""

_WIDENING = 1.15
_STEPS_A_DRAW = 4


@dataclass(frozen=True)
class Rivals:
    """`x` has each item at its second mode, if it has one that is `found`, or else at its first.

    `lead` (item,) is the second's height over the first's, under the counts. `u_shaped` (item,)
    says where the second fits the other arm of a U, and so may be the higher whatever its lead.
    """

    x: np.ndarray
    found: np.ndarray
    lead: np.ndarray
    u_shaped: np.ndarray


def rivals(centre: Centre, mode: np.ndarray, beaten: Collection[int] = ()) -> Rivals:
    """Search from several starts, for the items with guessing and slopes of their own.

    The `beaten` items are passed over.
    """
    space, priors, counts = centre.space, centre.priors, centre.space.counts(centre.tally)
    chart, items = space.chart, slice(space.plain.start)
    best, lead = mode.copy(), np.full(len(space.sizes), -np.inf)
    heights, curves = space.heights(priors, mode, counts)
    curvature, ridged = space.alone(priors, mode, counts), chart.guessing & (chart.held == 0)
    first, width = chart.first[:-1][ridged], chart.width[ridged]
    own_gain, u_shaped = _gains(space, counts, curves.log_p), np.zeros(len(lead), bool)
    for slope, second, guesses in _STARTS if len(first) else ():
        start = mode.copy()
        start[first + width + 1], start[first] = guesses, 1e-6
        unit = 1e-6 / space.values(start)[first]
        start[first + width - 1] = second * unit
        start[first] = slope * unit
        x = maximise(space, priors, start, counts)
        new_heights, new_curves = space.heights(priors, x, counts)
        gap, rise = space.padded(x - mode), new_heights - heights
        squares = counts * (new_curves.log_p - curves.log_p) ** 2
        forgiven = _MOST_HIDDEN * np.add.reduceat(squares, space.cells.first[:-1]) / 2
        apart = np.einsum("ij,ijk,ik->i", gap, curvature, gap) > _APART
        arm = _gains(space, counts, new_curves.log_p) > np.maximum(_OTHER_ARM * own_gain, _HOPELESS)
        arm &= x[chart.first[:-1]] * mode[chart.first[:-1]] < 0
        arm &= chart.width == 1
        better = ridged & apart & (rise > lead) & (arm | (rise + forgiven > -_HOPELESS))
        better[list(beaten)] = False
        lead[better], u_shaped[better] = rise[better], arm[better]
        best[items] = np.where(better.repeat(space.sizes), x[items], best[items])
    return Rivals(best, lead > -np.inf, lead, u_shaped)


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
    """

    draws: np.ndarray
    mixture: Mixture
    fresh: np.ndarray


def explore(
    centre: Centre, modes: np.ndarray, before: Shapes | None, draws: int, rng: np.random.Generator
) -> Shapes:
    """Walk each item, from its two `modes` (2, coordinate) or with what was learnt `before`."""
    space, surrogate = centre.space, uncoupled(centre)
    mixture = before.mixture if before else _mixture(centre, modes, modes[:0])
    start = centre.x.copy()
    start[space.single] = (before.draws[-1] if before else modes[0])[space.single]
    position = surrogate.at(centre.priors, start).position._replace(x=space.ties.spread(start))
    order = np.arange(len(space.sizes))
    steps, fresh = np.full(len(order), _STEPS_A_DRAW), np.zeros(len(order))
    path = np.empty((draws, len(start)))
    for row in path:
        fresh += jumps.jump(surrogate.target, centre.priors, mixture, order, steps, rng, position)
        row[:] = position.x
    path[:, space.ties.idle] = 0.0
    mixture = _mixture(centre, modes, spread(path, _DRAWN_PARTS))
    return Shapes(path, mixture, fresh / (draws * _STEPS_A_DRAW))


def spread(path: np.ndarray, count: int) -> np.ndarray:
    """So many rows, evenly spaced up to the last."""
    return path[np.linspace(0, len(path) - 1, count + 1).astype(int)[1:]]


def _mixture(centre: Centre, modes: np.ndarray, draws: np.ndarray) -> Mixture:
    """Gaussians at those points, each with the curvature there."""
    space, counts = centre.space, centre.space.counts(centre.tally)
    points = np.vstack([modes, draws])
    blocks = [space.alone(centre.priors, x, counts) for x in points]
    part = np.r_[np.arange(len(modes)).repeat(_MODE_PARTS), len(modes) : len(points)]
    root = np.linalg.cholesky(np.stack(blocks, axis=1))[:, part] / _WIDENING
    return Mixture(
        centre=np.ascontiguousarray(space.padded(points[part]).swapaxes(0, 1)),
        root=np.ascontiguousarray(root),
        log_height=np.ascontiguousarray(np.log(np.diagonal(root, axis1=2, axis2=3)).sum(axis=2)),
    )
