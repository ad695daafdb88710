"""The χ² of the margins: Maydeu-Olivares and Joe's M2, or with graded items Cai and Monroe's C2.

The *statistics* are the share of each category but an item's lowest, and each pair's mean product
of scores. With e their residuals, Ξ the covariance of those under the model, and Δ their
derivatives by the free parameters,

    C2 = e′ Π (Π Ξ Π)⁺ Π e,  where Π projects away from the columns of Δ.

Ξ has a row for each pair, so it would take 2.4 GB for 185 items. It is never formed. Answers are
independent given θ, which makes Ξ v a few products of (item, point) matrices, and conjugate
gradients need nothing else. Each point of θ carries one subject's group and missing answers, so Ξ
is that of the design as it was sat.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from hmirt_dask._analyses.checks.margins import MarginSample, ScoredItems, Sheets, TraitPoints
from hmirt_dask._model import labels
from hmirt_dask._model.design import MISSING
from hmirt_dask._model.items.families import OF_ITEMS
from hmirt_dask._model.regression import POPULATION_KINDS

_CELLS = 2**20
_POINTS = 2**12, 2**14
"""Categories times points, and the range of the points. The time follows the first."""
_LEAST_POINTS = 20
"""A pair that fewer points carry has too rough a variance."""
_STEP = 1e-6
_COLLINEAR = 1e-10
"""An eigenvalue of the correlations between derivatives, below which a direction is not theirs."""
_TOLERANCE = 1e-3
"""Of conjugate gradients. The χ² errs by about its square."""
_MOST_ITERATIONS = 500


class MarginModel:
    """The statistics under a model, each over its rough standard error.

    They are those of the `pairs` (item, item) that enough subjects and points share, and of the
    items that have any. A vector has the categories first, and then the pairs above the diagonal.
    """

    def __init__(
        self, items: ScoredItems, points: TraitPoints, sheets: Sheets, pairs: np.ndarray
    ) -> None:
        self._items = items
        self._points = points
        rows = items.rows
        power = int(np.clip(_CELLS // len(rows.item), *_POINTS) - 1).bit_length()
        carriers = _carriers(sheets, 2**power)
        self._theta = points.draw(sheets.group[carriers], seed=0)
        self._given = (sheets.categories[carriers].T != MISSING).astype(float, order="C")
        self._count = (self._given @ self._given.T).clip(1)
        self.pairs = pairs & (self._count >= _LEAST_POINTS)
        self._pair = np.nonzero(np.triu(self.pairs, 1))
        self._row = np.flatnonzero((rows.category > 0) & self.pairs.any(axis=1)[rows.item])

        self._probability = items.probabilities(self._theta) * self._given[rows.item]
        self._mean = items.scoring @ self._probability
        self._row_count = self._count.diagonal()[rows.item]
        self._shares = self._probability.sum(axis=1) / self._row_count
        self._row_sd = np.sqrt((self._shares * (1 - self._shares)).clip(1e-9))

    def _vector(self, by_row: np.ndarray, by_pair: np.ndarray) -> np.ndarray:
        return np.concatenate([by_row[self._row], by_pair[self._pair]])

    def chi_squared(self, sample: MarginSample) -> tuple[float, int]:
        """With its degrees of freedom. It is NaN if there are none."""
        observed, expected, size = sample
        row_size = size.diagonal()[self._items.rows.item]
        scale = self._vector(np.sqrt(row_size) / self._row_sd, np.sqrt(size))
        if not len(scale):
            return np.nan, 0
        gaps = self._vector(observed.shares - expected.shares, observed.product - expected.product)
        projection, rank = _projection_away(sparse.diags_array(scale) @ self._jacobian())
        if rank >= len(scale):
            return np.nan, 0
        residuals = projection @ (scale * gaps)
        covariance = projection @ self._covariance() @ projection
        solution, failed = cg(covariance, residuals, rtol=_TOLERANCE, maxiter=_MOST_ITERATIONS)
        return np.nan if failed else float(residuals @ solution), len(scale) - rank

    def _covariance(self) -> LinearOperator:
        """Ξ. The product Ξ v is each statistic's covariance with f = v · statistics.

        Given θ, let a score be its mean μ plus a residual r. Then f is the sum of three
        uncorrelated parts: its mean given θ, terms in one answer each, and Σ v_ij r_i r_j.
        """
        items = self._items
        item = items.rows.item
        score = items.score.astype(np.float32)[:, None]
        adding = items.adding.astype(np.float32)
        scoring = items.scoring.astype(np.float32)
        given = self._given.astype(np.float32)
        probability = self._probability.astype(np.float32)
        mean = self._mean.astype(np.float32)
        variance = scoring @ (score * probability) - mean**2
        variances = variance @ variance.T
        product = (mean @ mean.T / self._count).astype(np.float32)
        centred = probability - self._shares.astype(np.float32)[:, None] * given[item]
        scale = 1 / self._vector(np.sqrt(self._row_count) * self._row_sd, np.sqrt(self._count))

        def times(vector: np.ndarray) -> np.ndarray:
            by_row = np.zeros(len(item), np.float32)
            by_pair = np.zeros(product.shape, np.float32)
            by_row[self._row], by_pair[self._pair] = np.split(scale * vector, [len(self._row)])
            by_pair += by_pair.T.copy()

            on_score = by_pair @ mean
            single = probability * (by_row[:, None] + score * on_score[item])
            single -= probability * (adding @ single)[item]
            of_pairs = on_score * mean - (by_pair * product) @ given * given
            given_theta = by_row @ centred + of_pairs.sum(axis=0) / 2

            with_rows = single.sum(axis=1) + centred @ given_theta
            half = (scoring @ single + mean * (given_theta / 2)) @ mean.T
            with_pairs = half + half.T - product * (given * given_theta @ given.T)
            return scale * self._vector(with_rows, with_pairs + by_pair * variances)

        return LinearOperator((len(scale),) * 2, times, dtype=float)

    def _jacobian(self) -> sparse.csc_array:
        """Δ (statistic, direction), for directions that span all that the fit was free to do."""
        design = self._points.design
        own = self._items.items
        is_free = ~design.fixed_item[own]
        everyone = np.arange(len(own))
        by_eta = self._derivative(everyone, eta=_STEP)
        origins = self._columns(everyone, by_eta)
        columns = []
        for t in range(design.n_first):
            slopes = self._columns(everyone, by_eta * self._theta[:, t])
            is_shared = design.shared_slope[own, t]
            columns.append(slopes[:, design.free_slope[own, t] & ~is_shared])
            columns.append(slopes @ is_shared[:, None].astype(float))
            if t in design.regression.linked:
                columns += [part @ self._items.a[:, [t]] for part in (origins, slopes)]
        for cut, has_it in enumerate(design.has_cut[own].T):
            if len(some := np.flatnonzero(has_it & is_free)):
                step = _STEP * np.eye(design.has_cut.shape[1])[cut]
                columns.append(self._columns(some, self._derivative(some, cuts=step)))
        if len(some := np.flatnonzero(design.guessing[own] & is_free)):
            columns.append(self._columns(some, self._derivative(some, c=_STEP)))

        # By Price's theorem, from the derivatives of two mean scores by their η.
        steepness = self._items.scoring @ by_eta
        by_covariance = steepness @ steepness.T / self._count
        for change in _correlation_changes(self._points):
            by_pair = self._items.a @ change @ self._items.a.T * by_covariance
            columns.append(self._vector(np.zeros(len(by_eta)), by_pair)[:, None])
        return sparse.hstack([sparse.csc_array(part) for part in columns], format="csc")

    def _derivative(
        self, some: np.ndarray, eta: float = 0.0, cuts: np.ndarray | float = 0.0, c: float = 0.0
    ) -> np.ndarray:
        """(row, point) of `some` items' probabilities, along a step of length `_STEP`."""
        items = self._items
        rows = items.rows.take(some)
        moved = rows.probabilities(
            items.a[some] @ self._theta.T + eta, items.cuts[some] + cuts, items.c[some] + c
        )
        before = self._probability[np.isin(items.rows.item, some)]
        return np.asarray(moved * self._given[some[rows.item]] - before) / _STEP

    def _columns(self, some: np.ndarray, derivative: np.ndarray) -> sparse.csc_array:
        """(statistic, one of `some` items) from the `derivative` (row, point) of each one's own."""
        items = self._items
        rows = np.flatnonzero(np.isin(items.rows.item, some))
        by_row = np.zeros(len(items.score))
        by_row[rows] = derivative.sum(axis=1) / self._row_count[rows]
        by_pair = np.zeros(self._count.shape)
        by_pair[some] = items.scoring[some][:, rows] @ derivative @ self._mean.T / self._count[some]
        one, other = self._pair
        pair = len(self._row) + np.arange(len(one))
        values = np.concatenate([by_row[self._row], by_pair[one, other], by_pair[other, one]])
        statistic = np.concatenate([np.arange(len(self._row)), pair, pair])
        item = np.concatenate([items.rows.item[self._row], one, other])
        shape = len(self._row) + len(pair), len(by_pair)
        return sparse.csc_array((values, (statistic, item)), shape)[:, some]


