"""From the mode to a walk: the final surrogate, and proposals fitted to the posterior under it."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
from scipy import linalg

from hmirt_dask._model.items.priors import ItemPriors
from hmirt_dask._samplers.marginal.correction import corrected
from hmirt_dask._samplers.marginal.coupling import coupled
from hmirt_dask._samplers.marginal.mode import Information, Peak, solve
from hmirt_dask._samplers.marginal.passes import Passes, Tally
from hmirt_dask._samplers.marginal.pooling import Pooling
from hmirt_dask._samplers.marginal.shapes import (
    Modes,
    Shapes,
    at_modes,
    explore,
    find_modes,
    spread,
)
from hmirt_dask._samplers.marginal.space import Space
from hmirt_dask._samplers.marginal.surrogate import Centre, Surrogate, uncoupled
from hmirt_dask._samplers.marginal.walk import Walk

_FIRST_DRAWS, _DRAWS, _AVERAGED = 40, 100, 32
"""Of the items by themselves: to learn proposals, to learn shapes, and to average over."""

_DRAWS_A_VALUE = 700
"""Of θ, for V. On Enem's shape its noise then adds about 0.2 to the SD of the log weights."""

_SUBJECTS_A_DRAW = 3
"""A very large cohort takes more draws. They cost less than the proposals that they spare."""

_DRAWS_FOR_TAILS = 400_000
"""An item that may be steep for a few subjects needs many draws of those."""

_CUBIC_SUBJECTS = range(2000, 2_000_000)
"""With fewer no cubic is enough. With more the third order is small, and its correction dear."""

_REACH, _SEEN = 3.5, 0.8
"""Features are clipped, and the cubic's walls begin, so many posterior SDs out; for a feature, not
before this share of the farthest draw. With more room, steep items find a false peak together."""

_OFF_CENTRE, _MOST_CENTRES = 2.2, 3
"""A surrogate whose mean lies so many SDs from its centre is made again there, a few times."""

_BETWEEN_MODES = 8.0
"""An item's mean is no place for the centre if it lies this far below its mode."""

_STIFF, _FAR = 3.0, 40.0
"""Hamiltonian steps leave an item to its jumps if its curvature reaches this many times its
average, or its draws this squared distance. Such an item would have most of them refused."""

OUT_OF_REACH, _LIKELY = 15.0, 6.0
"""A second mode so far down has no weight in any number of draws; one within the second has."""

_DISTANT = 25.0
"""A second mode whose features have this squared length moves the other items too."""

_TOO_FAR, _DOUBT = 300.0, 0.025
"""Beyond this squared length, the surrogate's error in a second mode's height is more than the
weights can mend. It is taken as at most this share of the squared length, twice what was seen."""

_TRIAL_STEPS, _FEWEST_CROSSINGS, _ROUGHEST_MODE = 100, 4, 1.5
"""With two distant modes made equally high, the walk must cross between them this often, and its
log weights at the second must have a smaller SD than this."""

_GAUSSIAN = 1.4
"""An item jumps if its variance is this many times what Hamiltonian steps assume, on any axis."""

_GUESSING_STEPS, _FRESH_DRAWS, _MOST_STEPS = 4, 4.0, 80
"""Jumps in a step of the walk: for any item with guessing; and enough for so many fresh draws for
one that is not Gaussian. One that may have several modes takes the most."""

_TUNING_TURNS, _ACCEPTANCE, _MOST_LEAPS = 40, 0.85, 24


class Gaussian(NamedTuple):
    """Like the posterior. Its precision is factor factor′, and `unruly` (item,) defy it."""

    mean: np.ndarray
    factor: np.ndarray
    information: Information
    unruly: np.ndarray


