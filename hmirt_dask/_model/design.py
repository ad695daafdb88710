"""A model bound to a set of items: the arrays that the sampler and the scorer work from."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from hmirt_dask._model.graph import TraitGraph, TraitStructure
from hmirt_dask._model.items.families import FAMILIES, LINKS, PARTIAL, are_ordered
from hmirt_dask._model.items.priors import PriorSpec
from hmirt_dask._model.regression import Regression, fixed_population
from hmirt_dask._model.shapes import ENTRY_KINDS, Shape, log_normal

MISSING = 255
"""The byte that stands for no response, in a cohort's store and in the kernels alike."""


@dataclass
class Parameters:
    """Values of the items' and the traits' parameters, with any leading axes in common.

    Slopes and cuts are in the normal metric of `items/families.py`, whatever the link.

    a     (..., item, first-level trait); 0 where an item does not load.
    cuts  (..., item, most categories - 1). A dichotomous item's b is its only cut. They ascend,
          but for the steps of partial credit. +inf beyond an item's last.
    c     (..., item); 0 without guessing.
    lam   (..., edge), as `graph.py` orders them. In a forest that is by child; 0 for a root.
    rho   (..., pair) correlations, by `Design.pairs`. May be left out if there is no pair.
    pooled  (..., entry) the learnt priors' parameters, which only a sampler's own draws have.
    population  (..., entry) as `PopulationParts` has them; none if every trait is N(0, 1).
    shapes  (..., entry) the `Shape.entries` of each of `Design.shaped` in turn.
    """

    a: np.ndarray
    cuts: np.ndarray
    c: np.ndarray
    lam: np.ndarray
    rho: np.ndarray = field(default_factory=lambda: np.zeros(0))
    pooled: np.ndarray = field(default_factory=lambda: np.zeros(0))
    population: np.ndarray = field(default_factory=lambda: np.zeros(0))
    shapes: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        for name in ("rho", "pooled", "population", "shapes"):
            if not getattr(self, name).shape[-1]:
                setattr(self, name, np.zeros((*self.lam.shape[:-1], 0)))

    def __getitem__(self, index: Any) -> "Parameters":
        return Parameters(**{name: values[index] for name, values in vars(self).items()})

    def copy(self) -> "Parameters":
        return Parameters(**{name: values.copy() for name, values in vars(self).items()})


