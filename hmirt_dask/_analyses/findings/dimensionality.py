"""Two ways in which the responses have other traits than the model.

*Items that form a trait of their own.* The likelihood then has a mode for each set of items, in
which the trait follows that set and the other set is flat. All chains may settle in the lower one,
and R-hat cannot tell. In either mode, the items left behind correlate with each other far more than
their slopes imply.

*Traits that the model keeps uncorrelated, though they are not.* The derivative of a subject's
log-likelihood by their correlation, at 0, is the posterior mean of their product. So its average
gives a score test, and one Newton step an estimate.

The first search looks at up to 4,000 subjects and each trait's 256 best-answered items, less those
that are fixed or have equal slopes. It names three or more that correlate over three times as much
as their slopes imply.
"""

import math
from collections import Counter
from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.sparse.csgraph import connected_components
from scipy.special import softmax
from threadpoolctl import threadpool_limits

from hmirt_dask._model import labels
from hmirt_dask._model.design import MISSING, Design, Parameters
from hmirt_dask._model.items.table import CategoryRows
from hmirt_dask._model.regression import population_parts
from hmirt_dask._store.cohort import CHUNK, Cohort
from hmirt_dask._store.fit import design_of, draws_of, has_scores

_LARGE = 0.06
_TIMES_IMPLIED = 2.0
_LEAST_Z = 3.5
"""Two items are dependent if their residual correlation passes all three. Lower values would name
the items of a reading passage, which hardly move a trait."""
_FEWEST_SUBJECTS = 30
_FEWEST_ITEMS = 3
"""Fewer are a dependent pair. Each such pair must lie in a triangle, which chance seldom closes."""
_MOST_SUBJECTS = 4000
_MOST_CHUNKS = 4
_MOST_ITEMS = 256
_DRAWS = 32
"""These bound the time that a fit's close takes. The items are a trait's best answered."""
_NODES = np.linspace(-5, 5, 41)

_LEVEL = 0.001
"""The probability of a false alarm, over all pairs of traits."""
_LARGE_CORRELATION = 0.15
"""A smaller one between traits hardly changes a score, however sure it is."""
_MOST_SCORES = 2 * CHUNK
"""So many subjects settle the score test, from chunks spread over the cohort."""


class OwnTrait(NamedTuple):
    """Some `items` of `trait`, as a fit keeps them in its attribute `own_traits`."""

    trait: str
    items: list[str]


class _ResidualCorrelations(NamedTuple):
    """(item, item) the residual correlations, the implied ones' sizes, and 1 / their variances."""

    residual: np.ndarray
    implied: np.ndarray
    precision: np.ndarray

    def dependent(self, least: float) -> np.ndarray:
        size = np.abs(self.residual)
        is_large = size > np.maximum(least, _TIMES_IMPLIED * self.implied)
        return is_large & (size * np.sqrt(self.precision) > _LEAST_Z)

    def with_set(self, members: np.ndarray) -> "_ResidualCorrelations":
        """(item,) the averages over some `members`, with any that run backwards turned."""
        block = np.ix_(members, members)
        signs = np.sign(np.linalg.eigh((self.residual * self.precision)[block])[1][:, -1])
        weights = self.precision[:, members]
        precision = weights.sum(axis=1).clip(1e-9)
        residual = (weights * self.residual[:, members]) @ signs / precision
        implied = (weights * self.implied[:, members]).sum(axis=1) / precision
        # The members' errors correlate as the members do.
        overlap = 1 + (len(signs) - 1) * np.abs(residual[members]).mean()
        return _ResidualCorrelations(residual, implied, precision / overlap)


def own_traits(fit: xr.DataTree) -> list[OwnTrait]:
    return [OwnTrait(**entry) for entry in fit.attrs.get("own_traits", ())]


