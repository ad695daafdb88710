"""`hmirt enem`."""

from typing import Any

import click

from hmirt_dask._cli.table_options import carry_option
from hmirt_dask._cli.written import wrote_cohort

items_option = click.option(
    "--items",
    metavar="ITENS_PROVA",
    help="The item file.  [default: the one in the zip or beside MICRODATA]",
)


@click.command(short_help="Read a year of Enem microdata into a cohort.")
@click.argument("microdata")
@items_option
@click.option("--out", required=True, metavar="COHORT.zarr", help="Where to write the cohort.")
@click.option(
    "--booklets",
    metavar="LIST",
    help="Any of linked, main, all and CO_PROVA codes, separated by commas.  [default: linked]",
)
@carry_option
@click.option("--paper", is_flag=True, help="The paper's candidates and model, for 2017.")
@click.option("--overwrite", is_flag=True, help="Replace an existing output.")
def command(microdata: str, **options: Any) -> None:
    """Read a year of Enem microdata into a cohort that carries its model.

    MICRODATA is INEP's zip, the folder that it unpacks to, or the candidate file, which may be an
    extract in a workbook.
    """
    from hmirt_dask._readers.enem.importing import import_cohort

    cohort = import_cohort(microdata, progress=True, **options)
    wrote_cohort(cohort.size, len(cohort.items), options["out"])
