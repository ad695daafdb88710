"""What the page calls things: those who sat the test, its traits, and its items' places."""

from dataclasses import dataclass
from typing import Any

import xarray as xr

from hmirt_dask._errors import some
from hmirt_dask._model.design import Design
from hmirt_dask._store.cohort import Cohort
from hmirt_dask.plots._axes import area_names, short

CLASS = 200
"""Up to so many subjects are listed by name, and told what so few can show."""


@dataclass(frozen=True)
class Exam:
    """
    size    Subjects in the cohort.
    person  The word for one of them.
    titles  By trait.
    enem    What the importer of Enem recorded, if it made the cohort.
    """

    size: int
    person: str
    titles: dict[str, str]
    enem: dict[str, Any]

    @classmethod
    def of(cls, fit: xr.DataTree, design: Design, cohort: Cohort | None) -> "Exam":
        enem = cohort.about.get("enem", {}) if cohort else {}
        scored = fit["scores"].sizes.get("subject", 0) if "scores" in fit.children else 0
        size = cohort.size if cohort else max(scored, fit.attrs["subjects"])
        areas = area_names(design.traits, sure=bool(enem))
        titles = {t: f"{areas[t]} ({t})" if t in areas else short(t, 40) for t in design.traits}
        in_class = size <= CLASS and not design.graded.all()
        return cls(size, "candidate" if areas else "pupil" if in_class else "subject", titles, enem)

    @property
    def people(self) -> str:
        return f"{self.person}s"

    def places(self, item: str) -> list[str]:
        """An Enem item's position in the booklet of each colour, blue first."""
        facts = self.enem.get("items", {}).get(item, {})
        language = f" ({facts['language']})" if facts.get("language") else ""
        found = [f"{p['colour'].capitalize()} {p['position']}" for p in facts.get("places", [])]
        return [short(f"{place}{language * (k == 0)}".strip(), 40) for k, place in enumerate(found)]

    def named(self, item: str) -> str:
        """For a sentence."""
        if not (places := self.places(item)):
            return short(item, 40)
        return f"{item} ({self.enem['items'][item]['area']}, {places[0]})"

    def listed(self, items: list[str], most: int = 6) -> str:
        return some([*map(self.named, items[:most]), *items[most:]], most)
