"""INEP's own scores for new answer sheets, from the item file alone."""

import os
import re
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any

import dask.array
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from hmirt_dask._errors import InputError, counted, log, some
from hmirt_dask._files import PathLike
from hmirt_dask._readers.enem import (
    LENGTH,
    NO_LANGUAGE,
)
from hmirt_dask._readers.enem.booklets import BookletForm
from hmirt_dask._readers.enem.published import PublishedTest, right_answers
from hmirt_dask._readers.enem.typed import TypedSheets, read_language, read_sheets
from hmirt_dask._readers.formats.table import id_keys, repeated
from hmirt_dask._readers.names import says_key
from hmirt_dask._readers.table.options import TableOptions
from hmirt_dask._store.cohort import CHUNK
from hmirt_dask._store.table_files import Block, check_files, write_csv
from hmirt_dask._text import is_missing_mark

_TRIAL = 2000
"""Sheets that are set against other booklets' keys."""
_SURE = 10.0
_SURE_A_SHEET = 0.5
"""The log-likelihood by which a booklet must beat another: at least, and for each sheet, since the
pull of popular wrong options adds up over sheets. Less would settle a colour more often, and
sometimes wrongly."""


def score_enem(
    sheets: Any,
    *,
    items: PathLike,
    area: str,
    booklet: int | str | None = None,
    language: str | None = None,
    out: PathLike | None = None,
    errors_csv: PathLike | None = None,
    ranges_csv: PathLike | None = None,
    id: str | None = None,
    answers: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Give new answer sheets the scores that INEP would, with no fit.

    Parameters
    ----------
    sheets : path, URL or data frame
        A table in any format that `import_table` reads. A row has an id, and 45 letters in the
        booklet's order, in one cell or in a column each. Blank and double marks are wrong. A row
        with no answers at all is someone absent, whose score is left empty.
    items : path or URL
        INEP's ITENS_PROVA file, or the zip or folder that holds it.
    area : {"CH", "CN", "LC", "MT"}
        The test.
    booklet : int or str, optional
        Its CO_PROVA code, or its colour. Where several sittings have the colour, the answers must
        show which it is. By default each sheet's own, from a column such as `caderno` or `cor`.
    language : {"english", "spanish"}, optional
        For LC. By default each sheet's own, from a column such as `idioma`.
    out : path or URL, optional
        A CSV file for the scores.
    errors_csv : path or URL, optional
        A CSV file with a row for each wrong answer: its question, item, skill and `cost`.
    ranges_csv : path or URL, optional
        A CSV file with the lowest and highest score that each number right can get.
    id : str, optional
        The column of ids. By default one whose name says so.
    answers : str, optional
        The column of strings, or the questions' columns as a pattern or a range: `"Q136:Q180"`.
    sheet, encoding : str, optional
        As for `import_table`.
    overwrite : bool
        Replace existing files.

    Returns
    -------
    xarray.Dataset
        By `subject`: the score `official_<area>`, the number `right` of the questions that count,
        and the `booklet`. By `subject` and `question`, the `cost` of each wrong answer: the points
        that it would add if it alone were right. Costs do not add up.

    Notes
    -----
    Parameters that INEP published on the wrong rows are put back (2013 MT, 2017 CH, CN and MT, 2018
    CN, 2019 MT), and so are two keys (2016 CN 351 to 354, 2017 LC 413). A warning marks the
    booklets whose official scores do not all follow from the item file: 2011 CN, 2015 CN 252, 2021
    LC 896 and 897, and 2019 MT, which is under 2 points off. Another names sheets that follow
    another booklet's key.

    Examples
    --------
    >>> import pandas as pd
    >>> folder = hm.simulate_enem_files(out="microdata", subjects=10)
    >>> sheets = pd.DataFrame({"name": ["Ana", "Bia"], "answers": ["ABCDE" * 9, "C" * 45]})
    >>> scores = hm.score_enem(sheets, items=folder, area="MT", booklet=400)
    >>> scores["official_MT"].sizes["subject"]
    2
    """
    if out and re.search(r"\.(xls[xm]?|ods|parquet)$", str(out), re.IGNORECASE):
        raise InputError(f"{out}: the scores are written as CSV, so end the name in .csv.")
    test = PublishedTest(items, area)
    inputs = [sheets] if isinstance(sheets, str | os.PathLike) else []
    check_files([out, errors_csv, ranges_csv], overwrite, items, test.path, *inputs)
    options = TableOptions(id=id, sheet=sheet, encoding=encoding)
    marked = _MarkedSheets(test, read_sheets(sheets, test.area, options, answers))
    marked.assign_forms(booklet, language)
    scores = marked.scores()
    if errors_csv:
        write_csv(errors_csv, map(marked.errors, marked.chunks))
    if ranges_csv:
        write_csv(ranges_csv, marked.ranges())
    if out:
        columns = ["subject", f"official_{test.area}", "right", "booklet"]
        write_csv(
            out, ({name: scores[name].values[rows] for name in columns} for rows in marked.chunks)
        )
    return scores


def _is_sure(lead: np.ndarray, sheets: int) -> np.ndarray:
    return lead >= _SURE + _SURE_A_SHEET * (sheets - 1)


class _MarkedSheets:
    """Sheets with their forms.

    forms  Those in use.
    form   (sheet,) each one's place among them; -1 for someone absent.
    """

    def __init__(self, test: PublishedTest, sheets: TypedSheets) -> None:
        self._test = test
        self._sheets = sheets
        self.forms: list[BookletForm] = []
        self.form = np.full(len(sheets.ids), -1)
        maybe = np.flatnonzero(pc.invert(pc.match_substring_regex(sheets.ids, "[0-9]")))
        self._keys = [row for row in maybe.tolist() if says_key(sheets.ids[row].as_py())]
        kept = np.delete(np.arange(len(self.form)), self._keys)
        self.chunks = np.array_split(kept, range(CHUNK, len(kept), CHUNK))

    def assign_forms(self, booklet: int | str | None, language: str | None) -> None:
        sheets = self._sheets
        present = np.flatnonzero(sheets.letters[:, 0])
        languages = self._languages(language, present)
        cells = pd.Series(present).groupby(np.asarray(sheets.booklets.codes)[present])
        groups: dict[tuple[int, ...], list[np.ndarray]] = {}
        for _, rows in cells:
            groups.setdefault(self._codes(booklet, rows.iloc[0]), []).append(rows.to_numpy())
        for codes, parts in groups.items():
            rows = np.sort(np.concatenate(parts))
            code = self._choose(codes, rows[:_TRIAL], languages[rows[:_TRIAL]])
            for chosen in np.unique(languages[rows]).tolist():
                own = rows[languages[rows] == chosen]
                [form] = self._test.forms([code], chosen)
                self._check_key(form, own)
                if form not in self.forms:
                    self.forms.append(form)
                self.form[own] = self.forms.index(form)
        self.form[self._keys] = -1
        for k, form in enumerate(self.forms):
            if len(rows := np.flatnonzero(self.form == k)):
                self._test.tell(form, len(rows))
                self._doubt(form, rows[:_TRIAL])

    def _languages(self, given: str | None, present: np.ndarray) -> np.ndarray:
        own = self._sheets.languages
        if not self._test.bilingual:
            if given is not None:
                log.warning("This test has no foreign language, so --language has no effect.")
            return np.full_like(own, NO_LANGUAGE)
        try:
            chosen = NO_LANGUAGE if given is None else read_language(str(given))
        except ValueError as error:
            raise InputError(f"--language: {error}.") from None
        languages = np.where(own == NO_LANGUAGE, chosen, own)
        if len(lacking := present[languages[present] == NO_LANGUAGE]):
            raise InputError(
                f"{self._sheets.place(lacking[0])}: the first five questions of LC depend on the "
                "language. Give --language english or spanish, or each sheet's in a column named "
                "language or idioma."
            )
        if given is not None and (others := (languages[present] != chosen).sum()):
            log.warning("%s of the other language, and scored so.", counted(others, "sheet"))
        return languages

    def _codes(self, given: int | str | None, row: int) -> tuple[int, ...]:
        """The booklets that the option and a sheet's own cell allow."""
        test = self._test
        cell = self._sheets.booklets[row]
        said = {} if given is None else {"--booklet": str(given)}
        # A column with one value, which is no booklet, may be the exam's title.
        is_title = said and not test.codes(cell) and len(self._sheets.booklets.categories) == 1
        if not (is_missing_mark(cell) or is_title):
            said[self._sheets.place(row)] = cell
        if not said:
            raise InputError(
                f"{self._sheets.place(row)}: the booklet is not known. Give --booklet, or each "
                f"sheet's in a column named booklet or caderno. {test.listed()}"
            )
        for place, text in said.items():
            if not test.codes(text):
                raise InputError(f"{place}: {text[:40]!r} is no such booklet. {test.listed()}")
        if not (codes := set.intersection(*(set(test.codes(text)) for text in said.values()))):
            raise InputError(
                f"{self._sheets.place(row)}: the booklet is {cell!r}, but --booklet is {given}. "
                "Leave the option out, and each sheet is scored by its own."
            )
        return tuple(sorted(codes))

    def _choose(self, codes: Sequence[int], rows: np.ndarray, languages: np.ndarray) -> int:
        """Of one colour's booklets, the one whose key the answers surely follow."""
        test = self._test
        forms = test.forms(codes, int(languages[0]))
        fit = np.zeros(len(forms))
        for language in np.unique(languages).tolist():
            own = [test.forms([form.code], language)[0] for form in forms]
            letters = self._sheets.letters[rows[languages == language]]
            fit += test.log_likelihoods(own, letters).sum(axis=1)
        left = list(compress(forms, ~_is_sure(fit.max() - fit, len(rows))))
        if len(left) > 1:
            # Few answers tell an adapted booklet from the main one whose colour it shares.
            main = [form for form in left if test.is_main(form)]
            left = [
                a for a in left if a in main or all(a.common.isdisjoint(b.common) for b in main)
            ]
        colour = test.colours[codes[0]]
        if len(left) != 1:
            raise InputError(
                f"The {test.area} booklets {some(codes, 20)} are all {colour}, and these answers "
                "do not tell which they are of. Give its code. INEP's dictionary says which "
                "sitting has which."
            )
        if len(forms) > 1:
            log.info(
                "The booklets %s are all %s. The answers follow the key of %d.",
                *(some(codes, 20), colour, left[0].code),
            )
        return left[0].code

    def _check_key(self, form: BookletForm, rows: np.ndarray) -> None:
        """A row that is labelled as the key is not scored, and must be the booklet's."""
        for row in np.intersect1d(self._keys, rows):
            wrong = form.scorer(self._test.moved).scored & ~right_answers(
                form, self._sheets.letters[row]
            )
            if wrong.any():
                raise InputError(
                    f"{self._sheets.place(row)}: this key is not that of booklet "
                    f"{self._test.describe(form)}, which is {form.key}. They differ at question(s) "
                    f"{some((np.flatnonzero(wrong) + 1).tolist())}. Check the booklet, or "
                    "delete the row."
                )

    def _doubt(self, form: BookletForm, rows: np.ndarray) -> None:
        """Warn of sheets that follow another booklet's key, since they would score as guesses."""
        test = self._test
        rivals = test.forms(list(test.rows), form.language)
        own, *others = test.log_likelihoods([form, *rivals], self._sheets.letters[rows])
        leads = np.array(others) - own
        typical = np.median(leads, axis=1)
        if _is_sure(typical.max() * len(rows), len(rows)):
            log.warning(
                "The sheets of booklet %s follow the key of %s far better. Is the booklet right?",
                *(test.describe(form), test.describe(rivals[typical.argmax()])),
            )
        elif len(doubted := np.flatnonzero(_is_sure(leads.max(axis=0), 1))):
            best = [test.describe(rivals[k]) for k in leads[:, doubted].argmax(axis=0)]
            ids = self._sheets.ids.take(rows[doubted]).to_pylist()
            log.warning(
                "Some sheets of booklet %s follow another's key far better: %s.",
                *(test.describe(form), some([*map(": ".join, zip(ids, best, strict=True))])),
            )

    def _by_form(self, rows: np.ndarray) -> Iterator[tuple[BookletForm, np.ndarray, np.ndarray]]:
        """Each form, its places among the `rows`, and their (sheet, 45) right answers."""
        for k, form in enumerate(self.forms):
            if len(at := np.flatnonzero(self.form[rows] == k)):
                yield form, at, right_answers(form, self._sheets.letters[rows[at]])

    def _is_zero(self, form: BookletForm, rows: np.ndarray) -> np.ndarray:
        is_blank = (self._sheets.letters[rows] == ord(".")).all(axis=1)
        return is_blank & self._test.blank_is_zero(form)

    def _scored(self, rows: np.ndarray) -> np.ndarray:
        """(3, row) the score, the number right and the booklet."""
        found = np.full((3, len(rows)), np.nan)
        for form, at, right in self._by_form(rows):
            scorer = form.scorer(self._test.moved)
            found[0, at] = np.where(self._is_zero(form, rows[at]), 0.0, scorer(right))
            found[1, at] = right[:, scorer.scored].sum(axis=1)
            found[2, at] = form.code
        return found

    def _costs(self, rows: np.ndarray) -> np.ndarray:
        found = np.full((len(rows), LENGTH), np.nan)
        for form, at, right in self._by_form(rows):
            found[at] = form.scorer(self._test.moved).costs(right)
            found[at[self._is_zero(form, rows[at])]] = np.nan
        return found

    def _all_costs(self) -> Any:
        """Of many sheets they would fill the memory, and are computed when they are read."""
        if len(self.chunks) == 1:
            return self._costs(self.chunks[0])
        later = dask.delayed(self._costs)
        return dask.array.concatenate(
            [dask.array.from_delayed(later(x), (len(x), LENGTH), float) for x in self.chunks]
        )

    def scores(self) -> xr.Dataset:
        score, right, booklet = np.hstack([self._scored(rows) for rows in self.chunks])
        kept = np.concatenate(self.chunks)
        present = [rows[self.form[rows] >= 0] for rows in self.chunks]
        ids = self._sheets.ids.take(kept)
        if blanks := sum((self._sheets.letters[rows] < ord("A")).sum() for rows in present):
            log.info("Blank and double marks, which count as wrong: %s.", f"{blanks:,}")
        if absent := ids.filter(np.isnan(score)).to_pylist():
            log.info("No answers, and so no score: %s.", some(absent))
        keys = id_keys(ids)
        if twice := ids.filter(np.isin(keys, repeated(keys.copy()))).unique().to_pylist():
            log.warning("Ids that come more than once, each row scored apart: %s.", some(twice))
        labels = {"subject": ids.to_numpy(zero_copy_only=False), "question": np.arange(LENGTH) + 1}
        return xr.Dataset(
            {
                f"official_{self._test.area}": ("subject", score),
                "right": ("subject", right),
                "booklet": ("subject", booklet),
                "cost": (("subject", "question"), self._all_costs()),
            },
            xr.Coordinates(labels, indexes=None if len(ids) <= CHUNK else {}),
        )

    def errors(self, rows: np.ndarray) -> Block:
        """A row for each wrong answer, and a sheet's dearest first."""
        costs = self._costs(rows)
        at, question = np.nonzero(np.isfinite(costs))
        order = np.lexsort((-costs[at, question], at))
        at = at[order]
        question = question[order]
        form = self.form[rows[at]]
        facts = np.array(
            [[(q.item, q.skill) if q else (-1, -1) for q in f.questions] for f in self.forms]
        )
        item, skill = facts[form, question].T
        return {
            "subject": self._sheets.ids.take(rows[at]),
            "question": question + 1,
            "answer": self._sheets.letters[rows[at], question].view("S1").astype(str),
            "key": np.array([list(f.key) for f in self.forms])[form, question],
            "cost": costs[at, question],
            "item": item,
            "skill": pa.array(skill, mask=skill < 0),
        }

    def ranges(self) -> Iterator[Block]:
        for form in sorted(self.forms, key=lambda form: (form.code, form.language)):
            lowest, highest = form.scorer(self._test.moved).ranges().T
            block = {"booklet": np.full(len(lowest), form.code)}
            if self._test.bilingual:
                block["language"] = np.full(len(lowest), ("english", "spanish")[form.language])
            yield block | {"right": np.arange(len(lowest)), "lowest": lowest, "highest": highest}
