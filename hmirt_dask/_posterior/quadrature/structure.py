"""Whether a design's traits can be summed out one by one, and in what order."""

from typing import NamedTuple

import numpy as np

from hmirt_dask._model.design import Design
from hmirt_dask._posterior.quadrature.kernels.records import Forest

_CODES = 256
"""The most patterns of a one-trait group, no answer included: five dichotomous items have 243."""

_PAIR_CODES = 32
"""The same for a two-trait group, whose rows are as many times larger as there are points."""

_TERMS_BETWEEN_RESCALES = 6
"""Children's terms that a parent's likelihood takes in float32 before it is rescaled."""


class ItemRows(NamedTuple):
    """Some of a design's items, each with one row of a table for each category.

    items   (i,) their places in the design.
    first   (i + 1,) item i has the rows from `first[i]` to the next.
    traits  (i, 1 or 2) what each loads on, ascending.
    """

    items: np.ndarray
    first: np.ndarray
    traits: np.ndarray

    @property
    def owner(self) -> np.ndarray:
        """(row,) the i of each row."""
        return np.repeat(np.arange(len(self.items)), np.diff(self.first))


class Groups(NamedTuple):
    """Groups of items whose answers make one code.

    items  (group, member) places in the design, or -1.
    rows   (group, member) each member's first row in its `ItemRows`.
    radix  (group, member) its categories, and one for no answer; 1 where there is no member.
    """

    items: np.ndarray
    rows: np.ndarray
    radix: np.ndarray


def obstacle(design: Design) -> str | None:
    """Why the grid does not apply to this design, as a clause; None if it does."""
    if design.correlated:
        return "its traits have a free correlation matrix"
    joined = np.arange(design.n_first)
    seen: set[tuple[int, ...]] = set()
    for item in np.flatnonzero(design.loads.sum(axis=1) > 1):
        traits, name = tuple(np.flatnonzero(design.loads[item]).tolist()), design.items[item]
        if len(traits) > 2:
            return f'the item "{name}" loads on more than two traits'
        pair = " and ".join(f'"{design.traits[t]}"' for t in traits)
        if design.parent[traits[0]] != design.parent[traits[1]]:
            return f'the item "{name}" loads on {pair}, which have different parents'
        if traits not in seen and joined[traits[0]] == joined[traits[1]]:
            return f'the item "{name}", on {pair}, closes a ring of traits that share items'
        seen.add(traits)
        joined[joined == joined[traits[0]]] = joined[traits[1]]
    return None


class Structure:
    """A design's items and traits as the kernels take them.

    single, paired  The items on one trait, and on two.
    turned          (paired item,) its second trait is the sender.
    groups          One-trait groups by trait, then two-trait groups by sender.
    forest          The order of summing out.
    apart           The same with the two-trait items left out.
    """

    def __init__(self, design: Design) -> None:
        if reason := obstacle(design):
            raise ValueError(f"The grid does not apply: {reason}.")
        self.single, self.paired = _rows(design, 1), _rows(design, 2)
        leaves, receiver = _joins(design, self.paired.traits)
        low, high = self.paired.traits.T
        self.turned = receiver[high] == low
        senders = self.paired.traits[np.arange(len(low)), self.turned.astype(int)]
        single, counts = _group(self.single, self.single.traits[:, 0], design.n_first, _CODES)
        paired, pair_counts = _group(self.paired, senders, design.n_first, _PAIR_CODES)
        self.groups = _stack([(self.single, single), (self.paired, paired)])
        bounds = np.cumsum([0, *counts]), np.cumsum([len(single), *pair_counts])
        order = np.array([*leaves, *range(design.n_first, len(design.traits))])
        self.forest = _forest(design, order, receiver, bounds)
        self.apart = _forest(design, order, np.full_like(receiver, -1), bounds)


def _rows(design: Design, width: int) -> ItemRows:
    items = np.flatnonzero(design.loads.sum(axis=1) == width)
    traits = np.nonzero(design.loads[items])[1].reshape(-1, width)
    return ItemRows(items, np.cumsum([0, *design.categories[items]]), traits)


def _joins(design: Design, pairs: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The first-level traits with senders before their receivers, and each trait's receiver."""
    near = np.zeros((design.n_first, design.n_first), bool)
    near[pairs[:, 0], pairs[:, 1]] = near[pairs[:, 1], pairs[:, 0]] = True
    receiver = np.full(len(design.traits), -1)
    reached: list[int] = []
    for centre in np.argsort(-near.sum(axis=1), kind="stable"):
        waiting = [] if centre in reached else [int(centre)]
        while waiting:
            reached.append(trait := waiting.pop())
            senders = [int(t) for t in np.flatnonzero(near[trait]) if t != receiver[trait]]
            receiver[senders] = trait
            waiting += senders
    return reached[::-1], receiver


def _group(
    rows: ItemRows, owner: np.ndarray, traits: int, most: int
) -> tuple[list[list[int]], list[int]]:
    """Groups of indices into `rows.items` with up to `most` patterns, and each trait's count."""
    radix = np.diff(rows.first) + 1
    groups: list[list[int]] = []
    counts = []
    for trait in range(traits):
        before, patterns = len(groups), most
        for i in sorted(np.flatnonzero(owner == trait), key=radix.__getitem__):
            if patterns * radix[i] > most:
                groups.append([])
                patterns = 1
            groups[-1].append(int(i))
            patterns *= radix[i]
        counts.append(len(groups) - before)
    return groups, counts


def _stack(kinds: list[tuple[ItemRows, list[list[int]]]]) -> Groups:
    listed = [(rows, members) for rows, groups in kinds for members in groups]
    shape = len(listed), max(len(members) for _, members in listed)
    groups = Groups(np.full(shape, -1), np.zeros(shape, np.int64), np.ones(shape, np.int64))
    for g, (rows, members) in enumerate(listed):
        groups.items[g, : len(members)] = rows.items[members]
        groups.rows[g, : len(members)] = rows.first[members]
        groups.radix[g, : len(members)] = np.diff(rows.first)[members] + 1
    return groups


def _forest(
    design: Design, order: np.ndarray, receiver: np.ndarray, bounds: tuple[np.ndarray, np.ndarray]
) -> Forest:
    count = len(order)
    parent = np.where(design.parent < 0, count, design.parent).astype(np.int64)
    first_sender, next_sender = np.full(count, -1), np.full(count, -1)
    rescales = np.zeros(count, np.int64)
    for sender in np.flatnonzero(receiver >= 0):
        next_sender[sender] = first_sender[receiver[sender]]
        first_sender[receiver[sender]] = sender
    for node in np.unique(parent):
        terms = order[(parent[order] == node) & (receiver[order] < 0)]
        rescales[terms[_TERMS_BETWEEN_RESCALES - 1 :: _TERMS_BETWEEN_RESCALES]] = 1
        rescales[terms[-1]] = node < count
    return Forest(order, parent, receiver, first_sender, next_sender, rescales, *bounds)
