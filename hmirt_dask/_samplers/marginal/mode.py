"""Finding the posterior's mode: EM, sped up by the missing information (13).

Plain EM crawls along the few directions in which θ hides nearly all information. Here a Newton step
on the surrogate foresees how the other items will tilt each, which is then maximised by itself, so
that no item's bent ridge holds back the others. A pass over the data checks a few such steps.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hmirt_dask._model.items.priors import ItemPriors
from hmirt_dask._samplers.marginal.coupling import with_coupling
from hmirt_dask._samplers.marginal.item_likelihood import CellCounts
from hmirt_dask._samplers.marginal.likelihood import EStep, MarginalLikelihood
from hmirt_dask._samplers.marginal.space import ParameterSpace
from hmirt_dask._samplers.marginal.surrogate import (
    LEAST_DAMPING,
    MOST_DAMPING,
    Centre,
    InformationMatrices,
    Surrogate,
    SurrogatePoint,
    solve,
    uncoupled,
)

_ITEM_STEPS = 30
_HALVINGS = 12
_ITEM_TOLERANCE = 1e-3

_LONGEST_STEP = 1.0
"""In any coordinate, of an item or of λ."""

_MOST_STEPS = 40

_STEPS_ON_ONE_V = 6
_STALE_GAIN = 0.25
"""V is estimated again after so many steps, or once the log posterior has risen by this much a
subject."""

_DEAR_PASSES = 20_000
_STEPS_A_PASS = 8
"""From so many subjects, a pass costs more than a step on the surrogate, and waits for several."""

_DRAWS_A_VALUE = 60
"""Of θ, for a V that is good enough to steer by."""

_ROUNDING = 1.0
"""A fall of the log posterior by less than this may be the pass's rounding."""

_FIRST_DAMPING = 0.01
_LITTLE_DAMPING = 1e-3


@dataclass(frozen=True)
class Mode:
    """The highest point so far. `surrogate` is centred there, and `log_posterior` is exact."""

    centre: Centre
    surrogate: Surrogate
    log_posterior: float

    @property
    def values(self) -> np.ndarray:
        return self.centre.space.values(self.centre.x)


def m_step(
    space: ParameterSpace, priors: ItemPriors, x: np.ndarray, counts: CellCounts
) -> np.ndarray:
    """`x` with each item at the nearest mode of its own log posterior, by Newton's method.

    Equal slopes and the structural coordinates stay. Most items are there in a few steps, and are
    not evaluated again.
    """
    x = x.copy()
    items = slice(space.after_items.start)
    is_moving = np.ones(len(space.sizes), bool)
    for _ in range(_ITEM_STEPS):
        before, at = space.item_log_posteriors(priors, x, counts, is_moving)
        gradient = space.padded(space.item_gradient(priors, x, counts, at, is_moving))
        gradient[~np.isfinite(gradient)] = 0.0
        curvature = space.unshared_curvatures(priors, x, counts, is_moving)
        step = np.linalg.solve(curvature, gradient[..., None])[..., 0]
        is_waiting = (gradient * step).sum(axis=1) > _ITEM_TOLERANCE
        step /= np.maximum(1, np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP)
        gained = np.zeros(len(before))
        is_tried = is_moving
        for _ in range(_HALVINGS):
            trial = space.stepped(x, step)
            gain = space.item_log_posteriors(priors, trial, counts, is_tried)[0] - before
            is_better = is_tried & (gain > 0)
            x[items] = np.where(is_better.repeat(space.sizes), trial[items], x[items])
            gained[is_better] = gain[is_better]
            is_tried = is_tried & is_waiting & ~is_better
            if not is_tried.any():
                break
            step /= 2
        is_moving = gained >= _ITEM_TOLERANCE
        if not is_moving.any():
            break
    return x


def plain_em(
    likelihood: MarginalLikelihood, priors: ItemPriors, values: np.ndarray, steps: int
) -> np.ndarray:
    """A few safe steps for the items, from values too poor for anything bolder."""
    for _ in range(steps):
        e_step = likelihood.e_step(values)
        space = ParameterSpace.around(likelihood, e_step)
        counts = space.counts(space.expected_counts(e_step))
        values = space.values(m_step(space, priors, space.coordinates(values), counts))
    return values


def find_mode(
    likelihood: MarginalLikelihood,
    priors: ItemPriors,
    values: np.ndarray,
    *,
    tolerance: float,
    seed: int,
    update_priors: Callable[[Centre], ItemPriors] = lambda centre: centre.priors,
) -> Mode:
    """Go uphill until a step promises less than `tolerance`, or no step helps.

    Whenever V is estimated, `update_priors` may learn from the items there.
    """

    def with_new_surrogate(priors: ItemPriors, e_step: EStep) -> Mode:
        space = ParameterSpace.around(likelihood, e_step)
        x = space.coordinates(e_step.values)
        centre = Centre(space, update_priors(Centre(space, priors, x, e_step)), x, e_step)
        draws = _DRAWS_A_VALUE * len(x)
        surrogate = with_coupling(uncoupled(centre), centre, likelihood, draws=draws, seed=seed)
        return Mode(centre, surrogate, e_step.log_likelihood + space.log_prior(centre.priors, x))

    mode = with_new_surrogate(priors, likelihood.e_step(values))
    damping = _FIRST_DAMPING
    gains: list[float] = []  # Of the steps since V was estimated.
    was_misled = False
    for _ in range(_MOST_STEPS):
        is_old = len(gains) >= _STEPS_ON_ONE_V or sum(gains) > _STALE_GAIN * likelihood.subjects
        if is_old or was_misled:
            mode = with_new_surrogate(mode.centre.priors, mode.centre.e_step)
            gains = []
        higher, next_damping = _checked_step(likelihood, mode, damping, tolerance)
        if higher is None:
            break
        # If an old V calls for more damping, a new V is the better remedy.
        was_misled = bool(gains) and next_damping > damping
        if not was_misled:
            damping = next_damping
        gains.append(higher.log_posterior - mode.log_posterior)
        if damping <= _LITTLE_DAMPING and gains[-1] < 0:  # V's noise has taken over.
            break
        mode = higher
    return mode


