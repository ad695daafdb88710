"""The items' priors: those that a model file writes, and those that are learnt from the data.

Written priors are normal for slopes and cuts, and beta for c. Each kind of parameter is learnt
unless its prior was written. A *pool* is the free items of one kind on one set of traits. Within it

    each slope on a trait  ~ t(slope_centre, slope_scale),
    each cut               ~ t(cut_centre + Σ difficulty * the item's slope, cut_scale),
    each c                 ~ Beta with the mode c_mode, and α + β - 2 = c_weight.

Items with equal slopes are pools of their own, which learn nothing of slopes. A change of a trait's
origin or unit maps this prior on to itself, so the items, however many, leave both to the
population. `log_prior.py` has the densities.
"""

import math
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hmirt_dask._errors import some
from hmirt_dask._model import values
from hmirt_dask._model.items.families import OF_ITEMS, WORDS
from hmirt_dask._model.values import MAX_CUT, MAX_SLOPE

if TYPE_CHECKING:
    from hmirt_dask._model.design import Design
    from hmirt_dask._model.layout import ParameterLayout

PRIOR_RANGES = {
    "a": (1e-4, MAX_SLOPE),
    "b": (1e-4, MAX_CUT),
    "c": (0.5, 1e6),
    "threshold": (1e-4, MAX_CUT),
}
"""For each sd, alpha and beta. Below 0.5 a beta prior has a spike at 0 that the sampler cannot
enter."""


@dataclass(frozen=True)
class PriorSpec:
    """A model's [priors]: (mean, sd) of the normal ones, and (alpha, beta) of that on `c`.

    For the kinds in `learnt`, these pairs only say where to look for starting values and modes.
    """

    a: tuple[float, float] = (1.0, 2.0)
    b: tuple[float, float] = (0.0, 4.0)
    c: tuple[float, float] = (2.0, 8.0)
    threshold: tuple[float, float] = (0.0, 4.0)
    learnt: tuple[str, ...] = ()

    @classmethod
    def read(cls, given: Any) -> "PriorSpec":
        written = values.table(given, "[priors]", [*OF_ITEMS, "learn"])
        learn = values.flag(written.pop("learn", True), "[priors] learn")
        pairs: dict[str, Any] = {}
        for kind, entry in written.items():
            place = f"[priors] {kind}"
            table = cls()._table_of(kind) | values.table(entry, place, _keys(kind))
            least, most = PRIOR_RANGES[kind]
            pairs[kind] = tuple(
                values.number(value, f"{place}: {key}", -most if key == "mean" else least, most)
                for key, value in table.items()
            )
        return cls(**pairs, learnt=tuple(k for k in OF_ITEMS if learn and k not in written))

    def pairs(self) -> dict[str, tuple[float, float]]:
        """Of the kinds that are not learnt."""
        return {kind: getattr(self, kind) for kind in OF_ITEMS if kind not in self.learnt}

    def to_table(self) -> dict[str, dict[str, float]]:
        """What `read` takes."""
        return {kind: self._table_of(kind) for kind in self.pairs()}

    def _table_of(self, kind: str) -> dict[str, float]:
        return dict(zip(_keys(kind), getattr(self, kind), strict=True))

    def describe(self) -> str:
        parts = [
            f"{_named(kind)} ~ " + (f"Beta({x:g}, {y:g})" if kind == "c" else f"N({x:g}, {y:g}²)")
            for kind, (x, y) in self.pairs().items()
        ]
        if self.learnt:
            parts.append(f"learnt for {some([_named(kind) for kind in self.learnt])}")
        return ", ".join(parts)

    def over(self, unit: float) -> "PriorSpec":
        """The written priors, for slopes and cuts that are divided by `unit`."""
        divided: dict[str, Any] = {
            kind: (x / unit, y / unit) for kind, (x, y) in self.pairs().items() if kind != "c"
        }
        return replace(self, **divided)

    def to_json(self) -> dict[str, list[Any]]:
        return {name: list(entries) for name, entries in asdict(self).items() if entries}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "PriorSpec":
        return cls(**{name: tuple(entries) for name, entries in stored.items()})


def _keys(kind: str) -> tuple[str, str]:
    return ("alpha", "beta") if kind == "c" else ("mean", "sd")


def _named(kind: str) -> str:
    return kind if kind == "threshold" else f"{WORDS[kind]} {kind}"


def collapsing_traits(design: "Design", subjects: int) -> dict[str, int]:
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


# The priors as arrays, which is how samplers hold them


class ItemPriors(NamedTuple):
    """One chain's priors. Outside kernels, each array may have the chain as a leading axis.

    centre, scale, freedom  (value,) of each slope's and cut's Student t; infinite for a normal.
    pull                    (value,) a slope times this adds to the centre of its item's cuts.
    alpha, beta             (item,) of the beta prior of c.
    """

    centre: np.ndarray
    scale: np.ndarray
    freedom: np.ndarray
    pull: np.ndarray
    alpha: np.ndarray
    beta: np.ndarray


