"""What the other answers tell of θ, as bins of a *rest score* for each item.

With the other items held, an item's exact log-likelihood is Σ log E[P(answer | θ)], over subjects,
where each expectation is under what the subject's other answers say of θ. Subjects with the same
rest score have the same term, so a few bins of it stand for any number of subjects.

The rest score needs no pass over the data. Where the other answers have the Fisher information
I(θ), their estimate of t(θ) = ∫ √I has an error that is about N(0, 1) at every θ. That gives each
bin's probability at each node, and the expected counts then give the bins' sizes.
"""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import softmax

from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._posterior.quadrature import item_information

_WIDTH, _BEYOND = 1.25, 2.0
"""Of a bin, and how far bins reach past the last node, in SDs of the rest score's error."""

_MOST_BINS = 64
"""A test that would need more leaves so little doubt of θ that the nodes themselves will do."""


def rest_information(
    design: Design, parameters: Parameters, answered: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """(item, point) what all other answers tell of an item's first trait.

    `answered` (item,) is the share of subjects who answered each.
    """
    first = design.n_first
    own = item_information(design, parameters, points) * answered[:, None]
    squares = parameters.a[:, :first] ** 2
    by_trait = squares.T @ own
    # The other traits add about what they would if every test were equally informative everywhere.
    average = by_trait @ softmax(-(points**2) / 2)
    prior = design.correlation(parameters)[:first, :first]
    variance = np.diagonal(np.linalg.solve(np.eye(first) + prior * average, prior))
    borrowed = 1 / variance - average - 1
    trait = design.loads.argmax(axis=1)
    itself = squares[np.arange(len(trait)), trait, None] * own
    return np.maximum(by_trait[trait] + borrowed[trait, None] - itself, 0.0)


def bin_probabilities(information: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(bin, point) P(bin | θ), from one row of `rest_information`. There may be no bins."""
    t = cumulative_trapezoid(np.sqrt(information), points, initial=0)
    if not t[-1] < _WIDTH * _MOST_BINS:
        return np.empty((0, len(points)))
    count = int((t[-1] + 2 * _BEYOND) / _WIDTH) + 1
    centres = t[-1] / 2 + _WIDTH * (np.arange(count) - (count - 1) / 2)
    return softmax(-((centres[:, None] - t) ** 2) / 2, axis=0)