def find_own_traits(fit: xr.DataTree, cohort: Cohort) -> Iterator[OwnTrait]:
    """Among the items with a free slope on one trait alone."""
    design = design_of(fit)
    free = design.free_slope & ((design.loads.sum(axis=1) == 1) & ~design.tied)[:, None]
    answers = np.array([sum(cohort.observed.get(item, {}).values()) for item in design.items])
    examined = {}
    for trait in np.flatnonzero(free.sum(axis=0) > _FEWEST_ITEMS).tolist():
        items = np.flatnonzero(free[:, trait])
        examined[trait] = np.sort(items[np.argsort(-answers[items], kind="stable")[:_MOST_ITEMS]])
    if not examined:
        return
    every = np.sort(np.concatenate(list(examined.values())))
    read = cohort.reader([design.items[i] for i in every], [design.codes[i] for i in every])
    sheets = read(_sample_rows(cohort.size))
    values = _standardised_mean(fit, design)
    with threadpool_limits(1):
        for trait, items in examined.items():
            loadings = _loadings(design, values, trait, items)
            pairs = _residual_correlations(sheets[:, np.searchsorted(every, items)], loadings)
            for members in _dependent_sets(pairs):
                yield OwnTrait(design.traits[trait], [design.items[i] for i in items[members]])


def _spread_chunks(subjects: int) -> range:
    """The first rows of a few chunks, which are spread over the cohort."""
    starts = range(0, subjects, CHUNK)
    return starts[:: math.ceil(len(starts) / _MOST_CHUNKS)]


def _sample_rows(subjects: int) -> np.ndarray:
    starts = _spread_chunks(subjects)
    rows = np.concatenate([np.arange(start, min(start + CHUNK, subjects)) for start in starts])
    return np.sort(np.random.default_rng(0).permutation(rows)[:_MOST_SUBJECTS])


def _standardised_mean(fit: xr.DataTree, design: Design) -> Parameters:
    """For traits that are N(0, 1) in the cohort. Of one chain, since modes do not average."""
    last = fit["posterior"].to_dataset().isel(chain=0, draw=slice(-_DRAWS, None))
    means = {str(kind): draws.mean("draw").values for kind, draws in last.items()}
    values = labels.unpack(design, means)
    if not design.regression.places:
        return values
    whole = population_parts(design, values.population)
    values.shapes = whole.shape[:, design.shaped].T.ravel()
    return design.rescaled(values, whole.group_mean[-1], whole.group_sd[-1])


def _loadings(design: Design, values: Parameters, trait: int, items: np.ndarray) -> np.ndarray:
    """(item, node) whose rows' products are the correlations that the model implies."""
    rows = CategoryRows(design.categories[items], design.kinds[items])
    eta = np.outer(values.a[items, trait], _NODES)
    probability = rows.probabilities(eta, values.cuts[items], values.c[items])
    score = rows.category[:, None]
    weights = softmax(design.log_densities(values, _NODES)[trait])
    expected = rows.by_item(score * probability)
    mean = expected @ weights
    variance = rows.by_item(score**2 * probability) @ weights - mean**2
    return (expected - mean[:, None]) * np.sqrt(weights / variance.clip(1e-9)[:, None])


def _residual_correlations(sheets: np.ndarray, loadings: np.ndarray) -> _ResidualCorrelations:
    """From (subject, item) categories."""
    given = (sheets != MISSING).astype(np.float32)
    subjects = (given.T @ given).clip(1)
    scores = sheets * given
    # Each pair has its own means and variances, since those who met both may be a select group.
    mean = scores.T @ given / subjects
    variance = (np.square(scores).T @ given / subjects - mean**2).clip(1e-4)
    observed = (scores.T @ scores / subjects - mean * mean.T) / np.sqrt(variance * variance.T)
    implied = loadings @ loadings.T
    # Two rare answers by the same few subjects are no evidence, which their squares show.
    squares = np.square(scores - mean.diagonal()) * given
    noise = np.maximum(squares.T @ squares / (variance * variance.T), subjects)
    precision = np.where(subjects < _FEWEST_SUBJECTS, 0.0, subjects**2 / noise)
    np.fill_diagonal(precision, 0.0)
    return _ResidualCorrelations(observed - implied, np.abs(implied), precision)


def _dependent_sets(pairs: _ResidualCorrelations) -> Iterator[np.ndarray]:
    """(item,) masks. Each grows from dependent items, by those that depend on them on average."""
    edges = pairs.dependent(_LARGE)
    edges &= edges @ edges
    component = connected_components(edges, directed=False)[1]
    left = np.ones(len(edges), bool)
    for k, size in Counter(component.tolist()).most_common():
        core = left & (component == k)
        if size < _FEWEST_ITEMS or core.sum() < size:
            continue
        members = core | (left & pairs.with_set(core).dependent(_LARGE / 2))
        if not members.all():
            left &= ~members
            yield members


