"""Items that a model puts on one trait, though they form another.

The likelihood then has a mode for each set of items, in which the trait follows that set and the
other set is flat. All chains may settle in the lower one, and R-hat cannot tell. In either mode,
the items left behind correlate with each other far more than their slopes imply.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.sparse.csgraph import connected_components
from scipy.special import softmax
from threadpoolctl import threadpool_limits

from hmirt_dask._errors import some
from hmirt_dask._model import described, labels
from hmirt_dask._model.design import MISSING, Design, Parameters
from hmirt_dask._model.items.table import tables
from hmirt_dask._store.cohort import CHUNK, Cohort
from hmirt_dask._store.fit import design_of

_LARGE, _TIMES_IMPLIED, _LEAST_Z = 0.06, 2.0, 3.5
"""Two items are linked if their residual correlation passes all three. Lower values would name the
items of a reading passage, which hardly move a trait."""
_FEWEST_SUBJECTS = 30
_FEWEST_ITEMS = 3
"""Fewer are a dependent pair. Each link must lie in a triangle, which chance seldom closes."""
_MOST_SUBJECTS, _MOST_CHUNKS, _MOST_ITEMS, _DRAWS = 4000, 4, 256, 32
"""These bound the time that a fit's close takes. The items are a trait's best answered."""
_NODES = np.linspace(-5, 5, 41)


class OwnTrait(NamedTuple):
    """Some `items` of `trait`, as a fit keeps them in its attribute `own_traits`."""

    trait: str
    items: list[str]

    def __str__(self) -> str:
        return (
            f"Some items of {self.trait} form a trait of their own: {some(self.items, 20)}. They "
            f"go together far more than {self.trait} explains, so its scores say little about "
            "what they measure. Another fit may follow these items instead, and fit much better. "
            "Give them a trait of their own under [items], or several, and fit again."
        )


class _Pairs(NamedTuple):
    """(item, item) the residual correlations, the implied ones' sizes, and 1 / their variances."""

    residual: np.ndarray
    implied: np.ndarray
    precision: np.ndarray

    def linked(self, least: float) -> np.ndarray:
        size = np.abs(self.residual)
        is_large = size > np.maximum(least, _TIMES_IMPLIED * self.implied)
        return is_large & (size * np.sqrt(self.precision) > _LEAST_Z)

    def with_set(self, members: np.ndarray) -> "_Pairs":
        """(item,) the averages over some `members`, with any that run backwards turned."""
        block = np.ix_(members, members)
        signs = np.sign(np.linalg.eigh((self.residual * self.precision)[block])[1][:, -1])
        weights = self.precision[:, members]
        precision = weights.sum(axis=1).clip(1e-9)
        residual = (weights * self.residual[:, members]) @ signs / precision
        implied = (weights * self.implied[:, members]).sum(axis=1) / precision
        # The members' errors correlate as the members do.
        overlap = 1 + (len(signs) - 1) * np.abs(residual[members]).mean()
        return _Pairs(residual, implied, precision / overlap)


def own_traits(fit: xr.DataTree) -> list[OwnTrait]:
    return [OwnTrait(**entry) for entry in fit.attrs.get("own_traits", ())]


def find_own_traits(fit: xr.DataTree, cohort: Cohort) -> Iterator[OwnTrait]:
    """Among the items with a free slope on one trait alone."""
    design = design_of(fit)
    free = design.free_slope & ((design.loads.sum(axis=1) == 1) & ~design.tied)[:, None]
    answers = np.array([sum(cohort.observed.get(item, {}).values()) for item in design.items])
    judged = {}
    for trait in np.flatnonzero(free.sum(axis=0) > _FEWEST_ITEMS).tolist():
        items = np.flatnonzero(free[:, trait])
        judged[trait] = np.sort(items[np.argsort(-answers[items], kind="stable")[:_MOST_ITEMS]])
    if not judged:
        return
    every = np.sort(np.concatenate(list(judged.values())))
    read = cohort.reader([design.items[i] for i in every], [design.codes[i] for i in every])
    sheets = read(_rows(cohort.size))
    values = _standardised_mean(fit, design)
    with threadpool_limits(1):
        for trait, items in judged.items():
            loadings = _loadings(design, values, trait, items)
            pairs = _pairs(sheets[:, np.searchsorted(every, items)], loadings)
            for members in _sets(pairs):
                yield OwnTrait(design.traits[trait], [design.items[i] for i in items[members]])


def _rows(subjects: int) -> np.ndarray:
    """Spread over a few chunks, which are spread over the cohort."""
    starts = range(0, subjects, CHUNK)
    starts = starts[:: -(-len(starts) // _MOST_CHUNKS)]
    rows = np.concatenate([np.arange(start, min(start + CHUNK, subjects)) for start in starts])
    return np.sort(np.random.default_rng(0).permutation(rows)[:_MOST_SUBJECTS])


def _standardised_mean(fit: xr.DataTree, design: Design) -> Parameters:
    """For traits that are N(0, 1) in the cohort. Of one chain, since modes do not average."""
    last = fit["posterior"].to_dataset().isel(chain=0, draw=slice(-_DRAWS, None))
    means = {str(kind): draws.mean("draw").values for kind, draws in last.items()}
    values = labels.unpack(design, means)
    if not design.regression.places:
        return values
    whole = described.views(design, values.population)
    return design.rescaled(values, whole.group_mean[-1], whole.group_sd[-1])


def _loadings(design: Design, values: Parameters, trait: int, items: np.ndarray) -> np.ndarray:
    """(item, node) whose rows' products are the correlations that the model implies."""
    first = np.append(0, np.cumsum(design.categories[items]))
    eta = np.outer(values.a[items, trait], _NODES)
    probability = tables(design.kinds[items], eta, first, values.cuts[items], values.c[items])[0]
    score = np.concatenate([np.arange(count) for count in design.categories[items]])[:, None]
    weights = softmax(-(_NODES**2) / 2)
    expected = np.add.reduceat(score * probability, first[:-1])
    mean = expected @ weights
    variance = np.add.reduceat(score**2 * probability, first[:-1]) @ weights - mean**2
    return (expected - mean[:, None]) * np.sqrt(weights / variance.clip(1e-9)[:, None])


def _pairs(sheets: np.ndarray, loadings: np.ndarray) -> _Pairs:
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
    return _Pairs(observed - implied, np.abs(implied), precision)


def _sets(pairs: _Pairs) -> Iterator[np.ndarray]:
    """(item,) masks. Each grows from linked items, to those that are linked to them on average."""
    links = pairs.linked(_LARGE)
    links &= links @ links
    component = connected_components(links, directed=False)[1]
    left = np.ones(len(links), bool)
    for k, size in Counter(component.tolist()).most_common():
        core = left & (component == k)
        if size < _FEWEST_ITEMS or core.sum() < size:
            continue
        members = core | (left & pairs.with_set(core).linked(_LARGE / 2))
        if not members.all():
            left &= ~members
            yield members
