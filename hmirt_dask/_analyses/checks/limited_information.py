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
from hmirt_dask._model.design import MISSING, Parameters

_CELLS = 2**20
_POINTS = 2**12, 2**14
"""Categories times points, and the range of the points. The time follows the first."""
_FEW_PATTERNS = 256
"""Of missing answers. With more, as when they are scattered, Ξ needs the most points."""
_LEAST_POINTS = 20
"""A pair that fewer points carry has too rough a variance."""
_STEP = 1e-6
_COLLINEAR = 1e-10
"""An eigenvalue of the correlations between derivatives, below which a direction is not theirs."""
_TOLERANCE = 1e-3
"""Of conjugate gradients. The χ² errs by about its square."""
_MOST_ITERATIONS = 500


class _PointTables:
    """Points of `theta`, each with one subject's group and missing answers. Those count as 0.

    given, mean       (item, point) whether there is an answer, and its expected score.
    probability       (row, point)
    count, row_count  (item, item) and (row,) how many points have them.
    """

    def __init__(
        self,
        items: ScoredItems,
        points: TraitPoints,
        group: np.ndarray,
        categories: np.ndarray,
        seed: int,
    ) -> None:
        self.group = group
        self.theta = points.draw(group, seed)
        self.given = (categories.T != MISSING).astype(np.float32, order="C")
        self.probability = items.probabilities(self.theta) * self.given[items.rows.item]
        self.mean = items.scoring @ self.probability
        self.count = (self.given @ self.given.T).clip(1).astype(float)
        self.row_count = self.count.diagonal()[items.rows.item]


