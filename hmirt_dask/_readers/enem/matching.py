"""Booklets that have other codes in the candidate file than in the item file, as Belém's of 2025.

The key printed beside the answers finds them. A key need not tell one booklet, since an adapted
booklet often swaps items for others with the same letter. The official scores then decide, and
what they leave open is missing.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hmirt_dask._errors import log, some
from hmirt_dask._readers.enem import AREAS, FOREIGN, LENGTH, TOLERANCE, ItemParameters
from hmirt_dask._readers.enem.booklets import Booklets, Form, Misaligned, numbered
from hmirt_dask._readers.enem.sheets import Sheets, State

_ENOUGH_LETTERS = LENGTH - 2 * FOREIGN
"""Letters of a key that must be those of the item file, while none differs, to find a booklet."""
_TRIAL = 200
"""Tests of a booklet whose official scores are recomputed."""
_MOST_SEARCHES = 1000
"""A year has a few hundred keys. Many more are damage, and each search takes milliseconds."""


class Heading(NamedTuple):
    """What the candidate file says of a test: its area, CO_PROVA, TP_LINGUA and TX_GABARITO."""

    area: str
    booklet: int
    language: int
    key: str


class _Tests(NamedTuple):
    """(test, 45) answers, 1 for right, and (test,) official scores."""

    right: np.ndarray
    official: np.ndarray


class Forms:
    """The forms met in a candidate file.

    found  In the order met. Their keys are final at once, and their items after `settle`.
    """

    def __init__(self, booklets: Booklets, year: int) -> None:
        self.found: list[Form] = []
        self._booklets, self._year = booklets, year
        self._known: dict[Heading, int | str] = {}
        self._headings: list[Heading] = []
        self._searches = 0

    def index(self, heading: Heading) -> int | str:
        """The form's place in `found`, or why there is none."""
        if heading not in self._known:
            try:
                self.found.append(self._first_guess(heading))
                self._headings.append(heading)
                self._known[heading] = len(self.found) - 1
            except Misaligned as reason:
                self._known[heading] = str(reason)
        return self._known[heading]

    def settle(self, blocks: Iterable[Sheets]) -> None:
        """Choose among the booklets that have a form's key, once all has been read."""
        # Where some codes have changed, one that still fits its key may do so by chance.
        renumbered = {form.area for form in self.found if form.renumbered and form.booklet >= 0}
        rivals = {}
        for k, form in enumerate(self.found):
            if form.renumbered or form.differing or form.area in renumbered:
                same_key = self._with_key(self._headings[k])
                if form.renumbered or any(_items(other) != _items(form) for other in same_key):
                    rivals[k] = same_key
        tests = _sample(blocks, {k: self.found[k].area for k in rivals})
        for k, same_key in rivals.items():
            form = self.found[k]
            self.found[k] = self._choose(form, same_key, tests[k], form.area in renumbered)

    def matched(self) -> dict[str, dict[str, list[int]]]:
        """By area, the item file's codes for each of the candidates' codes that differs."""
        codes: dict[str, dict[str, list[int]]] = {}
        for form in sorted(self.found, key=lambda form: (form.area, form.booklet)):
            if form.renumbered:
                name = str(form.booklet) if form.booklet >= 0 else "no code"
                listed = codes.setdefault(form.area, {}).setdefault(name, [])
                listed[:] = sorted({*listed, *form.listed})
        return codes

    def warn(self) -> None:
        for area, codes in self.matched().items():
            pairs = [f"{code} is {' or '.join(map(str, own))}" for code, own in codes.items()]
            log.warning(
                "%s booklets have other codes in %s, and are matched by their printed keys: %s.",
                *(area, self._booklets.name, some(pairs, 12)),
            )

    def _first_guess(self, heading: Heading) -> Form:
        try:
            return self._booklets.form(*heading)
        except Misaligned as reason:
            if not heading.key:
                raise
            self._searches += 1
            if self._searches > _MOST_SEARCHES:
                raise
            if same_key := self._with_key(heading):
                return same_key[0]
            raise Misaligned(f"{reason}, and no other booklet has the printed key") from None

    def _with_key(self, heading: Heading) -> list[Form]:
        """The item file's booklets whose key is the printed one, under the candidates' code."""
        forms = []
        for area, code in sorted(self._booklets.rows):
            if area == heading.area and heading.key:
                with suppress(Misaligned):
                    form = self._booklets.form(*heading._replace(booklet=code))
                    if not form.differing and form.agreeing >= _ENOUGH_LETTERS:
                        forms.append(replace(form, booklet=heading.booklet))
        return forms

    def _choose(self, form: Form, same_key: list[Form], tests: _Tests, renumbered: bool) -> Form:
        """`form` is the first guess, and `renumbered` whether any code of its area has changed."""
        coded = [] if form.renumbered else [form]
        rivals = coded + [other for other in same_key if other.renumbered]
        agree = np.array([self._agreeing(rival, tests) for rival in rivals])
        if confirmed := 2 * agree.max() > len(tests.official):
            rivals = [rival for rival, n in zip(rivals, agree, strict=True) if n == agree.max()]
        if coded and rivals[0] is form:
            if confirmed or not form.differing:
                return form
            rivals = rivals[1:] if renumbered else rivals
        remarks = [rivals[0].remark]
        questions = list(rivals[0].questions)
        items = zip(*map(_items, rivals), strict=True)
        if open_ := [k for k, own in enumerate(items) if len(set(own)) > 1]:
            questions = [None if k in open_ else q for k, q in enumerate(questions)]
            remarks.append(
                f"the booklets {some([rival.listed[0] for rival in rivals])} fit its key and "
                f"differ at {numbered(open_)}, left missing as no official score tells which"
            )
        if not confirmed and len(tests.official) and self._booklets.has_parameters:
            remarks.append(
                "the official scores do not follow from the items that its key points to, so it "
                "may be an adapted booklet that the item file lacks"
            )
        return replace(
            rivals[0],
            listed=tuple(rival.listed[0] for rival in rivals),
            questions=tuple(questions),
            common=max((rival.common for rival in rivals), key=self._booklets.holding),
            remark="; ".join(filter(None, remarks)),
        )

    def _agreeing(self, form: Form, tests: _Tests) -> int:
        """How many of the official scores follow from these items' parameters."""
        trials: list[ItemParameters] = [{}, self._booklets.put_back(self._year, form.area)]
        gaps = [abs(form.scorer(moved)(tests.right) - tests.official) for moved in trials]
        return max(int((gap.round(3) <= TOLERANCE).sum()) for gap in gaps)


def _items(form: Form) -> Sequence[int | None]:
    return [question.item if question else None for question in form.questions]


def _sample(blocks: Iterable[Sheets], areas: Mapping[int, str]) -> dict[int, _Tests]:
    """For each form in `areas`, its first tests that have an official score."""
    found = dict.fromkeys(areas, _Tests(np.empty((0, LENGTH), np.uint8), np.empty(0)))
    wanted = list(areas)
    for sheets in blocks if wanted else ():
        for area in {AREAS.index(areas[form]) for form in wanted}:
            rows = sheets.rows
            scored = np.isfinite(rows["official"][:, area]) & np.isin(rows["form"][:, area], wanted)
            for form, own in sheets.by_form(
                area, scored & (rows["state"][:, area] == State.USABLE)
            ):
                right, official = found[form]
                own = own[: _TRIAL - len(official)]
                found[form] = _Tests(
                    np.vstack([right, sheets.right(area, own)]),
                    np.append(official, rows["official"][own, area]),
                )
        if not (wanted := [form for form in wanted if len(found[form].official) < _TRIAL]):
            break
    return found
