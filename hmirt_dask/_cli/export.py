"""`hmirt export`."""

from typing import Any

import click


def _scale(
    ctx: click.Context, param: click.Parameter, text: str | None
) -> list[float] | str | None:
    if text is None or text.lower() == "enem":
        return text
    try:
        mean, sd = text.split("/")
        return [float(mean), float(sd)]
    except ValueError:
        raise click.BadParameter("write enem, or a mean and an SD such as 500/100.") from None


@click.command()
@click.argument("source", metavar="FIT.zarr|SCORES.zarr")
@click.option("--out", required=True, metavar="FILE", help="A .csv or .parquet file or URL.")
@click.option("--interval", type=float, metavar="LEVEL", help="Add intervals, such as 0.9.")
@click.option(
    "--plausible-values", default=0, metavar="K", help="Add K of every trait, for groups."
)
@click.option(
    "--scale",
    callback=_scale,
    metavar="MEAN/SD|enem",
    help="Report MEAN + SD × θ, such as 500/100. Only enem is the scale of INEP's scores.",
)
@click.option("--percentiles", is_flag=True, help="Add percentile ranks within the cohort.")
@click.option("--seed", type=int, help="For the plausible values.  [default: the store's]")
@click.option("--overwrite", is_flag=True, help="Replace an existing file.")
def command(source: str, **options: Any) -> None:
    """Write every subject's scores to CSV or Parquet.

    A score is the EAP, from the subject's answers alone. For statistics of groups, use plausible
    values or `hmirt estimate`.
    """
    from hmirt_dask._results.exports.export import export

    export(source, **options)
