"""The [population] table of a model: the columns that describe the subjects."""

from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any

import numpy as np

from hmirt_dask._errors import InputError
from hmirt_dask._model import values

_LISTS, _COLUMNS = ("covariates", "categories"), ("groups", "clusters", "weight")


@dataclass(frozen=True)
class PopulationTable:
    """
    categories  Covariates whose numbers are only labels.
    standard    The cohort is N(0, 1) even where fixed items would free its mean and SD.
    """

    covariates: tuple[str, ...] = ()
    categories: tuple[str, ...] = ()
    groups: str | None = None
    reference: str | None = None
    clusters: str | None = None
    weight: str | None = None
    standard: bool = False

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
    written = values.table(given, "[population]", (*_LISTS, *_COLUMNS, "reference", "standard"))
    found: dict[str, Any] = {}
    for key, value in written.items():
        place = f"[population] {key}"
        if key in _LISTS:
            found[key] = values.names(value, place)
        elif key == "standard":
            if not isinstance(value, bool | np.bool_):
                raise InputError(f"{place} must be true or false, not {values.shown(value)}.")
            found[key] = bool(value)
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
