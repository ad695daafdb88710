"""A block's share of the regression's gradient, and of its rows of the surrogate's V."""

from dataclasses import dataclass, replace

import numpy as np

from hmirt_dask._model.census import runs
from hmirt_dask._model.regression import Background, Coefficients, Placement
from hmirt_dask._posterior.quadrature import FIXED_POINT, Block, Quadrature, Tables, Tangents
from hmirt_dask._posterior.quadrature.bells import Gradients, Moments
from hmirt_dask._posterior.quadrature.information import score_covariance
from hmirt_dask._samplers.protocol import Arrays

_USUAL_SQUARE = 4.0
"""Of a subject's largest standardised covariate."""

_NUDGE = 0.004
"""Of every subject's mean or log SD. Less would drown in float32's rounding."""


def summed(
    who: Background, like: Coefficients, own: Gradients, log_likelihood: np.ndarray
) -> Arrays:
    """In fixed point: by λ, by the table, and as `clusters.Attempt` gives it."""
    by_mean, by_log_sd, by_lam = (part * who.weight[:, None] for part in own)
    groups, clusters = len(like.mean), len(like.offsets)
    by_term = np.einsum("jk,jt->kt", who.terms, by_mean)
    found = {
        "by_lam": by_lam.sum(axis=0),
        "by_table": np.vstack(
            [_by(who.group, groups, by_mean), by_term, _by(who.group, groups, by_log_sd)]
        ),
    }
    if clusters > 1:
        both = np.column_stack([log_likelihood * who.weight, by_mean])
        found["by_cluster"] = _by(who.cluster, clusters, both)[:-1]
    most = 2.0**56 / FIXED_POINT
    return {
        name: np.rint(np.nan_to_num(sums).clip(-most, most) * FIXED_POINT).astype(np.int64)
        for name, sums in found.items()
    }


def _by(unit: np.ndarray, units: int, values: np.ndarray) -> np.ndarray:
    return np.column_stack([np.bincount(unit, column, units) for column in values.T])


@dataclass(frozen=True)
class Curvature:
    """The coefficients reach a subject only through its mean and log SD on each trait. So a few
    passes with all of those nudged give the second derivatives by every coefficient."""

    quadrature: Quadrature
    tables: Tables
    coefficients: Coefficients

    def among(self, block: Block) -> np.ndarray:
        """(coefficient, coefficient) of the log-likelihood."""
        here, who = self.coefficients.place(block.who), block.who
        base, traits = self._gradient(block, here), here.mean.shape[1]
        nudges = _NUDGE * np.eye(traits)
        moved = [here._replace(mean=here.mean + nudge) for nudge in nudges]
        moved += [here._replace(sd=here.sd * np.exp(nudge)) for nudge in nudges]
        each = np.stack([self._gradient(block, there) - base for there in moved], axis=1) / _NUDGE
        size = self._size()
        found = np.zeros((size, size))
        for g, rows in runs(who.group):
            x, at = self._terms(who, rows), self._places(g)
            # Each subject's second derivatives, by its own group's coefficients on one side.
            half = _spread(x, each[rows] * who.weight[rows, None, None])
            by_mean = x.T @ half[:, :traits].reshape(len(rows), -1)
            both = [by_mean.reshape(-1, len(at)), half[:, traits:].sum(axis=0)]
            found[np.ix_(at, at)] += np.vstack(both)
        return found

    def with_items(
        self, block: Block, tangents: Tangents, draws: int, seed: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Posterior covariances of complete-data scores: (feature, feature) and (feature,
        coefficient), from so many draws of each subject's traits."""
        quadrature, placed = self.quadrature, block.placed(self.coefficients.place(block.who))
        drawn = quadrature.drawn(placed, self.tables, draws, seed)
        points = quadrature.grid.points[drawn[..., :-1].clip(max=quadrature.grid.size - 1)]
        scores = []
        for theta in points.swapaxes(0, 1):
            own = quadrature.gradients(placed, self.tables, Moments(theta, 0 * theta, 0 * theta))
            scores.append(np.hstack([own.mean, own.log_sd]))
        size, every = len(tangents.column), np.stack(scores, axis=1)
        among, across = np.zeros((size, size)), np.zeros((size, self._size()))
        for g, rows in runs(block.who.group):
            further = _spread(self._terms(block.who, rows), every[rows])
            items, mixed = score_covariance(
                quadrature.structure, block.at(rows), drawn[rows], tangents, further
            )
            among += items
            across[:, self._places(g)] += mixed
        return among, across

    def _gradient(self, block: Block, placement: Placement) -> np.ndarray:
        placed = block.placed(placement)
        found = self.quadrature.posterior(placed, self.tables)
        own = self.quadrature.gradients(placed, self.tables, found.moments)
        return np.hstack([own.mean, own.log_sd])

    def _size(self) -> int:
        return 2 * self.coefficients.mean.size + self.coefficients.slopes.size

    def _places(self, g: int) -> np.ndarray:
        """In the flattened table: group g's means, the slopes, and its log SDs."""
        (groups, traits), terms = self.coefficients.mean.shape, len(self.coefficients.slopes)
        rows = np.r_[g, groups : groups + terms, groups + terms + g]
        return (rows[:, None] * traits + np.arange(traits)).ravel()

    @staticmethod
    def _terms(who: Background, rows: np.ndarray) -> np.ndarray:
        return np.insert(who.terms[rows], 0, 1.0, axis=1)


def _spread(x: np.ndarray, by_own: np.ndarray) -> np.ndarray:
    """(subject, any, 2 × trait) derivatives by a subject's means and log SDs, as those by the
    coefficients at `_places`. `x` is (subject, 1 + term)."""
    by_mean, by_log_sd = np.split(by_own.astype(np.float32), 2, axis=2)
    by_line = (x[:, None, :, None] * by_mean[:, :, None]).reshape(*by_mean.shape[:2], -1)
    return np.concatenate([by_line, by_log_sd], axis=2)


def stratified(block: Block, chances: np.ndarray) -> Block:
    """Some of its subjects, by their (group,) `chances`, weighted to stand for all.

    One with an outlying covariate or a large weight is likelier to be taken, as it says more.
    """
    who = block.who.at(block.order)
    say = np.square(who.terms).max(axis=1, initial=0) * np.maximum(who.weight, 1) / _USUAL_SQUARE
    own = np.minimum(chances[who.group] * np.maximum(say, 1), 1)
    kept = np.random.default_rng(block.number).random(len(own)) < own
    some = block.at(block.order[kept])
    who = some.who._replace(weight=some.who.weight / own[kept])
    return replace(some, background=who, weighted=True)
