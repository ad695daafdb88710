"""`hmirt score`."""

from typing import Any

import click

from hmirt_dask._cli.options import engine_options
from hmirt_dask._cli.table_options import carry_option, table_options
from hmirt_dask._cli.written import wrote
from hmirt_dask._errors import counted


@click.command(short_help="Score any subjects against a fit.")
@click.argument("data", metavar="COHORT.zarr|TABLE")
@click.option("--fit", required=True, metavar="FIT.zarr", help="The fit to score against.")
@click.option("--out", required=True, metavar="SCORES.zarr", help="Where to write the scores.")
@click.option("--seed", type=int, help="Fixes the integration points.  [default: the fit's]")
@click.option("--resume", is_flag=True, help="Keep the chunks that are already in --out.")
@click.option("--overwrite", is_flag=True, help="Replace an existing output.")
@engine_options
@table_options
@carry_option
def command(data: str, out: str, **options: Any) -> None:
    """Score any subjects against a fit, carrying its uncertainty in the items and λ.

    Items are matched by name. `hmirt export` turns the result into CSV or Parquet.
    """
    from hmirt_dask._analyses.scores import score

    subjects = score(data, out=out, **options).attrs["subjects"]
    wrote(f"the scores of {counted(subjects, 'subject')}", out)
