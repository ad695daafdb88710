"""A table into a cohort: read and spool it all, settle what its values mean, and then write."""

import os
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import xarray as xr

from hmirt_dask import _progress
from hmirt_dask._errors import InputError, log, some
from hmirt_dask._files import PathLike
from hmirt_dask._model.design import MISSING
from hmirt_dask._model.model import Model, as_model
from hmirt_dask._sources.table import layout
from hmirt_dask._sources.table.cells import Tally
from hmirt_dask._sources.table.choice import Choice
from hmirt_dask._sources.table.files import open_path
from hmirt_dask._sources.table.key import read_key
from hmirt_dask._sources.table.long import Long
from hmirt_dask._sources.table.meaning import Meaning, Rules
from hmirt_dask._sources.table.memory import open_object
from hmirt_dask._sources.table.source import Table
from hmirt_dask._sources.table.spool import Spool
from hmirt_dask._sources.table.wide import Wide
from hmirt_dask._store import location
from hmirt_dask._store.cohort import Cohort, CohortWriter
from hmirt_dask._store.scratch import scratch_path


def import_table(
    table: Any,
    *,
    out: PathLike | None = None,
    model: Model | PathLike | None = None,
    id: str | None = None,
    missing: int | str | Sequence[int | str] = (),
    key: Mapping[str, Any] | PathLike | None = None,
    long: Sequence[str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> xr.Dataset:
    """Import a table of responses as a cohort.

    table     The path or URL of a CSV, TSV, Parquet or Excel file, compressed or not; a pandas or
              Dask data frame; or a NumPy, Dask or xarray array of subjects by items.
    out       Where to store the cohort. By default a temporary folder, removed at exit.
    model     Says which columns are items, and is stored with the cohort.
    id        The column of subject ids. By default the first, if its name says so or is empty.
    missing   Codes that stand for no answer, beside an empty cell, NA and the like.
    key       For raw answers: item -> right answer (or several), or a file that holds these.
    long      The names of the item and response columns, if each row is one response.
    sheet     Of an Excel workbook. By default the first that holds a table.
    encoding  Of text that is neither Unicode nor Windows-1252.
    """
    return import_cohort(
        table,
        out=out,
        model=model,
        id=id,
        missing=missing,
        key=key,
        long=long,
        sheet=sheet,
        encoding=encoding,
        overwrite=overwrite,
        progress=progress,
    ).to_xarray()


def import_cohort(
    data: Any,
    *,
    out: PathLike | None = None,
    model: Model | PathLike | None = None,
    items: Sequence[str] | None = None,
    carried: str | None = None,
    id: str | None = None,
    missing: Any = (),
    key: Mapping[str, Any] | PathLike | None = None,
    long: Sequence[str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Cohort:
    """As `import_table`, with two more arguments.

    items    Those that a fit knows; no other column is taken.
    carried  The model text of the cohort that `data` was cut from, kept if `model` is None.
    """
    if out is not None:
        inputs = [given for given in (data, model, key) if isinstance(given, str | os.PathLike)]
        location.check_output(out, overwrite, *inputs)
    model = None if model is None else as_model(model)
    with ExitStack() as stack:
        if isinstance(data, str | os.PathLike):
            table = open_path(data, stack, sheet, encoding)
        else:
            table = open_object(data)
        choice = Choice(Rules(table, missing, read_key(key, encoding)), model, items)
        spool = Spool(stack.enter_context(tempfile.TemporaryFile()))
        with _progress.progress("Reading", 1.0, show=progress) as advance:
            if columns := layout.long_columns(table, id, long):
                log.info(
                    "%s is read as one response a row: subject %r, item %r, response %r.",
                    *(table.name, *(table.columns[k] for k in columns)),
                )
                reader: Long | Wide = Long(table, columns, spool)
                reader.read(advance)
                _check_rows(table, reader)
                tallies = {n: reader.tallies[n] for n in choice.by_name(list(reader.tallies))}
                id_name = ""
            else:
                ids = layout.id_column(table, id)
                id_name = "" if ids is None else table.columns[ids]
                reader, tallies = _read_wide(table, ids, choice, spool, advance)
            advance(1.0)
        meanings = choice.by_value(tallies)
        with CohortWriter(
            scratch_path("cohort.zarr") if out is None else out, list(meanings), overwrite=overwrite
        ) as writer:
            empty = _copy(table, reader, meanings, writer)
            return writer.finish(
                [sorted(meaning.counts) for meaning in meanings.values()],
                model=model.to_toml() if model else carried,
                about={"dropped": choice.dropped, "id_column": id_name, "empty_rows": empty},
            )


def _read_wide(
    table: Table, ids: int | None, choice: Choice, spool: Spool, advance: Callable[[float], None]
) -> tuple[Wide, dict[str, Tally]]:
    positions = {name: k for k, name in enumerate(table.columns) if name and k != ids}
    if not positions:
        raise InputError(f"{table.name} has no named column of responses.")
    names = choice.by_name(list(positions), "" if ids is None else table.columns[ids])
    # The newline keeps these apart from any real name, which is trimmed.
    nameless = {f"\n{k}": k for k, name in enumerate(table.columns) if not name and k != ids}
    reader = Wide(table, ids, {name: positions[name] for name in names} | nameless, spool)
    tallies = {name: reader.tallies[name] for name in names}

    def after_block(fraction: float) -> None:
        choice.check(tallies)
        advance(fraction)

    reader.read(after_block)
    _check_rows(table, reader)
    if lost := [k + 1 for name, k in nameless.items() if set(reader.tallies[name].bytes) - {""}]:
        log.warning("%s: left out for having no name: column %s.", table.name, some(lost))
    if ids is None and not table.only_items:
        log.info(
            "Rows are numbered from 1, since the name %r of the first column does not say that it "
            "holds ids. --id names a column that does.",
            table.columns[table.first],
        )
    return reader, tallies


def _check_rows(table: Table, reader: Long | Wide) -> None:
    if not len(reader):
        raise InputError(f"{table.name} has column names but no rows.")


def _copy(
    table: Table, reader: Long | Wide, meanings: Mapping[str, Meaning], writer: CohortWriter
) -> int:
    """Write the spooled rows, and return how many of them have no answer.

    Bytes are put in the order of their codes, so that equal responses make an equal cohort, with
    one fingerprint, from any form of table.
    """
    place = {name: k for k, name in enumerate(reader.tallies)}
    columns = [place[name] for name in meanings]
    recode = np.full((len(meanings), 256), MISSING, np.uint8)
    for row, meaning in zip(recode, meanings.values(), strict=True):
        ranks: dict[int | None, int] = {c: k for k, c in enumerate(sorted(meaning.counts))}
        row[: len(meaning.codes)] = [ranks.get(code, MISSING) for code in meaning.codes]
    empty = 0
    examples: list[str] = []
    for ids, block in reader.rows():
        block = block.T[columns]
        for row, item in zip(recode, block, strict=True):
            item[:] = row.take(item)
        blank = (block == MISSING).all(axis=0)
        empty += int(blank.sum())
        examples = [*examples, *ids[blank][:3]][:3]
        writer.append(ids, block.T)
    if empty:
        log.info(
            "%s: %s of %s subjects %s no answers (%s%s). They are kept, with the prior as score.",
            *(table.name, f"{empty:,}", f"{len(reader):,}", "has" if empty == 1 else "have"),
            *(", ".join(examples), ", ..." if empty > 3 else ""),
        )
    return empty
