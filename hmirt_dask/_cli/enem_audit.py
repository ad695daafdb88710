"""`hmirt enem-audit`."""

from typing import Any

import click

from hmirt_dask._cli.enem import items_option
from hmirt_dask._cli.written import wrote


@click.command(short_help="Recompute Enem's official scores from the answers.")
@click.argument("microdata")
@items_option
@click.option("--out", metavar="AUDIT.csv", help="Write both scores of every test here.")
@click.option("--overwrite", is_flag=True, help="Replace an existing output.")
def command(microdata: str, **options: Any) -> None:
    """Recompute Enem's official scores and print the agreement by area and booklet.

    MICRODATA is INEP's zip, the folder that it unpacks to, or the candidate file.
    """
    from hmirt_dask._readers.enem.audit import audit_enem

    table = audit_enem(microdata, **options).to_dataframe()
    click.echo("area  booklet      tests  within 0.1  largest difference")
    for row in table.itertuples():
        notes = ["parameters moved"] * row.moved + ["DISAGREES"] * (row.agree < row.tests)
        line = f"{row.area:4}  {row.Index:7}  {row.tests:9,}  {row.agree:10,}"
        click.echo(f"{line}  {row.largest_difference:18.1f}  {', '.join(notes)}".rstrip())
    click.echo(
        f"{table.agree.sum():,} of {table.tests.sum():,} tests are within 0.1 of INEP's score."
    )
    wrote("the official and the recomputed score of every test", options["out"])
