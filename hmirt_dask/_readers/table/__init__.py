"""A table into a cohort: read and spool it all, settle what its values mean, and then write.

options   what the user says now, and what an earlier import settled
layout    wide or long, with the ids; it draws on `exports`, `key` and `forms`
rows      the one pass over the rows, into the counters and the spool of `columns`
coding    from values to response codes
items     which columns are items; `suspects` warns of their codes
writing   from the spool into the cohort
"""

import os
import tempfile
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from hmirt_dask import _progress
from hmirt_dask._errors import InputError, counted, log, notes_shown, some
from hmirt_dask._files import PathLike
from hmirt_dask._model.model import Model, as_model
from hmirt_dask._model.values import rules_as_table
from hmirt_dask._readers.formats.table import InputTable, folded, texts
from hmirt_dask._readers.names import series
from hmirt_dask._readers.table.coding import Coding, ColumnCodes, as_rules, use_value_labels
from hmirt_dask._readers.table.columns import RowSpool, ValueCounter
from hmirt_dask._readers.table.items import ItemChoice
from hmirt_dask._readers.table.layout import TableLayout, find_layout
from hmirt_dask._readers.table.options import (
    AS_MISSING,
    HIGHEST,
    OPTIONS,
    REFUSE,
    WRONG_IF_REACHED,
    ImportPurpose,
    ImportSettings,
    TableOptions,
)
from hmirt_dask._readers.table.rows import LongReader, WideReader
from hmirt_dask._readers.table.suspects import warn_of_codes, warn_of_labels
from hmirt_dask._readers.table.writing import BlankPolicy, Recoder
from hmirt_dask._store import frame_index, location
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.cohort_writer import CohortSize, CohortWriter
from hmirt_dask._store.location import scratch_path
from hmirt_dask._text import DECLARED, trim

Names = str | Sequence[str]

_MOST_NAMED = 30


