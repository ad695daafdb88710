"""Faults that the marginal sampler's joint-distribution test must catch. Each spoils one term."""

import math
from contextlib import contextmanager

import numpy as np

from hmirt_dask._samplers.marginal import exact_steps, item_likelihood, proposals, resampling
from hmirt_dask._samplers.marginal.exact_steps import ExactStepper
from hmirt_dask._samplers.marginal.proposals import ProposalChain
from hmirt_dask._samplers.marginal.resampling import WeightedPoint
from hmirt_dask._samplers.marginal.transform import fill_values
from tests.sampler.planting import Fault, FaultyKernel, replaced, with_arguments, with_result

_KERNELS = FaultyKernel(item_likelihood, "log_posteriors"), FaultyKernel(proposals, "update_items")


def _with_jacobian(faulty):
    """Both kernels that evaluate the prior call `faulty` for `fill_values`."""
    for_trajectories, for_updates = (kernel.replaced(fill_values, faulty) for kernel in _KERNELS)

    @contextmanager
    def planted():
        with for_trajectories(), for_updates():
            yield

    return planted


def _without_any(transform, i, x, values):
    fill_values(transform, i, x, values)
    return 1.0


def _with_a_shared_slope_in_each_item(transform, i, x, values):
    jacobian = fill_values(transform, i, x, values)
    for k in range(transform.n_shared[i]):
        jacobian *= math.cosh(x[k]) ** (1 - transform.share[i, k])
    return jacobian


def _without_the_log_of_a_rising_slope(transform, i, x, values):
    jacobian = fill_values(transform, i, x, values)
    for k in range(transform.n_slopes[i]):
        jacobian /= math.exp(x[k])
    return jacobian


def _without_the_logit_of_c(transform, i, x, values):
    jacobian = fill_values(transform, i, x, values)
    if transform.guessing[i]:
        c = values[transform.n_slopes[i] + 1]
        jacobian /= c * (1 - c)
    return jacobian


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
    "Jacobian of the transform": Fault("item updates", _with_jacobian(_without_any)),
    "Jacobian of a shared slope": Fault(
        "resampling, every kind", _with_jacobian(_with_a_shared_slope_in_each_item)
    ),
    "Jacobian of a rising slope": Fault(
        "resampling, rising slopes", _with_jacobian(_without_the_log_of_a_rising_slope)
    ),
    "Jacobian of a barely answered item": Fault(
        "resampling, barely answered items", _with_jacobian(_without_the_logit_of_c)
    ),
}
