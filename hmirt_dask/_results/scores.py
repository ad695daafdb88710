"""What stored scores say of their cohort: reliabilities, histograms and percentile ranks.

All are gathered a chunk of subjects at a time, and leave out whoever answered nothing on a trait.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from hmirt_dask._analyses.findings.linking import linking_errors
from hmirt_dask._analyses.loadings import factor_draws
from hmirt_dask._model.graph import StructuralValues
from hmirt_dask._results.parameters import structure_draws
from hmirt_dask._store.fit import Source, as_fit, blocks, design_of, has_scores, scored_cohort
from hmirt_dask._store.scores import BY_TRAIT, answered_by_trait, columns_of, items_under

UNKNOWN = -1
"""A count of answers that can no longer be told."""

_DRAWS_AT_ONCE = 256
_BINS = 60
_RANK_LIMIT = 8
_RANK_BINS_PER_UNIT = 2**16
"""Ranks come from a histogram, 4 MB a trait, so that no cohort need be sorted in memory."""


class StoredScores:
    """The `scores` group of a fit or a scores store, to be read a chunk at a time.

    Release 0.1.0 stored only each subject's total of answers. The counts by trait then come from
    the cohort, or failing that from the total, as far as it settles them.

    exact  Whether every count is known.
    """

    def __init__(self, tree: xr.DataTree) -> None:
        self.design = design_of(tree)
        self.stored = tree["scores"].to_dataset()
        known = BY_TRAIT in self.stored or bool(items_under(self.design).all())
        self._cohort = None if known else scored_cohort(tree)
        self.exact = known or self._cohort is not None

    def blocks(
        self, names: Sequence[str], *, ids: bool = False
    ) -> Iterator[tuple[slice, xr.Dataset]]:
        """Each chunk's rows, and its variables `names` and `answered_by_trait` in memory."""
        counts = BY_TRAIT if BY_TRAIT in self.stored else "answered"
        wanted = self.stored[list(dict.fromkeys([*names, counts]))]
        for rows, block in blocks(wanted if ids else wanted.drop_vars("subject")):
            if BY_TRAIT not in block:
                block[BY_TRAIT] = ("subject", "trait"), self._count(rows, block["answered"].values)
            yield rows, block

    def _count(self, rows: slice, total: np.ndarray) -> np.ndarray:
        design = self.design
        if self._cohort is not None:
            read = self._cohort.reader(design.items, design.codes)
            return answered_by_trait(design, read.responses(rows.start + np.arange(len(total))))
        items = items_under(design).sum(axis=1)
        least = (items - (len(design.items) - total[:, None])).clip(0)
        return np.where(least == np.minimum(items, total[:, None]), least, UNKNOWN)


def measured(block: xr.Dataset) -> np.ndarray:
    """(subject, trait) bool: false where a score is known to rest on no answer on its trait."""
    return block[BY_TRAIT].values != 0


def trait_summary(fit: Source) -> xr.Dataset:
    """How well each trait is measured, and how the traits go together.

    Parameters
    ----------
    fit : DataTree or path
        A fit, or its store. Of one in memory, chains, draws or subjects may be selected.

    Returns
    -------
    Dataset
        implied_correlation  (trait, other) posterior mean of the correlation in the population.
        score_correlation    (trait, other) among the subjects' posterior means.
        reliability          (trait,) variance of the means / (that + mean posterior variance).
        rmse                 (trait,) of the means against the truth, for a simulated cohort.
        omega_total          (trait,) McDonald's, from the standardised loadings of its items.
        omega_hierarchical   (trait,) the part of that due to the trait, beyond its parents.
        linking_error        (trait,) of its mean, and `sd_linking_error` of its SD, if fixed items
                             set a scale: by a jackknife over three or more of them.

        The second to the fourth need the scores, and are absent from an unfinished fit. They leave
        out whoever answered nothing on a trait.

    Examples
    --------
    >>> hm.trait_summary(fit)["reliability"].trait.values.tolist()
    ['A', 'B', 'C', 'general']
    """
    fit = as_fit(fit)
    traits = list(design_of(fit).traits)
    found = xr.Dataset(coords={"trait": traits, "other": traits})
    found["implied_correlation"] = ("trait", "other"), _implied_correlation(fit)
    if has_scores(fit):
        found.update(_of_scores(fit))
    factors = factor_draws(fit)
    found["omega_total"] = "trait", factors.omega_total.mean(axis=0)
    found["omega_hierarchical"] = "trait", factors.omega_hierarchical.mean(axis=0)
    if errors := linking_errors(fit):
        linked = pd.DataFrame(errors).set_index("trait").reindex(traits).astype(float)
        found["linking_error"] = "trait", linked["mean"].to_numpy()
        found["sd_linking_error"] = "trait", linked["sd"].to_numpy()
    return found


