"""Faults that the marginal sampler's joint-distribution test must catch. Each spoils one term."""

import numpy as np

from hmirt_dask._samplers.marginal import exact_steps, proposals, resampling
from hmirt_dask._samplers.marginal.exact_steps import ExactStepper
from hmirt_dask._samplers.marginal.proposals import ProposalChain
from hmirt_dask._samplers.marginal.resampling import WeightedPoint
from hmirt_dask._samplers.marginal.surrogate import Surrogate
from tests.sampler.planting import Fault, replaced, with_arguments, with_result


def _without(factor):
    """The surrogate's density lacks `factor(transform, values)` of its Jacobian."""
    at = Surrogate.at

    def faulty(surrogate, priors, x):
        point = at(surrogate, priors, x)
        lost = np.log(factor(surrogate.space.transform, point.probabilities.values)).sum()
        return point._replace(log_posterior=point.log_posterior - lost)

    return replaced(Surrogate, "at", faulty)


def _of_slopes(transform, values):
    return np.hypot(1, values[transform.first[:-1]])


def _of_a_shared_slope(transform, values):
    return _of_slopes(transform, values)[transform.share[:, 0] > 0] ** 2


def _of_rising_slopes(transform, values):
    return np.arcsinh(values[transform.first[:-1]])


def _of_guessing(transform, values):
    c = values[transform.first[1:] - 1][transform.guessing]
    return c * (1 - c)


def _with_one_component_alone(mixture):
    """Its density is then that of its first component, while its draws come from all."""
    log_determinant = mixture.log_determinant.copy()
    log_determinant[:, 1:] = -1e6
    return mixture._replace(log_determinant=log_determinant)


MARGINAL_FAULTS = {
    "kinetic energy of the proposals": Fault(
        "trajectories", replaced(proposals, "kinetic_energy", lambda momentum: 0.0)
    ),
    "zero momentum of a frozen item": Fault(
        "trajectories with an item frozen",
        replaced(ProposalChain, "draw_momentum", lambda c, rng: rng.standard_normal(len(c.mean))),
    ),
    "acceptance test of the cubic": Fault(
        "item updates", replaced(proposals, "accepts", lambda log_ratio, rng: True)
    ),
    "Hastings ratio of an item's update": Fault(
        "item updates", with_arguments(proposals, "update_items", mixture=_with_one_component_alone)
    ),
    "Hastings ratio of a jump between modes": Fault(
        "mode jumps", with_result(proposals, "propose_independently", lambda both: (both[0], 0.0))
    ),
    "weights of the holding times": Fault(
        "item updates",
        replaced(resampling, "WeightedPoint", lambda point, _: WeightedPoint(point, 0.3)),
    ),
    "weights of exact steps": Fault(
        "exact steps", replaced(ExactStepper, "log_weights", lambda _, c: np.zeros(len(c)))
    ),
    "kinetic energy of exact steps": Fault(
        "exact steps", replaced(exact_steps, "kinetic_energy", lambda momentum: 0.0)
    ),
    "Jacobian of the slopes": Fault("trajectories", _without(_of_slopes)),
    "Jacobian of a shared slope": Fault("resampling, every kind", _without(_of_a_shared_slope)),
    "Jacobian of a rising slope": Fault("resampling, rising slopes", _without(_of_rising_slopes)),
    "Jacobian of a barely answered item": Fault(
        "resampling, barely answered items", _without(_of_guessing)
    ),
}
