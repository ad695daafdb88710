"""Whether a design's traits can be summed out one by one and in what order, and the answers coded
for that: a block of subjects has one byte for each group of items.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from hmirt_dask._model.design import Design
from hmirt_dask._model.regression import Background, Placement
from hmirt_dask._posterior.quadrature.records import Forest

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


class ItemGroups(NamedTuple):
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
    if not design.graph.is_forest:
        return "a trait has several parents, or a residual correlation"
    joined = np.arange(design.n_first)
    seen: set[tuple[int, ...]] = set()
    for item in np.flatnonzero(design.loads.sum(axis=1) > 1):
        traits = tuple(np.flatnonzero(design.loads[item]).tolist())
        name = design.items[item]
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
    turned          (row of `paired`,) its item's second trait is the sender.
    groups          One-trait groups by trait, then two-trait groups by sender.
    forest          The order of summing out.
    unpaired        The same with the two-trait items left out.
    """

    def __init__(self, design: Design) -> None:
        if reason := obstacle(design):
            raise ValueError(f"The grid does not apply: {reason}.")
        self.design = design
        self.single = _rows(design, 1)
        self.paired = _rows(design, 2)
        leaves, receiver = _joins(design, self.paired.traits)
        low = self.paired.traits[:, 0]
        high = self.paired.traits[:, 1]
        senders = np.where(receiver[high] == low, high, low)
        self.turned = (senders == high)[self.paired.owner]
        single, counts = _group(self.single, self.single.traits[:, 0], design.n_first, _CODES)
        paired, pair_counts = _group(self.paired, senders, design.n_first, _PAIR_CODES)
        self.groups = _stack([(self.single, single), (self.paired, paired)])
        bounds = np.cumsum([0, *counts]), np.cumsum([len(single), *pair_counts])
        order = np.array([*leaves, *range(design.n_first, len(design.traits))])
        self.forest = _forest(design, order, receiver, bounds)
        self.unpaired = _forest(design, order, np.full_like(receiver, -1), bounds)

    def turn(self, paired: np.ndarray) -> np.ndarray:
        """(row, point, point) tables with the sender first instead of the lower trait, or back."""
        return np.where(self.turned[:, None, None], paired.swapaxes(1, 2), paired)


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
        before = len(groups)
        patterns = most
        for i in sorted(np.flatnonzero(owner == trait), key=radix.__getitem__):
            if patterns * radix[i] > most:
                groups.append([])
                patterns = 1
            groups[-1].append(int(i))
            patterns *= radix[i]
        counts.append(len(groups) - before)
    return groups, counts


def _stack(kinds: list[tuple[ItemRows, list[list[int]]]]) -> ItemGroups:
    listed = [(rows, members) for rows, groups in kinds for members in groups]
    shape = len(listed), max(len(members) for _, members in listed)
    groups = ItemGroups(np.full(shape, -1), np.zeros(shape, np.int64), np.ones(shape, np.int64))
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
    first_sender = np.full(count, -1)
    next_sender = np.full(count, -1)
    rescales = np.zeros(count, np.int64)
    for sender in np.flatnonzero(receiver >= 0):
        next_sender[sender] = first_sender[receiver[sender]]
        first_sender[receiver[sender]] = sender
    for node in np.unique(parent):
        terms = order[(parent[order] == node) & (receiver[order] < 0)]
        rescales[terms[_TERMS_BETWEEN_RESCALES - 1 :: _TERMS_BETWEEN_RESCALES]] = 1
        rescales[terms[-1]] = node < count
    return Forest(order, parent, receiver, first_sender, next_sender, rescales, *bounds)