def _carriers(sheets: Sheets, count: int) -> np.ndarray:
    """Subjects at even steps of their squared weights, with like ones side by side."""
    pattern = np.packbits(sheets.categories != MISSING, axis=1)
    order = np.lexsort((*pattern.T, sheets.group))
    total = np.square(sheets.weight[order]).cumsum()
    return order[total.searchsorted((np.arange(count) + 0.5) * total[-1] / count)]


def _correlation_changes(points: TraitPoints) -> Iterator[np.ndarray]:
    """The derivative of the first-level traits' correlations by each parameter that links them."""
    design = points.design
    before = design.first_correlation(points.values)
    for kind, (field, is_free) in labels.places(design, fixed=False).items():
        if kind not in (*OF_ITEMS, *POPULATION_KINDS):
            for place in np.flatnonzero(is_free):
                moved = points.values.copy()
                entries = getattr(moved, field)
                entries[place] -= np.copysign(_STEP, entries[place])  # Away from the bounds.
                yield (design.first_correlation(moved) - before) / _STEP


def _projection_away(columns: sparse.csc_array) -> tuple[LinearOperator, int]:
    """Π, and the rank of the `columns`."""
    gram = (columns.T @ columns).toarray()
    length = np.sqrt(gram.diagonal().clip(1e-12))
    sizes, axes = np.linalg.eigh(gram / length / length[:, None])
    kept = sizes > _COLLINEAR
    basis = axes[:, kept] / np.sqrt(sizes[kept]) / length[:, None]

    def project(vector: np.ndarray) -> np.ndarray:
        return np.asarray(vector - columns @ (basis @ (vector @ columns @ basis)))

    return LinearOperator((columns.shape[0],) * 2, project, dtype=float), int(kept.sum())
