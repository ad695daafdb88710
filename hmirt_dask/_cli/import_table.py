"""`hmirt import`."""

from typing import Any

import click

from hmirt_dask._cli.table_options import carry_option, table_options
from hmirt_dask._cli.written import wrote_cohort


@click.command()
@click.argument("table")
@click.option("--out", required=True, metavar="COHORT.zarr", help="Where to write the cohort.")
@click.option("--model", metavar="MODEL.toml", help="Names the items; the cohort carries it.")
@table_options
@carry_option
@click.option("--overwrite", is_flag=True, help="Replace an existing output.")
def command(table: str, out: str, **options: Any) -> None:
    """Import a table of responses as a cohort.

    TABLE is CSV, TSV, Excel, Parquet, SPSS, Stata, SAS or JSON lines: wide or long, compressed or
    not.
    """
    from hmirt_dask._readers.table.importer import import_table

    sizes = import_table(table, out=out, **options).sizes
    wrote_cohort(sizes["subject"], sizes["item"], out)
