"""The answers' margins of first and second order, as observed and as a model expects them.

An answer's *score* is its category, standardised by the item's observed mean and SD. A pair's sums
are over those who answered both items. They are set against the whole of each subject's group, so
who answered what must not depend on ability within a group.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.sparse import csr_array
from scipy.special import ndtri
from scipy.stats import qmc

from hmirt_dask._analyses.scores.draws import Draws, averaged, thinned
from hmirt_dask._model.census import runs
from hmirt_dask._model.design import MISSING, Parameters
from hmirt_dask._model.items.table import CategoryRows
from hmirt_dask._model.regression import population_parts
from hmirt_dask._store.fit import design_of, draws_of

_POINTS = 2**15
_LEAST_POINTS = 2**9
"""Of θ, for everyone and for one group. Their error in a margin is then well below that of
100,000 subjects."""
_AT_ONCE = 2**12


class Sheets(NamedTuple):
    """Some subjects' (subject, item) categories, their groups and their weights."""

    categories: np.ndarray
    group: np.ndarray
    weight: np.ndarray


class TraitPoints:
    """Quasi-random values of the first-level traits, in a fit's population at its posterior mean.

    What covariates and clusters add within a group is taken to have the shape of the rest.

    design, values  The fit's, on the scale that it reports.
    """

    def __init__(self, fit: xr.DataTree, shares: np.ndarray) -> None:
        """`shares` (group,) of the population."""
        self.design = design = design_of(fit)
        self.values = Draws(design, averaged(fit)).centre()
        first = design.n_first
        self._mean = np.zeros((1, first))
        self._sd = np.ones((1, first))
        self._turn = np.eye(first)
        if design.regression.places:
            parts = population_parts(design, draws_of(thinned(fit)).population.mean(axis=(0, 1)))
            self._mean = parts.group_mean[:, :first]
            self._sd = parts.group_sd[:, :first]
            if design.regression.terms or design.regression.clusters:
                within = self._within_groups(parts.correlation[:first, :first], shares)
                modelled = design.first_correlation(self.values)
                self._turn = np.linalg.pinv(_square_root(modelled)) @ _square_root(within)

    def _within_groups(self, correlation: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The correlations that give the whole cohort's. Its mean and SD are the last row."""
        gaps = (self._mean - self._mean[-1])[: len(shares)]
        sd = self._sd[: len(shares)]
        covariance = correlation * np.outer(self._sd[-1], self._sd[-1]) - gaps.T * shares @ gaps
        return np.asarray(covariance / (sd.T * shares @ sd))

    def draw(self, group: np.ndarray, seed: int, values: Parameters | None = None) -> np.ndarray:
        """(point, trait) for members of these groups. Any run of points is evenly spread.

        With other `values`, the same seed gives the points that correspond.
        """
        sobol = qmc.Sobol(len(self.design.traits), rng=seed)
        uniform = sobol.random_base2((len(group) - 1).bit_length())[: len(group)]
        # The first dimensions are the most even, and roots matter most.
        normals = ndtri(uniform.clip(2.0**-32)).T[::-1]
        standard = self.design.traits_from(values or self.values, normals)[: len(self._turn)].T
        return np.asarray(self._mean[group] + self._sd[group] * (standard @ self._turn))


def _square_root(matrix: np.ndarray) -> np.ndarray:
    sizes, axes = np.linalg.eigh(matrix)
    return np.asarray(axes * np.sqrt(np.where(sizes > 1e-9, sizes, 0)) @ axes.T)


class ScoredItems:
    """Some of a fit's `items`, which are the columns of some sheets.

    a, cuts, c       Their values.
    varies           (item,) whether the sheets differ on it.
    score            (row,) of each category, as `rows` lists them.
    adding, scoring  (item, row) turn a table into its items' sums, and into their mean scores.
    """

    def __init__(self, points: TraitPoints, items: np.ndarray, sheets: Sheets) -> None:
        design = points.design
        self.items = items
        self.rows = rows = CategoryRows(design.categories[items], design.kinds[items])
        self.a = points.values.a[items]
        self.cuts = points.values.cuts[items]
        self.c = points.values.c[items]
        counts = category_sums(rows, sheets)
        shares = counts / rows.by_item(counts)[rows.item]
        deviation = rows.category - rows.by_item(shares * rows.category)[rows.item]
        variance = rows.by_item(shares * deviation**2)
        self.varies = variance > 1e-9
        self.score = deviation / np.sqrt(np.where(self.varies, variance, 1))[rows.item]
        self.adding = csr_array((np.ones(len(rows.item)), (rows.item, range(len(rows.item)))))
        self.scoring = csr_array(self.adding * self.score)

    def probabilities(self, theta: np.ndarray) -> np.ndarray:
        """(row, point)."""
        return self.rows.probabilities(self.a @ theta.T, self.cuts, self.c)


def category_sums(rows: CategoryRows, sheets: Sheets) -> np.ndarray:
    """(row,) the weight of those who chose each category."""
    return np.concatenate(
        [
            np.bincount(column, sheets.weight, MISSING + 1)[:count]
            for column, count in zip(sheets.categories.T, rows.categories, strict=True)
        ]
    )


class Margins(NamedTuple):
    """Weighted means. Entry (i, j) is among those who answered both items.

    shares                (row,) of each category.
    mean, square, product (item, item) of i's score, of its square, and of that times j's.
    """

    shares: np.ndarray
    mean: np.ndarray
    square: np.ndarray
    product: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        return self.square - self.mean**2

    @property
    def correlation(self) -> np.ndarray:
        variances = (self.variance * self.variance.T).clip(1e-30)
        return np.asarray((self.product - self.mean * self.mean.T) / np.sqrt(variances))


class MarginSample(NamedTuple):
    """
    size        (item, item) Kish's effective number of those who answered both.
    product_sd  (item, item) of the product of two scores, as expected.
    """

    observed: Margins
    expected: Margins
    size: np.ndarray
    product_sd: np.ndarray


def compare_margins(items: ScoredItems, points: TraitPoints, sheets: Sheets) -> MarginSample:
    rows = items.rows
    count = len(rows.first)
    weight, squared_weight, product_variance = np.zeros((3, count, count))
    observed, expected = np.zeros((2, 3, count, count))
    expected_shares = np.zeros(len(rows.item))
    for seed, (group, members) in enumerate(runs(sheets.group)):
        own_weight = np.zeros((count, count))
        for given, score, w in _blocks(items, sheets, members):
            weighted = given * w
            own_weight += weighted @ given.T
            squared_weight += weighted @ weighted.T
            observed += score @ weighted.T, score**2 @ weighted.T, score * w @ score.T
        share = sheets.weight[members].sum() / sheets.weight.sum()
        power = int(max(_POINTS * share, _LEAST_POINTS) - 1).bit_length()
        theta = points.draw(np.full(2**power, group), seed)
        shares, product, squared_product = _expectations(items, theta)
        mean = rows.by_item(shares * items.score)[:, None]
        square = rows.by_item(shares * items.score**2)[:, None]
        expected += own_weight * mean, own_weight * square, own_weight * product
        expected_shares += own_weight.diagonal()[rows.item] * shares
        product_variance += own_weight * (squared_product - product**2)
        weight += own_weight

    weight = weight.clip(1e-30)
    by_row = weight.diagonal()[rows.item]
    return MarginSample(
        Margins(category_sums(rows, sheets) / by_row, *(observed / weight)),
        Margins(expected_shares / by_row, *(expected / weight)),
        weight**2 / squared_weight.clip(1e-30),
        np.sqrt((product_variance / weight).clip(1e-12)),
    )


def _blocks(
    items: ScoredItems, sheets: Sheets, members: np.ndarray
) -> Iterator[tuple[np.ndarray, ...]]:
    """In float32: (item, subject) whether there is an answer, its score or 0, and the weights."""
    first = items.rows.first
    lowest = items.score[first, None].astype(np.float32)
    step = items.score[first + 1, None].astype(np.float32) - lowest
    for start in range(0, len(members), _AT_ONCE):
        some = members[start : start + _AT_ONCE]
        categories = sheets.categories.T.take(some, axis=1)
        given = (categories != MISSING).astype(np.float32)
        yield given, given * (lowest + step * categories), sheets.weight[some].astype(np.float32)


def _expectations(items: ScoredItems, theta: np.ndarray) -> tuple[np.ndarray, ...]:
    """Of each category (row,), and of two scores' product and its square (item, item)."""
    shares = np.zeros(len(items.score))
    products = np.zeros((2, len(items.a), len(items.a)))
    for start in range(0, len(theta), _AT_ONCE):
        probability = items.probabilities(theta[start : start + _AT_ONCE])
        mean = items.scoring @ probability
        square = items.scoring**2 @ probability
        shares += probability.sum(axis=1)
        products += mean @ mean.T, square @ square.T
    return shares / len(theta), *(products / len(theta))