def import_table(
    table: Any,
    *,
    out: PathLike | None = None,
    model: Model | PathLike | None = None,
    id: str | None = None,
    missing: int | str | Sequence[int | str] | Mapping[str, Any] = (),
    key: Mapping[str, Any] | Sequence[Any] | PathLike | None = None,
    long: Sequence[str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    overwrite: bool = False,
    progress: bool = True,
    recode: Mapping[Any, Any] | Names | None = None,
    blanks: Literal["missing", "wrong", "wrong-if-reached"] | None = None,
    split: Names | None = None,
    fixed: Mapping[str, tuple[int, int]] | str | None = None,
    carry: Names | None = None,
    repeats: Literal["refuse", "first", "last", "highest"] | None = None,
    form: Names | None = None,
) -> xr.Dataset:
    """Import a table of responses as a cohort.

    Parameters
    ----------
    table : path, URL, data frame or array
        A CSV, TSV, Parquet, Excel, SPSS, Stata, SAS or JSON lines file, compressed or not; a pandas
        or Dask data frame; or a NumPy, Dask or xarray array of subjects by items.
    out : path or URL, optional
        Where to store the cohort. By default a temporary folder, removed at exit.
    model : Model or path, optional
        Says which columns are items, and is stored with the cohort.
    id : str, optional
        The column of subject ids. By default one whose name says so; "none" numbers the rows.
    missing : code, list or mapping
        Codes that stand for no answer, beside an empty cell, NA and the like. For some items only:
        `{"q*": [6, 9]}`.
    key : mapping, list, str or path, optional
        For raw answers: item -> right answer (or several), the answers in order as a list or a
        string, a file that holds either, or "first-row".
    long : pair of str, optional
        The names of the item and response columns, if each row is one response.
    sheet : str, optional
        Of an Excel workbook. By default the first that holds a table.
    encoding : str, optional
        Of text that is neither Unicode nor Windows-1252.
    overwrite : bool
        Replace `out` if it exists.
    progress : bool
        Show progress and notes on standard error.
    recode : mapping or list, optional
        Item pattern -> new codes, such as `{"7x": 0, "1x": 1, 99: "missing"}`, or the answers from
        lowest to highest. Without a pattern, either is for all items.
    blanks : {"missing", "wrong", "wrong-if-reached"}, optional
        How they count; by default as missing. The last leaves those after a subject's last answer
        missing.
    split : str or list of str, optional
        Columns that hold a string of answers, a character an item. Found if it is plain.
    fixed : str or mapping, optional
        For text of fixed columns and no header, such as `"id=1-4,answers=5-44"`.
    carry : str or list of str, optional
        Names or patterns of columns to keep beside the responses, such as a school.
    repeats : {"refuse", "first", "last", "highest"}, optional
        Which attempt counts, where a table has several of one subject at one item: the first or
        last in the order of the rows, or the highest code. By default such a table is refused.
    form : str or list of str, optional
        The column that says which form a sheet is of, or one for each rotated block. `key` is then
        a file with a row for each form, or maps each form to its key.

    Returns
    -------
    xarray.Dataset
        The cohort: `responses` by `subject` and `item`, NaN where there is none, and the carried
        columns. It is read from its store as it is needed.

    Notes
    -----
    A fit remembers how its table was read, but for `sheet` and `encoding`. A first row labelled
    key, gabarito or clave is used as the key unasked. A carried column holds numbers if all its
    values are numbers without leading zeros, and `missing` does not apply to it. Of a workbook, a
    formula counts as its saved result. The items of a plain array are named item1, item2, ... An
    import that fails writes nothing.

    Titles above the header, closing rows of totals, and Qualtrics's previews and spam are skipped.
    Ids and labels that differ only by invisible spaces are one. An id or an item's name may have
    256 characters, and an item with a key 250 different answers.

    In a carried column, "NA" is a group among codes such as "ZA", or if a fifth of the rows have
    it, unless it is `missing`. Numbers have one notation a column. Where nothing else decides, a
    point is decimal, and so is a comma in a file of semicolons. Dates become text such as
    "2024-03-01".

    In a key, "C,D" and "CD" accept either answer if most subjects gave a single option. Otherwise
    they are one answer, as in "tick all that apply". Where a wrong answer loses part of a point, so
    does a blank that counts as wrong. "wrong-if-reached" is refused where forms share items, since
    they come in different orders. The items of rotated blocks are named as "block2_5".

    SAS's value labels are not read. In .por and .xpt files all missing values are blanks, and a
    file that was cut short may go unnoticed. Very large files read best as .dta or uncompressed
    .sav. A file on a web server that cannot send parts of it is first downloaded.

    Examples
    --------
    >>> import pandas as pd
    >>> sheets = pd.DataFrame({"id": ["Ana", "Bia"], "q1": ["A", "C"], "q2": ["B", "B"]})
    >>> cohort = hm.import_table(sheets, key="AB", progress=False)
    >>> cohort["responses"].values.tolist()
    [[1.0, 1.0], [0.0, 1.0]]
    """
    options = TableOptions(**{name: given for name, given in locals().items() if name in OPTIONS})
    purpose = ImportPurpose(model=None if model is None else as_model(model))
    if out is not None and isinstance(model, str | os.PathLike):
        location.check_output(out, overwrite, model)
    with notes_shown(progress):
        cohort = import_cohort(table, options, purpose, out=out, overwrite=overwrite, show=progress)
    return cohort.to_xarray()


def import_cohort(
    data: Any,
    options: TableOptions,
    purpose: ImportPurpose,
    *,
    out: PathLike | None,
    overwrite: bool,
    show: bool,
) -> Cohort:
    if out is not None:
        inputs = [given for given in (data, options.key) if isinstance(given, str | os.PathLike)]
        location.check_output(out, overwrite, *inputs)
    with ExitStack() as stack:
        layout = find_layout(data, options, purpose, stack)
        job = _TableImport(
            layout, options, purpose, RowSpool(stack.enter_context(tempfile.TemporaryFile()))
        )
        with _progress.progress("Reading", 1.0, show=show) as advance:
            counters = job.read_long(advance) if layout.long else job.read_wide(advance)
            advance(1.0)
        meanings = job.interpret(counters)
        path = scratch_path("cohort.zarr") if out is None else out
        cohort = job.store(meanings, path, overwrite, show, job.index_of(data))
    if out is None:
        cohort.name = layout.table.name
    return cohort


class _TableImport:
    """The steps of one import, in order."""

    reader: LongReader | WideReader
    coding: Coding

    def __init__(
        self, layout: TableLayout, options: TableOptions, purpose: ImportPurpose, spool: RowSpool
    ) -> None:
        self.layout = layout
        self.options = options
        self.purpose = purpose
        self.spool = spool
        self.table = layout.table
        self.choice = ItemChoice(layout, purpose.model, purpose.items)
        self.carried = layout.carried
        self.blank_rule = options.blanks or purpose.earlier.blanks
        self.repeats = options.repeats or purpose.earlier.repeats

    def read_long(self, advance: Callable[[float], None]) -> dict[str, ValueCounter]:
        table = self.table
        columns = self.layout.long
        assert columns
        if self.blank_rule == WRONG_IF_REACHED:
            raise InputError(
                f"{table.name} has a row for each response, so it does not show which items come "
                "last. Give --blanks wrong or --blanks missing, or a table with a column an item."
            )
        log.info(
            "%s is read as one response a row: subject %r, item %r, response %r.",
            *(table.name, *(table.columns[k] for k in columns)),
        )
        self.reader = LongReader(self.layout, self.spool, self.repeats or REFUSE)
        self.reader.read(advance)
        self._check_rows()
        self.coding = Coding(self.layout, list(self.reader.counters), self.options, self.purpose)
        return {n: self.reader.counters[n] for n in self.choice.by_name(list(self.reader.counters))}

    def read_wide(self, advance: Callable[[float], None]) -> dict[str, ValueCounter]:
        table = self.table
        ids = self.layout.ids
        others = {k: name for k, name in enumerate(table.columns) if k != ids.column}
        positions = {name: k for k, name in others.items() if name and name not in table.hidden}
        if not positions:
            raise InputError(f"{table.name} has no named column of responses.")
        shared = any(len(places) > 1 for places in self.layout.places.values())
        if shared and self.blank_rule == WRONG_IF_REACHED:
            raise InputError(
                f"The forms of {table.name} hold their items in different orders, so no items come "
                "last. Give --blanks wrong or --blanks missing."
            )
        self.coding = Coding(self.layout, list(positions), self.options, self.purpose)
        names = self.choice.by_name(list(positions), self.layout.id_name, self.carried)
        use_value_labels(self.coding.rules, set(names) - set(self.carried))
        # The newline keeps these apart from any real name, which is trimmed.
        nameless = {f"\n{k}": k for k, name in others.items() if not name}
        if ids.guessed:
            nameless.pop(f"\n{table.first}", None)
        wanted = {name: positions[name] for name in names} | nameless
        repeats = REFUSE if self.table.as_before else self.repeats or REFUSE
        self.reader = reader = WideReader(self.layout, wanted, self.spool, repeats)
        counters = {name: reader.counters[name] for name in names}

        def after_block(fraction: float) -> None:
            self.choice.check(self.coding.rules, counters)
            advance(fraction)

        reader.read(after_block)
        self._check_rows()
        lost = [k + 1 for name, k in nameless.items() if set(reader.counters[name].bytes) - {""}]
        if lost:
            log.warning("%s: left out for having no name: column %s.", table.name, some(lost))
        if reader.no_ids:
            log.warning("%s. So %r is not taken for the ids.", reader.no_ids, self.layout.id_name)
        elif ids.column is None and self.options.repeats not in (None, REFUSE):
            log.warning("--repeats has no effect without ids. Name their column with --id.")
        return counters

    def interpret(self, counters: Mapping[str, ValueCounter]) -> dict[str, ColumnCodes]:
        self.coding.settle(counters)
        for column in self.carried.values():
            column.settle()
        # Whatever a long table lists as an item is no total of other columns.
        sample = self.reader.sample(counters) if isinstance(self.reader, WideReader) else {}
        meanings = self.choice.by_value(self.coding, counters, sample)
        warn_of_codes(meanings, self.coding.rules, for_a_fit=self.purpose.items is not None)
        warn_of_labels(meanings, self.coding.rules)
        return meanings

    def store(
        self,
        meanings: Mapping[str, ColumnCodes],
        path: PathLike,
        overwrite: bool,
        show: bool,
        more: Mapping[str, Any],
    ) -> Cohort:
        blanks = self._blanks(meanings)
        written = Recoder(self.reader, meanings, self.coding.rules.key, blanks)
        origin = self.purpose.origin
        model = self.purpose.model
        extent = self._extent(meanings, blanks)
        with CohortWriter(
            path, list(meanings), overwrite=overwrite, extent=extent, options=written.options
        ) as writer:
            with _progress.progress("Writing the cohort", len(self.reader), show=show) as advance:
                written.write(writer, advance)
            about = {
                "dropped": self.choice.dropped,
                "id_column": self.layout.id_name,
                "empty_rows": written.empty.count,
                "reading": self._reading(meanings, blanks).to_json(),
                **more,
            }
            inherited = origin.model if origin else None
            cohort = writer.finish(
                written.codes, model=model.to_toml() if model else inherited, about=about
            )
        blanks.report(meanings, chosen=self.blank_rule is not None)
        if written.passed_over:
            which = f"{self.repeats} answer in the table"
            log.info(
                "%s: of a subject's attempts at one item, the %s counts. That leaves out %s.",
                self.table.name,
                "highest code" if self.repeats == HIGHEST else which,
                counted(written.passed_over, "row"),
            )
        if empty := written.empty.count:
            log.info(
                "%s: %s of %s subjects %s no answers (%s). They are kept, with the prior as score.",
                *(self.table.name, f"{empty:,}", f"{cohort.size:,}"),
                *("has" if empty == 1 else "have", written.empty),
            )
        self._account(cohort)
        return cohort

    def index_of(self, data: Any) -> dict[str, Any]:
        """For the cohort's `about`: a data frame's index, unless a column of it gave the ids."""
        reader = self.reader
        is_wide = isinstance(data, pd.DataFrame) and isinstance(reader, WideReader)
        if not is_wide or len(reader) != len(data):
            return {}
        column = self.layout.ids.column
        if column is None or getattr(reader, "no_ids", None):
            found = frame_index.of_numbered_rows(data.index)
        elif column == self.table.id_column or self.layout.id_name in data.index.names:
            found = frame_index.of_own_ids(data.index, partial(_ids_in, self.table, column))
        else:
            return {}
        return {frame_index.KEY: found} if found else {}

    def _extent(self, meanings: Mapping[str, ColumnCodes], blanks: BlankPolicy) -> CohortSize:
        responses = sum(meaning.counts.total() for meaning in meanings.values())
        if blanks.rule != AS_MISSING:
            for name in blanks.items:
                counts = self.reader.counters[name].counts
                responses += sum(counts[byte] for byte in meanings[name].blanks)
        return CohortSize(len(self.reader), responses)

    def _check_rows(self) -> None:
        if not len(self.reader):
            raise InputError(f"{self.table.name} has column names but no rows.")

    def _blanks(self, meanings: Mapping[str, ColumnCodes]) -> BlankPolicy:
        """Those of the items with a key or marks; otherwise of all, if they are to count."""
        rule = self.blank_rule or AS_MISSING
        earlier = self.purpose.earlier
        if tested := (self.coding.keyed | self.table.marks) & set(meanings):
            return BlankPolicy(rule, tested, 0)
        codes = {code for meaning in meanings.values() for code in meaning.counts}
        lowest = 0 if 0 in codes or len(codes) < 2 else min(codes)
        wrong = lowest if earlier.wrong is None else earlier.wrong
        return BlankPolicy(rule, set(meanings) if self.blank_rule else (), wrong)

    def _reading(self, meanings: Mapping[str, ColumnCodes], blanks: BlankPolicy) -> ImportSettings:
        layout = self.layout
        rules = self.coding.rules
        purpose = self.purpose
        if purpose.origin and not (self.options.recode or purpose.model_rules() or rules.key):
            return ImportSettings.from_json(purpose.origin.about.get("reading"))
        columns = self.table.columns
        zeros = (0 in map(folded, self.reader.counters[name].bytes) for name in rules.key)
        return ImportSettings(
            id=self.options.id and (layout.id_name or self.options.id),
            long=[columns[k] for k in layout.long[1:]] if layout.long else [],
            missing=sorted(rules.missing - {DECLARED}, key=str),
            key={name: sorted(right, key=str) for name, right in rules.key.items()},
            zero_is_option=any(zeros) or any(0 in right for right in rules.key.values()),
            recode=as_rules({n: r for n, r in rules.recodings.items() if n in meanings}),
            model_recode=rules_as_table(purpose.model._recode) if purpose.model else {},
            blanks=self.blank_rule,
            wrong=blanks.wrong,
            split=layout.split,
            fixed=dict(layout.fixed or {}),
            carry=layout.carry,
            guess_ids=purpose.earlier.guess_ids,
            repeats=self.repeats,
            forms=layout.places,
            as_before=self.table.as_before,
        )

    def _account(self, cohort: Cohort) -> None:
        """The last word of every import."""
        layout = self.layout
        table = self.table
        used = {*cohort.items, *self.carried, *table.hidden, ""}
        ids = f"the column {layout.id_name!r}" if layout.id_name else "the rows' labels"
        if layout.long:
            used |= {table.columns[k] for k in layout.long}
        elif layout.ids.column is None or getattr(self.reader, "no_ids", None):
            advice = "" if table.only_items else " (--id names a column)"
            ids = f"the rows' numbers from 1{advice}"
        else:
            used.add(layout.id_name)
        log.info("Ids: %s, for %s.", ids, counted(cohort.size, "subject"))
        log.info("Items, %s: %s.", f"{len(cohort.items):,}", _items(cohort.observed))
        if carried := [column.describe() for column in self.carried.values()]:
            log.info("Carried: %s.", some(carried, _MOST_NAMED))
        others = [n for n in dict.fromkeys([*table.columns, *self.choice.dropped]) if n not in used]
        log.info("Other columns, left out: %s.", some(others, _MOST_NAMED) or "none")


def _ids_in(table: InputTable, column: int) -> list[str]:
    blocks = table.blocks([column])
    return [trim(text) for block in blocks for text in texts(block.columns[0]).to_pylist()]


def _items(codes: Mapping[str, Collection[float]]) -> str:
    by_codes: dict[str, list[str]] = {}
    for name, own in codes.items():
        by_codes.setdefault(_codes(list(own)), []).append(name)
    if len(by_codes) > 12:
        by_codes = {_codes(sorted(set().union(*codes.values()))): list(codes)}
    return "; ".join(f"{_names(names)} ({shown})" for shown, names in by_codes.items())


def _names(names: Sequence[str]) -> str:
    """Every name, but that a long series shows only its ends."""
    runs = [group for group in series(names) if len(group) > 6]
    inside = {name for group in runs for name in group}
    shown = [f"{group[0]} ... {group[-1]} [{len(group):,} items]" for group in runs]
    return some([*shown, *(name for name in names if name not in inside)], _MOST_NAMED)


def _codes(codes: Sequence[float]) -> str:
    if len(codes) > 2 and set(np.diff(codes)) == {1}:
        return f"codes {codes[0]} to {codes[-1]}"
    if len(codes) > 12:
        return f"{len(codes)} codes from {codes[0]} to {codes[-1]}"
    noun = "codes" if len(codes) > 1 else "code"
    return f"{noun} {some(codes, 12)}" if codes else "no answers"
