"""Finding the posterior's mode: EM, sped up by the missing information (Louis, 1982).

Plain EM crawls along the few directions in which θ hides nearly all information. Here a Newton step
on the surrogate foresees how the other items will pull on each, which is then maximised by itself,
so that no item's bent ridge holds back the others. A pass over the data checks a few such steps.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from hmirt_dask._model.items.priors import ItemPriors
from hmirt_dask._samplers.marginal.coupling import coupled
from hmirt_dask._samplers.marginal.curves import Counts
from hmirt_dask._samplers.marginal.passes import Passes
from hmirt_dask._samplers.marginal.space import Space
from hmirt_dask._samplers.marginal.surrogate import Centre, Point, Surrogate, uncoupled

_ITEM_STEPS, _HALVINGS, _ITEM_TOLERANCE = 30, 12, 1e-3
_LONGEST_STEP = 1.0
"""In any coordinate, of an item or of λ."""

_MOST_STEPS, _STEPS_ON_ONE_V = 40, 6
_DEAR, _STEPS_A_PASS = 20_000, 8
"""From so many subjects, a pass costs more than a step on the surrogate, and waits for several."""

_STALE_GAIN = 0.25
"""V is estimated again once the log posterior has risen by this much a subject."""

_DRAWS_A_VALUE = 60
"""Of θ, for a V that is good enough to steer by."""

_ROUNDING = 1.0
"""A fall of the log posterior by less than this may be the pass's rounding."""

_LEAST_DAMPING, _LITTLE_DAMPING, _MOST_DAMPING = 1e-4, 1e-3, 1e3
"""Levenberg and Marquardt's. It is the share of the complete information that is added."""


def maximise(space: Space, priors: ItemPriors, x: np.ndarray, counts: Counts) -> np.ndarray:
    """EM's M step: `x` with each item at the nearest peak of its height.

    Equal slopes and the plain coordinates stay.
    """
    x, items = x.copy(), slice(space.plain.start)
    for _ in range(_ITEM_STEPS):
        before, curves = space.heights(priors, x, counts)
        gradient = space.padded(space.rises(priors, x, counts, curves))
        gradient = np.nan_to_num(gradient, posinf=0, neginf=0)
        step = np.linalg.solve(space.alone(priors, x, counts), gradient[..., None])[..., 0]
        waiting = (gradient * step).sum(axis=1) > _ITEM_TOLERANCE
        step /= np.maximum(1, np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP)
        rise = np.zeros(len(before))
        for _ in range(_HALVINGS):
            trial = space.stepped(x, step)
            gain = space.heights(priors, trial, counts)[0] - before
            better = (gain > 0) & (rise == 0)
            x[items] = np.where(better.repeat(space.sizes), trial[items], x[items])
            rise[better], waiting, step = gain[better], waiting & ~better, step / 2
            if not waiting.any():
                break
        if rise.max(initial=0) < _ITEM_TOLERANCE:
            break
    return x


@dataclass(frozen=True)
class Information:
    """About the coordinates, at one point.

    observed  Minus the Hessian of the surrogate's log posterior.
    complete  What that would be if each item stood alone, and θ were known for the rest.
    jacobian  Of the features.
    """

    observed: np.ndarray
    complete: np.ndarray
    jacobian: sparse.csr_array

    @classmethod
    def of(
        cls, surrogate: Surrogate, blocks: np.ndarray, jacobian: sparse.csr_array, subjects: int
    ) -> "Information":
        """From the items' own curvatures, as (item, size, size) `blocks`."""
        space, values = surrogate.space, surrogate.origin[surrogate.plain]
        # Where θ is known is no guide for the table, whose own observed information stands in.
        table = slice(surrogate.plain.start + space.rest.lambdas, None)
        sizes, axes = np.linalg.eigh(surrogate.coupling[table, table])
        known = space.rest.curvature(values, subjects, axes * np.abs(sizes) @ axes.T)
        own = space.ties.curvature(space.joined(blocks, space.rest.curvature(values)))
        complete = space.ties.curvature(space.joined(blocks, known))
        return cls(own - jacobian.T @ (jacobian.T @ surrogate.coupling).T, complete, jacobian)

    def factor(self, damping: float) -> tuple[np.ndarray, float]:
        """The lower Cholesky factor, with at least so much damping; and the damping taken."""
        while True:
            try:
                return linalg.cholesky(self.observed + damping * self.complete, lower=True), damping
            except linalg.LinAlgError:
                if damping > _MOST_DAMPING:
                    return linalg.cholesky(self.complete, lower=True), damping
                damping = 3 * max(damping, _LEAST_DAMPING)


