"""The commands that describe groups."""

from typing import Any

import click

from hmirt_dask._cli.options import engine_options, table_options, wrote
from hmirt_dask._cli.results import _survey_options


@click.command("skills", short_help="Set groups' results by skill against their ability.")
@click.argument("fit", metavar="FIT.zarr")
@click.argument("data", metavar="[COHORT.zarr|TABLE]", required=False)
@click.option(
    "--items",
    metavar="TABLE",
    help="The items' labels, beside a column item.  [default: Enem's CO_HABILIDADE]",
)
@click.option("--label", metavar="COLUMN", help="The column of labels, if that table has others.")
@_survey_options
@click.option("--csv", metavar="FILE", help="Write every group and skill to this file.")
@click.option("--overwrite", is_flag=True, help="Replace an existing file.")
@engine_options
@table_options
def skills_command(fit: str, data: str | None, **options: Any) -> None:
    """Set each group's share of the points on each skill against what its ability predicts.

    A skill is one of Enem's (habilidade), or any other label of the items.
    """
    from hmirt_dask._results.skills import skills, skills_text

    click.echo(skills_text(skills(fit, data, **options), in_a_file=bool(options["csv"])))
    wrote("the groups' results by skill", options["csv"])
