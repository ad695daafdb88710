"""A block's share of the latent regression's gradient, and of its rows of V.

The coefficients reach a subject only through its prior mean and log SD on each trait. So the
derivatives by those few, subject by subject, give the derivatives by every coefficient.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from hmirt_dask._model.census import runs
from hmirt_dask._model.regression import Background, Coefficients, Placement
from hmirt_dask._posterior.quadrature import (
    FIXED_POINT,
    Block,
    BlockPass,
    PriorGradients,
    TableSet,
    Tangents,
    score_covariance,
)
from hmirt_dask._samplers.protocol import Arrays

B = TypeVar("B", bound=Block)

_USUAL_SQUARE = 4.0
"""Of a subject's largest standardised covariate."""

_DIFFERENCE_STEP = 0.004
"""Of every subject's mean or log SD. Less would drown in float32's rounding."""

_LARGEST_SUM = 2.0**56 / FIXED_POINT
"""It leaves room to add many blocks in int64."""


def gradient_sums(
    background: Background,
    coefficients: Coefficients,
    each: PriorGradients,
    log_likelihood: np.ndarray,
    by_cluster: bool = False,
) -> Arrays:
    """Over subjects, in fixed point: by λ, by the coefficients, and if asked `EStep.by_cluster`."""
    by_mean, by_log_sd, by_lam = (part * background.weight[:, None] for part in each)
    groups = len(coefficients.mean)
    clusters = len(coefficients.offsets)
    by_row = [
        _sum_within(background.group, groups, by_mean),
        np.einsum("jk,jt->kt", background.terms, by_mean),
        _sum_within(background.group, groups, by_log_sd),
    ]
    sums = {"by_lam": by_lam.sum(axis=0), "by_coefficients": np.vstack(by_row)}
    if by_cluster:
        own = np.column_stack([log_likelihood * background.weight, by_mean, by_log_sd, by_lam])
        sums["by_cluster"] = _sum_within(background.cluster, clusters, own)[:-1]
    return {name: fixed_point(total) for name, total in sums.items()}


def _sum_within(unit: np.ndarray, units: int, values: np.ndarray) -> np.ndarray:
    return np.column_stack([np.bincount(unit, column, units) for column in values.T])


def fixed_point(total: np.ndarray) -> np.ndarray:
    bounded = np.nan_to_num(total).clip(-_LARGEST_SUM, _LARGEST_SUM)
    return np.rint(bounded * FIXED_POINT).astype(np.int64)


