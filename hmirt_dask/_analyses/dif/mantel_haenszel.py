"""Mantel and Haenszel's test of DIF, with ETS's classes A, B and C (Holland and Thayer, 1988).

Subjects are matched on their raw score on the item's trait, the item included. A *form* is a set of
the trait's items that were answered. Raw scores on different forms are not alike, so a *stratum* is
a form and a score, as in NAEP's pooled booklet matching.

A graded item gets Mantel's (1963) test, and the standardised mean difference over its SD.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.sparse import csc_array
from scipy.special import chdtrc, ndtri

from hmirt_dask._analyses.groups import Groups
from hmirt_dask._analyses.study import Chunk, Study
from hmirt_dask._errors import some
from hmirt_dask._model.design import Design
from hmirt_dask._model.items.table import CategoryRows
from hmirt_dask._model.responses import Responses
from hmirt_dask._simd.jit import kernel

_LEVEL = 0.05
_DELTA = -2.35
"""ETS's deltas for one unit of the log odds ratio."""
_DELTAS = 1.0, 1.5
_SMDS = 0.17, 0.25
"""Where the classes B and C start, for dichotomous and for graded items."""

_SAMPLE = 20_000
_MOST_FORMS = 100
"""The commonest among so many subjects are matched."""
_MOST_SCORES = 201
"""On a longer form, neighbouring scores share a stratum."""
_MOST_CELLS = 2**24
"""Of the table of counts. With hundreds of groups it leaves room for fewer forms."""
_FEW_MATCHED = 0.5
"""A smaller share of the answers is worth a word."""
_POINT_BITS = 24
"""A form is known by the sum of its items' random keys. The lowest bits add up their points."""


class _Strata:
    """Each subject's stratum on each first-level trait, for the commonest forms of a sample.

    matching  (item,) the trait that each is matched on: of its traits, that with most items.
    size      How many strata a trait may have.
    """

    def __init__(self, design: Design, sample: Responses, groups: int) -> None:
        self.design = design
        self.rows = CategoryRows(design.categories, design.kinds)
        self.matching = (design.loads * design.loads.sum(axis=0)).argmax(axis=1)
        random = np.random.default_rng(0).integers(2**63 >> _POINT_BITS, size=len(design.items))
        self._keys = (random << _POINT_BITS) + design.categories - 1
        self._forms = []
        for keys in self._sums(sample.by_item())[0]:
            forms, counts = np.unique(keys[keys != 0], return_counts=True)
            commonest = np.argsort(-counts, kind="stable")[:_MOST_FORMS]
            self._forms.append(forms[commonest[counts[commonest] > 1]])
        longest = max(_points(forms).max(initial=0) for forms in self._forms)
        self._scores = min(longest + 1, _MOST_SCORES)
        room = _MOST_CELLS // (groups * len(self.rows.item) * self._scores)
        self._forms = [np.sort(forms[:room]) for forms in self._forms]
        self.size = max(map(len, self._forms)) * self._scores

    def _sums(self, answers: csc_array) -> np.ndarray:
        """(2, trait, subject) each one's form and raw score."""
        sums = np.zeros((2, self.design.n_first, answers.shape[0]), np.int64)
        lists = answers.indptr, answers.indices, answers.data
        _add_sheets(*lists, self.design.loads, self._keys, sums)
        return sums

    def counts(self, groups: Groups, chunk: Chunk) -> np.ndarray:
        """(group, row, stratum) a chunk's weights, which sum to each group's effective size."""
        counts = np.zeros((len(groups.labels), len(self.rows.item), self.size))
        rows, group, weight = groups.members(chunk)
        if not len(rows):
            return counts.astype(np.float32)
        answers = chunk.reader(self.design).responses(rows).by_item()
        keys, scores = self._sums(answers)
        strata = np.empty(keys.shape, np.int64)
        for t, forms in enumerate(self._forms):
            score = scores[t] // (_points(keys[t]) // self._scores + 1)
            stratum = forms.searchsorted(keys[t]) * self._scores + score
            strata[t] = np.where(np.isin(keys[t], forms), stratum, -1)
        lists = answers.indptr, answers.indices, answers.data
        weight = weight * groups.scale[group]
        _add_counts(*lists, self.rows.first, self.matching, strata, group, weight, counts)
        return counts.astype(np.float32)


def _points(forms: np.ndarray) -> np.ndarray:
    return forms & (2**_POINT_BITS - 1)


@kernel
def _add_sheets(
    starts: np.ndarray,
    subjects: np.ndarray,
    categories: np.ndarray,
    loads: np.ndarray,
    keys: np.ndarray,
    sums: np.ndarray,
) -> None:
    """The answers are by item, in CSC form. The sums of keys may wrap around."""
    for i in range(len(loads)):
        for t in range(loads.shape[1]):
            if loads[i, t]:
                for k in range(starts[i], starts[i + 1]):
                    sums[0, t, subjects[k]] += keys[i]
                    sums[1, t, subjects[k]] += categories[k]


@kernel
def _add_counts(
    starts: np.ndarray,
    subjects: np.ndarray,
    categories: np.ndarray,
    first_row: np.ndarray,
    matching: np.ndarray,
    strata: np.ndarray,
    group: np.ndarray,
    weight: np.ndarray,
    counts: np.ndarray,
) -> None:
    for i in range(len(matching)):
        stratum = strata[matching[i]]
        for k in range(starts[i], starts[i + 1]):
            j = subjects[k]
            if stratum[j] >= 0:
                counts[group[j], first_row[i] + categories[k], stratum[j]] += weight[j]


