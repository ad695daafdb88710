"""Local dependence: pairs of items whose answers go together beyond the traits.

The statistic is Yen's Q3, the correlation of two items' residuals, without its bias. A residual is
an answer less its posterior mean expectation. Two of them share the error in θ, which is why Q3 is
negative on a short test. Adding the posterior covariance of the two expectations gives their
product a mean of zero. That covariance is taken to be linear in θ: the product of the two answers'
loadings on their variables, and of the posterior correlation between those.

A fit hides a dependent pair: its slopes grow until the trait is little more than the two items, and
then all the others seem to depend on each other instead. So each suspect pair is separated, with
one of its answers dropped from every sheet, and the trait is refitted before any pair is judged.
A bank's items cannot be refitted. Its steepest slopes are capped instead, which gives a sound pair
a Q3 of a few hundredths at most.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.special import ndtri
from threadpoolctl import threadpool_limits

from hmirt_dask._analyses.checks.sample import LONG, Sample, can_refit, separated, typical_length
from hmirt_dask._analyses.study import Study
from hmirt_dask._files import PathLike
from hmirt_dask._model.design import MISSING, Design, Parameters
from hmirt_dask._model.responses import Responses
from hmirt_dask._posterior.marginal_ml import MarginalML, Subtest, subtests_of, with_subtests
from hmirt_dask._posterior.marginals import MarginalGrid, Marginals, nodes_for
from hmirt_dask._posterior.moments import item_variables
from hmirt_dask._simd.jit import kernel
from hmirt_dask._store.fit import Source
from hmirt_dask._store.table_files import write_csv

LEVEL = 0.01
LARGE = 0.15
"""A pair is dependent if its Q3 is above `LARGE` in size, and beyond chance among all pairs."""

_CANDIDATES = 100
_CANDIDATES_AN_ITEM = 2
_BANK_CANDIDATES = 900
"""So many pairs are examined closely: some in any case, some for each item, and some for banks."""
_MOST_UNFLAGGED = 50
_MOST_ROUNDS = 5
_DOMINANT = 0.25
"""The two steepest items are suspect with this share of Σ a²."""
_OUTLYING = 2.0
"""So, then, are others with this many times the median slope."""
_SLOPE_CAP = 1.5
"""Times the median slope of a bank."""
_LEAST_BANK_ANSWERS = 30
"""Among a bank's many pairs, an item with fewer cannot show dependence beyond chance."""
_CELLS_AT_ONCE = 2**20
_FILL_FOR_BLAS = 0.1
"""From this share of its cells, a matrix is multiplied faster with its zeros than without."""
_MOST_PRODUCTS = 2**26
"""Of two answers on one sheet, without BLAS. Beyond this, only every few sheets are searched."""
_PRODUCTS_AT_ONCE = 2**22


def pair_fit(
    fit: Source,
    data: Any = None,
    *,
    csv: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: bool = True,
    **table_options: Any,
) -> xr.Dataset:
    """Pairs of items whose answers go together beyond the traits, as when one repeats the other.

    Parameters
    ----------
    fit : xarray.DataTree or path
        What `fit` returned, or its store.
    data : cohort or table, optional
        The answers; by default, the fit's own cohort. If they are many, a sample is used.
    csv : path, optional
        Also write `item`, `other`, `q3` and `flag` to this file.
    overwrite : bool
        Replace `csv` if it exists.
    threads, workers, scheduler, client, progress : optional
        Where to compute and whether to show progress, as for `fit`.
    **table_options
        How to read a table, as for `import_table`.

    Returns
    -------
    xarray.Dataset
        Along `pair` are those that are flagged, the strongest first, and the 50 next furthest
        beyond chance.

        - `item`, `other`: their names.
        - `q3`: the correlation of their residuals, 0 for independent items and 1 for a copy.
        - `flag`: "dependent" if that is above 0.15 in size and beyond chance, or empty.
        - `subjects`: how many subjects it rests on.

    Notes
    -----
    Items that few subjects share cannot be judged. A trait counts as a bank if its subjects meet an
    eighth of its items or fewer. It is then not refitted, and its steepest slopes are capped
    instead.

    Examples
    --------
    >>> answers = cohort["responses"].to_pandas()
    >>> answers["b1"] = answers["b0"]
    >>> first = hm.pair_fit(fit, answers).isel(pair=0)
    >>> first["item"].item(), first["other"].item(), first["flag"].item()
    ('b0', 'b1', 'dependent')
    """
    where = dict(threads=threads, workers=workers, scheduler=scheduler, client=client)
    with Study.open(fit, data, where, progress, table_options, [csv], overwrite) as study:
        sample = Sample(study)
    with threadpool_limits(1):
        return pair_table(sample.design, find_pairs(sample), csv)


