"""The E step: subjects' posteriors given the items and a prior, by either of two methods.

    integrator = integrator_for(design, typical)
    for batch in integrator.batches(responses):
        mean[batch.rows] = integrator.posterior(batch, parameters, prior).mean

Tree quadrature is exact, up to its grid, where the traits can be summed out one by one. Expectation
propagation takes any model, at a cost that follows the answers. Neither lets a subject's result
depend on the other subjects, nor on whether the responses came dense or sparse.
"""

from collections.abc import Iterator, Sequence
from typing import Protocol, TypeVar

import numpy as np

from hmirt_dask._errors import InputError
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.layout import ParameterDraws
from hmirt_dask._model.prior import STANDARD, Prior
from hmirt_dask._model.regression import Placement
from hmirt_dask._model.responses import Responses
from hmirt_dask._posterior.ep import Propagation
from hmirt_dask._posterior.moments import Key, Moments
from hmirt_dask._posterior.quadrature import TreeQuadrature


class Batch(Protocol):
    """A run of subjects in an integrator's own layout. It serves for any parameters and prior.

    rows  Its place among the responses that it was made from.
    """

    rows: slice


class Posterior(Protocol):
    """Of a batch's subjects, at one set of parameters. A dear part is computed when asked for."""

    @property
    def mean(self) -> np.ndarray:
        """(subject, trait)."""

    @property
    def variance(self) -> np.ndarray:
        """(subject, trait)."""

    @property
    def third(self) -> np.ndarray:
        """(subject, trait) the third central moment."""

    @property
    def log_evidence(self) -> np.ndarray:
        """(subject,) the log probability of each one's answers, with θ integrated out."""

    def sample(self, keys: Sequence[Key]) -> np.ndarray:
        """(key, subject, trait) draws. A subject's follow from the keys and its cohort's row."""


B = TypeVar("B", bound=Batch)


class Integrator(Protocol[B]):
    """For one design, and parameters near some typical ones. It is small enough to send to workers.

    A prior's placement has a row for each of the responses, not just for a batch's. A prior that
    an integrator cannot honour is refused with a ValueError.

    table_size  The cells in one draw's tables, which its cost for a few subjects follows.
    """

    design: Design
    table_size: int

    def batches(self, responses: Responses, start: int = 0) -> Iterator[B]:
        """In order, each small enough for memory. The first subject is a cohort's row `start`."""

    def posterior(self, batch: B, parameters: Parameters, prior: Prior = STANDARD) -> Posterior:
        """It is smooth in the parameters and the prior, so finite differences may be taken."""

    def log_likelihood(self, batch: B, draws: ParameterDraws) -> np.ndarray:
        """(draw, subject) `Posterior.log_evidence`, with any correction that the method has."""

    def moments(self, batch: B, draws: ParameterDraws) -> Moments:
        """Of the posteriors averaged over `draws`, likewise corrected."""


def integrator_for(
    design: Design,
    typical: Parameters,
    *,
    bank: bool = False,
    plain: bool = False,
    seed: int = 0,
    like: Placement | None = None,
) -> Integrator:
    """The most exact one that is affordable, for priors that range about as far as `like`.

    A `bank` has too many items for tables of them all, and is known too poorly to repay importance
    sampling, which `seed` seeds. Only a grid takes a free shape. `plain` is `TreeQuadrature`'s.
    """
    if design.free_shape:
        return shaped_quadrature(design, typical, like)
    if bank:
        return Propagation(design, typical)
    quadrature = TreeQuadrature.suiting(design, typical, like, plain)
    return quadrature or Propagation(design, typical, seed)


def shaped_quadrature(
    design: Design, typical: Parameters, like: Placement | None
) -> TreeQuadrature:
    """The grid that a free shape cannot do without."""
    if quadrature := TreeQuadrature.suiting(design, typical, like):
        return quadrature
    raise InputError(
        'The fit has shape = "free", which needs a grid, and none resolves these subjects: a '
        "lambda is too near 1, or the items are too sharp. Fit it with the normal shape."
    )