class _Tests(NamedTuple):
    """Each is (item,), as `dif` has it after "mh_"."""

    delta: np.ndarray
    se: np.ndarray
    smd: np.ndarray
    p_value: np.ndarray
    matched: np.ndarray


def mantel_haenszel(
    study: Study, groups: Groups, reference: int, design_effects: np.ndarray
) -> xr.Dataset:
    """The columns of `dif` that start with "mh_", from one pass over everyone.

    Their variances are multiplied by the (item, other group) `design_effects`, as Rao and Scott do.
    """
    sample = study.read(study.sample_rows(min(study.cohort.size, _SAMPLE)))
    strata = _Strata(study.design, sample, len(groups.labels))
    counts = np.zeros((len(groups.labels), len(strata.rows.item), strata.size))
    if strata.size:
        for more in study.map(partial(strata.counts, groups), "Matching by raw score"):
            counts += more
    with np.errstate(invalid="ignore", divide="ignore"):
        tests = [
            _compare(strata.rows, own, counts[reference], effects)
            for own, effects in zip(np.delete(counts, reference, 0), design_effects.T, strict=True)
        ]
        found = _Tests(*map(np.column_stack, zip(*tests, strict=True)))
        columns = found._asdict() | {"class": _classes(found)}
    return xr.Dataset({f"mh_{name}": (("item", "group"), x) for name, x in columns.items()})


def _compare(
    rows: CategoryRows, focal: np.ndarray, reference: np.ndarray, design_effects: np.ndarray
) -> _Tests:
    """From two groups' (row, stratum) counts."""
    powers = rows.category[:, None] ** np.arange(3)[:, None, None]
    # (group, power, item, stratum) sums of 1, the item's score and its square.
    sums = np.add.reduceat(np.array([focal, reference])[:, None] * powers, rows.first, axis=2)
    size, total, squares = sums.sum(axis=3).swapaxes(0, 1)
    pooled_sd = np.sqrt((squares - total**2 / size).sum(axis=0) / (size.sum(axis=0) - 2))

    sums *= (sums[:, :1] > 0).all(axis=0)
    (n_focal, y_focal, _), (n_reference, y_reference, _) = sums
    n, y, y_squares = sums.sum(axis=0)
    n = n.clip(1e-12)
    excess = (y_focal - n_focal * y / n).sum(axis=1)
    # A stratum of two has n - 1 = n / 2. Weights can make a smaller one.
    variance = n_focal * n_reference * (n * y_squares - y * y) / n**2 / np.maximum(n - 1, n / 2)
    variance = np.where(variance.sum(axis=1) > 1e-6, variance.sum(axis=1), np.nan)
    is_graded = rows.categories > 2
    continuity = np.where(is_graded | (np.abs(excess) < 0.5), 0.0, 0.5)
    matched = n_focal.sum(axis=1)
    gap = (y_focal - n_focal * y_reference / n_reference.clip(1e-12)).sum(axis=1) / matched

    log_odds, se = _log_odds_ratio(
        y_reference, n_reference - y_reference, y_focal, n_focal - y_focal
    )
    return _Tests(
        delta=np.where(is_graded, np.nan, _DELTA * log_odds),
        se=np.where(is_graded, np.nan, -_DELTA * se * np.sqrt(design_effects)),
        smd=np.where(is_graded, gap / pooled_sd, np.nan),
        p_value=chdtrc(1, (np.abs(excess) - continuity) ** 2 / (variance * design_effects)),
        matched=matched.round().astype(np.int64),
    )


def _log_odds_ratio(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of (item, stratum) tables [[a, b], [c, d]], with Robins, Breslow and Greenland's error."""
    n = (a + b + c + d).clip(1e-12)
    concordant = a * d / n
    discordant = b * c / n
    r = concordant.sum(axis=1, keepdims=True)
    s = discordant.sum(axis=1, keepdims=True)
    variance = (concordant / r + discordant / s) * ((a + d) / r + (b + c) / s) / (2 * n)
    return np.log(r / s)[:, 0], np.sqrt(variance.sum(axis=1))


def _classes(found: _Tests) -> np.ndarray:
    """An infinite delta has no error, and is in C if the test finds anything."""
    size = np.abs(found.delta)
    beyond_b = np.isinf(size) | (size - _DELTAS[0] > ndtri(1 - _LEVEL) * found.se)
    is_b = (size >= _DELTAS[0]) | (np.abs(found.smd) > _SMDS[0])
    is_c = ((size >= _DELTAS[1]) & beyond_b) | (np.abs(found.smd) > _SMDS[1])
    by_chance = found.p_value >= _LEVEL
    return np.select([np.isnan(found.p_value), by_chance, is_c, is_b], ["", "A", "C", "B"], "A")


def classes_text(table: xr.Dataset) -> str:
    """One paragraph on `dif`'s table."""
    classes = table["mh_class"].to_series()
    if (classes == "").all():
        return "No ETS classes: the groups have too few subjects who answered the same items."
    counts = ", ".join(f"{(classes == name).sum():,} in {name}" for name in "ABC")
    text = f"ETS's classes, by Mantel-Haenszel on raw scores: {counts}."
    many = table.sizes["group"] > 1
    if large := [f"{i} for {group}" if many else i for i, group in classes.index[classes == "C"]]:
        text += f" In C: {some(large)}."
    if (share := float(table["mh_matched"].sum() / table["answered"].sum())) < _FEW_MATCHED:
        text += (
            f" They rest on the equivalent of {share:.0%} of the groups' answers, since subjects "
            "are matched only with those who answered the same items."
        )
    return text