def climbed(surrogate: Surrogate, start: SurrogatePoint, subjects: int) -> SurrogatePoint:
    """A few steps up the surrogate, which no pass checks."""
    return _climb(surrogate, start, _LITTLE_DAMPING, _ROUNDING, _STEPS_A_PASS, subjects)[0]


def _climb(
    surrogate: Surrogate,
    point: SurrogatePoint,
    damping: float,
    tolerance: float,
    steps: int,
    subjects: int,
) -> tuple[SurrogatePoint, float]:
    """Where at most so many `steps` lead, and the damping for the next."""
    last_gain = np.inf
    for done in range(steps):
        least = tolerance / 4 if done else tolerance
        higher, damping = _newton_step(surrogate, point, damping, least, subjects)
        # Gains that grow lead to a false mode, far from where the surrogate holds.
        if higher is None or higher.log_posterior - point.log_posterior > last_gain:
            break
        last_gain = higher.log_posterior - point.log_posterior
        point = higher
    return point, damping


def _checked_step(
    likelihood: MarginalLikelihood, mode: Mode, damping: float, tolerance: float
) -> tuple[Mode | None, float]:
    """A point that the data confirm as higher, unless this one is high enough; and the damping for
    the next step."""
    surrogate = mode.surrogate
    start = surrogate.at(mode.centre.priors, mode.centre.x)
    steps = _STEPS_A_PASS if likelihood.subjects >= _DEAR_PASSES else 1
    while damping <= MOST_DAMPING:
        first_damping = damping
        point, damping = _climb(surrogate, start, damping, tolerance, steps, likelihood.subjects)
        if point is start:
            return None, damping

        promised = point.log_posterior - start.log_posterior
        moved = _moved(likelihood, mode, point.x)
        # V's noise makes the coefficients' steps overshoot, which damping hardly shortens.
        may_overshoot = surrogate.space.structural.has_coefficients
        if may_overshoot and abs(moved.log_posterior - mode.log_posterior) < promised / 3:
            halfway = _moved(likelihood, mode, (mode.centre.x + point.x) / 2)
            moved = max(moved, halfway, key=lambda one: one.log_posterior)
        gain = moved.log_posterior - mode.log_posterior
        if gain > -min(_ROUNDING, promised / 4):
            return moved, damping if gain > promised / 4 else first_damping
        damping = max(5 * first_damping, _FIRST_DAMPING)
        steps = 1
    return None, 1.0


def _newton_step(
    surrogate: Surrogate, start: SurrogatePoint, damping: float, tolerance: float, subjects: int
) -> tuple[SurrogatePoint | None, float]:
    """A higher point of the surrogate, unless less than `tolerance` is left to gain; and the
    damping for the next step."""
    space = surrogate.space
    priors = start.priors
    counts = surrogate.tilted_counts(start.vf)
    x = m_step(space, priors, start.x, counts)
    point = surrogate.at(priors, x)
    blocks = space.positive_definite(space.curvatures(priors, x, counts))
    shape_rows = space.shape_curvatures(priors, x, counts)
    jacobian = surrogate.jacobian(priors, x)
    information = InformationMatrices.of(surrogate, blocks, shape_rows, jacobian, subjects)
    gradient = surrogate.gradient(point)
    promised = gradient @ solve(information.cholesky(LEAST_DAMPING)[0], gradient) / 2
    if point.log_posterior + promised < start.log_posterior + tolerance:
        return None, damping

    # The step itself moves what no item can move alone. The items follow the tilt that it implies.
    shared = np.r_[space.equal_slopes.leaders, space.after_items.start : len(x)]
    while damping <= MOST_DAMPING:
        cholesky, damping = information.cholesky(damping)
        step = solve(cholesky, gradient)
        step /= max(1, 2 * np.abs(step[shared]).max(initial=0) / _LONGEST_STEP)
        trial = x.copy()
        trial[shared] += step[shared]
        vf_ahead = surrogate.coupling @ (point.f + information.jacobian @ step)
        counts = surrogate.tilted_counts((vf_ahead + damping * start.vf) / (1 + damping))
        end = surrogate.at(priors, m_step(space, priors, trial, counts))
        if end.log_posterior > start.log_posterior:
            went_well = end.log_posterior - point.log_posterior > gradient @ step / 4
            return end, max(damping * (0.2 if went_well else 0.7), LEAST_DAMPING)
        damping = max(5 * damping, _FIRST_DAMPING)
    return None, 1.0


def _moved(likelihood: MarginalLikelihood, mode: Mode, x: np.ndarray) -> Mode:
    space = mode.centre.space
    priors = mode.centre.priors
    e_step = likelihood.e_step(space.values(x))
    centre = Centre(space, priors, x, e_step)
    log_posterior = e_step.log_likelihood + space.log_prior(priors, x)
    return Mode(centre, mode.surrogate.recentred(centre), log_posterior)