class ItemPairs(NamedTuple):
    """The pairs most in doubt.

    items            (pair, 2)
    q3, z, subjects  (pair,) Q3, its size in standard errors, and the subjects behind it.
    values           The sample's parameters, refitted with the dependent pairs separated.
    """

    items: np.ndarray
    q3: np.ndarray
    z: np.ndarray
    subjects: np.ndarray
    is_dependent: np.ndarray
    values: Parameters

    @property
    def dependent(self) -> np.ndarray:
        """(pair, 2) items."""
        return self.items[self.is_dependent]


def pair_table(design: Design, pairs: ItemPairs, csv: PathLike | None = None) -> xr.Dataset:
    """The result of `pair_fit`."""
    items, q3, z, subjects, is_dependent, _ = pairs
    order = np.lexsort((-np.abs(np.where(is_dependent, q3, z)), ~is_dependent))
    order = order[subjects[order] > 0][: len(pairs.dependent) + _MOST_UNFLAGGED]
    item, other = np.array(design.items)[items[order].T]
    flag = np.where(is_dependent[order], "dependent", "")
    columns = {"item": item, "other": other, "q3": q3[order], "flag": flag}
    if csv is not None:
        write_csv(csv, [columns])
    columns["subjects"] = subjects[order].astype(np.int64)
    return xr.Dataset({name: ("pair", values) for name, values in columns.items()})


def find_pairs(sample: Sample) -> ItemPairs:
    """Separate the suspects, refit, and measure, until the dependent pairs are those separated."""
    in_bank = sample.in_bank
    subtests = [s for s in subtests_of(sample.design, sample.values) if not sample.is_bank[s.trait]]
    suspects = np.array([pair for s in subtests for pair in _steepest_pairs(s)], int).reshape(-1, 2)
    pairs = suspects
    is_separated = np.ones(len(pairs), bool)
    for attempt in range(_MOST_ROUNDS):
        kept = separated(sample.responses, pairs[is_separated], sample.seed)
        refitted = [_refitted(s, kept, np.isin(s.items, pairs[is_separated])) for s in subtests]
        values = with_subtests(sample.values, refitted)
        residuals = _Residuals(sample, _capped(sample, values), kept, pairs[is_separated])
        if attempt == 0:
            strongest, tested = residuals.strongest(in_bank)
            critical = -ndtri(LEVEL / max(2 * (tested + len(suspects)), 2))
            pairs, first = np.unique(np.vstack([suspects, strongest]), axis=0, return_index=True)
            is_separated = first < len(suspects)
        q3, z, subjects = residuals.dependence(pairs, is_separated)
        size = np.abs(q3)
        is_dependent = (size > LARGE) & (np.abs(z) > critical)
        to_separate = is_dependent & ~in_bank[pairs].all(axis=1)
        if np.array_equal(to_separate, is_separated):
            break
        # The weaker of the new pairs may only echo the stronger.
        is_strong = size >= size[to_separate & ~is_separated].max(initial=0) / 2
        is_separated = to_separate & (is_separated | is_strong)
    return ItemPairs(pairs, q3, z, subjects, is_dependent, values)