@dataclass(frozen=True)
class CoefficientHessian:
    """The second derivatives of ℓ that involve the coefficients."""

    tables: TableSet
    coefficients: Coefficients

    def among(self, block: Block) -> np.ndarray:
        return hessian(self.coefficients, block.who, partial(self._gradient, block))

    def with_items(
        self, block: Block, tangents: Tangents, draws: int, seed: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Posterior covariances of complete-data scores (4): (feature, feature) and (feature,
        coefficient), from so many draws of each subject's traits."""
        tables = self.tables
        placement = self.coefficients.place(block.who)
        drawn = BlockPass(block.placed(placement), tables).draw(draws, seed)
        points = tables.grid.points[drawn.clip(max=tables.grid.size - 1)]
        by_draw = []
        for theta in points.swapaxes(0, 1):
            gradients = tables.gradients(placement, theta, *np.zeros((2, *theta.shape)))
            by_draw.append(np.hstack([gradients.mean, gradients.log_sd]))
        scores = np.stack(by_draw, axis=1)
        features = len(tangents.column)
        among = np.zeros((features, features))
        across = np.zeros((features, _size(self.coefficients)))
        for group, rows in runs(block.who.group):
            further = _by_coefficients(_regressors(block.who, rows), scores[rows])
            items, mixed = score_covariance(
                tables.structure, block.at(rows), drawn[rows], tangents, further
            )
            among += items
            across[:, _places(self.coefficients, group)] += mixed
        return among, across

    def _gradient(self, block: Block, placement: Placement) -> np.ndarray:
        """(subject, 2 × trait) by its means and log SDs."""
        posterior = BlockPass(block.placed(placement), self.tables).moments()
        gradients = self.tables.gradients(placement, *posterior.of_transitions)
        return np.hstack([gradients.mean, gradients.log_sd])


def hessian(
    coefficients: Coefficients, background: Background, gradient: Callable[[Placement], np.ndarray]
) -> np.ndarray:
    """(coefficient, coefficient), from a pass for each trait's mean and for its log SD.

    `gradient` gives (subject, 2 × trait) the derivatives by each one's means and log SDs.
    """
    prior = coefficients.place(background)
    traits = prior.mean.shape[1]
    steps = _DIFFERENCE_STEP * np.eye(traits)
    moved = [prior._replace(mean=prior.mean + step) for step in steps]
    moved += [prior._replace(sd=prior.sd * np.exp(step)) for step in steps]
    base = gradient(prior)
    changes = [gradient(other) - base for other in moved]
    each = np.stack(changes, axis=1) / _DIFFERENCE_STEP
    total = np.zeros((_size(coefficients), _size(coefficients)))
    for group, rows in runs(background.group):
        x = _regressors(background, rows)
        places = _places(coefficients, group)
        # The chain rule on one side, and then on the other.
        half = _by_coefficients(x, each[rows] * background.weight[rows, None, None])
        by_mean = x.T @ half[:, :traits].reshape(len(rows), -1)
        by_log_sd = half[:, traits:].sum(axis=0)
        total[np.ix_(places, places)] += np.vstack([by_mean.reshape(-1, len(places)), by_log_sd])
    return total


def by_coefficients(
    coefficients: Coefficients, background: Background, by_own: np.ndarray
) -> np.ndarray:
    """(subject, any, 2 × trait) derivatives by their means and log SDs, as those by all of them."""
    found = np.zeros((*by_own.shape[:2], _size(coefficients)), np.float32)
    for group, rows in runs(background.group):
        places = np.ix_(rows, np.arange(by_own.shape[1]), _places(coefficients, group))
        found[places] = _by_coefficients(_regressors(background, rows), by_own[rows])
    return found


def _size(coefficients: Coefficients) -> int:
    return 2 * coefficients.mean.size + coefficients.slopes.size


def _places(coefficients: Coefficients, group: int) -> np.ndarray:
    """Among the flattened coefficients: a group's means, the slopes, and its log SDs."""
    groups, traits = coefficients.mean.shape
    terms = len(coefficients.slopes)
    rows = np.r_[group, groups : groups + terms, groups + terms + group]
    return (rows[:, None] * traits + np.arange(traits)).ravel()


def _regressors(background: Background, rows: np.ndarray) -> np.ndarray:
    """(subject, 1 + term)."""
    return np.insert(background.terms[rows], 0, 1.0, axis=1)


def _by_coefficients(x: np.ndarray, by_own: np.ndarray) -> np.ndarray:
    """(subject, any, 2 × trait) derivatives by a subject's means and log SDs, as those by the
    coefficients at `_places`. `x` are the `_regressors`."""
    by_mean, by_log_sd = np.split(by_own.astype(np.float32), 2, axis=2)
    by_line = (x[:, None, :, None] * by_mean[:, :, None]).reshape(*by_mean.shape[:2], -1)
    return np.concatenate([by_line, by_log_sd], axis=2)


def stratified_sample(block: B, rates: np.ndarray) -> B:
    """Some of its subjects, at their (group,) sampling `rates`, weighted to stand for all.

    One with an outlying covariate or a large weight is likelier to be taken, as it says more.
    """
    every = block.who.at(block.order)
    leverage = np.square(every.terms).max(axis=1, initial=0) * np.maximum(every.weight, 1)
    probability = np.minimum(rates[every.group] * np.maximum(leverage / _USUAL_SQUARE, 1), 1)
    is_taken = np.random.default_rng(block.number).random(len(probability)) < probability
    some = block.at(block.order[is_taken])
    background = some.who._replace(weight=some.who.weight / probability[is_taken])
    return replace(some, background=background, weighted=True)
