"""From the mode to a walk: the final surrogate, and proposals fitted to the posterior under it."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
from scipy import linalg

from hmirt_dask._kernels.priors import ItemPriors
from hmirt_dask._marginal.correction import corrected
from hmirt_dask._marginal.coupling import coupled
from hmirt_dask._marginal.mode import Information, Peak, maximise, solve
from hmirt_dask._marginal.passes import Passes
from hmirt_dask._marginal.shapes import Rivals, Shapes, explore, rivals, spread
from hmirt_dask._marginal.space import Space
from hmirt_dask._marginal.surrogate import Centre, Surrogate, uncoupled
from hmirt_dask._marginal.walk import Walk

_FIRST_DRAWS, _DRAWS, _AVERAGED = 40, 100, 32
"""Of the items by themselves: to learn proposals, to learn shapes, and to average over."""

_DRAWS_A_VALUE = 700
"""Of θ, for V. On Enem's shape its noise then adds about 0.2 to the SD of the log weights."""

_CUBIC_SUBJECTS = range(2000, 200_000)
"""With fewer no cubic is enough. With more the third order is small, and its correction dear."""

_CLIP = 5.0
"""Features are clipped this many posterior SDs out."""

_BETWEEN_MODES = 8.0
"""An item's mean is no place for the centre if it lies this far below its mode."""

_STIFF = 3.0
"""An item whose curvature reaches many times its average would make Hamiltonian steps unstable. It
gets the inertia that keeps it to this many times, and moves mostly by jumps."""

OUT_OF_REACH = 15.0
"""A second mode this far down has no weight in any number of draws."""

_DISTANT = 25.0
"""A second mode whose features have this squared length moves the other items too."""

_TOO_FAR, _DOUBT = 300.0, 0.08
"""Beyond this squared length, the surrogate's error in a second mode's height is more than the
weights can mend. It is taken as at most this share of the squared length, thrice what was seen."""

_GAUSSIAN = 1.4
"""An item jumps if its variance is this many times what Hamiltonian steps assume, on any axis."""

_FRESH_DRAWS, _MOST_STEPS = 2.5, 60
_TUNING_TURNS, _ACCEPTANCE, _MOST_LEAPS = 40, 0.85, 24


@dataclass(frozen=True)
class Fitted:
    """
    starts  (draw, coordinate) from the walk.
    near    The same from each item by itself. They lie near the mode however poor the walk is.
    rivals  For each item with a second mode that is too far off for the surrogate to weigh, the
            values with that item there. The likeliest comes first.
    """

    walk: Walk
    starts: np.ndarray
    near: np.ndarray
    rivals: dict[int, np.ndarray]


