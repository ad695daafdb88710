"""The commands that describe groups."""

from collections.abc import Callable
from typing import Any

import click

from hmirt_dask._cli.options import engine_options, table_options, wrote


@click.command("dif", short_help="Find items that work differently for a group.")
@click.argument("fit", metavar="FIT.zarr")
@click.argument("data", metavar="[COHORT.zarr|TABLE]", required=False)
@click.option("--by", required=True, metavar="COLUMN", help="The column that holds the groups.")
@click.option(
    "--reference",
    metavar="VALUE",
    help="The group to compare the others with.  [default: the first in sorted order]",
)
@click.option("--weight", metavar="COLUMN", help="Sampling weights.  [default: the fit's]")
@click.option("--cluster", metavar="COLUMN", help="The sampled clusters.  [default: the fit's]")
@click.option("--csv", metavar="FILE", help="Also write every item and group to this file.")
@click.option("--overwrite", is_flag=True, help="Replace an existing file.")
@engine_options
@table_options
def dif_command(fit: str, data: str | None, **options: Any) -> None:
    """Find items that are harder or easier for a group than for equally able others."""
    from hmirt_dask._analyses.dif import dif, dif_text

    click.echo(dif_text(dif(fit, data, **options)))
    wrote("the shift of every item in every group", options["csv"])


def _survey_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The groups, and how they were sampled."""
    options = [
        click.option(
            "--by",
            multiple=True,
            metavar="COLUMN",
            help="Also describe each group of this column. Repeat it to cross columns.",
        ),
        click.option(
            "--least",
            type=click.IntRange(min=0),
            metavar="N",
            help="Withhold results that rest on fewer subjects.",
        ),
        click.option("--weight", metavar="COLUMN", help="Sampling weights.  [default: the fit's]"),
        click.option("--jackknife", nargs=2, metavar="ZONE HALF", help="A jackknife's columns."),
        click.option("--replicates", metavar="PATTERN", help="The columns of replicate weights."),
        click.option("--fay", type=float, metavar="FACTOR", help="Their Fay's factor, as 0.5."),
        click.option("--cluster", metavar="COLUMN", help="The clusters that were sampled."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


@click.command("estimate", short_help="Estimate groups' means and gaps, with standard errors.")
@click.argument("fit", metavar="FIT.zarr")
@click.argument("data", metavar="[COHORT.zarr|TABLE]", required=False)
@_survey_options
@click.option(
    "--reference",
    multiple=True,
    metavar="VALUE",
    help="The group that differences are from, with a value for each --by.  [default: the first, "
    "or the largest if the first is tiny or withheld]",
)
@click.option(
    "--cut", type=float, multiple=True, metavar="VALUE", help="Add the share above it. Repeatable."
)
@click.option(
    "--scale",
    metavar="MEAN/SD|enem",
    help="Report MEAN + SD × θ, such as 500/100. Only enem is the scale of INEP's scores.",
)
@click.option("--csv", metavar="FILE", help="Write every estimate to this file.")
@click.option("--overwrite", is_flag=True, help="Replace an existing file.")
@engine_options
@table_options
def estimate_command(fit: str, data: str | None, reference: tuple[str], **options: Any) -> None:
    """Estimate means, SDs, percentiles, shares and gaps of groups, with standard errors.

    The groups need not have been in the model. Give the table after the fit if the fit's cohort
    does not carry the columns. For results by skill, see `hmirt skills`.
    """
    from hmirt_dask._results.estimates import estimate, estimate_text

    result = estimate(fit, data, reference=reference or None, **options)
    click.echo(estimate_text(result, in_a_file=bool(options["csv"])))
    wrote("the groups' estimates and percentiles", options["csv"])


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
