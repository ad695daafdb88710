"""One area of an item file, as needed to score sheets that come with no key of their own."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from hmirt_dask._errors import InputError, counted, log, some
from hmirt_dask._files import PathLike
from hmirt_dask._model.fixed_files import MISPLACEMENTS
from hmirt_dask._readers.enem import (
    AREAS,
    BLANK_IS_ZERO_FROM,
    ENGLISH,
    NO_LANGUAGE,
    UNEXPLAINED,
    ItemParameters,
)
from hmirt_dask._readers.enem.booklets import BookletForm, Booklets, Misaligned
from hmirt_dask._readers.enem.files import ITEMS, EnemFile, FileLocation, find_items
from hmirt_dask._readers.names import words
from hmirt_dask._text import number, trim

_COLOURS = {
    "blue": "azul",
    "yellow": "amarela",
    "amarelo": "amarela",
    "pink": "rosa",
    "grey": "cinza",
    "gray": "cinza",
    "white": "branca",
    "branco": "branca",
    "green": "verde",
    "orange": "laranja",
    "purple": "roxa",
    "roxo": "roxa",
}
_TRUE_KEYS = {(29265, "X"): "A", (23844, "D"): "B"}
"""By item and published key, the only letter that gives the official scores: in 2016's CN booklets
351 to 354, and in 2017's LC booklet 413."""
_INEXACT = {("CN", 252), ("LC", 896), ("LC", 897), ("MT", 516)}
"""Booklets whose official scores are known not to follow exactly from the item file."""
_LAST_CODE_OF_2013 = 190
_MAIN_COLOURS = 3
"""Items that stand in so many colours are a sitting's main test, and not an adapted one."""


class PublishedTest:
    """What is known to be wrong in the file is put right.

    rows, colours  By booklet.
    moved          The parameters of the items that were published with those of others.
    """

    def __init__(self, items: PathLike, area: str) -> None:
        self.area = str(area).upper()
        if self.area not in AREAS:
            raise InputError(f"--area is one of {', '.join(AREAS)}, not {area!r}.")
        place = find_items(items, FileLocation(str(items)), None)
        self.path = place.path
        self.year = place.year
        self.booklets = booklets = Booklets(EnemFile(*place, ITEMS))
        self.rows = {code: rows for (a, code), rows in booklets.rows.items() if a == self.area}
        if not self.rows or not booklets.has_parameters:
            raise InputError(f"{booklets.name} has no values of NU_PARAM_A, B and C for {area}.")
        for rows in self.rows.values():
            rows[:] = [q._replace(key=_TRUE_KEYS.get((q.item, q.key), q.key)) for q in rows]
        self.colours = {code: _colour(rows[0].colour) for code, rows in sorted(self.rows.items())}
        self.bilingual = any(row.language >= 0 for rows in self.rows.values() for row in rows)
        self.moved: ItemParameters = {}
        for (year, _), known in MISPLACEMENTS.items():
            # A file in which the unscored items have no parameters has been mended.
            rows = self.rows.get(known.booklet, [])
            if any(row.item in known.unscored and math.isfinite(row.a) for row in rows):
                self.moved = booklets.put_back(year, self.area)

    def codes(self, given: str) -> list[int]:
        """The booklets that a code or a colour may stand for."""
        if (code := number(trim(given))) is not None:
            return [int(code)] if code in self.rows else []
        return [
            code for code, colour in self.colours.items() if colour and colour == _colour(given)
        ]

    def listed(self) -> str:
        by_colour = pd.Series(list(self.colours)).groupby(list(self.colours.values()), sort=False)
        each = [f"{colour} {some(codes.tolist(), 20)}".strip() for colour, codes in by_colour]
        return f"The {self.area} booklets of {self.booklets.name} are: {'; '.join(each)}."

    def forms(self, codes: Sequence[int], language: int) -> list[BookletForm]:
        """Those that the item file lays out. Of booklets that are the same, the first."""
        found: dict[object, BookletForm] = {}
        for code in codes:
            try:
                form = self.booklets.form(self.area, code, language, "")
            except Misaligned as reason:
                if len(codes) == 1:
                    raise InputError(f"These sheets cannot be scored: {reason}.") from None
            else:
                found.setdefault((form.key, tuple(form.items)), form)
        return list(found.values())

    def log_likelihoods(self, forms: Sequence[BookletForm], letters: np.ndarray) -> np.ndarray:
        """(form, sheet) of the letters, if a question's four wrong options are equally likely."""
        found = []
        for form in forms:
            scorer = form.scorer(self.moved)
            right = right_answers(form, letters)
            options = np.where(scorer.scored, np.where(right, 1, 4), 5)
            found.append(scorer.log_likelihood(right) - np.log(options).sum(axis=1))
        return np.array(found)

    def is_main(self, form: BookletForm) -> bool:
        holders = [
            code for code, rows in self.rows.items() if form.common <= {q.item for q in rows}
        ]
        return len({self.colours[code] for code in holders}) >= _MAIN_COLOURS

    def blank_is_zero(self, form: BookletForm) -> bool:
        return self.year >= BLANK_IS_ZERO_FROM if self.year else form.code > _LAST_CODE_OF_2013

    def describe(self, form: BookletForm) -> str:
        return f"{form.code} ({self.colours[form.code]})".removesuffix(" ()")

    def tell(self, form: BookletForm, sheets: int) -> None:
        """Say how a form is scored, or refuse one that cannot be."""
        name = f"{self.area} booklet {self.describe(form)}"
        scored = form.scorer(self.moved).scored
        for question in filter(None, form.questions):
            a, b, c = self.moved.get(question.item, (question.a, question.b, question.c))
            if question.item not in self.moved and not (math.isfinite(a + b) and 0 <= c < 1):
                raise InputError(
                    f"{self.booklets.name}: item {question.item} of {name} is not annulled, but "
                    f"has the parameters {a:g}, {b:g} and {c:g}. Use INEP's own file."
                )
        language = {ENGLISH: " in English", NO_LANGUAGE: ""}.get(form.language, " in Spanish")
        annulled = some([f"question {k + 1}" for k in np.flatnonzero(~scored)]) or "none"
        log.info("%s%s: %s. Annulled: %s.", name, language, counted(sheets, "sheet"), annulled)
        if is_moved := not self.moved.keys().isdisjoint(form.items):
            log.info("INEP published these items' parameters on the wrong rows. They are put back.")
        is_inexact = any(
            area == self.area and (code == form.code or (is_moved and code in self.rows))
            for area, code in _INEXACT
        )
        if is_inexact or (self.year, self.area) in UNEXPLAINED:
            log.warning(
                "%s: the item file's parameters do not give INEP's published scores exactly, so "
                "these may be some points off too.",
                name,
            )


def _colour(text: str) -> str:
    own = [word for word in words(text.lower()) if word not in ("caderno", "prova", "cor")]
    return " ".join(_COLOURS.get(word, word) for word in own if not word.isdigit())


def right_answers(form: BookletForm, letters: np.ndarray) -> np.ndarray:
    return letters == np.frombuffer(form.key.encode("ascii", "replace"), np.uint8)