def fit_walk(passes: Passes, peak: Peak, beaten: set[int], rng: np.random.Generator) -> Fitted:
    """The second modes of the `beaten` items are known to have no weight."""
    centre, space, priors = peak.centre, peak.centre.space, peak.centre.priors
    mode = maximise(space, priors, centre.x, peak.surrogate.counts)
    second = rivals(centre, mode, beaten)
    modes = np.stack([mode, second.x])
    shapes = explore(centre, modes, None, _FIRST_DRAWS, rng)
    shapes = explore(centre, modes, shapes, _FIRST_DRAWS, rng)

    # Items' posteriors are skewed alike, which puts the mean several SDs from the mode in the
    # directions that they share. The surrogate is best about the mean.
    x = _gaussian(peak.surrogate, priors, shapes, passes.subjects)[0]
    at_mean, at_mode = (space.heights(priors, y, peak.surrogate.counts)[0] for y in (x, mode))
    between_modes = np.flatnonzero(~(at_mean > at_mode - _BETWEEN_MODES))
    x = np.where(np.isin(_owners(centre), between_modes), mode, x)
    centre = Centre(space, priors, x, passes.tally(space.values(x)))
    shapes = explore(centre, modes, shapes, _DRAWS, rng)
    elsewhere = [*spread(shapes.draws, _AVERAGED), *[second.x] * (_AVERAGED // 8)]
    surrogate = coupled(
        uncoupled(centre, elsewhere),
        centre,
        passes,
        draws=_DRAWS_A_VALUE * len(x),
        seed=int(rng.integers(2**62)),
    )
    middle, factor, information = _gaussian(surrogate, priors, shapes, passes.subjects)
    if passes.subjects in _CUBIC_SUBJECTS:
        draws = shapes.draws + (middle - shapes.draws.mean(axis=0))
        surrogate = corrected(surrogate, priors, passes, information, draws, rng)
        middle, factor, information = _gaussian(surrogate, priors, shapes, passes.subjects)

    lead = _leads(surrogate, priors, mode, second, factor)
    far = surrogate.at(priors, second.x).position.f
    lengths = np.array([far[surrogate.own(i)] @ far[surrogate.own(i)] for i in range(len(lead))])
    alive = lead > -OUT_OF_REACH
    reached = np.where(np.isin(_owners(centre), np.flatnonzero(alive)), second.x, mode)
    surrogate = _clipped(
        surrogate, priors, [reached, middle, *elsewhere[:_AVERAGED]], factor, information
    )
    crossing = np.flatnonzero(alive & (lengths > _DISTANT))
    walk = Walk(
        surrogate=surrogate,
        centre=middle,
        factor=factor,
        leaps=3,
        mixture=shapes.mixture,
        steps=_steps(space, shapes, information, alive),
        crossing=crossing,
        carry=_carry(surrogate, crossing, factor, information),
    )
    doubtful = (lengths > _TOO_FAR) & (second.u_shaped | (lead > -OUT_OF_REACH - _DOUBT * lengths))
    unsettled = {
        i: space.values(np.where(_owners(centre) == i, second.x, mode))
        for i in np.argsort(-lead).tolist()
        if doubtful[i]
    }
    return Fitted(*_tuned(walk, priors, shapes.draws[-1], rng), shapes.draws, unsettled)


def _owners(centre: Centre) -> np.ndarray:
    """(coordinate,) the item, and -1 for those that no one item moves."""
    space, owners = centre.space, np.full(len(centre.x), -1)
    owners[space.single] = np.arange(len(space.sizes)).repeat(space.sizes)[space.single]
    return owners


def _gaussian(
    surrogate: Surrogate, priors: ItemPriors, shapes: Shapes, subjects: int
) -> tuple[np.ndarray, np.ndarray, Information]:
    """A mean and the factor of a precision, from the curvature averaged over the items' draws.

    That is stiff wherever an item's funnel is, so Hamiltonian steps stay stable all along it.
    """
    space, draws = surrogate.space, spread(shapes.draws, _AVERAGED)
    each = np.nan_to_num([space.curvatures(priors, x, surrogate.counts) for x in draws])
    blocks = space.definite(each.mean(axis=0))
    inverse = np.linalg.inv(np.linalg.cholesky(blocks))
    stiffest = np.linalg.norm(inverse @ each @ inverse.swapaxes(1, 2), axis=(2, 3)).max(axis=0)
    blocks *= np.maximum(1, (stiffest / np.sqrt(space.sizes) / _STIFF) ** 2)[:, None, None]
    jacobian = reduce(add, (surrogate.jacobian(priors, x) for x in draws[::4])) / len(draws[::4])
    information = Information.of(surrogate, blocks, jacobian, subjects)
    factor, damping = information.factor(0.0)
    if damping:
        factor = information.factor(2 * damping)[0]
    f = np.mean([surrogate.unclipped(priors, x) for x in shapes.draws], axis=0)
    mean = shapes.draws.mean(axis=0)
    gradient = jacobian.T @ surrogate.pull(f)
    gradient[space.plain] += space.rest.gradient(mean[space.plain], 0.0)
    if len(leaders := space.ties.leaders):
        # An item's own coordinates feel no pull on average, but a slope that it shares does.
        for x in draws:
            rises = space.rises(priors, x, surrogate.counts, space.curves(priors, x))
            gradient[leaders] += rises[leaders] / len(draws)
    return mean + solve(factor, gradient).clip(-0.5, 0.5), np.ascontiguousarray(factor), information


def _leads(
    surrogate: Surrogate, priors: ItemPriors, mode: np.ndarray, second: Rivals, factor: np.ndarray
) -> np.ndarray:
    """(item,) the height of the second mode over the first, once the other items have adjusted."""

    def relaxed(x: np.ndarray, own: slice) -> float:
        point = surrogate.at(priors, x)
        gradient = surrogate.gradient(point)
        gradient[own] = 0
        return point.height + gradient @ solve(factor, gradient) / 2

    lead = np.full(len(second.found), -np.inf)
    for i in np.flatnonzero(second.found).tolist():
        own, x = surrogate.space.own(i), mode.copy()
        x[own] = second.x[own]
        lead[i] = relaxed(x, own) - relaxed(mode, own)
    return lead


def _clipped(
    surrogate: Surrogate,
    priors: ItemPriors,
    points: list[np.ndarray],
    factor: np.ndarray,
    information: Information,
) -> Surrogate:
    """With bounds on the items' features that leave room around all of `points`."""
    seen = np.abs([surrogate.unclipped(priors, x) for x in points])
    standard = linalg.solve_triangular(factor, information.jacobian.T.toarray(), lower=True)
    sd = np.sqrt((standard**2).sum(axis=0)).clip(min=1)
    bound = np.maximum(seen[:2].max(axis=0) + _CLIP * sd, 1.2 * seen.max(axis=0))
    bound[surrogate.plain] = np.inf
    return replace(surrogate, bound=bound)


def _steps(space: Space, shapes: Shapes, information: Information, alive: np.ndarray) -> np.ndarray:
    """(item,) enough jumps for a fresh draw, for those that Hamiltonian steps move too little."""
    steps = np.zeros(len(alive), np.int64)
    for i in range(len(steps)):
        own = space.own(i)
        excess = np.linalg.eigvals(np.cov(shapes.draws[:, own].T) @ information.complete[own, own])
        # So much comes of chance, among a hundred draws.
        if alive[i] or excess.real.max() > _GAUSSIAN + 0.15 * space.sizes[i]:
            steps[i] = _FRESH_DRAWS / max(shapes.fresh[i], _FRESH_DRAWS / _MOST_STEPS)
    return steps


def _carry(
    surrogate: Surrogate, crossing: np.ndarray, factor: np.ndarray, information: Information
) -> np.ndarray:
    rows = [np.empty((0, len(factor)))]
    for i in crossing:
        pull = information.jacobian.T @ surrogate.coupling[:, surrogate.own(i)]
        pull[surrogate.space.own(i)] = 0
        rows.append(solve(factor, pull).T)
        rows[-1][:, surrogate.space.own(i)] = 0
    return np.vstack(rows)


def _tuned(
    walk: Walk, priors: ItemPriors, x: np.ndarray, rng: np.random.Generator
) -> tuple[Walk, np.ndarray]:
    """The walk with enough leaps for most turns to be accepted, and the path that showed it."""
    point, leaps, path = walk.surrogate.at(priors, x), float(walk.leaps), []
    for done in range(_TUNING_TURNS):
        point, accepted = walk.hamiltonian(point, rng)
        point = walk.jump(point, rng)
        leaps *= np.exp(2 * (_ACCEPTANCE - accepted) / np.sqrt(4 + 2 * done))
        leaps = float(np.clip(leaps, 2, _MOST_LEAPS))
        walk = replace(walk, leaps=round(leaps))
        path.append(point.position.x)
    return walk, np.array(path[_TUNING_TURNS // 2 :])
