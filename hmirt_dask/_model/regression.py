"""A population that is not one N(0, 1): the latent regression, bound to a cohort's columns.

Subject j, of group g and cluster c, has on each first-level trait

    θ = mean[g] + x_j · slopes + offsets[c] + sd[g] η,

where x are the subject's terms, and the η of all traits follow the tree of `population.py`.
"""

from dataclasses import asdict, dataclass
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hmirt_dask._errors import InputError
from hmirt_dask._model import values
from hmirt_dask._model.shapes import ENTRY_KINDS

if TYPE_CHECKING:
    from hmirt_dask._model.design import Design

NO_VALUE = "(missing)"
"""The category, or the group, of those whose cell is empty."""


class Term(NamedTuple):
    """(value - `centre`) / `scale`, of a column's number or of its being at `level`."""

    column: str
    level: str | None
    centre: float
    scale: float

    @property
    def name(self) -> str:
        return self.column if self.level is None else f"{self.column}={self.level}"


class Background(NamedTuple):
    """What the regression knows of some subjects.

    group    (subject,) int32
    cluster  (subject,) int32; the number of clusters for whoever has none.
    terms    (subject, term)
    weight   (subject,) with a mean of 1 over the fitted cohort.
    """

    group: np.ndarray
    cluster: np.ndarray
    terms: np.ndarray
    weight: np.ndarray

    def at(self, rows: Any) -> "Background":
        return Background(*(array[rows] for array in self))


class Placement(NamedTuple):
    """(subject, trait) each one's mean and SD before any answer is seen."""

    mean: np.ndarray
    sd: np.ndarray

    def at(self, rows: Any) -> "Placement":
        return Placement(self.mean[rows], self.sd[rows])


class Coefficients(NamedTuple):
    """(..., group, trait) twice, (..., term, trait), and (..., cluster + 1, trait) ending in 0."""

    mean: np.ndarray
    log_sd: np.ndarray
    slopes: np.ndarray
    offsets: np.ndarray

    def at(self, index: Any) -> "Coefficients":
        return Coefficients(*(array[index] for array in self))

    def place(self, who: Background) -> Placement:
        """For one set of coefficients. A subject's result does not depend on the others."""
        mean = self.mean[who.group] + self.offsets[who.cluster]
        mean += np.einsum("jk,kt->jt", who.terms, self.slopes)
        return Placement(mean, np.exp(self.log_sd)[who.group])


@dataclass(frozen=True)
class Regression:
    """
    levels     For each covariate of categories, all that it has. The first has no term.
    groups     Their names, or one empty name for the whole cohort.
    reference  The number of the group that sets the scale; None if the whole cohort does.
    linked     The first-level traits whose scale is set by fixed items instead.
    weights    The mean of the column of weights.
    digest     A hash of the columns that were fitted.
    """

    terms: tuple[Term, ...] = ()
    levels: tuple[tuple[str, tuple[str, ...]], ...] = ()
    group_column: str | None = None
    groups: tuple[str, ...] = ("",)
    reference: int | None = None
    cluster_column: str | None = None
    clusters: tuple[str, ...] = ()
    weight_column: str | None = None
    weights: float = 1.0
    linked: tuple[int, ...] = ()
    digest: str = ""

    @cached_property
    def predictors(self) -> tuple[str, ...]:
        """The columns that a subject's distribution depends on."""
        named = *(term.column for term in self.terms), self.group_column, self.cluster_column
        return tuple(dict.fromkeys(filter(None, named)))

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.predictors, *filter(None, [self.weight_column]))

    @property
    def places(self) -> bool:
        """Whether any subject's traits are other than N(0, 1). Weights alone leave them so."""
        return bool(self.predictors or self.linked)

    @property
    def rows(self) -> int:
        """Of a table of coefficients: each group's mean, each term's slope, each group's log SD."""
        return 2 * len(self.groups) + len(self.terms) if self.places else 0

    @property
    def locations(self) -> slice:
        """The rows that add up to a subject's mean."""
        return slice(len(self.groups) + len(self.terms) if self.places else 0)

    def coefficients(self, table: np.ndarray, offsets: np.ndarray | None = None) -> Coefficients:
        """From a (..., row, trait) table, and the clusters' (..., cluster, trait) effects."""
        mean, slopes, log_sd = np.split(table, [len(self.groups), self.locations.stop], axis=-2)
        every = np.zeros((*table.shape[:-2], len(self.clusters) + 1, table.shape[-1]))
        if offsets is not None:
            every[..., :-1, :] = offsets
        return Coefficients(mean, log_sd, slopes, every)

    def to_json(self) -> dict[str, Any]:
        return {name: _as(list, value) for name, value in asdict(self).items()}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Regression":
        found = {name: _as(tuple, value) for name, value in stored.items()}
        found["terms"] = tuple(Term(*term) for term in found["terms"])
        return cls(**found)


