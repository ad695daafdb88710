"""The items that the fit does not have, and why."""

import tomllib
from collections import defaultdict

import xarray as xr

from hmirt_dask._model.design import Design
from hmirt_dask._model.values import Columns
from hmirt_dask._store.cohort import Cohort

EXCLUDED, NOBODY_RIGHT = "Excluded by the model", "Nobody answered it correctly"


def left_out(fit: xr.DataTree, design: Design, cohort: Cohort | None) -> dict[str, list[str]]:
    """Their names, by reason. Without the cohort only the model's own patterns are known."""
    exclude = tomllib.loads(fit.attrs["model"]).get("exclude", [])
    patterns = [exclude] if isinstance(exclude, str) else exclude
    if cohort is None:
        return {EXCLUDED: patterns} if patterns else {}
    fitted, found = set(design.items), defaultdict(list)
    absent = [item for item in cohort.items if item not in fitted]
    dropped = [name for name in cohort.about.get("dropped", ()) if name not in cohort.columns]
    excluded = Columns([*absent, *dropped]).match_all(patterns) - {cohort.about.get("id_column")}
    dichotomous = not design.graded.all()
    for item in absent:
        codes = list(cohort.observed[item])
        found[EXCLUDED if item in excluded else _reason(codes, dichotomous)].append(item)
    found[EXCLUDED] += [name for name in dropped if name in excluded]
    found["Annulled by INEP"] = cohort.about.get("enem", {}).get("annulled", [])
    return {reason: items for reason, items in found.items() if items}


def other_columns(cohort: Cohort, items: dict[str, list[str]]) -> list[str]:
    """The table's columns that the import took neither as items, nor as ids, nor to carry."""
    used = {*cohort.columns, cohort.about.get("id_column"), *items.get(EXCLUDED, ())}
    return [name for name in cohort.about.get("dropped", ()) if name not in used]


def _reason(codes: list[float], dichotomous: bool) -> str:
    if len(codes) > 1:
        return "On none of the model's traits"
    if not codes:
        return "Nobody answered it"
    by_code: dict[float, str] = (
        {0: NOBODY_RIGHT, 1: "Everyone answered it correctly"} if dichotomous else {}
    )
    return by_code.get(codes[0], "Everyone gave the same answer")