@dataclass(frozen=True, eq=False)
class Design:
    """Which item measures which trait, and what is free.

    traits      First-level traits first; every parent comes after its children.
    parent      (edge,) each trait's first parent, or -1 for a root, and then any further parents.
    codes       Each item's original response codes. Category m is `codes[i][m]`, so they ascend,
                or descend if the item is reversed.
    loads       (item, first-level trait) bool.
    guessing    (item,) bool; true for dichotomous items only.
    fixed_item  (item,) bool: all of the item's parameters are given in `fixed`.
    fixed_lam   (edge,) bool: λ is given in `fixed`, and may be 0 or ±1. False for a root.
    fixed       The given values; the other entries mean nothing.
    correlated  The numbers of the roots that have a free correlation matrix, ascending.
    regression  How the subjects' means and SDs differ, and their weights.
    link        A key of `families.LINKS`.
    partial_credit, equal_slopes  The items that have them. If a fixed item is among the latter,
                the others on its trait have its slope, in `fixed`.
    rising_items  The items whose free slopes are held above 0. The posterior is that without
                them, restricted to where this holds: no prior is renormalised.
    further_children  The child of each edge to a further parent.
    residual_sets     Sets of traits with parents, whose residuals have a free correlation matrix.
    free_shape  Whether each root has a distribution of its own shape, in place of the normal one.
    """

    traits: tuple[str, ...]
    parent: np.ndarray
    items: tuple[str, ...]
    codes: tuple[tuple[float, ...], ...]
    loads: np.ndarray
    guessing: np.ndarray
    fixed_item: np.ndarray
    fixed_lam: np.ndarray
    fixed: Parameters
    priors: PriorSpec = field(default_factory=PriorSpec)
    correlated: tuple[int, ...] = ()
    regression: Regression = field(default_factory=Regression)
    link: str = "probit"
    partial_credit: tuple[str, ...] = ()
    equal_slopes: tuple[str, ...] = ()
    rising_items: tuple[str, ...] = ()
    further_children: tuple[int, ...] = ()
    residual_sets: tuple[tuple[int, ...], ...] = ()
    free_shape: bool = False

    @property
    def n_first(self) -> int:
        return self.loads.shape[1]

    @cached_property
    def categories(self) -> np.ndarray:
        return np.array([len(codes) for codes in self.codes])

    @cached_property
    def graded(self) -> np.ndarray:
        """(item,) bool: it has more than two categories, with or without partial credit."""
        return self.categories > 2

    @cached_property
    def partial(self) -> np.ndarray:
        """(item,) bool."""
        return self._among(self.partial_credit) & self.graded

    @cached_property
    def kinds(self) -> np.ndarray:
        """(item,) the `kind` of its family."""
        return np.where(self.partial, PARTIAL, LINKS[self.link].kind).astype(np.int64)

    @cached_property
    def ordered(self) -> np.ndarray:
        """(item,) bool: its family is cumulative, so its cuts ascend."""
        return are_ordered(self.kinds)

    @cached_property
    def curve_names(self) -> list[str]:
        """By item, as in a summary's column `curve`."""
        return [FAMILIES[kind].name(self.link) for kind in self.kinds]

    @property
    def unit(self) -> float:
        """The slope or cut that users see, for one of 1 in `Parameters`."""
        return LINKS[self.link].unit

    @cached_property
    def tied(self) -> np.ndarray:
        """(item,) bool: it is free, but for slopes that it shares with others."""
        return self._among(self.equal_slopes) & ~self.fixed_item

    @cached_property
    def free_slope(self) -> np.ndarray:
        """(item, first-level trait) bool."""
        given = self.loads[self._among(self.equal_slopes) & self.fixed_item].any(axis=0)
        return self.loads & ~self.fixed_item[:, None] & ~(self.tied[:, None] & given)

    @cached_property
    def shared_slope(self) -> np.ndarray:
        """(item, first-level trait) bool: the free slopes that are one for each trait."""
        return self.free_slope & self.tied[:, None]

    @cached_property
    def rising(self) -> np.ndarray:
        """(item,) bool."""
        return self._among(self.rising_items)

    @cached_property
    def rising_slope(self) -> np.ndarray:
        """(item, first-level trait) bool: the free slopes that are held above 0.

        They are all those of a rising item, and with them those that other items share with it.
        """
        own = self.free_slope & self.rising[:, None]
        return own | (self.shared_slope & (own & self.shared_slope).any(axis=0))

    def _among(self, names: tuple[str, ...]) -> np.ndarray:
        named = set(names)
        return np.array([item in named for item in self.items], bool)

    @cached_property
    def has_cut(self) -> np.ndarray:
        """(item, cut) bool: the entries of `Parameters.cuts` that exist."""
        return np.arange(self.categories.max() - 1) < self.categories[:, None] - 1

    @cached_property
    def free_lam(self) -> np.ndarray:
        return (self.parent >= 0) & ~self.fixed_lam

    @cached_property
    def graph(self) -> TraitGraph:
        child = np.array([*range(len(self.traits)), *self.further_children])
        given = np.where(self.free_lam, np.nan, self.fixed.lam * self.fixed_lam)
        sets = tuple(filter(None, [self.correlated, *self.residual_sets]))
        return TraitGraph(child, self.parent, given + 0.0, sets)

    @property
    def pairs(self) -> np.ndarray:
        """(pair, 2) the two traits of each free correlation, the earlier first."""
        return self.graph.pairs

    def correlation(self, structure: TraitStructure) -> np.ndarray:
        """(..., trait, trait) the correlations of all traits in the population."""
        return self.graph.correlation(structure)

    def first_correlation(self, structure: TraitStructure) -> np.ndarray:
        """The same among the first-level traits."""
        return self.correlation(structure)[..., : self.n_first, : self.n_first]

    def paths(self, structure: TraitStructure) -> np.ndarray:
        """(..., trait, trait) such that θ = paths @ ε, for independent standard normals ε."""
        return self.graph.paths(structure)

    def traits_from(self, values: Parameters, eps: np.ndarray) -> np.ndarray:
        """θ from standard normals ε, both (trait, subject), at one draw."""
        eps = eps.copy()
        for root, shape in self.shapes(values).items():
            eps[root] = shape.from_normal(eps[root])
        return self.graph.traits_from(values, eps)

    @cached_property
    def shaped(self) -> list[int]:
        """The traits that have a free shape."""
        return np.flatnonzero(self.graph.roots).tolist() if self.free_shape else []

    def shapes(self, values: Parameters) -> dict[int, Shape]:
        """Of those, at one draw."""
        if not self.free_shape:
            return {}
        entries = values.shapes.reshape(len(self.shaped), len(ENTRY_KINDS))
        return dict(zip(self.shaped, map(Shape, entries), strict=True))

    def log_densities(self, values: Parameters, points: np.ndarray) -> np.ndarray:
        """(trait, point) of each trait by itself, at one draw, with a mean of 0 and an SD of 1."""
        logs = np.tile(log_normal(points), (len(self.traits), 1))
        for root, shape in self.shapes(values).items():
            correlations = self.correlation(values)[root]
            for trait in np.flatnonzero(self.graph.below[:, root]):
                logs[trait] = shape.log_density(points, correlations[trait])
        return logs

    def rescaled(self, values: Parameters, origin: np.ndarray, unit: np.ndarray) -> Parameters:
        """The same items for the traits (θ - `origin`) / `unit`, each (..., trait)."""
        origin, unit = (x[..., None, : self.n_first] for x in (origin, unit))
        cuts = values.cuts - (values.a * origin).sum(axis=-1, keepdims=True)
        return replace(values, a=values.a * unit, cuts=cuts)

    def blank(self, *leading: int) -> Parameters:
        """Parameters with the fixed values in place and zeros for the free ones."""
        item = self.fixed_item
        values = (
            np.where(self.loads & ~self.free_slope, self.fixed.a, 0.0),
            np.where(self.has_cut, np.where(item[:, None], self.fixed.cuts, 0.0), np.inf),
            np.where(item & self.guessing, self.fixed.c, 0.0),
            np.where(self.fixed_lam, self.fixed.lam, 0.0),
            np.zeros(len(self.pairs)),
            np.zeros(0),
            np.nan_to_num(fixed_population(self)),
            np.zeros(len(self.shaped) * len(ENTRY_KINDS)),
        )
        return Parameters(*(np.broadcast_to(v, leading + v.shape).copy() for v in values))

    def to_json(self) -> dict[str, Any]:
        """Plain lists and finite numbers, as a store's attributes hold them."""
        fixed = self.blank()
        fixed.cuts[~self.has_cut] = 0.0
        return {
            "traits": list(self.traits),
            "items": list(self.items),
            "codes": [list(codes) for codes in self.codes],
            "priors": self.priors.to_json(),
            "fixed": {name: getattr(fixed, name).tolist() for name in ("a", "cuts", "c", "lam")},
            **{name: getattr(self, name).tolist() for name in _ARRAYS},
            **{name: list(getattr(self, name)) for name in _LISTS if getattr(self, name)},
            **(
                {"residual_sets": list(map(list, self.residual_sets))} if self.residual_sets else {}
            ),
            **({} if self.link == "probit" else {"link": self.link}),
            **({"free_shape": True} if self.free_shape else {}),
            **(
                {} if self.regression == Regression() else {"regression": self.regression.to_json()}
            ),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Design":
        others: dict[str, Any] = {name: np.array(stored[name]) for name in _ARRAYS}
        others |= {name: tuple(stored.get(name, ())) for name in _LISTS}
        others["residual_sets"] = tuple(map(tuple, stored.get("residual_sets", ())))
        return cls(
            traits=tuple(stored["traits"]),
            items=tuple(stored["items"]),
            codes=tuple(tuple(codes) for codes in stored["codes"]),
            priors=PriorSpec.from_json(stored["priors"]),
            fixed=Parameters(**{k: np.array(v, float) for k, v in stored["fixed"].items()}),
            link=stored.get("link", "probit"),
            free_shape=stored.get("free_shape", False),
            regression=Regression.from_json(stored.get("regression", {"terms": []})),
            **others,
        )


_ARRAYS = ("parent", "loads", "guessing", "fixed_item", "fixed_lam")
_LISTS = (
    "correlated",
    "partial_credit",
    "equal_slopes",
    "rising_items",
    "further_children",
)