def _steepest_pairs(subtest: Subtest) -> list[tuple[int, ...]]:
    """The pairs that may have taken a trait over."""
    squares = np.square(subtest.slope)
    order = np.argsort(-squares)
    if len(order) < 4 or squares[order[:2]].sum() < _DOMINANT * squares.sum():
        return []
    outlying = np.count_nonzero(squares > _OUTLYING**2 * np.median(squares))
    count = np.clip(outlying, 2, min(len(order) // 2, 6))
    return list(combinations(np.sort(subtest.items[order[:count]]).tolist(), 2))


def _refitted(subtest: Subtest, kept: Responses, suspect: np.ndarray) -> Subtest:
    """`suspect` (item,) set out with no more than the usual slope."""
    if not suspect.any():
        return subtest
    answers = subtest.answers(kept)
    if typical_length(np.diff(answers.starts)) > LONG or not can_refit(answers):
        return subtest
    usual = np.median(np.abs(subtest.slope))
    slope = np.where(suspect, subtest.slope.clip(-usual, usual), subtest.slope)
    start = replace(subtest, slope=slope, cuts=_cuts_for(slope, subtest.slope, subtest.cuts))
    refit = MarginalML(start, answers)
    return refit.subtest(refit.normal()).standardised()


def _capped(sample: Sample, values: Parameters) -> Parameters:
    """With the steepest slopes of banks cut back."""
    if not sample.in_bank.any():
        return values
    slope = np.abs(item_variables(sample.design, values)[1]).clip(1e-9)
    cap = _SLOPE_CAP * np.median(slope[sample.in_bank])
    capped = np.where(sample.in_bank, slope.clip(max=cap), slope)
    a = values.a * (capped / slope)[:, None]
    return replace(values, a=a, cuts=_cuts_for(capped, slope, values.cuts))


def _cuts_for(slope: np.ndarray, old_slope: np.ndarray, old_cuts: np.ndarray) -> np.ndarray:
    """Those that give a new slope about the same share of right answers."""
    return old_cuts * (np.hypot(1, slope) / np.hypot(1, old_slope))[:, None]


class _Residuals:
    """Of a sample's answers, under the posteriors given those that are `kept` of them.

    The answers are held item by item: those to item i lie at `starts[i]:starts[i + 1]`.
    """

    def __init__(
        self, sample: Sample, values: Parameters, kept: Responses, separated_pairs: np.ndarray
    ) -> None:
        design = sample.design
        responses = sample.responses
        grid = MarginalGrid(design, values, nodes_for(design, values, responses))
        tables = _score_tables(grid)
        covariance = np.eye(design.n_first)
        subjects = []
        items = []
        terms = []
        for marginals in grid.marginals(kept, responses, covariance):
            subjects.append(marginals.by_answer(marginals.subject))
            items.append(grid.rows.item[marginals.answers.rows].astype(np.int32))
            terms.append(_terms(grid, tables, marginals))

        self._shape = len(responses), responses.n_items
        places = np.concatenate(subjects), np.concatenate(items)
        order = sparse.csc_array((np.arange(len(places[0]), dtype=np.int32), places), self._shape)
        self._starts = order.indptr.astype(np.int32)
        self._subjects = order.indices.astype(np.int32)
        self._terms = np.hstack(terms).take(order.data, axis=1)

        self._is_kept = np.ones(order.nnz, bool)
        paired = np.unique(separated_pairs)
        for i, column in zip(paired, kept.of_items(paired).dense().T, strict=True):
            own = slice(*self._starts[i : i + 2])
            self._is_kept[own] = column[self._subjects[own]] != MISSING

        # The rows of this are unit vectors, whose products are the variables' correlations.
        directions = grid.axes @ np.linalg.cholesky(covariance)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True).clip(1e-6)
        self._directions = directions.T.astype(np.float32)

    def _correlation(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """(pair,) the mean posterior correlation of two items' variables."""
        return np.asarray(sum(column[one] * column[other] for column in self._directions))

    def strongest(self, in_bank: np.ndarray) -> tuple[np.ndarray, int]:
        """(pair, 2) those whose kept answers correlate furthest beyond chance, and among how many.

        The pairs are gone through a band of items at a time, so no (item, item) array is held.
        """
        count = _CANDIDATES + _CANDIDATES_AN_ITEM * int(np.count_nonzero(~in_bank))
        if in_bank.any():
            count += _BANK_CANDIDATES
        answers = np.diff(self._starts)
        is_searched = self._is_kept & (~in_bank | (answers >= _LEAST_BANK_ANSWERS)).repeat(answers)
        chosen = np.flatnonzero(is_searched).astype(np.int32)
        starts = chosen.searchsorted(self._starts).astype(np.int32)
        places = sparse.csc_array((chosen, self._subjects[chosen], starts), self._shape).tocsr()
        is_filled = places.nnz >= _FILL_FOR_BLAS * np.prod(self._shape)
        bands = _bands_by_blas if is_filled else _bands_by_lists
        pairs = np.empty((0, 2), int)
        sizes = np.empty(0)
        tested = 0
        for band, (products, loadings, variance) in bands(places, self._terms):
            # The 1 keeps a few surprising answers from passing for evidence.
            z = np.abs(products + loadings * self._correlation(*band.T)) / np.sqrt(variance + 1)
            best = _largest(z, count)
            pairs = np.vstack([pairs, band[best]])
            sizes = np.append(sizes, z[best])
            tested += len(band)
        return pairs[_largest(sizes, count)], tested

    def dependence(self, pairs: np.ndarray, is_separated: np.ndarray) -> tuple[np.ndarray, ...]:
        """Q3, z and subjects. Separated `pairs` use all their answers; others, only kept ones."""
        sums = np.zeros((len(pairs), 6))
        answers = self._starts, self._subjects, self._terms, self._is_kept
        _sum_pairs(*answers, pairs, is_separated, self._correlation(*pairs.T), sums)
        subjects, total, squared_products, null_variance, *squares = sums.T
        q3 = total / np.sqrt(np.clip(squares, 1e-12, None).prod(axis=0))
        # Two rare answers by the same few subjects are no evidence, which their squares show.
        variance = np.maximum(squared_products, null_variance)
        return q3.clip(-1, 1), total / np.sqrt(variance.clip(1e-12)), subjects


def _score_tables(grid: MarginalGrid) -> np.ndarray:
    """(3, row, node) the expected score of each row's item, that times θ, and its variance."""
    tables = np.empty((3, len(grid.rows.item), len(grid.nodes)), np.float32)
    for rows, items, (_, probability, _) in grid.blocks():
        score = items.category[:, None]
        expected = items.by_item(score * probability)[items.item]
        variance = items.by_item(np.square(score - expected) * probability)[items.item] + 1e-9
        # Smaller values would give subnormal products.
        tables[:, rows] = np.round([expected, expected * grid.nodes, variance], 12)
    return tables


def _terms(grid: MarginalGrid, tables: np.ndarray, marginals: Marginals) -> np.ndarray:
    """(3, answer) float32: the residual, the loading, and the variance given θ.

    The loading is the expected score's posterior covariance with its standardised variable.
    """
    mean = marginals.weights @ grid.nodes
    sd = np.sqrt((marginals.weights @ grid.nodes**2 - mean**2).clip(1e-4))
    expected, moment, variance = map(marginals.average, tables)
    loading = (moment - expected * marginals.by_answer(mean)) / marginals.by_answer(sd)
    residual = grid.rows.category[marginals.answers.rows] - expected
    return np.array([residual, loading, variance], np.float32)


def _bands_by_blas(places: sparse.csr_array, terms: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Bands of the pairs (pair, 2) that share subjects, with their sums (3, pair) of products.

    `places` (subject, item) says where each answer lies in `terms` (3, answer).
    """
    subjects, items = places.shape
    size = max(_CELLS_AT_ONCE // items, 1)
    tables = [
        sparse.csr_array((term[places.data], places.indices, places.indptr), places.shape)
        for term in terms
    ]
    for first in range(0, items, size):
        sums = np.zeros((3, min(size, items - first), items - first), np.float32)
        for start in range(0, subjects, size):
            for table, total in zip(tables, sums, strict=True):
                block = table[start : start + size].toarray()[:, first:]
                total += block[:, :size].T @ block
        pairs = np.argwhere(np.triu(sums[2], 1))
        yield first + pairs, sums[:, *pairs.T]


def _bands_by_lists(
    places: sparse.csr_array, terms: np.ndarray
) -> Iterator[tuple[np.ndarray, ...]]:
    """The same, at a cost that follows the pairs of answers on a sheet."""
    work = np.square(np.diff(places.indptr), dtype=float).sum()
    by_subject = places[:: int(work) // _MOST_PRODUCTS + 1]
    by_item = by_subject.tocsc()
    lengths = np.diff(by_subject.indptr)[by_item.indices]
    work_before = np.append(0, lengths.cumsum())[by_item.indptr]
    edges = np.flatnonzero(np.diff(work_before[:-1] // _PRODUCTS_AT_ONCE, prepend=-1))
    lists = [(m.indptr, m.indices, terms.T[m.data]) for m in (by_item, by_subject)]
    for first, stop in pairwise([*edges, places.shape[1]]):
        pairs, sums = _sum_band(*lists, first, stop, work_before[stop] - work_before[first])
        yield pairs, sums.T


@kernel
def _sum_band(
    by_item: tuple[np.ndarray, ...],
    by_subject: tuple[np.ndarray, ...],
    first: int,
    stop: int,
    most: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Gustavson's sparse product, for three terms at once and above the diagonal alone."""
    item_starts, subjects, left = by_item
    subject_starts, items, right = by_subject
    pairs = np.empty((most, 2), np.int32)
    sums = np.empty((most, 3), np.float32)
    place = np.full(len(item_starts), -1)
    count = 0
    for one in range(first, stop):
        earlier = count
        for k in range(item_starts[one], item_starts[one + 1]):
            j = subjects[k]
            for m in range(subject_starts[j + 1] - 1, subject_starts[j], -1):
                other = items[m]
                if other <= one:
                    break
                if place[other] < earlier:
                    place[other] = count
                    pairs[count, 0] = one
                    pairs[count, 1] = other
                    sums[count] = 0.0
                    count += 1
                for term in range(3):
                    sums[place[other], term] += left[k, term] * right[m, term]
    return pairs[:count], sums[:count]


def _largest(sizes: np.ndarray, count: int) -> np.ndarray:
    return np.argpartition(-sizes, min(count, len(sizes)) - 1)[:count]


@kernel
def _sum_pairs(
    starts: np.ndarray,
    subjects: np.ndarray,
    terms: np.ndarray,
    is_kept: np.ndarray,
    pairs: np.ndarray,
    is_separated: np.ndarray,
    correlation: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add to sums (pair, 6), over those who answered both items: 1, the corrected product of the
    residuals, its square, its variance under independence, and each residual's corrected square."""
    residual = terms[0]
    loading = terms[1]
    variance = terms[2]
    for p in range(len(pairs)):
        one = pairs[p, 0]
        other = pairs[p, 1]
        m = starts[other]
        for k in range(starts[one], starts[one + 1]):
            while m < starts[other + 1] and subjects[m] < subjects[k]:
                m += 1
            if m == starts[other + 1]:
                break
            both_kept = is_kept[k] and is_kept[m]
            if subjects[m] != subjects[k] or not (both_kept or is_separated[p]):
                continue
            # The covariance counts for the product if θ has seen both answers, against if neither.
            sign = 1.0 if both_kept else 0.0 if is_kept[k] or is_kept[m] else -1.0
            product = residual[k] * residual[m] + sign * correlation[p] * loading[k] * loading[m]
            sums[p, 0] += 1.0
            sums[p, 1] += product
            sums[p, 2] += product * product
            sums[p, 3] += variance[k] * variance[m]
            sums[p, 4] += residual[k] * residual[k] + sign * loading[k] * loading[k]
            sums[p, 5] += residual[m] * residual[m] + sign * loading[m] * loading[m]
