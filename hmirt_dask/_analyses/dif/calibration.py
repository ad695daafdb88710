"""Each group's own items, with their errors, by marginal maximum likelihood under weak priors.

A group's mean and SD trade off against a common change in all its items. They are kept where its
items are on average the fit's; `contrast.py` then settles the matter through the anchors.
"""

from dataclasses import dataclass, replace

import numpy as np

from hmirt_dask._analyses.dif.sums import Items, Products, Reading, Sums, Version

_PRIOR_SD = np.array([2.0, 0.6])
"""Of u and v, times the slope if that is above 1. Wider lets small groups' items run away."""
_PRIOR_SUBJECTS = 3.0
"""So many imagined subjects from the whole population steady a tiny group's mean and SD."""
_RECENTRING = 100.0
"""A group with less information than this on a trait leaves its scale to the items' priors."""
_LONGEST_STEP = 0.4
"""In SDs of the prior."""
_PLACING_ROUNDS, _MOST_ROUNDS = 4, 30
"""The first rounds move the mean and SD alone, so that a gap in ability is not put on the items."""


@dataclass(frozen=True)
class Calibration:
    """A group's version, the sums that led to it, and products from a sample of the group.

    Weights are scaled so that they and their squares have the same sum.
    """

    items: Items
    version: Version
    sums: Sums
    products: Products

    @property
    def covariance(self) -> np.ndarray:
        """(item, 2, 2) of u and v: a sandwich, which is the inverse information without weights."""
        bread = np.linalg.inv(self._carried(self.products.marginal))
        return bread @ self._carried(self.products.noise) @ bread

    def newton(self) -> np.ndarray:
        """(item, 2) the step from `version` to the mode, for each item by itself."""
        sd = _prior_sd(self.items)
        gradient = self.sums.gradient - self.version.change / sd**2
        step = np.linalg.solve(self._carried(self.products.marginal), gradient[..., None])[..., 0]
        return step / np.maximum(np.abs(step / sd).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)

    def in_errors(self, step: np.ndarray) -> np.ndarray:
        """(item,) the length of a step, in standard errors."""
        precision = self._carried(self.products.marginal)
        return np.sqrt(np.einsum("ip,ipq,iq->i", step, precision, step))

    def moved(self, step: np.ndarray) -> "Calibration":
        return replace(self, version=self.version._replace(change=self.version.change + step))

    def _carried(self, products: np.ndarray) -> np.ndarray:
        """What is to the expected information of `sums` as `products` are to the complete ones.

        The ratio is steady where the products themselves are not, and needs only a sample.
        """
        prior = np.eye(2) / _prior_sd(self.items)[:, None] ** 2
        wanted = np.linalg.cholesky(self.sums.information + prior)
        turn = wanted @ np.linalg.inv(np.linalg.cholesky(self.products.complete + prior))
        return turn @ (products + prior) @ turn.swapaxes(1, 2)


def calibrate(items: Items, sheets: np.ndarray, weights: np.ndarray, settled: float) -> Calibration:
    """From a group's sheets, until no step is longer than `settled` standard errors."""
    version = Version.unchanged(items)
    for _ in range(_PLACING_ROUNDS):
        version = _placed(items, version, Reading(items, version).sums(sheets, weights))
    products = Reading(items, version).products(sheets, weights)
    rate, last = np.ones((len(items.slope), 1)), np.zeros_like(version.change)
    for _ in range(_MOST_ROUNDS):
        found = Calibration(items, version, Reading(items, version).sums(sheets, weights), products)
        step = found.newton()
        # Items that overshoot together, as on a very short test, slow down.
        rate[(step * last).sum(axis=1) < -0.5 * (last * last).sum(axis=1)] *= 0.6
        last = step
        version = _recentred(items, found.moved(rate * step).version, found.sums)
        if found.in_errors(version.change - found.version.change).max() < settled:
            break
    return Calibration(
        items, version, found.sums, Reading(items, version).products(sheets, weights)
    )


def _prior_sd(items: Items) -> np.ndarray:
    return np.maximum(np.abs(items.slope), 1)[:, None] * _PRIOR_SD


def _placed(items: Items, version: Version, sums: Sums) -> Version:
    """An EM step for the means and SDs: those that best give each item's moments of z."""
    members, first, second = sums.moments.T
    whole = members + _PRIOR_SUBJECTS
    mean = first / whole
    log_sd = np.log((second + _PRIOR_SUBJECTS) / whole - mean**2) / 2

    def by_trait(rows: np.ndarray, target: np.ndarray) -> np.ndarray:
        weighted = rows.T * members
        ridge = _PRIOR_SUBJECTS * np.eye(len(weighted))
        return np.linalg.solve(weighted @ rows + ridge, weighted @ target)

    pull = _PRIOR_SUBJECTS / (_PRIOR_SUBJECTS + (members[:, None] * items.design.loads).max(axis=0))
    return version._replace(
        mean=version.mean + version.sd * by_trait(items.axes, mean),
        sd=version.sd ** (1 - pull) * np.exp(by_trait(items.shares, log_sd)),
    )


def _recentred(items: Items, version: Version, sums: Sums) -> Version:
    """The same curves, with what all the changes have in common moved into the means and SDs."""
    none = np.zeros_like(items.axes)
    terms = np.stack([np.hstack([items.axes, none]), np.hstack([none, items.shares])], axis=1)
    terms *= items.slope[:, None, None]
    weighted = (sums.information @ terms).reshape(version.change.size, -1).T
    normal = weighted @ terms.reshape(weighted.T.shape) + _RECENTRING * np.eye(len(weighted))
    origin, log_unit = np.split(np.linalg.solve(normal, weighted @ version.change.ravel()), 2)
    (u, v), unit = version.change.T, np.exp(log_unit)
    slope = (items.slope + v) / np.exp(items.shares @ log_unit)
    change = np.column_stack([u - slope * (items.axes @ origin), slope - items.slope])
    return Version(change, origin + unit * version.mean, unit * version.sd)