@dataclass(frozen=True)
class Block:
    """Coded answers, which suit any grid, and windows, which belong to one.

    number     The block's place in its cohort.
    codes      (subject, group) uint8: the subject's row is `first_row[group] + code`.
    first_row  (group,) counted apart for one-trait and two-trait groups.
    members    (row, member) the rows of the items' own table that make up a one-trait row, or -1.
    uses       (row,) how many subjects have it.
    pair_members, pair_uses  The same for two-trait rows.
    windows    (subject, node, 2) uint16 starts and lengths.
    order      (subject,) int32: the order in which they are visited, with like windows together.
    background The subjects', if the model has a regression or weights.
    weighted   Whether the weights there count. `uses` are then weighted too.
    placement  Each subject's own mean and SD on the first-level traits, if not 0 and 1.
    """

    number: int
    codes: np.ndarray
    first_row: np.ndarray
    members: np.ndarray
    uses: np.ndarray
    pair_members: np.ndarray
    pair_uses: np.ndarray
    windows: np.ndarray
    order: np.ndarray
    background: Background | None = None
    weighted: bool = False
    placement: Placement | None = None

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def who(self) -> Background:
        assert self.background is not None
        return self.background

    def described(self, who: Background, *, weighted: bool) -> Self:
        held = who._replace(terms=who.terms.astype(np.float32))
        block = replace(self, background=held, weighted=weighted)
        return block._recounted(who.weight) if weighted else block

    def _recounted(self, weights: np.ndarray | None) -> Self:
        single_uses = np.zeros(len(self.members))
        pair_uses = np.zeros(len(self.pair_members))
        paired = np.cumsum(np.diff(self.first_row, prepend=-1) <= 0) > 0
        for first, codes, is_paired in zip(self.first_row, self.codes.T, paired, strict=True):
            counts = np.bincount(codes, weights)
            uses = pair_uses if is_paired or not len(self.members) else single_uses
            uses[first : first + len(counts)] = counts
        return replace(self, uses=single_uses, pair_uses=pair_uses)

    def placed(self, placement: Placement) -> Self:
        return replace(self, placement=placement)

    def at(self, rows: np.ndarray) -> Self:
        """Some of its subjects, in that order. Their summed log likelihood means nothing."""
        return replace(
            self,
            codes=self.codes[rows],
            windows=self.windows[rows],
            order=np.arange(len(rows), dtype=np.int32),
            background=self.background and self.background.at(rows),
            placement=self.placement and self.placement.at(rows),
        )

    def thinned(self, step: int) -> Self:
        """Every so many of its subjects."""
        return self if step == 1 else self._every(step, 0)

    def part(self, number: int, count: int) -> Self:
        """One of `count` blocks into which it is dealt out. Like subjects are spread evenly."""
        part = self._every(count, number)
        return part._recounted(part.who.weight if self.weighted else None)

    def _every(self, step: int, first: int) -> Self:
        return self.at(self.order[(first + self.number * 7919) % step :: step])


def code_block(structure: Structure, points: int, responses: np.ndarray, number: int) -> Block:
    """Code (subject, item) categories, with windows on all the `points`.

    Only the patterns that occur get a row.
    """
    whole = [(0, points + points % 2)] * len(structure.forest.order) + [(0, 1)]
    groups = structure.groups
    by_item = responses.T
    codes = np.empty((len(groups.items), len(responses)), np.uint8)
    seen = np.zeros((len(codes), 256), np.int64)
    for g, (items, radices) in enumerate(zip(groups.items, groups.radix.tolist(), strict=True)):
        pattern = np.zeros(len(responses), np.uint8)
        for item, radix in zip(items[items >= 0], radices, strict=False):
            pattern *= radix
            pattern += np.minimum(by_item[item], radix - 1)
        seen[g] = np.bincount(pattern, minlength=256)
        (np.cumsum(seen[g] > 0) - 1).astype(np.uint8).take(pattern, out=codes[g])
    group, occurring = np.nonzero(seen)
    members = _members(groups, group, occurring)
    uses = seen[group, occurring]
    single_groups = structure.forest.groups[-1]
    split = np.searchsorted(group, single_groups)
    first_row = np.searchsorted(group, np.arange(len(codes)))
    first_row[single_groups:] -= split
    return Block(
        number=number,
        codes=np.ascontiguousarray(codes.T),
        first_row=first_row,
        members=members[:split],
        uses=uses[:split],
        pair_members=members[split:],
        pair_uses=uses[split:],
        windows=np.tile(np.array(whole, np.uint16), (len(responses), 1, 1)),
        order=np.arange(len(responses), dtype=np.int32),
    )


def block_categories(structure: Structure, block: Block, items: int) -> np.ndarray:
    """(subject, item) int16: the subjects' categories again, with -1 for no answer."""
    groups = structure.groups
    codes = block.codes
    found = np.empty((len(codes), items), np.int16)
    for g, members in enumerate(groups.items):
        table = block.members if g < structure.forest.groups[-1] else block.pair_members
        rows = table[block.first_row[g] :][:256]
        own = np.where(rows < 0, -1, rows - groups.rows[g])[:, members >= 0].astype(np.int16)
        found[:, members[members >= 0]] = own.take(codes[:, g], axis=0)
    return found


def _members(groups: ItemGroups, group: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    members = np.empty((len(group), groups.radix.shape[1]), np.int32)
    for member in reversed(range(members.shape[1])):
        radix = groups.radix[group, member]
        pattern, category = np.divmod(pattern, radix)
        members[:, member] = np.where(
            category < radix - 1, groups.rows[group, member] + category, -1
        )
    return members
