"""The likelihood as a product of sites, each a function of one combination η = loadings · θ.

Site t is first-level trait t with the items that measure it alone, and is tabulated on a grid. Each
item on several traits is a further site. A subject has only the sites that it answered on.

An answer is a *row*: category m of item i is row `first[i] + m`, as in `CategoryRows`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.design import MISSING, Design, Parameters
from hmirt_dask._model.items.curve import ItemArrays, ItemCurve, curve_of, response
from hmirt_dask._model.items.families import PROBIT
from hmirt_dask._model.layout import layout_of
from hmirt_dask._model.responses import DenseResponses, Responses
from hmirt_dask._simd.jit import inline, kernel
from hmirt_dask._simd.special import log_of
from hmirt_dask._simd.tiles import aligned
from hmirt_dask._simd.trace import LANES
from hmirt_dask._simd.vectors import Lanes, broadcast, load, store

FAR = 1e3
"""Stands for an infinite cut."""

_LEAST_GAP = 1e-3
"""float32 cannot tell closer cuts apart, and a category this narrow already has its limit shape."""

_TILE = 64
"""Dense sheets are held item by item, so a cache line of subjects is read at a time."""


def item_sites(design: Design) -> np.ndarray:
    """(item,) the site of each."""
    several = design.loads.sum(axis=1) > 1
    sites = np.where(several, design.n_first - 1 + several.cumsum(), design.loads.argmax(axis=1))
    return sites.astype(np.int32)


class SiteModel(NamedTuple):
    """One set of parameters, as the kernels take it.

    correlation    (trait, trait) of the prior.
    loadings       (site, first-level trait)
    run            (site,) ascending. Sites of one run are tilted by the same instructions: the
                   tabulated ones, and neighbours that are probit items.
    items, values  As `ParameterLayout` has them, in float32.
    first          (item + 1,) each one's first row, and `item` (row,) each row's item.
    """

    correlation: np.ndarray
    loadings: np.ndarray
    run: np.ndarray
    items: ItemArrays
    values: np.ndarray
    first: np.ndarray
    item: np.ndarray

    @classmethod
    def of(cls, design: Design, parameters: Parameters) -> "SiteModel":
        layout = layout_of(design)
        values = layout.to_values(replace(parameters, cuts=_apart(design, parameters.cuts)))
        several = layout.items.width > 1
        is_probit = layout.items.kind[several] == PROBIT
        starts_run = ~(is_probit & np.append(False, is_probit[:-1]))
        return cls(
            correlation=np.ascontiguousarray(design.correlation(parameters)),
            loadings=np.vstack([np.eye(design.n_first), parameters.a[several]]),
            run=np.append(np.zeros(design.n_first, np.int64), starts_run.cumsum()),
            items=layout.items,
            values=values.astype(np.float32),
            first=first_rows(design),
            item=np.arange(len(design.items)).repeat(design.categories),
        )

    @property
    def is_independent(self) -> bool:
        """Whether no site says anything about another, so that one sweep is exact."""
        sites, first = self.loadings.shape
        return sites == first == np.count_nonzero(self.correlation[:first, :first])


def first_rows(design: Design) -> np.ndarray:
    return np.append(0, design.categories.cumsum())


def _apart(design: Design, cuts: np.ndarray) -> np.ndarray:
    """Finite cuts, and those that ascend at least `_LEAST_GAP` apart."""
    cuts = cuts.clip(-FAR, FAR)
    least = _LEAST_GAP * np.arange(cuts.shape[1])
    parted = np.maximum.accumulate(cuts - least, axis=1) + least
    return np.where(design.ordered[:, None], parted, cuts)


class Answers(NamedTuple):
    """Site j's answers are a table's rows `rows[starts[j]:starts[j + 1]]`, int64 and int32."""

    starts: np.ndarray
    rows: np.ndarray

    def between(self, start: int, stop: int) -> "Answers":
        starts = self.starts[start : stop + 1]
        return Answers(starts - starts[0], self.rows[starts[0] : starts[-1]])


class SiteLists(NamedTuple):
    """Some subjects' answers, by subject and then by site. Such a pair is an *entry*.

    starts         (subject + 1,) subject j has the entries from `starts[j]` to the next.
    site           (entry,) ascending within a subject.
    answer_starts  (entry + 1,) entry e has the answers from `answer_starts[e]` to the next.
    rows           (answer,)
    """

    starts: np.ndarray
    site: np.ndarray
    answer_starts: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, design: Design, responses: Responses) -> "SiteLists":
        sites = item_sites(design)
        first = first_rows(design).astype(np.int32)
        lengths = responses.lengths
        entries = int(lengths.clip(max=sites.max() + 1).sum())
        lists = cls(
            starts=np.zeros(len(responses) + 1, np.int64),
            site=np.empty(entries + 1, np.int32),
            answer_starts=np.zeros(entries + 1, np.int64),
            rows=np.empty(lengths.sum() + 1, np.int32),
        )
        if isinstance(responses, DenseResponses):
            order = np.argsort(sites, kind="stable")
            ends = np.bincount(sites).cumsum()
            _list_dense(responses.sheets.T, order, ends, first[order], lists)
        else:
            own = responses.sparse()
            _list_sparse(own.starts, own.items, own.categories, sites, first, design.n_first, lists)
        entries = lists.starts[-1]
        return cls(
            lists.starts, lists.site[:entries], lists.answer_starts[: entries + 1], lists.rows[:-1]
        )

    @property
    def answers(self) -> Answers:
        return Answers(self.answer_starts, self.rows)

    def subjects(self) -> np.ndarray:
        """(entry,) whose each is."""
        return np.arange(len(self.starts) - 1, dtype=np.int32).repeat(np.diff(self.starts))

    def alike(self, subjects: np.ndarray) -> np.ndarray:
        """Those with the same last site together, so that a vector needs fewer slots."""
        if not len(self.site):
            return subjects
        return subjects[np.argsort(self.site[self.starts[subjects + 1] - 1], kind="stable")]

    def rows_of(self, subjects: np.ndarray) -> np.ndarray:
        """Those of all the answers that the `subjects` gave."""
        first = self.answer_starts[self.starts[subjects]]
        lengths = self.answer_starts[self.starts[subjects + 1]] - first
        skipped = first - (lengths.cumsum() - lengths)
        return self.rows[skipped.repeat(lengths) + np.arange(lengths.sum())]

    @property
    def lengths(self) -> np.ndarray:
        """(subject,) how many answers each has."""
        return np.diff(self.answer_starts[self.starts])


@kernel
def _list_dense(
    by_item: np.ndarray, order: np.ndarray, ends: np.ndarray, first: np.ndarray, lists: SiteLists
) -> None:
    """From (item, subject) categories. Site s has the items up to `ends[s]` in `order`.

    `first` is in that order too. With no branch on a missing answer, one row is written in excess.
    """
    tile = np.empty((len(order), _TILE), np.uint8)
    rows = lists.rows
    entry = 0
    answer = 0
    for start in range(0, by_item.shape[1], _TILE):
        size = min(_TILE, by_item.shape[1] - start)
        for k in range(len(order)):
            given = by_item[order[k], start:]
            for j in range(size):
                tile[k, j] = given[j]
        for j in range(size):
            for site in range(len(ends)):
                for k in range(ends[site - 1] if site else 0, ends[site]):
                    category = tile[np.uint32(k), j]
                    rows[np.uint32(answer)] = first[np.uint32(k)] + category
                    answer += category != MISSING
                if answer > lists.answer_starts[entry]:
                    lists.site[entry] = site
                    entry += 1
                    lists.answer_starts[entry] = answer
            lists.starts[start + j + 1] = entry


@kernel
def _list_sparse(
    starts: np.ndarray,
    items: np.ndarray,
    categories: np.ndarray,
    sites: np.ndarray,
    first: np.ndarray,
    traits: int,
    lists: SiteLists,
) -> None:
    """From responses in CSR form, by a counting sort. Further sites ascend with their items."""
    cursor = np.empty(traits, np.int64)
    entry = 0
    for j in range(len(starts) - 1):
        cursor[:] = 0
        for k in range(starts[j], starts[j + 1]):
            if sites[items[k]] < traits:
                cursor[sites[items[k]]] += 1
        for site in range(traits):
            count = cursor[site]
            if count:
                lists.site[entry] = site
                cursor[site] = lists.answer_starts[entry]
                entry += 1
                lists.answer_starts[entry] = cursor[site] + count
        for k in range(starts[j], starts[j + 1]):
            site = sites[items[k]]
            if site < traits:
                answer = cursor[site]
                cursor[site] += 1
            else:
                lists.site[entry] = site
                answer = lists.answer_starts[entry]
                entry += 1
                lists.answer_starts[entry] = answer + 1
            lists.rows[answer] = first[items[k]] + categories[k]
        lists.starts[j + 1] = entry


class NodeTable(NamedTuple):
    """Log probabilities of answers at equally spaced `nodes` of their item's variable.

    logs   (place, node) float32, filled up to whole pairs of vectors.
    place  (row,) where a row lies in `logs`, if it is one of those that were tabulated.
    """

    nodes: np.ndarray
    logs: np.ndarray
    place: np.ndarray

    @classmethod
    def of(
        cls, model: SiteModel, slope: np.ndarray, nodes: np.ndarray, rows: np.ndarray
    ) -> "NodeTable":
        """For some `rows`, of items with this `slope` (item,)."""
        padded = np.resize(nodes.astype(np.float32), len(nodes) + -len(nodes) % (2 * LANES))
        place = np.zeros(len(model.item), np.uint32)
        place[rows] = np.arange(len(rows))
        logs = aligned((len(rows), len(padded)))
        _tabulate(model, slope.astype(np.float32), padded, rows, logs)
        return cls(padded[: len(nodes)], logs, place)


@kernel
def _tabulate(
    model: SiteModel, slope: np.ndarray, nodes: np.ndarray, rows: np.ndarray, logs: np.ndarray
) -> None:
    for k in range(len(rows)):
        i = model.item[rows[k]]
        curve = curve_of(model.items, i, model.values)
        category = broadcast(rows[k] - model.first[i])
        for g in range(0, len(nodes), LANES):
            store(logs[k], g, log_response(curve, category, slope[i] * load(nodes, g)))


@inline
def log_response(curve: ItemCurve, category: Lanes, eta: Lanes) -> Lanes:
    p, extra, _, _ = response(curve, category, eta)
    return log_of(p, extra)


@inline
def sum_rows(lists: SiteLists, entry: int, table: NodeTable, total: np.ndarray) -> None:
    """Fill `total` (node,) with an entry's log-likelihood. Two vectors hide the sums' latency."""
    rows = lists.rows[lists.answer_starts[entry] : lists.answer_starts[entry + 1]]
    flat = table.logs[0]
    for g in range(0, len(flat), 2 * LANES):
        low = high = broadcast(0.0)
        for k in range(len(rows)):
            at = table.place[np.uint32(rows[k])] * len(flat) + g
            low += load(flat, at)
            high += load(flat, at + LANES)
        store(total, g, low)
        store(total, g + LANES, high)


@inline
def probit_interval(model: SiteModel, row: int) -> tuple[np.float32, ...]:
    """(lower, upper, floor, weight): a probit item's row has the probability

    floor + weight (Φ(upper - η) - Φ(lower - η)).
    """
    i = model.item[row]
    category = row - model.first[i]
    cuts = model.items.offset[i] + model.items.width[i]
    highest = model.items.categories[i] - 1
    c = model.values[cuts + highest]
    lower = model.values[cuts + category - 1] if category else np.float32(-FAR)
    upper = model.values[cuts + category] if category < highest else np.float32(FAR)
    return lower, upper, c if category else np.float32(0.0), np.float32(1.0) - c