def _as(kind: type, value: Any) -> Any:
    """With every sequence in it as a `kind`."""
    return kind(_as(kind, part) for part in value) if isinstance(value, list | tuple) else value


# The clusters' effects

_FIRST_LOADING = 0.2


class ClusterEffects(NamedTuple):
    """Standard normals ξ (chain, cluster, first-level trait), times a square matrix Λ that all
    clusters share (chain, first-level trait, the same)."""

    standard: np.ndarray
    loading: np.ndarray

    @classmethod
    def first(cls, design: "Design", chains: int) -> "ClusterEffects":
        clusters = len(design.regression.clusters)
        loading = _FIRST_LOADING * np.eye(design.n_first if clusters else 0, design.n_first)
        return cls(np.zeros((chains, clusters, len(loading))), np.tile(loading, (chains, 1, 1)))

    @property
    def offsets(self) -> np.ndarray:
        return self.standard @ self.loading


class ClusterPosterior(NamedTuple):
    """`mean` (cluster, trait) and `covariance` (cluster, trait, trait), on the reported scale."""

    mean: np.ndarray
    covariance: np.ndarray

    def drawn(self, rng: np.random.Generator) -> np.ndarray:
        """(cluster, trait) from the normals with these moments."""
        sizes, axes = np.linalg.eigh(self.covariance)
        noise = np.sqrt(sizes.clip(0)) * rng.standard_normal(sizes.shape)
        return self.mean + (axes @ noise[..., None])[..., 0]


CLUSTER_SUMS = "cluster_sums"
"""In a checkpoint. The effects are too many to keep with each draw, so their moments are kept."""


def empty_cluster_sums(design: "Design") -> np.ndarray:
    """(cluster, 1 + trait, 1 + trait) of (1, u)(1, u)′ over all chains' draws."""
    return np.zeros((len(design.regression.clusters), *2 * [1 + len(design.traits)]))


def add_cluster_sums(sums: np.ndarray, offsets: np.ndarray) -> None:
    """`offsets` (chain, cluster + 1, trait) are as in `Coefficients`."""
    extended = np.insert(offsets[:, :-1], 0, 1.0, axis=2).swapaxes(0, 1)
    sums += extended.swapaxes(1, 2) @ extended


def cluster_posterior(sums: np.ndarray) -> ClusterPosterior:
    moments = sums / sums[:, :1, :1]
    mean = moments[:, 0, 1:]
    return ClusterPosterior(mean, moments[:, 1:, 1:] - mean[..., None] * mean[:, None])


# The population as a fit reports it: `Parameters.population`, for upper traits too

POPULATION_KINDS = "effect", "group_mean", "group_sd", "cluster_sd"
"""The parts that get rows in a summary."""

_FAR = 2.5
"""In SDs of what the regression explains within a group."""


class PopulationParts(NamedTuple):
    """Views of the entries, with any leading axes.

    effect                (term, trait) of one unit of the covariate.
    group_mean, group_sd  (group, trait) all that its members' traits have. The cohort comes last.
    cluster_sd            (1 or 0, trait) of the clusters' effects.
    intercept, log_sd     (group, trait) as in `Coefficients`.
    correlation           (trait, trait) over the whole cohort, with what the regression explains.
    shape                 (entry or 0, trait) likewise, of the roots that have a free one.
    """

    effect: np.ndarray
    group_mean: np.ndarray
    group_sd: np.ndarray
    cluster_sd: np.ndarray
    intercept: np.ndarray
    log_sd: np.ndarray
    correlation: np.ndarray
    shape: np.ndarray


def population_terms(design: "Design") -> dict[str, list[str | None]]:
    """The names of the rows of each of `POPULATION_KINDS`. None is the whole cohort."""
    regression = design.regression
    if not regression.places:
        return {kind: [] for kind in POPULATION_KINDS}
    groups: list[str | None] = [*filter(None, regression.groups), None]
    return {
        "effect": [term.name for term in regression.terms],
        "group_mean": groups,
        "group_sd": groups,
        "cluster_sd": [regression.cluster_column] if regression.clusters else [],
    }


def _part_rows(design: "Design") -> list[int]:
    """How many rows each of the `PopulationParts` has."""
    if not design.regression.places:
        return [0] * len(PopulationParts._fields)
    groups = len(design.regression.groups)
    kinds = map(len, population_terms(design).values())
    return [*kinds, groups, groups, len(design.traits), design.free_shape * len(ENTRY_KINDS)]


def population_size(design: "Design") -> int:
    return sum(_part_rows(design)) * len(design.traits)


