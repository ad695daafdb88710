"""The parameters as labelled vectors, one for each kind: a, b, c, threshold, lambda and so on.

These are what fits store and users see, so slopes and cuts are on the scale of the model's link.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.items.priors import hyperparameter_names, hyperparameter_units
from hmirt_dask._model.regression import (
    POPULATION_KINDS,
    fixed_population,
    population_parts,
    population_size,
    population_terms,
)
from hmirt_dask._model.shapes import ENTRY_KINDS, SHAPE_KINDS

ITEM_PRIOR = "item_prior"
"""The kind of the learnt priors' parameters. They are stored with the draws, but get no summary."""

POPULATION = "population_model"
"""The same for the entries of `PopulationParts` that only scoring and plausible values need."""

RESIDUAL = "residual_correlation"

STRUCTURAL_KINDS = ("lambda", "correlation", RESIDUAL)
"""The kinds that join traits."""


class Label(NamedTuple):
    """One row of a summary. Cells that do not apply are None; `step` counts from 1.

    A correlation is between `trait` and `term`. The λ of a trait with several parents has the
    parent in `term`. For the population, `term` is a covariate or group.
    """

    parameter: str
    item: str | None
    trait: str | None
    step: int | None
    term: str | None = None

    @property
    def coordinate(self) -> str:
        """Its name along the dimension of its kind, in a fit."""
        return ":".join(str(cell) for cell in self[1:] if cell is not None)


@lru_cache(maxsize=4)
def places(design: Design, fixed: bool) -> dict[str, tuple[str, np.ndarray]]:
    """For each kind of parameter, its field of `Parameters` and its entries there.

    Every draw needs them, so they are kept, and must not be changed.
    """
    item = design.fixed_item == fixed
    cut = design.has_cut & item[:, None]
    of_shapes = np.tile(ENTRY_KINDS, len(design.shaped))
    return {
        "a": ("a", design.loads & (design.free_slope != fixed)),
        "b": ("cuts", cut & ~design.graded[:, None]),
        "c": ("c", design.guessing & item),
        "threshold": ("cuts", cut & design.graded[:, None]),
        "lambda": ("lam", design.fixed_lam if fixed else design.free_lam),
        "correlation": ("rho", ~design.graph.is_residual & (not fixed)),
        RESIDUAL: ("rho", design.graph.is_residual & (not fixed)),
        **{kind: ("shapes", (of_shapes == kind) & (not fixed)) for kind in SHAPE_KINDS},
    } | {
        kind: (
            "population",
            (_kinds(design) == kind) & (np.isnan(fixed_population(design)) != fixed),
        )
        for kind in POPULATION_KINDS
    }


def unit_of(design: Design, kind: str) -> float:
    """What a value of 1 in `Parameters` is, when packed."""
    return design.unit if kind in ("a", "b", "threshold") else 1


@lru_cache(maxsize=4)
def _kinds(design: Design) -> np.ndarray:
    """(entry,) the kind of each of `Parameters.population`."""
    kinds = np.full(population_size(design), POPULATION)
    for kind, part in zip(POPULATION_KINDS, population_parts(design, kinds), strict=False):
        part[:] = kind
    return kinds


@lru_cache(maxsize=4)
def labels(design: Design, *, fixed: bool = False) -> dict[str, list[Label]]:
    """Labels of the free parameters (or of the fixed ones), in the order of `pack`.

    A bank's take a second, so they are kept, and must not be changed.
    """

    terms = [term for names in population_terms(design).values() for term in names]

    def label(kind: str, first: int, second: int = 0) -> Label:
        if kind in POPULATION_KINDS:
            row, t = divmod(first, len(design.traits))
            return Label(kind, None, design.traits[t], None, terms[row])
        if kind in SHAPE_KINDS:
            root, entry = divmod(first, len(ENTRY_KINDS))
            step = entry + 1 if kind == "shape" else None
            return Label(kind, None, design.traits[design.shaped[root]], step)
        if kind == "lambda":
            child = design.graph.child[first]
            parent = design.traits[design.parent[first]] if design.graph.shared[child] else None
            return Label(kind, None, design.traits[child], None, parent)
        if kind in STRUCTURAL_KINDS:
            earlier, later = design.pairs[first]
            return Label(kind, None, design.traits[earlier], None, design.traits[later])
        trait = design.traits[second] if kind == "a" else None
        return Label(kind, design.items[first], trait, second + 1 if kind == "threshold" else None)

    return {
        kind: [label(kind, *place) for place in np.argwhere(mask).tolist()]
        for kind, (_, mask) in places(design, fixed).items()
        if mask.any()
    }


def pack(design: Design, values: Parameters, *, fixed: bool = False) -> dict[str, np.ndarray]:
    """The free parameters (or the fixed ones) as (..., label) arrays. Empty kinds are left out."""
    return {
        kind: getattr(values, field)[..., mask] * unit_of(design, kind)
        for kind, (field, mask) in places(design, fixed).items()
        if mask.any()
    }


def stored_names(design: Design) -> dict[str, list[str]]:
    """The coordinates of all that `to_store` gives."""
    names = {kind: [label.coordinate for label in found] for kind, found in labels(design).items()}
    entries = [str(k) for k in np.flatnonzero(_kinds(design) == POPULATION)]
    further = {ITEM_PRIOR: hyperparameter_names(design), POPULATION: entries}
    return names | {kind: found for kind, found in further.items() if found}


def to_store(design: Design, values: Parameters) -> dict[str, np.ndarray]:
    """A sampler's draw as a fit holds it."""
    entries = values.population[..., _kinds(design) == POPULATION]
    pooled = values.pooled
    if pooled.size and design.unit != 1:
        pooled = pooled * hyperparameter_units(design)
    further = {ITEM_PRIOR: pooled, POPULATION: entries}
    return pack(design, values) | {kind: found for kind, found in further.items() if found.size}


def unpack(design: Design, free: dict[str, np.ndarray], *leading: int) -> Parameters:
    """The inverse of `pack` or `to_store`, with the fixed values filled in."""
    values = design.blank(*leading)
    for kind, (field, mask) in places(design, False).items():
        if mask.any():
            getattr(values, field)[..., mask] = np.divide(free[kind], unit_of(design, kind))
    if POPULATION in free:
        values.population[..., _kinds(design) == POPULATION] = free[POPULATION]
    return values
