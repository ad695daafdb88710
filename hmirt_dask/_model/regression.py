"""A population that is not one N(0, 1): the latent regression, bound to a cohort's columns.

Subject j, of group g and cluster c, has on each first-level trait

    θ = mean[g] + x_j · slopes + offsets[c] + sd[g] η,

where x are the subject's terms, and the η of all traits follow the tree of `population.py`.
"""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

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
        return (2 * len(self.groups) + len(self.terms)) * self.places

    @property
    def locations(self) -> slice:
        """The rows that add up to a subject's mean."""
        return slice(self.rows - len(self.groups) * self.places)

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
