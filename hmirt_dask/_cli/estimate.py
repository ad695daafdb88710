"""`hmirt estimate`."""

from typing import Any

import click

from hmirt_dask._cli.options import engine_options
from hmirt_dask._cli.table_options import table_options
from hmirt_dask._cli.written import wrote


@click.command(short_help="Estimate groups' means and gaps, with standard errors.")
@click.argument("fit", metavar="FIT.zarr")
@click.argument("data", metavar="[COHORT.zarr|TABLE]", required=False)
@click.option("--by", metavar="COLUMN", help="Also describe each group of this column.")
@click.option(
    "--reference", metavar="VALUE", help="The group that differences are from.  [default: first]"
)
@click.option("--weight", metavar="COLUMN", help="Sampling weights.  [default: the fit's]")
@click.option("--jackknife", nargs=2, metavar="ZONE HALF", help="The columns of a jackknife.")
@click.option("--replicates", metavar="PATTERN", help="The columns of replicate weights.")
@click.option("--fay", type=float, metavar="FACTOR", help="Fay's factor of those, such as 0.5.")
@click.option("--cluster", metavar="COLUMN", help="The clusters that were sampled.")
@click.option(
    "--cut", type=float, multiple=True, metavar="VALUE", help="Add the share above it. Repeatable."
)
@click.option("--scale", metavar="MEAN/SD", help="Report MEAN + SD × θ, such as 500/100.")
@click.option("--csv", metavar="FILE", help="Write every estimate to this file.")
@click.option("--overwrite", is_flag=True, help="Replace an existing file.")
@engine_options
@table_options
def command(fit: str, data: str | None, **options: Any) -> None:
    """Estimate means, SDs, percentiles, shares and gaps of groups, with standard errors.

    The groups need not have been in the model. Give the table after the fit if the fit's cohort
    does not carry the columns.
    """
    from hmirt_dask._analyses.estimates import estimate
    from hmirt_dask._analyses.estimates.table import text_of

    click.echo(text_of(estimate(fit, data, **options), in_a_file=bool(options["csv"])))
    wrote("every group's estimates and percentiles", options["csv"])
