"""What INEP says of each item of a cohort: its places in the booklets, key, skill, parameters."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hmirt_dask._errors import log, some
from hmirt_dask._sources.enem.booklets import Booklets, Form
from hmirt_dask._sources.enem.layout import AREAS, ENGLISH, SPANISH
from hmirt_dask._sources.enem.reader import Reader
from hmirt_dask._sources.enem.recompute import likelier_parameters, moved_parameters
from hmirt_dask._sources.enem.sheets import Sheets

Facts = dict[str, dict[str, Any]]
"""By item, as docs/enem.md lists them. The essay's competences have none."""

_LANGUAGES = {ENGLISH: "English", SPANISH: "Spanish"}
_TRIAL = 1000
"""Tests that show whether the parameters are misplaced, from the first rows of each block."""
_LARGEST_PARAMETER = 100
"""Beyond this a spreadsheet has taken a decimal point for a separator of thousands."""


def item_facts(reader: Reader, used: np.ndarray, spool: Iterable[Sheets]) -> Facts:
    """For the items of the forms that have `used` tests. The most used form's key stands."""
    forms = [reader.forms[k] for k in np.argsort(-used, kind="stable") if used[k]]
    moved: dict[int, tuple[float, float, float]] = {}
    for area in reader.areas:
        heads = (Sheets(sheets.rows[: 4 * _TRIAL], []) for sheets in spool)
        if reader.has_official[area]:
            found = moved_parameters(reader, area, heads, _TRIAL)
            parameters_of, witness = found.parameters if found else {}, "official scores"
        else:
            parameters_of, witness = likelier_parameters(reader, area, heads), "answers"
        if parameters_of:
            moved |= parameters_of
            log.info(
                "%s: the official parameters are published on the wrong rows, and are kept as the "
                "%s show them to belong.",
                *(AREAS[area], witness),
            )
    places = _places(reader.booklets, forms)
    facts: Facts = {}
    damaged = []
    for form in forms:
        for question, key in zip(form.questions, form.key, strict=True):
            if question and str(question.item) not in facts:
                published = question.a, question.b, question.c
                parameters = moved.get(question.item, published)
                if not (sound := _are_sound(*parameters)) and not np.isnan(parameters).all():
                    damaged.append(question.item)
                facts[str(question.item)] = {
                    "area": form.area,
                    "key": key,
                    "skill": question.skill if question.skill >= 0 else None,
                    "language": _LANGUAGES.get(question.language),
                    **dict(zip("abc", parameters if sound else [None] * 3, strict=True)),
                    "moved": question.item in moved and parameters != published,
                    "places": places[question.item],
                }
    if damaged:
        log.warning(
            "%s: NU_PARAM_A, B and C of the item(s) %s are no 3PL parameters, and are not kept.",
            *(reader.booklets.name, some(damaged)),
        )
    return facts


def annulled(reader: Reader, used: np.ndarray, facts: Facts) -> list[str]:
    """The items that INEP annulled in every booklet with `used` tests that has them."""
    forms = [reader.forms[k] for k in np.flatnonzero(used)]
    rows = (q for f in forms for code in f.listed for q in reader.booklets.rows[f.area, code])
    return sorted({str(q.item) for q in rows if q.annulled and q.item >= 0} - set(facts))


def with_facts(cohort: xr.Dataset, facts: Facts) -> xr.Dataset:
    """The dataset with a variable along `item` for each fact. Those lacking are "" or NaN."""
    rows = [facts.get(item, {}) for item in cohort["item"].values]
    places = [
        ", ".join(f"{place['colour']} {place['position']}".strip() for place in own)
        for own in (row.get("places", []) for row in rows)
    ]
    columns = {
        "key": np.array([row.get("key", "") for row in rows], object),
        "skill": np.array([row.get("skill") for row in rows], float),
        **{f"inep_{k}": np.array([row.get(k) for row in rows], float) for k in "abc"},
        "places": np.array(places, object),
    }
    return cohort.assign({name: ("item", values) for name, values in columns.items()})


def _are_sound(a: float, b: float, c: float) -> bool:
    return abs(a) < _LARGEST_PARAMETER and abs(b) < _LARGEST_PARAMETER and 0 <= c < 1


def _places(booklets: Booklets, used: Sequence[Form]) -> dict[int, list[dict[str, Any]]]:
    """Each item's colours and positions, with the booklets that have it there. Blue is first."""
    codes: dict[tuple[int, str, int], set[int]] = defaultdict(set)
    orders = [(form.listed[0], form.questions) for form in used]
    for code, questions in (*orders, *booklets.orders()):
        for position, question in enumerate(questions, 1):
            if question:
                codes[question.item, question.colour, position].add(code)
    sat = {code for form in used for code in form.listed}

    def rank(place: tuple[int, str, int]) -> tuple[bool, bool, int]:
        return not place[1].startswith("AZUL"), sat.isdisjoint(codes[place]), min(codes[place])

    places = defaultdict(list)
    for place in sorted(codes, key=rank):
        item, colour, position = place
        places[item].append(
            {"colour": colour, "position": position, "booklets": sorted(codes[place])}
        )
    return places