def _of_scores(fit: xr.DataTree) -> xr.Dataset:
    """The part of `trait_summary` that takes the scores."""
    traits = design_of(fit).traits
    found = xr.Dataset()
    scores = StoredScores(fit)
    columns = columns_of(scores.stored)
    true = {t: columns[f"true_{n}"] for t, n in enumerate(traits) if f"true_{n}" in columns}
    true = {t: column for t, column in true.items() if column.dtype.kind == "f"}
    width = len(traits)
    origin = scores.stored["mean"][0].values
    noise, error = np.zeros((2, width))
    # Entry (t, u) of each sums over the subjects who have answers on both traits.
    count, total, squares, products = np.zeros((4, width, width))
    for rows, block in scores.blocks(["mean", "sd"]):
        mean = block["mean"].values.astype(float)
        known = measured(block).astype(float)
        centred = (mean - origin) * known
        count += known.T @ known
        total += centred.T @ known
        squares += np.square(centred).T @ known
        products += centred.T @ centred
        noise += (np.square(block["sd"].values, dtype=float) * known).sum(axis=0)
        for t, column in true.items():
            error[t] += np.square(mean[:, t] - column[rows].values) @ known[:, t]
    with np.errstate(invalid="ignore", divide="ignore"):
        variance = squares / count - np.square(total / count)
        covariance = products / count - total * total.T / count**2
        correlation = covariance / np.sqrt(variance * variance.T)
        reliability = np.diag(variance) / (np.diag(variance) + noise / np.diag(count))
        rmse = np.sqrt(error / np.diag(count))
    found["score_correlation"] = ("trait", "other"), correlation
    found["reliability"] = "trait", reliability
    if true:
        found["rmse"] = "trait", np.where(np.isin(range(width), list(true)), rmse, np.nan)
    return found


def _implied_correlation(fit: xr.DataTree) -> np.ndarray:
    """The posterior mean, or NaN if there are no draws."""
    design = design_of(fit)
    lam, rho = structure_draws(fit)
    total = np.full((len(design.traits),) * 2, 0.0 if len(lam) else np.nan)
    for start in range(0, len(lam), _DRAWS_AT_ONCE):
        batch = slice(start, start + _DRAWS_AT_ONCE)
        part = design.correlation(StructuralValues(lam[batch], rho[batch]))
        total += part.sum(axis=0) / len(lam)
    return total


def correlation_triangles(traits: xr.Dataset) -> np.ndarray:
    """From `trait_summary`: the model's below the diagonal, any of the scores above, else NaN."""
    below = np.tri(traits.sizes["trait"], k=-1, dtype=bool)
    among_scores = traits.get("score_correlation", np.nan)
    return np.select([below, below.T], [traits["implied_correlation"], among_scores], np.nan)


class Histogram:
    """Of (subject, variable) values that come in blocks, within the range of some `extremes`.

    `counts` has an axis for each variable's `edges`. `mean` and `covariance` are exact.
    """

    def __init__(self, extremes: np.ndarray) -> None:
        self.edges = [np.histogram_bin_edges(column, _BINS) for column in extremes.T]
        variables = len(self.edges)
        self.counts = np.zeros((_BINS,) * variables)
        self._sums = np.zeros(variables)
        self._products = np.zeros((variables, variables))

    def add(self, values: np.ndarray) -> np.ndarray:
        """Returns each subject's place in the flattened `counts`."""
        bins = [
            ((column - edges[0]) * (_BINS / (edges[-1] - edges[0]))).astype(int).clip(max=_BINS - 1)
            for column, edges in zip(values.T, self.edges, strict=True)
        ]
        cells = np.ravel_multi_index(bins, self.counts.shape)
        self.counts += np.bincount(cells, minlength=self.counts.size).reshape(self.counts.shape)
        self._sums += values.sum(axis=0)
        self._products += values.T @ values
        return cells

    @property
    def total(self) -> float:
        return float(self.counts.sum())

    @property
    def mean(self) -> np.ndarray:
        return self._sums / self.total

    @property
    def covariance(self) -> np.ndarray:
        return self._products / self.total - np.outer(self.mean, self.mean)


