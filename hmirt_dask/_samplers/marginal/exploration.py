"""What weighed proposals tell of a posterior that lies along a bent ridge, as a free shape's does.

A Newton step or a straight axis would leave that ridge. So these points give the surrogate its
centre, its further features and the reach of the penalty.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg
from scipy.special import softmax

from hmirt_dask._model.items.priors import ItemPriors
from hmirt_dask._samplers.marginal.surrogate import Centre, Surrogate

_MOST_LOG_WEIGHT = 1.0
"""Above the centre's. A larger one would leave the mean to one point."""

_ASTRAY = 15.0
"""A point whose log weight is so far below the centre's is at a false mode. A smaller error is left
to the weights, since a ridge may hold mass a dozen SDs out, which a penalty would hide."""

_LEAST_REACH = 3.5
_REACH_STEP = 0.1


@dataclass
class Exploration:
    """The points so far, with their ℓ, and the capped log weights that they had when proposed."""

    path: list[np.ndarray] = field(default_factory=list)
    exact: list[float] = field(default_factory=list)
    log_weights: list[float] = field(default_factory=list)

    def add(self, path: np.ndarray, exact: np.ndarray, log_weights: np.ndarray) -> None:
        """`log_weights` are less that of the centre. That should be one of the points, so that it
        outweighs the others if they have all gone astray."""
        self.path.extend(path)
        self.exact.extend(exact)
        self.log_weights.extend(log_weights.clip(max=_MOST_LOG_WEIGHT))

    def drawn(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(point, coordinate) by weight."""
        return rng.choice(self.path, count, p=softmax(self.log_weights))

    @property
    def mean(self) -> np.ndarray:
        return softmax(self.log_weights) @ np.array(self.path)

    def sd(self, surrogate: Surrogate, priors: ItemPriors) -> tuple[np.ndarray, np.ndarray]:
        """Of the features, and along the cubic's axes."""
        weights = softmax(self.log_weights)
        f = np.array([surrogate.unclipped(priors, x) for x in self.path])
        f -= weights @ f
        return np.sqrt(weights @ f**2), np.sqrt(weights @ (f @ surrogate.cubic.axes.T) ** 2)

    def widened(self, cholesky: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """The factor of a normal's precision, made as wide as the points in the span of these
        (coordinate, axis) gradients. A bent ridge is longer than its curvature at one point says,
        and trajectories would cross it slowly."""
        span, _ = np.linalg.qr(linalg.solve_triangular(cholesky, axes, lower=True))
        by_x = cholesky @ span
        z = (np.array(self.path) - self.mean) @ by_x
        variances, turn = np.linalg.eigh(z.T * softmax(self.log_weights) @ z)
        by_x = by_x @ turn
        excess = by_x * (1 - 1 / variances.clip(min=1)) @ by_x.T
        return np.linalg.cholesky(cholesky @ cholesky.T - excess)

    def with_less_reach(self, surrogate: Surrogate, centre: Centre) -> Surrogate:
        """So that the penalty holds back the points that went astray, each on its farthest axis."""
        f, errors = self._errors(surrogate, centre)
        old = surrogate.cubic
        new = old._replace(reach=old.reach.copy())
        for k in np.argsort(errors):
            while errors[k] + old.value(f[k]) - new.value(f[k]) < -_ASTRAY:
                u = np.abs(new.axes @ f[k])
                may_shrink = (new.reach > _LEAST_REACH) & (u > _LEAST_REACH)
                if not may_shrink.any():
                    break
                new.reach[np.where(may_shrink, u - new.reach, -np.inf).argmax()] -= _REACH_STEP
        return replace(surrogate, cubic=new)

    def _errors(self, surrogate: Surrogate, centre: Centre) -> tuple[np.ndarray, np.ndarray]:
        """(point, feature) f, and (point,) ℓ - ℓ̃ less the same at the centre."""
        points = [surrogate.at(centre.priors, x) for x in (centre.x, *self.path)]
        errors = np.r_[centre.e_step.log_likelihood, self.exact]
        errors -= [surrogate.log_likelihood(point) for point in points]
        return np.array([point.f for point in points[1:]]), errors[1:] - errors[0]
