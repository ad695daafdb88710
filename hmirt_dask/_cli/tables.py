"""The commands that need only the items' parameters, and no pass over a cohort."""

from typing import Any

import click

from hmirt_dask._cli.options import wrote
from hmirt_dask._errors import counted

_overwrite_option = click.option("--overwrite", is_flag=True, help="Replace existing files.")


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
