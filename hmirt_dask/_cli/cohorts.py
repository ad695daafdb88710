"""The commands that read or make data: simulate, import, enem and enem-audit."""

from typing import Any

import click

from hmirt_dask._cli.options import carry_option, table_options, wrote, wrote_cohort

_items_option = click.option(
    "--items",
    metavar="ITENS_PROVA",
    help="The item file.  [default: the one in the zip or beside MICRODATA]",
)


@click.command("simulate")
@click.argument("model", metavar="PRESET")
@click.option("--out", required=True, metavar="COHORT.zarr", help="Where to write the cohort.")
@click.option("--subjects", type=int, help="How many subjects.  [default: the preset's own]")
@click.option("--seed", type=int, help="Fixes the true values and the responses.")
@click.option("--missing", default=0.0, metavar="SHARE", help="Delete this share of responses.")
@click.option("--overwrite", is_flag=True, help="Replace an existing output.")
def simulate_command(model: str, out: str, **options: Any) -> None:
    """Simulate a cohort that carries its model and its true values.

    PRESET is one of paper-1 ... paper-8, enem and enem-simple, or a model file naming each item.
    """
    from hmirt_dask._readers.simulate import simulate

    sizes = simulate(model, out=out, **options).sizes
    wrote_cohort(sizes["subject"], sizes["item"], out)


@click.command("import")
@click.argument("table")
@click.option("--out", required=True, metavar="COHORT.zarr", help="Where to write the cohort.")
@click.option("--model", metavar="MODEL.toml", help="Names the items; the cohort carries it.")
@table_options
@carry_option
@click.option("--overwrite", is_flag=True, help="Replace an existing output.")
def import_command(table: str, out: str, **options: Any) -> None:
    """Import a table of responses as a cohort.

    TABLE is CSV, TSV, Excel, Parquet, SPSS, Stata, SAS or JSON lines: wide or long, compressed or
    not.
    """
    from hmirt_dask._readers.table import import_table

    sizes = import_table(table, out=out, **options).sizes
    wrote_cohort(sizes["subject"], sizes["item"], out)


@click.command("enem", short_help="Read a year of Enem microdata into a cohort.")
@click.argument("microdata")
@_items_option
@click.option("--out", required=True, metavar="COHORT.zarr", help="Where to write the cohort.")
@click.option(
    "--booklets",
    metavar="LIST",
    help="Any of linked, main, all and CO_PROVA codes, separated by commas.  [default: linked]",
)
@carry_option
@click.option("--paper", is_flag=True, help="The paper's candidates and model, for 2017.")
@click.option("--overwrite", is_flag=True, help="Replace an existing output.")
def enem_command(microdata: str, **options: Any) -> None:
    """Read a year of Enem microdata into a cohort that carries its model.

    MICRODATA is INEP's zip, the folder that it unpacks to, or the candidate file, which may be an
    extract in a workbook.
    """
    from hmirt_dask._readers.enem.importing import import_cohort

    cohort = import_cohort(microdata, progress=True, **options)
    wrote_cohort(cohort.size, len(cohort.items), options["out"])


@click.command("enem-audit", short_help="Recompute Enem's official scores from the answers.")
@click.argument("microdata")
@_items_option
@click.option("--out", metavar="AUDIT.csv", help="Write both scores of every test here.")
@click.option("--overwrite", is_flag=True, help="Replace an existing output.")
def enem_audit_command(microdata: str, **options: Any) -> None:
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
