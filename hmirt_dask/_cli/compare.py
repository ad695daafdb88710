"""`hmirt compare`."""

from typing import Any

import click

from hmirt_dask._cli.options import engine_options
from hmirt_dask._cli.table_options import table_options


@click.command(short_help="Say which of two fits predicts better.")
@click.argument("first", metavar="FIRST.zarr")
@click.argument("second", metavar="SECOND.zarr")
@click.argument("data", metavar="[COHORT.zarr|TABLE]", required=False)
@engine_options
@table_options
def command(first: str, second: str, data: str | None, **options: Any) -> None:
    """Say which of two fits better predicts subjects that neither has seen.

    They come from the given data, or else from the first fit's cohort: those that
    `hmirt fit --sample N` left out. If there are none, each subject is left out in turn.
    """
    from hmirt_dask._analyses.checks import compare

    click.echo(compare(first, second, data, **options).attrs["text"])
