"""What a way of integrating over θ gives: on a grid, or by expectation propagation."""

from typing import NamedTuple, Protocol

import numpy as np

from hmirt_dask._model.design import Parameters
from hmirt_dask._model.layout import ParameterDraws
from hmirt_dask._model.regression import Placement


class Moments(NamedTuple):
    """(subject, trait) the mean, and the second and third central moments.

    `factor` (subject, pair) float16 is the lower Cholesky factor of the correlations, by rows.
    """

    mean: np.ndarray
    variance: np.ndarray
    third: np.ndarray
    factor: np.ndarray


class Placed(NamedTuple):
    """Posteriors under each subject's own prior. The first four are as in `Moments`, in θ.

    `by_mean` and `by_log_sd` (subject, first-level trait) are the gradients of the sheet's log
    chance in its prior's mean and log SD.
    """

    mean: np.ndarray
    variance: np.ndarray
    third: np.ndarray
    factor: np.ndarray
    by_mean: np.ndarray
    by_log_sd: np.ndarray


class Placing(Protocol):
    """The part of a method that takes a prior for each subject."""

    def placed(self, values: Parameters, sheets: np.ndarray, placement: Placement) -> Placed:
        """For θ = mean + sd η, with η from the model's tree. `placement` has all traits."""


class Method(Protocol):
    """`sheets` are (subject, item) categories. No sheet's result depends on the others."""

    @property
    def cells(self) -> int:
        """The size of one draw's tables, which its cost for a few sheets follows."""

    def mixed(self, draws: ParameterDraws, sheets: np.ndarray) -> Moments:
        """The posteriors, averaged over `draws`."""

    def each(self, draws: ParameterDraws, sheets: np.ndarray) -> np.ndarray:
        """(2, draw, subject, trait) means and variances. They may be a little rough."""

    def log_evidence(self, draws: ParameterDraws, sheets: np.ndarray) -> np.ndarray:
        """(draw, subject) the log chance of each sheet."""