def written_priors(layout: "ParameterLayout") -> ItemPriors:
    """The priors that the model writes. Where one is learnt, only its `freedom` holds."""
    design = layout.design
    spec = design.priors
    normal = np.tile([0.0, 1.0], (len(layout.owner), 1))
    normal[layout.slope_at] = spec.a
    for at in layout.shared.values():
        normal[at, 1] *= math.sqrt(len(at))  # Each of its items takes a share of the one prior.
    graded = design.graded[layout.cut_item]
    normal[layout.cut_at] = np.where(graded[:, None], spec.threshold, spec.b)

    freedom = np.full(len(layout.owner), np.inf)
    if "a" in spec.learnt:
        freedom[layout.slope_at[~design.tied[layout.slope_item]]] = SLOPE_FREEDOM
    learnt_cuts = np.where(graded, "threshold" in spec.learnt, "b" in spec.learnt)
    freedom[layout.cut_at[learnt_cuts]] = CUT_FREEDOM
    freedom[design.fixed_item[layout.owner]] = np.inf

    alpha, beta = (np.full(len(design.items), shape, float) for shape in spec.c)
    return ItemPriors(normal[:, 0], normal[:, 1], freedom, np.zeros(len(freedom)), alpha, beta)


def select_priors(priors: ItemPriors, chain: int, at: np.ndarray, items: np.ndarray) -> ItemPriors:
    """One chain's priors of some `items`, and of the values `at` these places."""
    return ItemPriors._make(
        array[chain, items if name in ("alpha", "beta") else at]
        for name, array in priors._asdict().items()
    )


# Learnt priors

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

SLOPE_FREEDOM = 4.0
CUT_FREEDOM = 8.0
"""Of the t distributions. Few enough that a wrongly keyed or very sharp item stands out."""

MOST_C_WEIGHT = 80.0
"""Leaves c an SD of about 0.045, and so room for an item with an option that nobody takes."""

LEAST_SLOPE_SCALE = 0.2
LEAST_CUT_SCALE = 0.3
"""The first is a share of the centre. However alike most items are, the next one may differ."""


class ItemPool(NamedTuple):
    """`kind` is "dichotomous", "guessing", "graded" or "partial"; `traits` and `items` are numbers.

    `tied` is whether they have equal slopes.
    """

    kind: str
    traits: tuple[int, ...]
    items: np.ndarray
    tied: bool


class Hyperparameter(NamedTuple):
    """One parameter of a pool's prior. `rank` says which of its traits, where that matters."""

    role: int
    pool: int
    rank: int = 0


def item_pools(design: "Design") -> list[ItemPool]:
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
        ItemPool(kind, traits, np.array(items), tied)
        for (traits, kind, tied), items in sorted(members.items())
    ]


def hyperparameters_of(design: "Design") -> list[Hyperparameter]:
    """In the order in which they are held and stored."""
    learnt = design.priors.learnt
    found = []
    for k, pool in enumerate(item_pools(design) if learnt else []):
        ranks = range(len(pool.traits))
        if "a" in learnt and not pool.tied:
            for rank in ranks:
                found += [Hyperparameter(role, k, rank) for role in (SLOPE_CENTRE, SLOPE_SCALE)]
        if ("threshold" if pool.kind in ("graded", "partial") else "b") in learnt:
            found += [Hyperparameter(DIFFICULTY, k, rank) for rank in ranks]
            found += [Hyperparameter(CUT_CENTRE, k), Hyperparameter(CUT_SCALE, k)]
        if pool.kind == "guessing" and "c" in learnt:
            found += [Hyperparameter(C_MODE, k), Hyperparameter(C_WEIGHT, k)]
    return found


def hyperparameter_names(design: "Design") -> list[str]:
    """Such as `cut_scale:graded:essay`, or `slope_centre:guessing:CH+LC:LC` on several traits."""
    pools = item_pools(design)
    names = []
    for role, k, rank in hyperparameters_of(design):
        traits = [design.traits[t] for t in pools[k].traits]
        which = [traits[rank]] if len(traits) > 1 and role <= DIFFICULTY else []
        kind = f"equal_{pools[k].kind}" if pools[k].tied else pools[k].kind
        names.append(":".join([ROLES[role], kind, "+".join(traits), *which]))
    return names


@lru_cache(maxsize=1)
def hyperparameter_units(design: "Design") -> np.ndarray:
    """(hyperparameter,) what takes each from the normal metric to the scale of the model's link."""
    roles = [role for role, _, _ in hyperparameters_of(design)]
    scaled = np.isin(roles, [SLOPE_CENTRE, SLOPE_SCALE, CUT_CENTRE, CUT_SCALE])
    return np.where(scaled, design.unit, 1.0)
