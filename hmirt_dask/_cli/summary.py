"""`hmirt summary`."""

from typing import Any

import click


@click.command()
@click.argument("fit", metavar="FIT.zarr")
@click.option("--csv", metavar="FILE", help="Also write every parameter to this file.")
@click.option("--logistic", is_flag=True, help="Add the usual logistic a, b and c.")
@click.option("--overwrite", is_flag=True, help="Replace an existing file.")
def command(fit: str, **options: Any) -> None:
    """Say whether a fit has converged, and show its parameters."""
    from hmirt_dask._results.source import as_fit
    from hmirt_dask._results.summary import summary
    from hmirt_dask._results.traits import trait_summary
    from hmirt_dask._results.view import summary_text

    opened = as_fit(fit)
    click.echo(summary_text(summary(opened, **options), trait_summary(opened)))