def solve(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    return linalg.cho_solve((factor, True), right, check_finite=False)


@dataclass(frozen=True)
class Peak:
    """Where a climb ended. `surrogate` is centred there; `height` is the exact log posterior."""

    centre: Centre
    surrogate: Surrogate
    height: float

    @property
    def values(self) -> np.ndarray:
        return self.centre.space.values(self.centre.x)


Learn = Callable[[Centre], ItemPriors]
"""Gives priors that have learnt from the items near a centre."""


def plain_em(passes: Passes, priors: ItemPriors, values: np.ndarray, steps: int) -> np.ndarray:
    """A few safe steps for the items, from values too poor for anything bolder."""
    for _ in range(steps):
        tally = passes.tally(values)
        space = Space.around(passes, tally)
        values = space.values(
            maximise(space, priors, space.coordinates(values), space.counts(space.expected(tally)))
        )
    return values


def climb(
    passes: Passes,
    priors: ItemPriors,
    values: np.ndarray,
    *,
    tolerance: float,
    seed: int,
    learn: Learn,
) -> Peak:
    """Go uphill until a step promises less than `tolerance`, or no step helps."""
    tally, damping = passes.tally(values), 0.01
    age, risen = _STEPS_ON_ONE_V, 0.0
    for _ in range(_MOST_STEPS):
        if age >= _STEPS_ON_ONE_V or risen > _STALE_GAIN * passes.subjects:
            space = Space.around(passes, tally)
            x = space.coordinates(values)
            priors = learn(Centre(space, priors, x, tally))
            centre, draws = Centre(space, priors, x, tally), _DRAWS_A_VALUE * len(x)
            surrogate = coupled(uncoupled(centre), centre, passes, draws=draws, seed=seed)
            peak = Peak(centre, surrogate, tally.log_likelihood + space.log_prior(priors, x))
            age, risen = 0, 0.0
        higher, needed = _step(passes, peak, damping, tolerance)
        if higher is None:
            break
        if age and needed > damping:  # An old V has misled the step.
            age, needed = _STEPS_ON_ONE_V, damping
        if needed <= _LITTLE_DAMPING and higher.height < peak.height:  # V's noise has taken over.
            break
        age, risen, damping = age + 1, risen + higher.height - peak.height, needed
        peak, values, tally = higher, higher.values, higher.centre.tally
    return peak


def _step(
    passes: Passes, peak: Peak, damping: float, tolerance: float
) -> tuple[Peak | None, float]:
    """A higher peak, unless this one is high enough; and the damping for the next step."""
    surrogate, space = peak.surrogate, peak.centre.space
    here = surrogate.at(peak.centre.priors, peak.centre.x)
    steps = _STEPS_A_PASS if passes.subjects >= _DEAR else 1
    while damping <= _MOST_DAMPING:
        point, first_damping, gained = here, damping, np.inf
        for done in range(steps):
            least = tolerance / 4 if done else tolerance
            higher, damping = _ascended(surrogate, point, damping, least, passes.subjects)
            # Gains that grow lead to a false peak, far from where the surrogate holds.
            if higher is None or higher.height - point.height > gained:
                break
            point, gained = higher, higher.height - point.height
        if point is here:
            return None, damping
        there, promise = _moved(passes, peak, point.position.x), point.height - here.height
        # V's noise makes a table's steps overshoot, which damping hardly shortens.
        if len(space.rest.precision) and abs(there.height - peak.height) < promise / 3:
            halfway = _moved(passes, peak, (peak.centre.x + point.position.x) / 2)
            there = halfway if halfway.height > there.height else there
        if there.height > peak.height - min(_ROUNDING, promise / 4):
            return there, damping if there.height - peak.height > promise / 4 else first_damping
        damping, steps = max(5 * first_damping, 0.01), 1
    return None, 1.0


def _ascended(
    surrogate: Surrogate, start: Point, damping: float, tolerance: float, subjects: int
) -> tuple[Point | None, float]:
    """A higher point of the surrogate, unless less than `tolerance` is left to gain; and the
    damping for the next step."""
    space, priors = surrogate.space, start.priors
    counts = surrogate.counts_under(start.position.pull)
    x = maximise(space, priors, start.position.x, counts)
    point = surrogate.at(priors, x)
    blocks = space.definite(space.curvatures(priors, x, counts))
    information = Information.of(surrogate, blocks, surrogate.jacobian(priors, x), subjects)
    gradient = surrogate.gradient(point)
    promise = gradient @ solve(information.factor(_LEAST_DAMPING)[0], gradient) / 2
    if point.height + promise < start.height + tolerance:
        return None, damping
    joint = np.r_[space.ties.leaders, space.plain.start : len(x)]
    while damping <= _MOST_DAMPING:
        factor, damping = information.factor(damping)
        step = solve(factor, gradient)
        step /= max(1, 2 * np.abs(step[joint]).max(initial=0) / _LONGEST_STEP)
        ahead = surrogate.coupling @ (point.position.f + information.jacobian @ step)
        trial = x.copy()
        trial[joint] += step[joint]
        pull = (ahead + damping * start.position.pull) / (1 + damping)
        end = surrogate.at(priors, maximise(space, priors, trial, surrogate.counts_under(pull)))
        if end.height > start.height:
            factor_down = 0.2 if end.height - point.height > gradient @ step / 4 else 0.7
            return end, max(damping * factor_down, _LEAST_DAMPING)
        damping = max(5 * damping, 0.01)
    return None, 1.0


def _moved(passes: Passes, peak: Peak, x: np.ndarray) -> Peak:
    space, priors = peak.centre.space, peak.centre.priors
    tally = passes.tally(space.values(x))
    height = tally.log_likelihood + space.log_prior(priors, x)
    centre = Centre(space, priors, x, tally)
    return Peak(centre, peak.surrogate.moved(centre), height)
