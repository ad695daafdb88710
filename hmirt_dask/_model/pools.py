"""Learnt item priors: which items share one, and the parameters that each has.

A family is the free items of one kind on one set of traits. Within it

    each slope on a trait  ~ t(slope_centre, slope_scale),
    each cut               ~ t(cut_centre + Σ difficulty * the item's slope, cut_scale),
    each c                 ~ Beta with the mode c_mode, and α + β - 2 = c_weight.

Items with equal slopes are families of their own, which learn nothing of slopes.

A change of a trait's origin or unit maps this prior on to itself, so the items, however many,
leave both to the population. Each kind of parameter is learnt unless its prior was written.
"""

from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from hmirt_dask._model.design import Design

ROLES = (
    "slope_centre",
    "slope_scale",
    "difficulty",
    "cut_centre",
    "cut_scale",
    "c_mode",
    "c_weight",
)
SLOPE_CENTRE, SLOPE_SCALE, DIFFICULTY, CUT_CENTRE, CUT_SCALE, C_MODE, C_WEIGHT = range(len(ROLES))

SLOPE_FREEDOM, CUT_FREEDOM = 4.0, 8.0
"""Of the t distributions. Few enough that a wrongly keyed or very sharp item stands out."""

MOST_C_WEIGHT = 80.0
"""Leaves c an SD of about 0.045, and so room for an item with an option that nobody takes."""

LEAST_SLOPE_SCALE, LEAST_CUT_SCALE = 0.2, 0.3
"""The first is a share of the centre. However alike most items are, the next one may differ."""


class Family(NamedTuple):
    """`kind` is "dichotomous", "guessing", "graded" or "partial"; `traits` and `items` are numbers.

    `tied` is whether they have equal slopes.
    """

    kind: str
    traits: tuple[int, ...]
    items: np.ndarray
    tied: bool


class Entry(NamedTuple):
    """One parameter of a family's prior. `rank` says which of its traits, where that matters."""

    role: int
    family: int
    rank: int = 0


def families(design: "Design") -> list[Family]:
    members: dict[tuple[tuple[int, ...], str, bool], list[int]] = {}
    kinds = np.select(
        [design.partial, design.graded, design.guessing],
        ["partial", "graded", "guessing"],
        "dichotomous",
    ).tolist()
    for i in np.flatnonzero(~design.fixed_item).tolist():
        traits = tuple(np.flatnonzero(design.loads[i]).tolist())
        members.setdefault((traits, kinds[i], bool(design.tied[i])), []).append(i)
    return [
        Family(kind, traits, np.array(items), tied)
        for (traits, kind, tied), items in sorted(members.items())
    ]


def entries(design: "Design") -> list[Entry]:
    """The learnt parameters, in the order in which they are held and stored."""
    learnt, found = design.priors.learnt, []
    for f, family in enumerate(families(design) if learnt else []):
        ranks = range(len(family.traits))
        if "a" in learnt and not family.tied:
            found += [
                Entry(role, f, rank) for rank in ranks for role in (SLOPE_CENTRE, SLOPE_SCALE)
            ]
        if ("threshold" if family.kind in ("graded", "partial") else "b") in learnt:
            found += [Entry(DIFFICULTY, f, rank) for rank in ranks]
            found += [Entry(CUT_CENTRE, f), Entry(CUT_SCALE, f)]
        if family.kind == "guessing" and "c" in learnt:
            found += [Entry(C_MODE, f), Entry(C_WEIGHT, f)]
    return found


def names(design: "Design") -> list[str]:
    """Such as `cut_scale:graded:essay`, or `slope_centre:guessing:CH+LC:LC` on several traits."""
    every, found = families(design), []
    for role, f, rank in entries(design):
        traits = [design.traits[t] for t in every[f].traits]
        which = [traits[rank]] if len(traits) > 1 and role <= DIFFICULTY else []
        kind = "equal_" * every[f].tied + every[f].kind
        found.append(":".join([ROLES[role], kind, "+".join(traits), *which]))
    return found


@lru_cache(maxsize=1)
def units(design: "Design") -> np.ndarray:
    """(entry,) what takes each from the normal metric to the scale of the model's link."""
    scaled = SLOPE_CENTRE, SLOPE_SCALE, CUT_CENTRE, CUT_SCALE
    return np.array([design.unit if entry.role in scaled else 1.0 for entry in entries(design)])


def collapsing(design: "Design", subjects: int) -> dict[str, int]:
    """The traits whose unit a fixed prior on the slopes will distort, with their slopes' count.

    With m slopes under a wide prior, the posterior puts the subjects' SD near √(1 - m / n). A
    prior no wider than real slopes are does no such harm, and nor does one beside fixed items.
    """
    if "a" in design.priors.learnt:
        return {}
    counts = design.loads[~design.fixed_item & ~design.tied].sum(axis=0)
    harm = counts * (1 - (0.35 / design.priors.a[1]) ** 2) / subjects
    anchored = design.loads[design.fixed_item].any(axis=0)
    return {design.traits[t]: int(counts[t]) for t in np.flatnonzero((harm > 0.1) & ~anchored)}
