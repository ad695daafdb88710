"""The commands that need the items' parameters, and score no cohort."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

from hmirt_dask._cli.options import wrote
from hmirt_dask._errors import counted

if TYPE_CHECKING:
    import xarray as xr

_overwrite_option = click.option("--overwrite", is_flag=True, help="Replace existing files.")
_csv_option = click.option("--csv", metavar="FILE", help="Write the table.  [default: print it]")
_scale_option = click.option(
    "--scale",
    metavar="MEAN/SD|enem",
    help="Report MEAN + SD × θ, such as 500/100, or INEP's points.",
)


def _show(title: str, table: "xr.Dataset", options: Mapping[str, Any]) -> None:
    """Print a table, unless it went to a file."""
    from hmirt_dask._results.terminal import frame_text

    if not options["csv"]:
        click.echo(frame_text(title, table.to_dataframe(), digits=1 if options["scale"] else 3))
    wrote(counted(table.sizes["row"], "row"), options["csv"])


@click.command("conversion", short_help="Convert raw scores to the scale, and equate forms.")
@click.argument("fit", metavar="FIT.zarr")
@click.option(
    "--items",
    multiple=True,
    metavar="PATTERN",
    help="The items of one form. Repeat it for more.  [default: the forms that were answered]",
)
@click.option(
    "--equate-to",
    multiple=True,
    metavar="PATTERN",
    help="The items or the name of a second form: add the raw score that is worth as much there.",
)
@_scale_option
@_csv_option
@_overwrite_option
def conversion_command(fit: str, **options: Any) -> None:
    """Convert each raw score to a scale score with its error, for those who answered a whole form.

    The scale score is the EAP given the raw score alone. Forms are equated by their true scores.
    """
    from hmirt_dask._results.tables import conversion

    _show("Raw scores on the scale", conversion(fit, **options), options)


@click.command("item-map", short_help="Place the items on the scale.")
@click.argument("fit", metavar="FIT.zarr")
@click.option(
    "--probability", default=0.65, show_default=True, help="Of a right answer, with guessing."
)
@_scale_option
@_csv_option
@_overwrite_option
def item_map_command(fit: str, **options: Any) -> None:
    """Place each item at the score where it is answered right with a given probability."""
    from hmirt_dask._results.tables import item_map

    title = f"Where each code or a better one has a probability of {options['probability']:g}"
    _show(title, item_map(fit, **options), options)


@click.command("explain", short_help="Explain one subject's scores, item by item.")
@click.argument("source", metavar="FIT.zarr|SCORES.zarr")
@click.option("--subject", required=True, metavar="ID", help="Whose scores to explain.")
@_scale_option
@click.option("--csv", metavar="FILE", help="Also write what each answer did to every trait.")
@_overwrite_option
def explain_command(source: str, **options: Any) -> None:
    """Say what each of one subject's answers added to the score, and what it cost.

    Added is the score less that without the item. Cost is what the best answer would add.
    """
    from hmirt_dask._results.explanation import explain
    from hmirt_dask._results.terminal import frame_text

    found = explain(source, **options)
    digits = 1 if options["scale"] else 3
    scores = found[["score"]].to_dataframe().reset_index()
    click.echo(frame_text(f"Scores ({found.attrs['method']})", scores, digits))
    own = found.sel(trait=found["measures"]).drop_vars(["trait", "score"])
    title = "\nEach answer's effect on the trait that it measures. These do not add up."
    click.echo(frame_text(title, own.to_dataframe().reset_index(), digits))
    wrote("what each answer did to every trait", options["csv"])


@click.command("enem-score", short_help="Give new answer sheets INEP's own scores.")
@click.argument("sheets")
@click.option(
    "--items", required=True, metavar="ITENS_PROVA", help="INEP's item file, or its zip or folder."
)
@click.option("--area", required=True, metavar="CH|CN|LC|MT", help="The test.")
@click.option(
    "--booklet",
    metavar="CODE|COLOUR",
    help="Such as 899 or azul.  [default: each sheet's, from a column such as caderno or cor]",
)
@click.option(
    "--language",
    metavar="english|spanish",
    help="For LC.  [default: each sheet's, from a column such as idioma]",
)
@click.option("--out", metavar="FILE", help="A CSV file for the scores.  [default: print them]")
@click.option("--errors-csv", metavar="FILE", help="Also write what each wrong answer cost.")
@click.option(
    "--ranges-csv", metavar="FILE", help="Also write the range of scores for each number right."
)
@click.option("--id", metavar="COLUMN", help="The ids.  [default: a column whose name says so]")
@click.option(
    "--answers",
    metavar="COLUMNS",
    help="The column of strings, or the questions' columns, as in Q136:Q180.  [default: found]",
)
@click.option("--sheet", metavar="NAME", help="The sheet of a workbook.")
@click.option("--encoding", metavar="NAME", help="For text not in Unicode or Windows-1252.")
@_overwrite_option
def enem_score_command(sheets: str, **options: Any) -> None:
    """Give new answer sheets the scores that INEP would, from its item file and with no fit.

    SHEETS is a table with an id and 45 letters in each row, in the booklet's order: in one cell, or
    in a column each. A dot is a blank.
    """
    from hmirt_dask._readers.enem.scoring import score_enem
    from hmirt_dask._results.terminal import frame_text

    scores = score_enem(sheets, **options).drop_dims("question")
    if not options["out"]:
        click.echo(frame_text("INEP's scores", scores.to_dataframe().reset_index(), digits=1))
    wrote(f"the scores of {counted(scores.sizes['subject'], 'sheet')}", options["out"])
    alone = "A cost is what that answer alone would add if it were right, so costs do not add up."
    wrote("every wrong answer", options["errors_csv"], alone)
    wrote("the lowest and highest score for each number right", options["ranges_csv"])
