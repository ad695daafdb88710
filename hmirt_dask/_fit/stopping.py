"""When a fit has enough draws. The rule is the same for every sampler."""

import math

from hmirt_dask._analyses.convergence import ESS_NEEDED, has_converged, is_constant, least_ess
from hmirt_dask._errors import log
from hmirt_dask._fit.choice import sampler_for
from hmirt_dask._fit.options import Options
from hmirt_dask._store.fit import design_of, free_draws, read_fit

_GROWTH = 1.25
"""From one look at the draws to the next. Less would stop closer to the goal, and look oftener."""

_MOST_BYTES_UNASKED = 1.2e9
"""Once its stored draws take so many, a fit with no target does not go on by itself."""


def next_look(options: Options, done: int) -> int:
    """The first count of draws, from `done` up, at which the rule is applied.

    The counts do not depend on where a run was interrupted, so neither does its length.
    """
    draws = options.least_draws
    while draws < min(done, options.cap):
        draws = min(math.ceil(_GROWTH * draws), options.cap)
    return max(draws, done)


def has_enough(options: Options, url: str, draws: int) -> bool:
    """Whether the fit at `url`, which has committed so many `draws` a chain, may stop."""
    if draws < options.least_draws:
        return False
    at_limit = draws >= options.cap
    target = options.target_ess
    if at_limit and not target:
        return True
    fit = read_fit(url)
    if not target:
        return fit["posterior"].nbytes >= _MOST_BYTES_UNASKED or has_converged(fit)
    ess = least_ess(free_draws(fit), is_constant(design_of(fit)))
    enough = ess >= target
    # With nearly independent draws, R-hat is what falls short last. So a target that is high
    # enough for convergence is taken to ask for that too.
    must_converge = sampler_for(options).independent_draws and target >= ESS_NEEDED
    if enough and must_converge and not at_limit and not has_converged(fit):
        log.info("After %s draws a chain the ESS is enough, but not yet R-hat.", f"{draws:,}")
        return False
    found = f"After {draws:,} draws a chain the least ESS is {ess:,.0f}"
    if at_limit and not enough:
        advice = "To go on, use --resume with a higher --max-draws."
        log.warning("%s, short of the target of %g. %s", found, target, advice)
    else:
        log.info("%s; the target is %g.", found, target)
    return at_limit or enough