def population_parts(design: "Design", entries: np.ndarray) -> PopulationParts:
    rows = _part_rows(design)
    table = entries.reshape(*entries.shape[:-1], sum(rows), len(design.traits))
    return PopulationParts(*np.split(table, np.cumsum(rows[:-1]), axis=-2))


def linked_traits(design: "Design") -> np.ndarray:
    """(trait,) bool: fixed items set its scale, or that of a trait below it."""
    found = np.isin(np.arange(len(design.traits)), design.regression.linked)
    return np.asarray(found @ design.graph.below)


def fixed_population(design: "Design") -> np.ndarray:
    """(entry,) the 0 and 1 of whoever sets the scale, and NaN elsewhere."""
    entries = np.full(population_size(design), np.nan)
    if design.regression.places:
        parts = population_parts(design, entries)
        reference = design.regression.reference
        row = -1 if reference is None else reference
        own = ~linked_traits(design)
        parts.group_mean[row, own] = 0.0
        parts.group_sd[row, own] = 1.0
    return entries


def extreme_placements(design: "Design", entries: np.ndarray) -> Placement:
    """For one draw, placements that range about as far as the subjects' do."""
    parts = population_parts(design, entries)
    sd = np.exp(parts.log_sd)
    groups = slice(len(parts.log_sd))
    reach = _FAR * np.sqrt((parts.group_sd[groups] ** 2 - sd**2).clip(0))
    ends = [parts.group_mean[groups] - reach, parts.group_mean[groups] + reach]
    return Placement(np.vstack([*ends, parts.group_mean]), np.vstack([sd, sd, parts.group_sd]))


def coefficients_of(
    design: "Design", entries: np.ndarray, offsets: np.ndarray | None = None
) -> Coefficients:
    """For all traits. `offsets` (..., cluster, trait) are the clusters' effects."""
    parts = population_parts(design, entries)
    regression = design.regression
    slopes = parts.effect * np.array([term.scale for term in regression.terms])[:, None]
    table = np.concatenate([parts.intercept, slopes, parts.log_sd], axis=-2)
    return regression.coefficients(table, offsets)


# The [population] table of a model file

_LISTS = "covariates", "categories"
_COLUMNS = "groups", "clusters", "weight"


@dataclass(frozen=True)
class PopulationTable:
    """
    categories  Covariates whose numbers are only labels.
    standard    The cohort is N(0, 1) even where fixed items would free its mean and SD.
    shape       "free", or None for the normal one.
    """

    covariates: tuple[str, ...] = ()
    categories: tuple[str, ...] = ()
    groups: str | None = None
    reference: str | None = None
    clusters: str | None = None
    weight: str | None = None
    standard: bool = False
    shape: str | None = None

    @property
    def predictors(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.covariates, *self.categories]))

    @property
    def columns(self) -> tuple[str, ...]:
        named = *self.predictors, self.groups, self.clusters, self.weight
        return tuple(dict.fromkeys(filter(None, named)))

    def to_table(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if value}


def read_population(given: Any) -> PopulationTable:
    keys = *_LISTS, *_COLUMNS, "reference", "standard", "shape"
    written = values.table(given, "[population]", keys)
    found: dict[str, Any] = {}
    for key, value in written.items():
        place = f"[population] {key}"
        if key in _LISTS:
            found[key] = values.names(value, place)
        elif key == "standard":
            found[key] = values.flag(value, place)
        elif key == "shape":
            if not isinstance(value, str) or value not in ("normal", "free"):
                raise InputError(f'{place} must be "normal" or "free", not {values.shown(value)}.')
            found[key] = value if value == "free" else None
        elif len(listed := values.sequence(value)) != 1:
            raise InputError(f"{place} takes one name, not {values.shown(value)}.")
        else:
            found[key] = (
                label(listed[0], place) if key == "reference" else values.name(listed[0], place)
            )
    table = PopulationTable(**found)
    _check(table)
    return table


def label(value: Any, place: str) -> str:
    """A group as the user names it, by text or by a number."""
    if isinstance(value, Real) and not isinstance(value, bool):
        return number_label(float(value))
    return values.name(value, place)


def number_label(value: float) -> str:
    """2023.0 is "2023"."""
    return f"{value + 0.0:.15g}"


def _check(table: PopulationTable) -> None:
    if table.reference is not None and table.groups is None:
        raise InputError('[population] reference names one of the groups. Add groups = "COLUMN".')
    roles = [*table.predictors, *filter(None, [table.groups, table.clusters])]
    for listed in (roles, table.covariates):
        if twice := [name for name in listed if listed.count(name) > 1]:
            raise InputError(
                f'[population] names the column "{twice[0]}" twice, so its effects could not be '
                "told apart. Keep one."
            )
    if table.standard and roles:
        raise InputError(
            "[population] standard = true gives everyone the same N(0, 1), so it cannot go with "
            "covariates, groups or clusters. Remove one or the other."
        )
