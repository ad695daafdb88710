"""`hmirt dif`."""

from typing import Any

import click

from hmirt_dask._cli.options import engine_options
from hmirt_dask._cli.table_options import table_options
from hmirt_dask._cli.written import wrote


@click.command(short_help="Find items that work differently for a group.")
@click.argument("fit", metavar="FIT.zarr")
@click.argument("data", metavar="[COHORT.zarr|TABLE]", required=False)
@click.option("--by", required=True, metavar="COLUMN", help="The column that holds the groups.")
@click.option(
    "--reference",
    metavar="VALUE",
    help="The group to compare the others with.  [default: the first in sorted order]",
)
@click.option("--weight", metavar="COLUMN", help="Sampling weights.  [default: the fit's]")
@click.option("--csv", metavar="FILE", help="Also write every item and group to this file.")
@click.option("--overwrite", is_flag=True, help="Replace an existing file.")
@engine_options
@table_options
def command(fit: str, data: str | None, **options: Any) -> None:
    """Find items that are harder or easier for a group than for equally able others."""
    from hmirt_dask._analyses.dif.table import dif
    from hmirt_dask._analyses.dif.view import dif_text

    click.echo(dif_text(dif(fit, data, **options)))
    wrote("the shift of every item in every group", options["csv"])