@dataclass
class TraitScores:
    """`joint` is of (reference, score), where `reference`, "true" or "official", has a value.

    `error` is the root mean square standard error in each bin of `marginal`; NaN in an empty one.
    """

    trait: str
    marginal: Histogram
    error: np.ndarray
    reference: str | None
    joint: Histogram | None

    @property
    def mean(self) -> float:
        return self.marginal.mean.item()

    @property
    def sd(self) -> float:
        return max(self.marginal.covariance.item(), 0) ** 0.5

    @property
    def typical_error(self) -> float:
        """The root mean square of all the standard errors."""
        return float(np.sqrt(np.nansum(self.error**2 * self.marginal.counts) / self.marginal.total))


def binned_scores(scores: StoredScores, traits: Sequence[str]) -> list[TraitScores]:
    """Two passes over the scores, whatever the number of traits: for the ranges, then to count.

    Whoever answered nothing on a trait is left out of it. A trait left with nobody is absent.
    """
    columns = {name: v for name, v in columns_of(scores.stored).items() if v.dtype.kind == "f"}
    references = {
        trait: kind
        for trait in traits
        for kind in ("official", "true")
        if f"{kind}_{trait}" in columns
    }
    names = {trait: str(columns[f"{kind}_{trait}"].name) for trait, kind in references.items()}
    place = {trait: t for t, trait in enumerate(scores.design.traits)}

    def samples() -> Iterator[tuple[tuple[str, str], np.ndarray, np.ndarray | None]]:
        for _, block in scores.blocks(["mean", "sd", *names.values()]):
            known = measured(block)
            for trait in traits:
                if not (rows := known[:, place[trait]]).any():
                    continue
                mean = block["mean"].values[rows, place[trait]].astype(float)
                yield (trait, "marginal"), mean[:, None], block["sd"].values[rows, place[trait]]
                if trait in names:
                    pairs = np.column_stack([block[names[trait]].values[rows], mean])
                    if len(pairs := pairs[np.isfinite(pairs).all(axis=1)]):
                        yield (trait, "joint"), pairs, None

    ends: dict[tuple[str, str], list[np.ndarray]] = {}
    for key, values, _ in samples():
        ends.setdefault(key, []).extend([values.min(axis=0), values.max(axis=0)])
    found = {key: Histogram(np.array(extremes)) for key, extremes in ends.items()}
    squares = {trait: np.zeros(_BINS) for trait in traits}
    for (trait, kind), values, sd in samples():
        cells = found[trait, kind].add(values)
        if sd is not None:
            squares[trait] += np.bincount(cells, np.square(sd), _BINS)
    return [
        TraitScores(
            trait,
            marginal,
            np.sqrt(squares[trait] / np.where(marginal.counts, marginal.counts, np.nan)),
            references.get(trait),
            found.get((trait, "joint")),
        )
        for trait in traits
        if (marginal := found.get((trait, "marginal")))
    ]


class Percentiles:
    """The per cent of the cohort that scores lower, plus half of those that score the same.

    Scores count as the same within a bin, 1/65,536 wide on the N(0, 1) scale. Whoever answered
    nothing on a trait has no rank on it, and is not counted in the ranks of others.
    """

    def __init__(self, scores: StoredScores) -> None:
        width = len(scores.design.traits)
        self._below = np.zeros((width, 2 * _RANK_LIMIT * _RANK_BINS_PER_UNIT + 2), np.uint32)
        self._traits = np.arange(width)
        for _, block in scores.blocks(["mean"]):
            places = self._traits, _rank_bins(block["mean"].values) + 1
            np.add.at(self._below, places, measured(block).astype(np.uint32))
        np.cumsum(self._below, axis=1, out=self._below)

    def __call__(self, block: xr.Dataset) -> np.ndarray:
        """(subject, trait) ranks of a block of the same scores."""
        bins = _rank_bins(block["mean"].values)
        size = self._below[:, -1].clip(1)
        below = self._below[self._traits, bins]
        up_to = self._below[self._traits, bins + 1]
        return np.where(measured(block), 50 * (below.astype(float) + up_to) / size, np.nan)


def _rank_bins(mean: np.ndarray) -> np.ndarray:
    above_lowest = np.nan_to_num(mean).astype(float).clip(-_RANK_LIMIT, _RANK_LIMIT) + _RANK_LIMIT
    return (above_lowest * _RANK_BINS_PER_UNIT).astype(np.intp)
