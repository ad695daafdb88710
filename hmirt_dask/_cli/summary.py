"""`hmirt summary`."""

from typing import Any

import click

from hmirt_dask._cli.written import wrote
from hmirt_dask._errors import counted


@click.command()
@click.argument("fit", metavar="FIT.zarr")
@click.option("--csv", metavar="FILE", help="Also write every parameter to this file.")
@click.option(
    "--logistic", is_flag=True, help="Give discriminations and difficulties, as for a 2PL or 3PL."
)
@click.option("--overwrite", is_flag=True, help="Replace an existing file.")
def command(fit: str, **options: Any) -> None:
    """Say whether a fit has converged, and show its parameters."""
    from hmirt_dask._results.summary import summary
    from hmirt_dask._results.traits import trait_summary
    from hmirt_dask._results.view import summary_text
    from hmirt_dask._store.source import as_fit

    opened = as_fit(fit)
    table = summary(opened, **options)
    click.echo(summary_text(table, trait_summary(opened)))
    words = ["There a is the slope, b the intercept and c guessing."]
    if options["logistic"]:
        words.append("The column logistic has the discrimination for a, and the difficulty for b.")
    wrote(counted(table.sizes["label"], "parameter"), options["csv"], *words)
