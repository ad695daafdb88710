"""Faults of a trait's test as a whole: guessing that the model lacks, or a population not normal.

Each can pass for the other. So the trait is refitted with neither, either and both, and the refit
with the best likelihood is taken, after a charge for each addition that chance would seldom pay.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, chdtri

from hmirt_dask._analyses.checks import shape
from hmirt_dask._analyses.checks.margins import FINE, Margin
from hmirt_dask._analyses.checks.refit import Refit, Refitter, can_refit, shortened, standardised
from hmirt_dask._model.design import MISSING

LEVEL = 0.002
"""The chance of each false finding, on any of a model's traits."""
LEAST_GUESSING, LEAST_DISTANCE = 0.07, 0.025
"""Smaller findings are not reported. A logistic curve's tail passes for an asymptote of 0.02, and
a skewness of 0.4 lies at this distance from the normal distribution."""

_SHAPE_TERMS = shape.TERMS.shape[1] - shape.NORMAL_TERMS
_WORTH_JOINING = 2.0
"""Unless one addition alone gains this much log-likelihood, the two are not tried together."""


@dataclass(frozen=True)
class TraitFinding:
    """What is NaN or None could not be judged.

    asymptote  The lower asymptote that the items without one would share.
    either     Whether the other addition alone would do about as well as the one that was found.
    margin     The items refitted, with the population's shape if that was found.
    """

    asymptote: float = np.nan
    guessing_p: float = np.nan
    guessing: bool = False
    population: shape.Shape | None = None
    shape_p: float = np.nan
    shaped: bool = False
    either: bool = False
    margin: Margin | None = None


def judge_trait(margin: Margin, sheets: np.ndarray, traits: int) -> TraitFinding:
    """`traits` is how many are being judged."""
    margin = shortened(margin, sheets)
    if not can_refit(answers := margin.answers(sheets)):
        return TraitFinding()
    refitter = Refitter(margin, answers)
    refits = _refits(refitter)
    # The asymptote cannot be negative, so half of its statistics are 0.
    charges = chdtri(1, 2 * LEVEL / traits), chdtri(_SHAPE_TERMS, LEVEL / traits)
    deviance = -2 * np.array([[refit.score for refit in row] for row in refits])
    charged = deviance + np.add.outer([0, charges[0]], [0, charges[1]])
    guessed, shaped = divmod(int(charged.argmin()), 2)
    gains = deviance[0, shaped] - deviance[1, shaped], deviance[guessed, 0] - deviance[guessed, 1]

    given = np.count_nonzero(sheets[:, margin.items] != MISSING, axis=0) / refitter.subjects
    population = _population(standardised(refitter.margin(refits[guessed][1])), given)
    found = TraitFinding(
        population=population,
        shape_p=chdtrc(_SHAPE_TERMS, max(gains[1], 0)),
        shaped=bool(shaped and population.distance > LEAST_DISTANCE),
        either=guessed != shaped
        and charged[shaped, guessed] < charged[0, 0]
        and deviance[shaped, guessed] - deviance[guessed, shaped] < _SHAPE_TERMS,
    )
    found = replace(found, margin=standardised(refitter.margin(refits[0][found.shaped])))
    if (asymptote := refits[1][shaped].asymptote) is None:
        return found
    return replace(
        found,
        asymptote=asymptote,
        guessing_p=chdtrc(1, gains[0]) / 2 if gains[0] > 0 else 1.0,
        guessing=bool(guessed and asymptote > LEAST_GUESSING),
    )


def _population(margin: Margin, given: np.ndarray) -> shape.Shape:
    """`given` (item,) is the share of subjects who answered each."""
    information = (given * margin.slope**2) @ margin.rows.information(margin.chances)
    tilt = np.zeros(len(FINE)) if margin.tilt is None else margin.tilt
    return shape.describe(tilt, np.interp(FINE, margin.nodes, information))


def _refits(refitter: Refitter) -> list[list[Refit]]:
    """Indexed by whether there is guessing, then by whether the shape is free."""
    plain = refitter.normal()
    shaped = refitter.shaped(plain)
    if not refitter.unguessed.any():
        return [[plain, shaped]] * 2
    guessed = refitter.guessed(plain)
    if max(guessed.score, shaped.score) < plain.score + _WORTH_JOINING:
        both = replace(max(guessed, shaped, key=lambda r: r.score), asymptote=guessed.asymptote)
    elif guessed.score > shaped.score:
        both = refitter.shaped(guessed)
    else:
        both = refitter.guessed(shaped)
    return [[plain, shaped], [guessed, both]]
