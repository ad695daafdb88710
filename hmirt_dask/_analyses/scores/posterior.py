"""The posteriors of a block of answer sheets, given one draw of the parameters."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from hmirt_dask._analyses.scores.likelihood import Likelihood
from hmirt_dask._analyses.scores.points import Points, axis_scan
from hmirt_dask._model.regression import Placement
from hmirt_dask._posterior.ep.propagation import propagate
from hmirt_dask._posterior.ep.scratch import Scratch
from hmirt_dask._posterior.ep.weights import (
    bending,
    normalise,
    square_roots,
    weigh,
    weighted_moments,
)
from hmirt_dask._simd.tiles import aligned

_MOST_WEIGHED_TRAITS = 20
"""With more, the noise of importance sampling exceeds the error that it would remove."""
_SETTLED = 0.08**2
"""After a pass that moves no site's marginal further, in SDs, little is left to move."""
_SKEWED = 0.33
_WIDER = 2.0
"""An axis is odd if the posterior's mean square along it is this many times the Gaussian's."""
_BENT, _MOST_BENT_TRAITS = 0.5, 12
"""With less `bending` a Gaussian is within about 0.05 SD. With more traits, points gain little."""
_NEARLY_ALL, _OFF = 0.85, 0.05
_DAMPED_PASSES = ((2, 1.0), (4, 0.6), (12, 0.3))


class Doubt(IntEnum):
    """How far from Gaussian a posterior may be."""

    NONE, SKEWED, BENT, ODD = range(4)


