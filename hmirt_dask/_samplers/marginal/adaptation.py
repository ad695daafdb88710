"""From the mode to a proposal chain: the final surrogate, and moves tuned to its posterior."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from hmirt_dask._model.items.priors import ItemPriors
from hmirt_dask._samplers.marginal.clusters.search import ClusterSearch
from hmirt_dask._samplers.marginal.clusters.transport import ClusterCentre
from hmirt_dask._samplers.marginal.coupling import with_coupling, with_cubic, with_penalty
from hmirt_dask._samplers.marginal.exploration import Exploration
from hmirt_dask._samplers.marginal.item_posteriors import (
    thinned,
)
from hmirt_dask._samplers.marginal.likelihood import NARROW, EStep, MarginalLikelihood
from hmirt_dask._samplers.marginal.local import AVERAGED, LocalPosterior, NormalApproximation
from hmirt_dask._samplers.marginal.proposals import ProposalChain
from hmirt_dask._samplers.marginal.surrogate import (
    Centre,
    Surrogate,
    SurrogatePoint,
    solve,
    uncoupled,
)
from hmirt_dask._samplers.marginal.wishart import WishartTerms
from hmirt_dask._samplers.protocol import Unsuited

_DRAWS = 100
"""Of the items by themselves, to learn their shapes."""

_DRAWS_A_VALUE = 700
"""Of θ, for V. On Enem's shape its noise then adds about 0.2 to the SD of the log weights."""

_SUBJECTS_A_DRAW = 3
"""With a regression, a very large cohort takes more. They cost less than the proposals spared."""

_DRAWS_FOR_TAILS = 400_000
"""An item that may be steep for a few subjects needs many draws of those."""

_CUBIC_SUBJECTS = range(2000, 2_000_000)
"""With fewer no cubic is enough. With more the third order is small, and its correction dear."""

_REACH = 3.5
_SHARE_OF_FARTHEST = 0.8
"""Features are clipped, and the cubic's penalty begins at R, so many posterior SDs out; for a
feature, not before this share of the farthest draw. With more, steep items find a false mode."""

_OFF_CENTRE = 2.2
_OFF_CENTRE_IF_NARROW = 4.5
_MOST_CENTRES = 3
"""A surrogate whose mean lies so many SDs from its centre is made again there, a few times. A
narrow posterior's holds farther out, and the noise of that mean alone can pass the first limit."""

_EXPLORING_STEPS = 63
_EVEN_ENOUGH = 0.55
"""With a warp, so many steps try each surrogate. It stays if their log weights have a lower SD."""

_WARPED_REACH = 10.0
"""R with a warp, until proposals go astray. A shape's ridge can have a very long tail."""

NEGLIGIBLE_MODE = 15.0
_LIKELY_MODE = 6.0
"""A second mode so far down has no weight in any number of draws; one within the second has."""

_DISTANT = 25.0
"""A second mode whose features have this squared length moves the other items too."""

_TOO_FAR = 300.0
_ERROR_A_LENGTH = 0.025
"""Beyond this squared length, the surrogate's error at a second mode is more than the weights can
mend. It is taken as at most this share of the squared length, twice what was seen."""

_TRIAL_STEPS = 100
_FEWEST_CROSSINGS = 4
_ROUGHEST_MODE = 1.5
"""With two distant modes made equally high, the chain must cross between them this often, and its
log weights at the second must have a smaller SD than this."""

_NORMAL_VARIANCE = 1.4
"""An item gets updates if its variance is this many times what trajectories assume, on any axis."""

_GUESSING_STEPS = 4
_INDEPENDENT_DRAWS = 4.0
_MOST_ITEM_STEPS = 80
"""Updates in a step of the chain: for any item with guessing; and enough for so many independent
draws for one that is not normal. One that may have several modes takes the most."""

_TUNING_STEPS = 40
_ACCEPTANCE = 0.85
_MOST_LEAPFROG_STEPS = 24