class OmittedCorrelation(NamedTuple):
    trait: str
    other: str
    estimate: float


class OmittedCorrelations(NamedTuple):
    """First-level traits that plainly correlate, though the model has them uncorrelated.

    pairs          The largest first.
    correlated     The roots that must be `correlated` to free them. None need be if each pair
                   has one root, so that only a λ fixed at 0 holds it.
    general_trait  Whether some trait has all the items, as in a bifactor model.
    """

    pairs: list[OmittedCorrelation]
    correlated: list[str]
    general_trait: bool


def omitted_correlations(fit: xr.DataTree) -> OmittedCorrelations | None:
    design = design_of(fit)
    pairs = _uncorrelated_pairs(design)
    if not len(pairs) or not has_scores(fit):
        return None
    if fit["scores"].sizes.get("subject", 0) < _FEWEST_SUBJECTS:
        return None
    if fit.attrs["options"]["scores"] == "chain" and (design.loads.sum(axis=1) > 1).any():
        return None  # Such scores lack the covariances that shared items give.
    blocks = _sample_scores(fit["scores"].to_dataset())
    if design.regression.places:
        unit = population_parts(design, draws_of(fit).population).group_sd[:, :, -1].mean((0, 1))
        blocks = [one.assign(mean=one["mean"] / unit, sd=one["sd"] / unit) for one in blocks]
    estimate, z = _score_test(blocks, pairs)
    critical = NormalDist().inv_cdf(1 - _LEVEL / 2 / len(pairs))
    flagged = (np.abs(z) > critical) & (np.abs(estimate) >= _LARGE_CORRELATION)
    if not flagged.any():
        return None
    names = np.array(design.traits)[pairs].tolist()
    largest_first = [k for k in np.argsort(-np.abs(estimate)) if flagged[k]]
    return OmittedCorrelations(
        [OmittedCorrelation(names[k][0], names[k][1], float(estimate[k])) for k in largest_first],
        correlated=_roots_to_correlate(design, pairs[flagged]),
        general_trait=bool(design.loads.all(axis=0).any()),
    )


def _uncorrelated_pairs(design: Design) -> np.ndarray:
    """(pair, 2) the first-level traits whose correlation is 0 whatever the free parameters are."""
    first = design.graph.typical_correlations()[0, : design.n_first, : design.n_first]
    return np.argwhere(np.triu(first == 0))


def _sample_scores(scores: xr.Dataset) -> list[xr.Dataset]:
    starts = _spread_chunks(scores.sizes["subject"])
    rows = min(CHUNK, _MOST_SCORES // len(starts))
    wanted = scores[["mean", "sd", "factor"]].drop_vars("subject")
    return [wanted.isel(subject=slice(start, start + rows)) for start in starts]


def _score_test(blocks: list[xr.Dataset], pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's estimated correlation, and its score statistic."""
    total, squares, information = np.zeros((3, len(pairs)))
    for block in blocks:
        mean, sd, factor = (block[name].values.T for name in ("mean", "sd", "factor"))
        mean = mean - mean.mean(axis=1, keepdims=True)
        for k, (s, t) in enumerate(pairs.tolist()):
            row_s, row_t = (factor[r * (r + 1) // 2 :][: s + 1].astype(np.float32) for r in (s, t))
            covariance = (row_s * row_t).sum(axis=0) * sd[s] * sd[t]
            product = (mean[s] * mean[t] + covariance).astype(float)
            total[k] += product.sum()
            squares[k] += product @ product
            information[k] += ((1 - sd[s] ** 2) * (1 - sd[t] ** 2) + covariance**2).sum()
    return (total / information.clip(1)).clip(-1, 1), total / np.sqrt(squares.clip(1))


def _roots_to_correlate(design: Design, pairs: np.ndarray) -> list[str]:
    graph = design.graph
    roots = graph.below[pairs] & graph.roots
    apart = ~(roots[:, 0] & roots[:, 1]).any(axis=1)
    across = np.flatnonzero(roots[apart].any(axis=(0, 1)))
    if not len(across):
        return []
    return [design.traits[t] for t in np.union1d(across, design.correlated).astype(int)]