@dataclass(frozen=True)
class Survey:
    """The posterior about a peak, as far as it can be known with no further pass.

    `priors` are those of `shapes.pooled`.
    """

    peak: Peak
    priors: ItemPriors
    modes: Modes
    shapes: Shapes
    gaussian: Gaussian

    @classmethod
    def of(
        cls,
        peak: Peak,
        pooling: Pooling,
        pooled: np.ndarray,
        subjects: int,
        rng: np.random.Generator,
    ) -> "Survey":
        centre = peak.centre
        modes = find_modes(centre)
        shapes = at_modes(centre, modes, pooled)
        for _ in range(2):
            shapes = explore(centre, modes, shapes, pooling, _FIRST_DRAWS, rng)
        priors = pooling.priors(shapes.pooled)
        gaussian = _gaussian(peak.surrogate, priors, shapes, subjects)
        return cls(peak, priors, modes, shapes, gaussian)

    def points(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(point, coordinate) about the posterior: draws of the items, and of the rest."""
        points, (mean, factor, *_) = spread(self.shapes.draws, count), self.gaussian
        noise = rng.standard_normal((len(mean), count))
        # Opposite pairs leave no chance that all points lie on one side.
        noise[:, 1::2] = -noise[:, : count - 1 : 2]
        plain = self.peak.centre.space.plain
        points[:, plain] = (mean + linalg.solve_triangular(factor.T, noise).T)[:, plain]
        return points

    def middle(self, mean: np.ndarray) -> np.ndarray:
        """The centre for a surrogate: `mean`, except where that lies between an item's modes.

        Items' posteriors are skewed alike, which puts the mean several SDs from the mode in the
        directions that they share.
        """
        centre, mode = self.peak.centre, self.modes.first
        at_mean = centre.space.heights(self.priors, mean, centre.counts)[0]
        at_mode = centre.space.heights(self.priors, mode, centre.counts)[0]
        return centre.space.mixed(mean, ~(at_mean > at_mode - _BETWEEN_MODES), mode)


@dataclass(frozen=True)
class Fitted:
    """
    starts  (draw, coordinate) from the walk.
    near    The same from each item by itself. They lie near the mode however poor the walk is.
    pooled  The learnt priors' parameters that go with both.
    """

    walk: Walk
    starts: np.ndarray
    near: np.ndarray
    pooled: np.ndarray


class Approximation:
    """The final surrogate of a surveyed posterior, while its second modes are weighed.

    lead     (item,) the height of the second mode over the first, once the others have adjusted.
    lengths  (item,) the squared length of the features there.
    """

    def __init__(
        self, passes: Passes, survey: Survey, pooling: Pooling, rng: np.random.Generator
    ) -> None:
        space, modes = survey.peak.centre.space, survey.modes
        self._modes, self._passes, self._rng = modes, passes, rng
        shapes, gaussian = survey.shapes, survey.gaussian
        for _ in range(_MOST_CENTRES):
            x = survey.middle(gaussian.mean)
            centre = Centre(space, survey.priors, x, passes.tally(space.values(x)))
            shapes = explore(centre, modes, shapes, pooling, _DRAWS, rng)
            priors = pooling.priors(shapes.pooled)
            surrogate, gaussian = _surrogate(passes, centre, priors, modes, shapes, rng)
            f = surrogate.unclipped(priors, survey.middle(gaussian.mean))
            if np.abs(surrogate.cubic.axes @ f).max(initial=0) < _OFF_CENTRE:
                break
        self._shapes, self._priors = shapes, priors
        self._surrogate, self._gaussian = surrogate, gaussian

        self._far = far = surrogate.at(priors, modes.second).position.f
        items = range(len(space.sizes))
        self.lengths = np.array([far[surrogate.own(i)] @ far[surrogate.own(i)] for i in items])
        self.lead = np.full(len(items), -np.inf)
        for i in np.flatnonzero(modes.found).tolist():
            self.lead[i] = self._relaxed(i, modes.second)[1] - self._relaxed(i, modes.first)[1]
        self._weighed: list[int] = []

    def doubtful(self) -> list[int]:
        """The items whose second modes may have weight, but lie too far off for the surrogate to
        tell. The likeliest comes first."""
        doubt = (self.lengths > _TOO_FAR) & (self.lead > -OUT_OF_REACH - _DOUBT * self.lengths)
        return [i for i in np.argsort(-self.lead).tolist() if doubt[i]]

    def second_mode(self, i: int) -> np.ndarray:
        """The values with item i at its second mode, and the others adjusted to that."""
        modes = self._modes
        shift = self._relaxed(i, modes.second)[0] - self._relaxed(i, modes.first)[0]
        return self._surrogate.space.values(modes.first + shift)

    def correct(self, i: int, here: Tally, there: Tally) -> None:
        """Make the surrogate rise as the likelihood does from `here` to item i's second mode."""
        surrogate, misses = self._surrogate, []
        for tally in here, there:
            point = surrogate.at(self._priors, surrogate.space.coordinates(tally.values))
            misses.append(tally.log_likelihood - surrogate.log_likelihood(point))
        self._surrogate = self._raised(surrogate, i, misses[1] - misses[0])
        self.lead[i] += misses[1] - misses[0]
        self._weighed.append(i)

    def fitted(self) -> Fitted:
        """With a tuned walk. It raises `Uncrossable` if that cannot cross between two modes."""
        space, priors, shapes = self._surrogate.space, self._priors, self._shapes
        mean, factor, information, unruly = self._gaussian
        alive = self.lead > -OUT_OF_REACH
        reached = space.mixed(self._modes.first, alive, self._modes.second)
        relaxed = [space.coordinates(self.second_mode(i)) for i in np.flatnonzero(alive).tolist()]
        draws = spread(shapes.draws, _AVERAGED)
        surrogate = _clipped(
            self._surrogate, priors, [reached, mean, *relaxed], draws, self._gaussian
        )
        crossing = np.flatnonzero(alive & (self.lengths > _DISTANT))
        torn = self._modes.weak | (self.lead > -_LIKELY)
        held = space.mixed(np.zeros(len(mean), bool), unruly | torn, np.ones(len(mean), bool))
        walk = Walk(
            surrogate=surrogate,
            centre=mean,
            factor=_decoupled(factor, held),
            held=held,
            leaps=3,
            mixture=shapes.mixture,
            steps=np.where(torn, _MOST_STEPS, _steps(space, shapes, information, alive | unruly)),
            crossing=crossing,
            carry=_carry(surrogate, crossing, factor, information),
        )
        walk, starts = _tuned(walk, priors, shapes.draws[-1], self._rng)
        for i in set(self._weighed) & set(crossing.tolist()):
            if not self._can_cross(walk, i, starts[-1]):
                raise Uncrossable(i)
        return Fitted(walk, starts, shapes.draws, shapes.pooled)

    def _relaxed(self, i: int, mode: np.ndarray) -> tuple[np.ndarray, float]:
        """Item i at its place in `mode` and the others a Newton step on; and the height there."""
        own, x = self._surrogate.space.own(i), self._modes.first.copy()
        x[own] = mode[own]
        point = self._surrogate.at(self._priors, x)
        gradient = self._surrogate.gradient(point)
        gradient[own] = 0
        step = solve(self._gaussian.factor, gradient)
        step[own] = 0
        return x + step, point.height + gradient @ step / 2

    def _raised(self, surrogate: Surrogate, i: int, rise: float) -> Surrogate:
        """Higher by `rise` at item i's second mode, and hardly changed near its first."""
        own, coupling = surrogate.own(i), surrogate.coupling.copy()
        direction = self._far[own] / self.lengths[i]
        coupling[own, own] += 2 * rise * np.outer(direction, direction)
        return replace(surrogate, coupling=coupling)

    def _can_cross(self, walk: Walk, i: int, x: np.ndarray) -> bool:
        """Whether the walk passes between item i's modes, and the surrogate holds at both."""
        surrogate = self._raised(walk.surrogate, i, -self.lead[i])
        level, points = replace(walk, surrogate=surrogate), [surrogate.at(self._priors, x)]
        for _ in range(_TRIAL_STEPS):
            points.append(level.step(points[-1], self._rng))
        f = np.array([point.position.f[surrogate.own(i)] for point in points])
        is_far = f @ self._far[surrogate.own(i)] > self.lengths[i] / 2
        values = np.array([surrogate.space.values(point.position.x) for point in points])
        misses = self._passes.log_likelihoods(values) - list(map(surrogate.log_likelihood, points))
        crossings = np.count_nonzero(np.diff(is_far))
        return bool(crossings >= _FEWEST_CROSSINGS and misses[is_far].std() < _ROUGHEST_MODE)


class Uncrossable(Exception):
    """The free item that is its argument has two modes with weight, and no way between them."""


def _surrogate(
    passes: Passes,
    centre: Centre,
    priors: ItemPriors,
    modes: Modes,
    shapes: Shapes,
    rng: np.random.Generator,
) -> tuple[Surrogate, Gaussian]:
    elsewhere = [*spread(shapes.draws, _AVERAGED), *[modes.second] * (_AVERAGED // 8)]
    draws = max(_DRAWS_A_VALUE * len(centre.x), passes.subjects // _SUBJECTS_A_DRAW)
    if modes.weak.any():
        draws = max(draws, _DRAWS_FOR_TAILS)
    surrogate = coupled(
        uncoupled(centre, elsewhere),
        centre,
        passes,
        draws=draws,
        seed=int(rng.integers(2**62)),
    )
    gaussian = _gaussian(surrogate, priors, shapes, passes.subjects)
    if passes.subjects not in _CUBIC_SUBJECTS:
        return surrogate, gaussian
    draws = shapes.draws + (gaussian.mean - shapes.draws.mean(axis=0))
    surrogate = corrected(surrogate, priors, passes, gaussian.information, draws, rng)
    return surrogate, _gaussian(surrogate, priors, shapes, passes.subjects)


def _gaussian(surrogate: Surrogate, priors: ItemPriors, shapes: Shapes, subjects: int) -> Gaussian:
    """From the curvature averaged over the items' draws.

    That is stiff wherever an item's funnel is, so Hamiltonian steps stay stable all along it.
    """
    space, draws = surrogate.space, spread(shapes.draws, _AVERAGED)
    each = np.nan_to_num([space.curvatures(priors, x, surrogate.counts) for x in draws])
    blocks = space.definite(each.mean(axis=0))
    inverse = np.linalg.inv(np.linalg.cholesky(blocks))
    stiffest = np.linalg.norm(inverse @ each @ inverse.swapaxes(1, 2), axis=(2, 3)).max(axis=0)
    gaps = np.zeros((len(shapes.draws), *space.used.shape))
    gaps[:, space.used] = (shapes.draws - shapes.draws.mean(axis=0))[:, : space.plain.start]
    farthest = np.einsum("dij,ijk,dik->di", gaps, blocks, gaps).max(axis=0)
    unruly = (stiffest > _STIFF * np.sqrt(space.sizes)) | (farthest > _FAR + 2 * space.sizes)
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
            curves = space.heights(priors, x, surrogate.counts)[1]
            rises = space.rises(priors, x, surrogate.counts, curves)
            gradient[leaders] += rises[leaders] / len(draws)
    mean += solve(factor, gradient).clip(-0.5, 0.5)
    return Gaussian(mean, np.ascontiguousarray(factor), information, unruly)


def _decoupled(factor: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The factor of the same precision, with nothing between the `held` coordinates and others."""
    precision = factor @ factor.T * (held[:, None] == held)
    return np.ascontiguousarray(np.linalg.cholesky(precision))


def _clipped(
    surrogate: Surrogate,
    priors: ItemPriors,
    centres: list[np.ndarray],
    draws: np.ndarray,
    gaussian: Gaussian,
) -> Surrogate:
    """With bounds on the features that leave room around all `centres`, and for the `draws`."""
    central = np.array([surrogate.unclipped(priors, x) for x in centres])
    drawn = np.array([surrogate.unclipped(priors, x) for x in draws])
    jacobian = gaussian.information.jacobian.T.toarray()
    standard = linalg.solve_triangular(gaussian.factor, jacobian, lower=True)
    sd = np.sqrt((standard**2).sum(axis=0)).clip(min=1)
    bound = np.maximum(np.abs(central).max(axis=0) + _REACH * sd, _SEEN * np.abs(drawn).max(axis=0))
    bound[surrogate.plain] = np.inf
    reach = np.abs(central @ surrogate.cubic.axes.T).max(axis=0) + _REACH
    return replace(surrogate, bound=bound, cubic=surrogate.cubic._replace(reach=reach))


def _steps(space: Space, shapes: Shapes, information: Information, odd: np.ndarray) -> np.ndarray:
    """(item,) jumps in a step of the walk. The `odd` items are known not to be Gaussian."""
    steps = np.where(space.chart.guessing, _GUESSING_STEPS, 0)
    for i in range(len(steps)):
        own = space.own(i)
        excess = np.linalg.eigvals(np.cov(shapes.draws[:, own].T) @ information.complete[own, own])
        # So much comes of chance, among a hundred draws.
        if odd[i] or excess.real.max() > _GAUSSIAN + 0.15 * space.sizes[i]:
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
