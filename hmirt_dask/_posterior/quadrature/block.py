"""A block of subjects, with the answers to each group of items as one byte."""

from dataclasses import dataclass, replace

import numpy as np

from hmirt_dask._model.regression import Background, Placement
from hmirt_dask._posterior.quadrature.structure import Groups, Structure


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

    def described(self, who: Background, *, weighted: bool) -> "Block":
        held = who._replace(terms=who.terms.astype(np.float32))
        if not weighted:
            return replace(self, background=held)
        uses = [np.zeros(len(self.members)), np.zeros(len(self.pair_members))]
        paired = np.cumsum(np.diff(self.first_row, prepend=-1) <= 0) > 0
        for first, codes, kind in zip(self.first_row, self.codes.T, paired.tolist(), strict=True):
            counts = np.bincount(codes, who.weight)
            uses[kind or not len(self.members)][first : first + len(counts)] = counts
        return replace(self, background=held, weighted=True, uses=uses[0], pair_uses=uses[1])

    def weighed(self, weights: np.ndarray) -> "Block":
        """With a weight for each subject, and no other background."""
        none = np.zeros(len(self), np.int32)
        who = Background(none, none, np.zeros((len(self), 0)), weights)
        return self.described(who, weighted=True)

    def placed(self, placement: Placement) -> "Block":
        return replace(self, placement=placement)

    def at(self, rows: np.ndarray) -> "Block":
        """Some of its subjects, in that order. Their summed log likelihood means nothing."""
        return replace(
            self,
            codes=self.codes[rows],
            windows=self.windows[rows],
            order=np.arange(len(rows), dtype=np.int32),
            background=self.background and self.background.at(rows),
            placement=self.placement and self.placement.at(rows),
        )

    def thinned(self, step: int) -> "Block":
        """Every so many of its subjects."""
        return self if step == 1 else self.at(self.order[(self.number * 7919) % step :: step])


def code(structure: Structure, responses: np.ndarray, number: int, windows: np.ndarray) -> Block:
    """Code (subject, item) categories. Only the patterns that occur get a row."""
    groups, by_item = structure.groups, responses.T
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
    members, uses = _members(groups, group, occurring), seen[group, occurring]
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
        windows=windows,
        order=np.arange(len(responses), dtype=np.int32),
    )


def categories(structure: Structure, block: Block, items: int) -> np.ndarray:
    """(subject, item) int16: the subjects' categories again, with -1 for no answer."""
    groups, codes = structure.groups, block.codes
    found = np.empty((len(codes), items), np.int16)
    for g, members in enumerate(groups.items):
        table = block.members if g < structure.forest.groups[-1] else block.pair_members
        rows = table[block.first_row[g] :][:256]
        own = np.where(rows < 0, -1, rows - groups.rows[g])[:, members >= 0].astype(np.int16)
        found[:, members[members >= 0]] = own.take(codes[:, g], axis=0)
    return found


def _members(groups: Groups, group: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    members = np.empty((len(group), groups.radix.shape[1]), np.int32)
    for member in reversed(range(members.shape[1])):
        radix = groups.radix[group, member]
        pattern, category = np.divmod(pattern, radix)
        members[:, member] = np.where(
            category < radix - 1, groups.rows[group, member] + category, -1
        )
    return members
