"""The options of every command that takes a TABLE. They arrive as `import_table`'s arguments."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

_Command = TypeVar("_Command", bound=Callable[..., Any])


_OPTIONS = [
    click.option(
        "--id",
        metavar="COLUMN",
        help="The table's column of subject ids.  [default: the first, if its name says so]",
    ),
    click.option(
        "--missing",
        metavar="CODE",
        multiple=True,
        help="A code that stands for no answer. Repeat the option, or write 9,99.",
    ),
    click.option("--key", metavar="FILE", help="The right answers, to score raw ones such as A-E."),
    click.option(
        "--long",
        nargs=2,
        metavar="ITEM RESPONSE",
        help="The item and response columns of a table with a row for each response.",
    ),
    click.option(
        "--sheet",
        metavar="NAME",
        help="The sheet of a workbook.  [default: the first that holds a table]",
    ),
    click.option("--encoding", metavar="NAME", help="For text not in Unicode or Windows-1252."),
]


def table_options(command: _Command) -> _Command:
    """Adds `id`, `missing`, `key`, `long`, `sheet` and `encoding`; unused, each is None or ()."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
