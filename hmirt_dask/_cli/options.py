"""What several commands share: options, and the note on what they wrote."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import click

from hmirt_dask._errors import log

_Command = TypeVar("_Command", bound=Callable[..., Any])

_TABLE_OPTIONS = [
    click.option(
        "--id",
        metavar="COLUMN",
        help="The table's column of subject ids, or none.  [default: one whose name says so]",
    ),
    click.option(
        "--missing",
        metavar="CODE",
        multiple=True,
        help="A code that stands for no answer. Repeat the option, or write 9,99. For some "
        "items only: 'q*:6,9'.",
    ),
    click.option(
        "--key",
        metavar="FILE",
        help="The right answers, to score raw ones such as A-E: a file, a string such as BCADE, or "
        "first-row.",
    ),
    click.option(
        "--form",
        metavar="COLUMN",
        multiple=True,
        help="The column that says which form a sheet is of. The key then has a row for each form. "
        "For rotated blocks, repeat it for each block's column.",
    ),
    click.option(
        "--long",
        nargs=2,
        metavar="ITEM RESPONSE",
        help="The item and response columns of a table with a row for each response.",
    ),
    click.option(
        "--repeats",
        type=click.Choice(["refuse", "first", "last", "highest"]),
        help="Which attempt counts, where a table has several of one subject at one item. "
        "First and last go by the order of the rows.  [default: refuse]",
    ),
    click.option(
        "--sheet",
        metavar="NAME",
        help="The sheet of a workbook.  [default: the first that holds a table]",
    ),
    click.option("--encoding", metavar="NAME", help="For text not in Unicode or Windows-1252."),
    click.option(
        "--recode",
        metavar="RULE",
        multiple=True,
        help="New codes, for all items or after a pattern: 'q*: 1x=1, 7x=0, 99=missing', or "
        "'Never < Sometimes < Always'. Repeat it for other items.",
    ),
    click.option(
        "--blanks",
        type=click.Choice(["missing", "wrong", "wrong-if-reached"]),
        help="How blanks count; wrong-if-reached spares those after a subject's last answer.  "
        "[default: missing]",
    ),
    click.option(
        "--split",
        metavar="COLUMN",
        multiple=True,
        help="A column, or a pattern, of answer strings with a character an item.",
    ),
    click.option(
        "--fixed",
        metavar="FIELDS",
        help="For text of fixed columns and no header: 'id=1-4,answers=5-44'.",
    ),
]


enem_items_option = click.option(
    "--items",
    metavar="ITENS_PROVA",
    help="The item file.  [default: the one in the zip or beside MICRODATA]",
)


def engine_options(command: _Command) -> _Command:
    """Give a command the arguments `threads`, `workers` and `scheduler`."""
    positive = click.IntRange(min=1)
    options = [
        click.option("--threads", type=positive, metavar="N", help="Stay in this process."),
        click.option(
            "--workers",
            type=positive,
            metavar="N",
            help="Start a local Dask cluster of N one-thread workers.",
        ),
        click.option(
            "--scheduler",
            metavar="ADDRESS",
            help="Join a Dask cluster. With none of these three, the cohort's size decides.",
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def table_options(command: _Command) -> _Command:
    """Adds all that say how a table is read, as `import_table`'s arguments. Unused: None or ()."""
    for option in reversed(_TABLE_OPTIONS):
        command = option(command)
    return command


def carry_option(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds `carry`. Click's options take one word each, so further columns come as arguments."""

    @wraps(command)
    def joined(*, carry: tuple[str, ...], more_columns: tuple[str, ...], **others: Any) -> Any:
        if more_columns and not carry:
            raise click.UsageError(f"Got unexpected extra argument ({' '.join(more_columns)})")
        return command(carry=carry + more_columns, **others)

    option = click.option(
        "--carry",
        metavar="COLUMN ...",
        multiple=True,
        help="Columns, or patterns, to keep beside the responses and to export with the scores.",
    )
    return option(click.argument("more_columns", nargs=-1, metavar="")(joined))


def wrote(what: str, path: str | None, *more: str) -> None:
    """Say so on standard error, apart from any table, with `more` sentences on it.

    Nothing if there is no `path`, as for an optional output.
    """
    if path:
        log.info("%s", " ".join([f"Wrote {what} to {path}.", *more]))
