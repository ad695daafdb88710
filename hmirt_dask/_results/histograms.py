"""The scores in bins, alone and against true or official values, counted by chunk."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from hmirt_dask._errors import InputError
from hmirt_dask._results.answered import Scores, measured
from hmirt_dask._store.scores import columns_of
from hmirt_dask._store.source import has_scores

_BINS = 60


@dataclass
class Histogram:
    """`counts` has an axis for each array of `edges`; `mean` and `covariance` are exact."""

    counts: np.ndarray
    edges: list[np.ndarray]
    mean: np.ndarray
    covariance: np.ndarray


@dataclass
class TraitScores:
    """`joint` is of (reference, score), where `reference`, "true" or "official", has a value.

    `error` is the root mean square standard error in each bin of `alone`; NaN in an empty one.
    """

    trait: str
    alone: Histogram
    error: np.ndarray
    reference: str | None
    joint: Histogram | None


def binned_scores(fit: xr.DataTree, traits: Sequence[str]) -> list[TraitScores]:
    """Two passes over the scores, whatever the number of traits: for the ranges, then to count.

    Whoever answered nothing on a trait is left out of it. A trait left with nobody is absent.
    """
    if not has_scores(fit):
        raise InputError("The fit is unfinished, so it has no scores yet. Resume it to get them.")
    scores = Scores(fit)
    columns = {name: v for name, v in columns_of(scores.stored).items() if v.dtype.kind == "f"}
    references = {
        trait: kind
        for trait in traits
        for kind in ("official", "true")
        if f"{kind}_{trait}" in columns
    }
    names = {trait: str(columns[f"{kind}_{trait}"].name) for trait, kind in references.items()}
    place = {trait: t for t, trait in enumerate(scores.design.traits)}

    def samples() -> Iterator[tuple[tuple[str, int], np.ndarray, np.ndarray | None]]:
        for _, block in scores.blocks(["mean", "sd", *names.values()]):
            counted = measured(block)
            for trait in traits:
                if not (rows := counted[:, place[trait]]).any():
                    continue
                mean = block["mean"].values[rows, place[trait]].astype(float)
                yield (trait, 1), mean[:, None], block["sd"].values[rows, place[trait]]
                if trait in names:
                    pairs = np.column_stack([block[names[trait]].values[rows], mean])
                    if len(pairs := pairs[np.isfinite(pairs).all(axis=1)]):
                        yield (trait, 2), pairs, None

    ends: dict[tuple[str, int], list[np.ndarray]] = {}
    for key, values, _ in samples():
        ends.setdefault(key, []).extend([values.min(axis=0), values.max(axis=0)])
    found = {key: _empty(np.array(extremes)) for key, extremes in ends.items()}
    squares = {trait: np.zeros(_BINS) for trait in traits}
    for key, values, sd in samples():
        counts, edges = found[key].counts, found[key].edges
        bins = [_bins(*pair) for pair in zip(values.T, edges, strict=True)]
        cells = np.ravel_multi_index(bins, counts.shape)
        counts += np.bincount(cells, minlength=counts.size).reshape(counts.shape)
        if sd is not None:
            squares[key[0]] += np.bincount(cells, np.square(sd), _BINS)
        found[key].mean += values.sum(axis=0)
        found[key].covariance += values.T @ values
    for one in found.values():
        one.mean /= one.counts.sum()
        one.covariance = one.covariance / one.counts.sum() - np.outer(one.mean, one.mean)
    return [
        TraitScores(
            trait,
            alone,
            np.sqrt(squares[trait] / np.where(alone.counts, alone.counts, np.nan)),
            references.get(trait),
            found.get((trait, 2)),
        )
        for trait in traits
        if (alone := found.get((trait, 1)))
    ]


def _bins(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return ((values - edges[0]) * (_BINS / (edges[-1] - edges[0]))).astype(int).clip(max=_BINS - 1)


def _empty(extremes: np.ndarray) -> Histogram:
    edges = [np.histogram_bin_edges(column, _BINS) for column in extremes.T]
    n = len(edges)
    return Histogram(np.zeros((_BINS,) * n), edges, np.zeros(n), np.zeros((n, n)))