@dataclass(frozen=True)
class Adapted:
    """
    starts       (draw, coordinate) from the proposal chain.
    safe_starts  The same from each item by itself. They lie near the mode however poor ℓ̃ is.
    eta          The hyperparameters that go with both.
    """

    proposals: ProposalChain
    starts: np.ndarray
    safe_starts: np.ndarray
    eta: np.ndarray
    clusters: ClusterCentre | None = None


class Adaptation:
    """The final surrogate of a posterior, while its items' second modes are weighed.

    log_ratio  (item,) of the second mode's density to the first's, once the others have adjusted.
    distance   (item,) the squared length of the item's features at its second mode.
    """

    _centre: Centre
    _priors: ItemPriors
    _surrogate: Surrogate

    def __init__(
        self, likelihood: MarginalLikelihood, local: LocalPosterior, rng: np.random.Generator
    ) -> None:
        self._likelihood = likelihood
        self._rng = rng
        self._space = space = local.mode.centre.space
        self._modes = modes = local.item_modes
        self._draws = local.draws
        self._normal = local.normal
        self._explored = Exploration()
        self.distance = np.zeros(len(space.sizes))
        self.log_ratio = np.full(len(space.sizes), -np.inf)
        if space.warp:
            self._centre_by_chain(local)
        else:
            self._centre_by_newton(local)

        f = self._surrogate.at(self._priors, modes.second).f
        self._second_f = [f[self._surrogate.of_item(i)] for i in range(len(space.sizes))]
        self.distance = np.array([own @ own for own in self._second_f])
        for i in np.flatnonzero(modes.log_ratio > -np.inf).tolist():
            _, at_second = self._profile(i, modes.second)
            _, at_first = self._profile(i, modes.first)
            self.log_ratio[i] = at_second - at_first
        self._corrected: list[int] = []

    def _centre_by_newton(self, local: LocalPosterior) -> None:
        x = local.centre_near(self._normal.mean)
        last_offset = np.inf
        allowed = _OFF_CENTRE_IF_NARROW if self._likelihood.subjects >= NARROW else _OFF_CENTRE
        for _ in range(_MOST_CENTRES):
            self._build_about(x, local.priors)
            target = local.centre_near(self._normal.mean)
            f = self._surrogate.unclipped(self._priors, target)
            offset = float(np.linalg.norm(self._surrogate.cubic.axes @ f))
            if offset < allowed:
                break
            # A step that did not halve the offset overshot, and so would the next.
            x = target if offset < last_offset / 2 else (x + target) / 2
            last_offset = offset

    def _centre_by_chain(self, local: LocalPosterior) -> None:
        """A free shape's ridge is too bent for that, so weighed proposals show the centre."""
        x = local.centre_near(self._normal.mean)
        for _ in range(_MOST_CENTRES):
            self._build_about(x, local.priors)
            proposals, tuning = _tuned(self._chain(), self._priors, self._draws.x[-1], self._rng)
            points, errors = self._weighed_path(proposals, tuning[-1], _EXPLORING_STEPS)
            surrogate = proposals.surrogate
            exact = errors + [surrogate.log_likelihood(point) for point in points]
            points[0] = surrogate.at(self._priors, x)
            exact[0] = self._centre.e_step.log_likelihood
            errors[0] = exact[0] - surrogate.log_likelihood(points[0])
            self._explored.add(np.array([point.x for point in points]), exact, errors - errors[0])
            mean = self._explored.mean
            self._normal = self._normal._replace(mean=mean)
            if errors.std() < _EVEN_ENOUGH:
                break
            x = np.where(proposals.frozen, local.centre_near(mean), mean)

    def _weighed_path(
        self, proposals: ProposalChain, x: np.ndarray, steps: int
    ) -> tuple[list[SurrogatePoint], np.ndarray]:
        """The points of so many steps from `x`, and their log weights."""
        surrogate = proposals.surrogate
        points = [surrogate.at(self._priors, x)]
        for _ in range(steps):
            points.append(proposals.step(points[-1], self._rng))
        exact = self._likelihood.at(np.array([self._space.values(point.x) for point in points]))
        return points, exact - [surrogate.log_likelihood(point) for point in points]

    def _build_about(self, x: np.ndarray, priors: ItemPriors) -> None:
        likelihood = self._likelihood
        centre = Centre(self._space, priors, x, likelihood.e_step(self._space.values(x)))
        subjects = likelihood.subjects
        draws = self._draws.continued(centre, self._modes, likelihood.free, _DRAWS, self._rng)
        priors = likelihood.free.item_priors(draws.eta)
        elsewhere = [*thinned(draws.x, AVERAGED), *[self._modes.second] * (AVERAGED // 8)]
        if self._explored.path:
            elsewhere.extend(self._explored.drawn(AVERAGED, self._rng))
        elif centre.space.warp:
            elsewhere.extend(x + self._normal.noise(AVERAGED, self._rng))
        theta_draws = _DRAWS_A_VALUE * len(centre.x)
        if likelihood.free.design.regression.places:
            theta_draws = max(theta_draws, subjects // _SUBJECTS_A_DRAW)
        if self._modes.is_weak.any():
            theta_draws = max(theta_draws, _DRAWS_FOR_TAILS)
        seed = int(self._rng.integers(2**62))
        surrogate = uncoupled(centre, elsewhere)
        surrogate = with_coupling(surrogate, centre, likelihood, draws=theta_draws, seed=seed)
        if len(pairs := np.flatnonzero(centre.space.structural.is_pair)):
            pairs += surrogate.after_items.start
            wishart = WishartTerms.fitted(pairs, surrogate.origin, surrogate.coupling, subjects)
            surrogate = replace(surrogate, wishart=wishart)
        normal = NormalApproximation.of(surrogate, priors, draws, subjects)
        if centre.space.warp:
            surrogate = with_penalty(surrogate, likelihood, normal.information)
        elif subjects in _CUBIC_SUBJECTS:
            bases = draws.x + (normal.mean - draws.x.mean(axis=0))
            surrogate = with_cubic(
                surrogate, priors, likelihood, normal.information, bases, self._rng
            )
            normal = NormalApproximation.of(surrogate, priors, draws, subjects)
        self._centre = centre
        self._draws = draws
        self._priors = priors
        self._surrogate = surrogate
        self._normal = normal

    def sum_out(self, clusters: ClusterSearch) -> ClusterCentre:
        """Make the surrogate that of the likelihood with the clusters' effects summed out."""
        likelihood = self._likelihood
        draws = self._draws
        found, self._surrogate = clusters.finish(
            likelihood, self._centre, self._surrogate, draws.eta
        )
        self._normal = NormalApproximation.of(
            self._surrogate, self._priors, draws, likelihood.subjects
        )
        return found

    def doubtful_items(self) -> list[int]:
        """Those whose second modes may have weight, but lie too far off for the surrogate to tell.
        The likeliest comes first."""
        may_matter = self.log_ratio > -NEGLIGIBLE_MODE - _ERROR_A_LENGTH * self.distance
        is_doubtful = may_matter & (self.distance > _TOO_FAR)
        return [i for i in np.argsort(-self.log_ratio).tolist() if is_doubtful[i]]

    def second_mode(self, i: int) -> np.ndarray:
        """The values with item i at its second mode, and the others adjusted to that."""
        at_second, _ = self._profile(i, self._modes.second)
        at_first, _ = self._profile(i, self._modes.first)
        return self._space.values(self._modes.first + (at_second - at_first))

    def correct(self, i: int, here: EStep, there: EStep) -> None:
        """Make ℓ̃ change as ℓ does, from `here` to item i's second mode `there`."""

        def error(e_step: EStep) -> float:
            point = self._surrogate.at(self._priors, self._space.coordinates(e_step.values))
            return e_step.log_likelihood - self._surrogate.log_likelihood(point)

        missing = error(there) - error(here)
        self._surrogate = self._raised(self._surrogate, i, missing)
        self.log_ratio[i] += missing
        self._corrected.append(i)

    def finish(self) -> Adapted:
        """Tune the chain. It is `Unsuited` if it cannot cross between two modes with weight."""
        proposals, starts = _tuned(self._chain(), self._priors, self._draws.x[-1], self._rng)
        for i in set(self._corrected) & set(proposals.bimodal.tolist()):
            if not self._can_cross(proposals, i, starts[-1]):
                raise Unsuited(
                    f"the item {self._likelihood.free.item_name(i)} fits about as well with two "
                    "very different curves, as one does whose answers are U-shaped (--exclude "
                    "leaves it out, and `rising` in the model allows only one of them)"
                )
        return Adapted(proposals, starts, self._draws.x, self._draws.eta)

    def _chain(self) -> ProposalChain:
        normal = self._normal
        matters = self.log_ratio > -NEGLIGIBLE_MODE
        bimodal = np.flatnonzero(matters & (self.distance > _DISTANT))
        is_multimodal = self._modes.is_weak | (self.log_ratio > -_LIKELY_MODE)
        everywhere = np.ones(len(normal.mean), bool)
        frozen = self._space.where(normal.is_irregular | is_multimodal, everywhere, ~everywhere)
        item_steps = self._item_steps(matters | normal.is_irregular)
        cholesky = normal.cholesky
        if self._explored.path and len(axes := self._surrogate.cubic.axes):
            cholesky = self._explored.widened(cholesky, normal.information.jacobian.T @ axes.T)
        return ProposalChain(
            surrogate=self._bounded(matters),
            mean=normal.mean,
            cholesky=decoupled(cholesky, frozen),
            frozen=frozen,
            leapfrog_steps=3,
            mixture=self._draws.mixture,
            item_steps=np.where(is_multimodal, _MOST_ITEM_STEPS, item_steps),
            bimodal=bimodal,
            response=self._response(bimodal),
        )

    def _profile(self, i: int, mode: np.ndarray) -> tuple[np.ndarray, float]:
        """Item i at its place in `mode` and the others a Newton step on; and the log posterior."""
        own = self._space.of_item(i)
        x = self._modes.first.copy()
        x[own] = mode[own]
        point = self._surrogate.at(self._priors, x)
        gradient = self._surrogate.gradient(point)
        step = self._newton_step_of_others(own, gradient)
        return x + step, point.log_posterior + gradient @ step / 2

    def _newton_step_of_others(self, own: slice | np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """With the `own` coordinates held, for a (coordinate, ...) `gradient`. It is the joint
        step, less its regression on their part."""
        cholesky = self._normal.cholesky
        gradient = gradient.copy()
        gradient[own] = 0
        joint = solve(cholesky, gradient)
        covariance = solve(cholesky, np.eye(len(cholesky))[:, own])
        step = joint - covariance @ np.linalg.solve(covariance[own], joint[own])
        step[own] = 0  # Exactly, since a mode jump keeps volume only then.
        return step

    def _raised(self, surrogate: Surrogate, i: int, amount: float) -> Surrogate:
        """Higher by `amount` at item i's second mode, and hardly changed near its first."""
        own = surrogate.of_item(i)
        direction = self._second_f[i] / self.distance[i]
        coupling = surrogate.coupling.copy()
        coupling[own, own] += 2 * amount * np.outer(direction, direction)
        return replace(surrogate, coupling=coupling)

    def _can_cross(self, proposals: ProposalChain, i: int, x: np.ndarray) -> bool:
        """Whether the chain passes between item i's modes, and the surrogate holds at both."""
        surrogate = self._raised(proposals.surrogate, i, -self.log_ratio[i])
        levelled = replace(proposals, surrogate=surrogate)
        points, log_weights = self._weighed_path(levelled, x, _TRIAL_STEPS)
        f = np.array([point.f[surrogate.of_item(i)] for point in points])
        is_at_second = f @ self._second_f[i] > self.distance[i] / 2
        if np.count_nonzero(np.diff(is_at_second)) < _FEWEST_CROSSINGS:
            return False
        return bool(log_weights[is_at_second].std() < _ROUGHEST_MODE)

    def _bounded(self, second_mode_matters: np.ndarray) -> Surrogate:
        """With bounds on the features that leave room around the mean and each mode that matters,
        and for the items' draws."""
        surrogate = self._surrogate
        space = self._space
        centres = [space.where(second_mode_matters, self._modes.second, self._modes.first)]
        centres.append(self._normal.mean)
        for i in np.flatnonzero(second_mode_matters).tolist():
            centres.append(space.coordinates(self.second_mode(i)))
        central = np.array([surrogate.unclipped(self._priors, x) for x in centres])
        drawn = [surrogate.unclipped(self._priors, x) for x in thinned(self._draws.x, AVERAGED)]
        jacobian = self._normal.information.jacobian.T.toarray()
        standard = linalg.solve_triangular(self._normal.cholesky, jacobian, lower=True)
        sd = np.sqrt((standard**2).sum(axis=0)).clip(min=1)
        axis_sd = np.ones(len(surrogate.cubic.axes))
        if self._explored.path:
            seen_sd, axis_sd = self._explored.sd(surrogate, self._priors)
            sd = np.maximum(sd, seen_sd)
        bound = np.maximum(
            np.abs(central).max(axis=0) + _REACH * sd,
            _SHARE_OF_FARTHEST * np.abs(drawn).max(axis=0),
        )
        bound[surrogate.after_items] = np.inf
        reach = np.abs(central @ surrogate.cubic.axes.T).max(axis=0)
        reach += _WARPED_REACH * np.maximum(axis_sd, 1) if space.warp else _REACH
        surrogate = replace(surrogate, bound=bound, cubic=surrogate.cubic._replace(reach=reach))
        if self._explored.path:
            return self._explored.with_less_reach(surrogate, self._centre)
        return surrogate

    def _item_steps(self, is_not_normal: np.ndarray) -> np.ndarray:
        """(item,) its updates in a step of the chain."""
        space = self._space
        steps = np.where(space.transform.guessing, _GUESSING_STEPS, 0)
        for i in range(len(steps)):
            own = space.of_item(i)
            assumed_precision = self._normal.information.complete[own, own]
            ratios = np.linalg.eigvals(np.cov(self._draws.x[:, own].T) @ assumed_precision)
            by_chance = 0.15 * space.sizes[i]  # Among a hundred draws.
            if is_not_normal[i] or ratios.real.max() > _NORMAL_VARIANCE + by_chance:
                acceptance = max(self._draws.acceptance[i], _INDEPENDENT_DRAWS / _MOST_ITEM_STEPS)
                steps[i] = _INDEPENDENT_DRAWS / acceptance
        return steps

    def _response(self, bimodal: np.ndarray) -> np.ndarray:
        """B of (17): the Newton step of the others, for a unit of each bimodal item's features."""
        rows = [np.empty((0, len(self._normal.mean)))]
        for i in bimodal:
            by_f = self._surrogate.coupling[:, self._surrogate.of_item(i)]
            gradients = self._normal.information.jacobian.T @ by_f
            # A warp moves the item's features too, so the way back would not undo a change in it.
            held = np.r_[self._space.of_item(i), self._space.warping]
            rows.append(self._newton_step_of_others(held, gradients).T)
        return np.vstack(rows)


def decoupled(cholesky: np.ndarray, frozen: np.ndarray) -> np.ndarray:
    """The factor of the same precision, with nothing between `frozen` coordinates and others."""
    precision = np.where(frozen[:, None] == frozen, cholesky @ cholesky.T, 0.0)
    return np.ascontiguousarray(np.linalg.cholesky(precision))


def _tuned(
    proposals: ProposalChain, priors: ItemPriors, x: np.ndarray, rng: np.random.Generator
) -> tuple[ProposalChain, np.ndarray]:
    """With enough leapfrog steps for most trajectories to be accepted, by Robbins and Monro's
    method; and the later half of the path that showed it."""
    point = proposals.surrogate.at(priors, x)
    steps = float(proposals.leapfrog_steps)
    path = []
    for done in range(_TUNING_STEPS):
        point, acceptance = proposals.hamiltonian(point, rng)
        point = proposals.update_items(point, rng)
        steps *= np.exp(2 * (_ACCEPTANCE - acceptance) / np.sqrt(4 + 2 * done))
        steps = float(np.clip(steps, 2, _MOST_LEAPFROG_STEPS))
        proposals = replace(proposals, leapfrog_steps=round(steps))
        path.append(point.x)
    return proposals, np.array(path[_TUNING_STEPS // 2 :])
