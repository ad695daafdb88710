"""`hmirt report`."""

from typing import Any

import click

from hmirt_dask._cli.options import engine_options
from hmirt_dask._errors import log


@click.command()
@click.argument("fit", metavar="FIT.zarr")
@click.option("--out", required=True, metavar="REPORT.html", help="The file to write.")
@click.option("--cohort", metavar="COHORT.zarr", help="Where the fit's cohort is, if it has moved.")
@click.option("--overwrite", is_flag=True, help="Replace an existing file.")
@engine_options
def command(fit: str, **options: Any) -> None:
    """Write a report on a fit: one HTML file that opens offline."""
    from hmirt_dask._results.report import report

    report(fit, **options)
    log.info("Wrote %s.", options["out"])