class MarginModel:
    """The statistics under a model, each over its standard error.

    They are those of the `pairs` (item, item) that enough subjects and points share, and of the
    items that have any. A vector has the categories first, and then the pairs above the diagonal.
    """

    def __init__(
        self, items: ScoredItems, points: TraitPoints, sheets: Sheets, pairs: np.ndarray
    ) -> None:
        self._items = items
        self._points = points
        self._first, self._second = (
            _PointTables(items, points, sheets.group[own], sheets.categories[own], seed)
            for seed, own in enumerate(_carriers(sheets, len(items.score)))
        )
        self.pairs = pairs & (np.minimum(self._first.count, self._second.count) >= _LEAST_POINTS)
        self._pair = np.nonzero(np.triu(self.pairs, 1))
        rows = items.rows
        self._row = np.flatnonzero((rows.category > 0) & self.pairs.any(axis=1)[rows.item])

    def _vector(self, by_row: np.ndarray, by_pair: np.ndarray) -> np.ndarray:
        return np.concatenate([by_row[self._row], by_pair[self._pair]])

    def chi_squared(self, sample: MarginSample) -> tuple[float, int]:
        """With its degrees of freedom. It is NaN if there are none."""
        observed, expected, size, product_sd = sample
        row_size = size.diagonal()[self._items.rows.item]
        row_sd = np.sqrt((expected.shares * (1 - expected.shares)).clip(1e-12))
        scale = self._vector(np.sqrt(row_size) / row_sd, np.sqrt(size) / product_sd)
        if not len(scale):
            return np.nan, 0
        gaps = self._vector(observed.shares - expected.shares, observed.product - expected.product)
        projection, rank = _projection_away(sparse.diags_array(scale) @ self._jacobian())
        if rank >= len(scale):
            return np.nan, 0
        residuals = projection @ (scale * gaps)
        covariance = projection @ self._covariance(self._first) @ projection
        solution, failed = cg(covariance, residuals, rtol=_TOLERANCE, maxiter=_MOST_ITERATIONS)
        # Noise in Ξ inflates its inverse. It inflates this other estimate three times as much.
        again = solution @ (self._covariance(self._second) @ solution)
        unbiased = max(float(3 * residuals @ solution - again) / 2, 0.0)
        return np.nan if failed else unbiased, len(scale) - rank

    def _covariance(self, tables: _PointTables) -> LinearOperator:
        """Ξ, as correlations. The product Ξ v is each statistic's covariance with f = v · them.

        Given θ, let a score be its mean μ plus a residual r. Then f is the sum of three
        uncorrelated parts: its mean given θ, terms in one answer each, and Σ v_ij r_i r_j.
        """
        items = self._items
        item = items.rows.item
        score = items.score.astype(np.float32)[:, None]
        adding = items.adding.astype(np.float32)
        scoring = items.scoring.astype(np.float32)
        given = tables.given
        probability = tables.probability.astype(np.float32)
        mean = tables.mean.astype(np.float32)
        square = scoring @ (score * probability)
        variance = square - mean**2
        variances = variance @ variance.T
        product = (mean @ mean.T / tables.count).astype(np.float32)
        shares = tables.probability.sum(axis=1) / tables.row_count
        centred = probability - shares.astype(np.float32)[:, None] * given[item]
        diagonal = self._vector(
            tables.row_count * shares * (1 - shares), square @ square.T - tables.count * product**2
        )
        scale = diagonal.clip(1e-12) ** -0.5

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
            slopes = self._columns(everyone, by_eta * self._first.theta[:, t])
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
        by_covariance = steepness @ steepness.T / self._first.count
        correlation = design.first_correlation(self._points.values)
        for moved in _nudged(self._points, *labels.STRUCTURAL_KINDS):
            change = (design.first_correlation(moved) - correlation) / _STEP
            by_pair = self._items.a @ change @ self._items.a.T * by_covariance
            columns.append(self._vector(np.zeros(len(by_eta)), by_pair)[:, None])
        for moved in _nudged(self._points, "shape"):
            change = (self._points.draw(self._first.group, 0, moved) - self._first.theta) / _STEP
            by_shape = by_eta * (self._items.a @ change.T)[self._items.rows.item]
            columns.append(self._columns(everyone, by_shape).sum(axis=1)[:, None])
        return sparse.hstack([sparse.csc_array(part) for part in columns], format="csc")

    def _derivative(
        self, some: np.ndarray, eta: float = 0.0, cuts: np.ndarray | float = 0.0, c: float = 0.0
    ) -> np.ndarray:
        """(row, point) of `some` items' probabilities, along a step of length `_STEP`."""
        items = self._items
        rows = items.rows.take(some)
        moved = rows.probabilities(
            items.a[some] @ self._first.theta.T + eta, items.cuts[some] + cuts, items.c[some] + c
        )
        before = self._first.probability[np.isin(items.rows.item, some)]
        return np.asarray(moved * self._first.given[some[rows.item]] - before) / _STEP

    def _columns(self, some: np.ndarray, derivative: np.ndarray) -> sparse.csc_array:
        """(statistic, one of `some` items) from the `derivative` (row, point) of each one's own."""
        items = self._items
        rows = np.flatnonzero(np.isin(items.rows.item, some))
        by_row = np.zeros(len(items.score))
        by_row[rows] = derivative.sum(axis=1) / self._first.row_count[rows]
        by_pair = np.zeros(self._first.count.shape)
        by_pair[some] = (
            items.scoring[some][:, rows] @ derivative @ self._first.mean.T / self._first.count[some]
        )
        one, other = self._pair
        pair = len(self._row) + np.arange(len(one))
        values = np.concatenate([by_row[self._row], by_pair[one, other], by_pair[other, one]])
        statistic = np.concatenate([np.arange(len(self._row)), pair, pair])
        item = np.concatenate([items.rows.item[self._row], one, other])
        shape = len(self._row) + len(pair), len(by_pair)
        return sparse.csc_array((values, (statistic, item)), shape)[:, some]


def _carriers(sheets: Sheets, categories: int) -> np.ndarray:
    """(2, point) subjects at even steps of their squared weights, with like ones side by side."""
    kinds = np.column_stack([np.packbits(sheets.categories != MISSING, axis=1), sheets.group])
    order = np.lexsort(kinds.T)
    is_scattered = np.diff(kinds[order], axis=0).any(axis=1).sum() > _FEW_PATTERNS
    wanted = _POINTS[1] if is_scattered else np.clip(_CELLS // categories, *_POINTS)
    count = 2 ** int(wanted - 1).bit_length()
    total = np.square(sheets.weight[order]).cumsum()
    steps = np.arange(count) + np.array([[0.25], [0.75]])
    return order[total.searchsorted(steps * total[-1] / count)]


def _nudged(points: TraitPoints, *kinds: str) -> Iterator[Parameters]:
    """The values, with each free parameter of some `kinds` in turn a step nearer to 0."""
    places = labels.places(points.design, fixed=False)
    for field, is_free in (places[kind] for kind in kinds):
        for place in np.flatnonzero(is_free):
            moved = points.values.copy()
            entries = getattr(moved, field)
            entries[place] -= np.copysign(_STEP, entries[place])
            yield moved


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
