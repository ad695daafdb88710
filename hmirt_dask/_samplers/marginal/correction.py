"""EP's correction (23), made good at the posterior that the proposal chain has found.

The search's first correction is made near the mode, which may lie several SDs from the mean.

The tanh keeps a stray count from raising a false mode.
"""

from dataclasses import replace

import numpy as np

from hmirt_dask._samplers.marginal import limits
from hmirt_dask._samplers.marginal.adaptation import Adapted
from hmirt_dask._samplers.marginal.ep_likelihood import Correction, EPLikelihood
from hmirt_dask._samplers.marginal.item_likelihood import project
from hmirt_dask._samplers.marginal.local import LocalPosterior
from hmirt_dask._samplers.protocol import Unsuited

_MOST_EFFORT = 3


def settle_correction(
    likelihood: EPLikelihood,
    local: LocalPosterior,
    adapted: Adapted,
    allowed: float,
    rng: np.random.Generator,
) -> tuple[Adapted, float]:
    """Give the `likelihood` ever better corrections, until one leaves at most the `allowed` error.

    Returns the chain with a surrogate that follows, and that error in posterior SDs.
    """
    assert likelihood.correction is not None
    space = adapted.proposals.surrogate.space
    centre = space.values(local.centre_near(adapted.starts.mean(axis=0)))
    # A draw and its mirror image stand for the posterior, since the error is nearly linear.
    drawn = adapted.starts[-1]
    points = np.array([drawn, local.centre_near(2 * adapted.proposals.mean - drawn)])
    for effort in range(_MOST_EFFORT + 1):
        if effort > likelihood.correction.effort:
            better = likelihood.error(centre, effort, int(rng.integers(2**62)))
            adapted = _following(adapted, likelihood, better)
            likelihood.correction = better
        error, worst = _error_left(likelihood, local, points, effort, rng)
        if error <= allowed:
            return adapted, error
    raise Unsuited(
        f"the subjects' posteriors are so far from normal that {worst} keeps an error of about "
        f"{error:.2f} posterior SD"
    )


def _following(adapted: Adapted, likelihood: EPLikelihood, better: Correction) -> Adapted:
    """With what the `better` correction changes added to g, lest the weights take it up."""
    surrogate = adapted.proposals.surrogate
    space = surrogate.space
    change = likelihood.error_left(better)
    by_items = project(space.cells, surrogate.basis, space.expected_counts(change))
    linear = surrogate.linear + np.append(by_items, change.structural_gradient)
    proposals = replace(adapted.proposals, surrogate=replace(surrogate, linear=linear))
    return replace(adapted, proposals=proposals)


def _error_left(
    likelihood: EPLikelihood,
    local: LocalPosterior,
    points: np.ndarray,
    effort: int,
    rng: np.random.Generator,
) -> tuple[float, str]:
    """The largest shift (14) that the correction leaves, and the name of that value.

    Fresh importance samples at (point, coordinate) `points` measure it, so it holds their noise.
    """
    centre = local.mode.centre
    space = centre.space.on(likelihood, centre.e_step)
    gradients = []
    for x in points:
        error = likelihood.error(space.values(x), effort, int(rng.integers(2**62)), check=True)
        left = likelihood.error_left(error)
        none = left._replace(counts=0 * left.counts, structural_gradient=0 * error.structural)
        of_prior = space.exact_gradient(local.priors, x, none)
        gradients.append(space.exact_gradient(local.priors, x, left) - of_prior)
    shifts = limits.ValueShifts(local).of(np.mean(gradients, axis=0))
    return limits.largest(likelihood.free, shifts)