@dataclass
class Posteriors:
    """Gaussian approximations, and the importance weights that make them exact.

    sheets   (subject, item) categories.
    sites    (subject, 2, site) precision and shift of each Gaussian site.
    moments  (subject, trait + 2, trait): the covariance, then the mean, then the third cumulants.
    change   (subject,) the largest squared move in the last pass.
    placement  (subject, 2, trait) the prior means and SDs. No rows if they are 0 and 1, which
             `log_evidence` assumes.
    """

    model: Likelihood
    sheets: np.ndarray
    sites: np.ndarray
    moments: np.ndarray
    change: np.ndarray
    placement: np.ndarray

    @classmethod
    def of(
        cls,
        model: Likelihood,
        sheets: np.ndarray,
        near: "Posteriors | None" = None,
        placement: Placement | None = None,
    ) -> "Posteriors":
        """Propagate until settled, starting from the sites of `near`: another draw's."""
        n, (n_sites, width) = len(sheets), model.load.shape
        sites = np.zeros((n, 2, n_sites)) if near is None else near.sites.copy()
        priors = np.empty((0 if placement is None else n, 2, width))
        if placement is not None:
            priors[:, 0], priors[:, 1] = placement
        found = cls(model, sheets, sites, np.empty((n, width + 2, width)), np.empty(n), priors)
        found._propagate(3 if near is None else 2, 1.0)
        for sweeps, rate in _DAMPED_PASSES:
            rows = np.flatnonzero(found.change > _SETTLED)
            if len(rows):
                part = found[rows]
                part._propagate(sweeps, rate)
                found.sites[rows], found.moments[rows] = part.sites, part.moments
                found.change[rows] = part.change
        return found

    def __getitem__(self, rows: np.ndarray) -> "Posteriors":
        arrays = self.sheets, self.sites, self.moments, self.change, self.placement
        return Posteriors(self.model, *(array[rows] if len(array) else array for array in arrays))

    def _propagate(self, sweeps: int, rate: float) -> None:
        tables, state = self.model.tables, (self.sites, self.moments, self.change)
        prior = self.model.prior, self.placement
        propagate(self.sheets, *prior, tables, sweeps, rate, *state, Scratch.make(tables))

    @property
    def mean(self) -> np.ndarray:
        return self.moments[:, -2]

    @cached_property
    def roots(self) -> np.ndarray:
        return roots_of(self.moments)

    def gradients(self) -> tuple[np.ndarray, np.ndarray]:
        """(subject, first-level trait) of a sheet's log chance, in the prior's mean and log SD.

        They are E[g] and E[(θ - mean) g], where g is the gradient of the sites' log in θ. That is
        linear in θ, so no covariance is inverted.
        """
        first = self.model.values.a.shape[1]
        by_mean, curvature = np.zeros((2, first, len(self.sheets)))
        for s, load in enumerate(self.model.load):
            own, precision = np.flatnonzero(load), self.sites[:, 0, s]
            pull = self.sites[:, 1, s] - precision * sum(load[u] * self.mean[:, u] for u in own)
            for t in own:
                along = sum(load[u] * self.moments[:, t, u] for u in own)
                by_mean[t] += load[t] * pull
                curvature[t] += load[t] * precision * along
        moved = (self.mean - self.placement[:, 0])[:, :first]
        return by_mean.T, moved * by_mean.T - curvature.T

    def log_weights(self, points: Points, choice: np.ndarray | int = 0) -> np.ndarray:
        """(subject, point) log weights of θ = mean + root z, for each subject's set of points."""
        chosen = np.broadcast_to(choice, len(self.sheets)).astype(np.int64)
        ratio = points.log_weight.take(chosen, 0, aligned((len(chosen), points.z.shape[2])), "clip")
        tables, state = self.model.tables, (self.sites, self.moments, self.roots)
        weigh(self.sheets, tables, *state, points.z, chosen, ratio, Scratch.make(tables))
        return ratio

    def doubts(self) -> np.ndarray:
        """(subject,) each one's `Doubt`.

        Propagation errs by about the product of different sites' skewness, so it is exact for
        sites that are independent. A second mode shows in a scan along each axis. Where an upper
        trait all but fixes several of the first level, the scan along it shows the error itself.
        Guessing on items of several traits bends a posterior between the axes, where no scan looks.
        """
        load, (n, _, width) = self.model.load, self.moments.shape
        between = load @ self.model.prior @ load.T
        if np.count_nonzero(between) <= len(between) or width > _MOST_WEIGHED_TRAITS:
            return np.full(n, Doubt.NONE)
        first, variance = self.model.values.a.shape[1], variance_of(self.moments)
        squared = (np.square(self.moments[:, -1]) / (variance * variance * variance)).T
        upper = squared[first:].max(axis=0, initial=0)
        skewed = np.maximum(upper, sum(squared) / width) > _SKEWED**2
        scan, steps = axis_scan(width)
        logs = self.log_weights(scan).T[: width * len(steps)].reshape(width, len(steps), -1).copy()
        weights = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -60))
        total, second = (
            sum(np.float32(x**k) * weights[:, p] for p, x in enumerate(steps)) for k in (0, 2)
        )
        spread = np.asarray(second / total)
        odd = (spread > _WIDER).any(axis=0) | (self.change > _SETTLED)
        shares = np.square(self.roots[:, :first, first:]) / variance[:, :first, None]
        binding = (shares > _NEARLY_ALL).sum(axis=1).T > 1
        skewed |= (binding & (np.abs(spread[first:] - 1) > _OFF)).any(axis=0)
        bend = np.zeros(n)
        if width <= _MOST_BENT_TRAITS:
            bending(self.sheets, self.model.tables, self.sites, self.moments, self.roots, bend)
        return np.select([odd, bend > _BENT, skewed], [Doubt.ODD, Doubt.BENT, Doubt.SKEWED])

    def widened(self) -> "Posteriors":
        """With weaker sites, as a proposal that reaches other modes. Less so with many traits."""
        share = max(1 - 0.85 * np.sqrt(5 / self.model.values.a.shape[1]), 0.15)
        wide = replace(self[np.arange(len(self.sheets))], sites=share * self.sites)
        wide._propagate(0, 1.0)
        return wide

    def reweighted(self, points: Points, choice: int) -> tuple[np.ndarray, np.ndarray]:
        """`moments` by importance sampling, and (subject,) the sum of the squared weights."""
        weights, _, squares = normalised(self.log_weights(points, choice))
        moments = self.moments.copy()
        weighted_moments(weights, self.roots, points.z[choice], moments)
        return moments, squares

    def log_evidence(self, points: Points, choice: np.ndarray | int) -> np.ndarray:
        """(subject,) log chance of each sheet, with θ integrated out."""
        load, precision, shift = self.model.load, self.sites[:, 0], self.sites[:, 1]
        n_sites, width = load.shape
        outer = np.einsum("st,su->stu", load @ self.model.prior, load).reshape(n_sites, -1)
        shrink = np.eye(width) + (precision @ outer).reshape(-1, width, width)
        eta = self.mean @ load.T
        gaussian = ((precision * eta - shift) * eta).sum(axis=1) - np.linalg.slogdet(shrink)[1]
        return gaussian / 2 + normalised(self.log_weights(points, choice))[1]


def variance_of(moments: np.ndarray) -> np.ndarray:
    return moments.diagonal(axis1=1, axis2=2)


def roots_of(moments: np.ndarray) -> np.ndarray:
    """(subject, trait, trait) upper triangular R with R R' the covariance."""
    roots = np.zeros((len(moments), moments.shape[2], moments.shape[2]))
    square_roots(moments, roots)
    return roots


def normalised(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weights that sum to 1 in each row (in place), the log of their old sum, and Σ weight²."""
    log_total, squares = np.empty((2, len(logs)))
    normalise(logs, log_total, squares)
    return logs, log_total, squares


def block_size(model: Likelihood, points: int = 0) -> int:
    """How many sheets to take at a time, so that no array is much above 8 MB."""
    n_sites, width = model.load.shape
    return int(np.clip(2**20 // max(width * (width + 20), 2 * n_sites, points), 64, 4096))
