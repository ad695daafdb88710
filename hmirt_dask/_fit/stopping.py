"""When a fit has enough draws. The rule is the same for every sampler."""

import math
from dataclasses import dataclass

from hmirt_dask._analyses.convergence import ESS_NEEDED, has_converged, least_ess
from hmirt_dask._errors import log
from hmirt_dask._fit.options import Options
from hmirt_dask._store.fit import free_draws, read_fit

_GROWTH = 1.25
"""From one look at the draws to the next. Less would stop closer to the goal, and look oftener."""

_MOST_BYTES_UNASKED = 1.2e9
"""Once its stored draws take so many, a fit with no target does not go on by itself."""


@dataclass(frozen=True)
class StoppingRule:
    """Take the `least` draws a chain, and go on to the `most` until these goals are met.

    target_ess   For the bulk ESS of every free item parameter and λ.
    convergence  Whether the draws must also pass for converged.
    """

    least: int
    most: int
    target_ess: float | None
    convergence: bool

    @classmethod
    def of(cls, options: Options, *, independent_draws: bool) -> "StoppingRule":
        """With nearly `independent_draws`, R-hat is what falls short last. So a target that is
        high enough for convergence is taken to ask for that too."""
        if options.target_ess:
            convergence = independent_draws and options.target_ess >= ESS_NEEDED
        else:
            convergence = options.until_converged
        return cls(options.draws, options.cap, options.target_ess, convergence)

    def next_look(self, done: int) -> int:
        """The first count of draws, from `done` up, at which the rule is applied.

        The counts do not depend on where a run was interrupted, so neither does its length.
        """
        draws = self.least
        while draws < min(done, self.most):
            draws = min(math.ceil(_GROWTH * draws), self.most)
        return max(draws, done)

    def is_met(self, url: str, draws: int) -> bool:
        """By the fit at `url`, which has committed so many `draws` a chain."""
        if draws < self.least:
            return False
        at_limit = draws >= self.most
        if at_limit and not self.target_ess:
            return True
        fit = read_fit(url)
        if not self.target_ess and fit["posterior"].nbytes >= _MOST_BYTES_UNASKED:
            return True
        ess = least_ess(free_draws(fit)) if self.target_ess else math.inf
        enough = ess >= (self.target_ess or 0)
        unconverged = enough and self.convergence and not at_limit and not has_converged(fit)
        if self.target_ess:
            self._report(draws, ess, unconverged=unconverged, gives_up=at_limit and not enough)
        return at_limit or (enough and not unconverged)

    def _report(self, draws: int, ess: float, *, unconverged: bool, gives_up: bool) -> None:
        found = f"After {draws:,} draws a chain the least ESS is {ess:,.0f}"
        if unconverged:
            log.info("After %s draws a chain the ESS is enough, but not yet R-hat.", f"{draws:,}")
        elif gives_up:
            log.warning(
                "%s, short of the target of %g. To go on, use --resume with a higher --max-draws.",
                found,
                self.target_ess,
            )
        else:
            log.info("%s; the target is %g.", found, self.target_ess)
