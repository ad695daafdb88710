"""The commands that give results, as tables or as files."""

from typing import Any

import click

from hmirt_dask._cli.options import enem_items_option, engine_options, table_options, wrote
from hmirt_dask._errors import counted, log
from hmirt_dask._messages import LOCALES


@click.command("summary")
@click.argument("fit", metavar="FIT.zarr")
@click.option("--csv", metavar="FILE", help="Also write every parameter to this file.")
@click.option(
    "--logistic", is_flag=True, help="Give discriminations and difficulties, as for a 2PL or 3PL."
)
@click.option("--overwrite", is_flag=True, help="Replace an existing file.")
def summary_command(fit: str, **options: Any) -> None:
    """Say whether a fit has converged, and show its parameters."""
    from hmirt_dask._results.summary import summary
    from hmirt_dask._results.terminal import summary_text
    from hmirt_dask._store.fit import as_fit

    opened = as_fit(fit)
    table = summary(opened, **options)
    click.echo(summary_text(opened, table))
    words = ["There a is the slope, b the intercept and c guessing."]
    if options["logistic"]:
        words.append("The column logistic has the discrimination for a, and the difficulty for b.")
    wrote(counted(table.sizes["label"], "parameter"), options["csv"], *words)


@click.command("check", short_help="Find items, pairs and subjects that misfit.")
@click.argument("fit", metavar="FIT.zarr")
@click.argument("data", metavar="[COHORT.zarr|TABLE]", required=False)
@click.option("--items-csv", metavar="FILE", help="Also write every item's fit to this file.")
@click.option("--persons-csv", metavar="FILE", help="Also write every subject's fit to this file.")
@click.option(
    "--pairs-csv", metavar="FILE", help="Also write the pairs most in doubt to this file."
)
@click.option("--overwrite", is_flag=True, help="Replace existing files.")
@engine_options
@table_options
def check_command(fit: str, data: str | None, overwrite: bool, **options: Any) -> None:
    """Check a fit as a whole, and its traits, items, pairs of items and subjects.

    It takes the fit's cohort, or other data.
    """
    from hmirt_dask._analyses.checks import view
    from hmirt_dask._analyses.checks.dimensions import structure_table
    from hmirt_dask._analyses.checks.items import check_items
    from hmirt_dask._analyses.checks.overall import overall_fit
    from hmirt_dask._analyses.checks.persons import person_table
    from hmirt_dask._analyses.findings.dimensionality import own_traits
    from hmirt_dask._analyses.study import Study
    from hmirt_dask._errors import InputError
    from hmirt_dask._files import to_url
    from hmirt_dask._results.wording import finding_message
    from hmirt_dask._store.fit import as_fit, design_of

    where = {name: options.pop(name) for name in ("threads", "workers", "scheduler")}
    csv = {name: options.pop(f"{name}_csv") or None for name in ("items", "persons", "pairs")}
    named: dict[str, str] = {}
    for name, path in csv.items():
        if path and (other := named.setdefault(to_url(path), name)) != name:
            raise InputError(
                f"--{other}-csv and --{name}-csv name the same file. Give each its own."
            )
    opened = as_fit(fit)
    useful = design_of(opened).regression.columns
    outputs = list(csv.values())
    with Study.open(opened, data, where, True, options, outputs, overwrite, useful=useful) as study:
        overall = overall_fit(study)
        checks = check_items(study, csv["items"], csv["pairs"])
        persons = person_table(study, csv["persons"])
    parts = [] if study.converged else [view.NOT_CONVERGED]
    parts += [view.wrapped(str(finding_message(own))) for own in own_traits(study.fit)]
    if study.design.n_first > 1:
        parts.append(view.wrapped(structure_table(study.fit, study.cohort).attrs["text"]))
    parts += [
        view.wrapped(view.overall_text(overall)),
        view.wrapped(view.alpha_text(overall)),
        view.traits_text(checks.traits),
        view.pairs_text(checks.pairs, study.design),
        view.items_text(checks),
        view.persons_text(persons),
    ]
    click.echo("\n\n".join(parts))
    chance = "Its p_value is the chance of so large a misfit if the model is right."
    wrote("every item's fit", csv["items"], chance)
    wrote("the pairs most in doubt", csv["pairs"])
    wrote("every subject's fit", csv["persons"], chance)


@click.command("compare", short_help="Say which of two fits predicts better.")
@click.argument("first", metavar="FIRST.zarr")
@click.argument("second", metavar="SECOND.zarr")
@click.argument("data", metavar="[COHORT.zarr|TABLE]", required=False)
@engine_options
@table_options
def compare_command(first: str, second: str, data: str | None, **options: Any) -> None:
    """Say which of two fits better predicts subjects that neither has seen.

    They come from the given data, or else from the first fit's cohort: those that
    `hmirt fit --sample N` left out. If there are none, each subject is left out in turn.
    """
    from hmirt_dask._analyses.checks import compare

    click.echo(compare(first, second, data, **options).attrs["text"])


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


@click.command("export")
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
@click.option(
    "--composite",
    multiple=True,
    metavar="'NAME: TRAIT=WEIGHT, ...'",
    help="Add a weighted mean of traits, with its standard error. Repeatable.",
)
@click.option(
    "--cut",
    multiple=True,
    metavar="NAME=VALUE",
    help="Add the chance that a trait or a composite lies above it, on the exported scale. Several "
    "cuts of one name give levels. Prints their accuracy and consistency.",
)
@click.option(
    "--places",
    multiple=True,
    metavar="NAME=N",
    help="Add the rank by a trait or a composite, and the chance of being among the first N.",
)
@click.option(
    "--empty-if-absent", is_flag=True, help="Leave a test that a subject did not sit empty."
)
@click.option("--seed", type=int, help="For the plausible values.  [default: the store's]")
@click.option("--overwrite", is_flag=True, help="Replace an existing file.")
def export_command(source: str, **options: Any) -> None:
    """Write every subject's scores to CSV or Parquet.

    A fit's scores are EAPs, from all of a subject's answers. `hmirt score --method` has other ways.
    For statistics of groups, use plausible values or `hmirt estimate`.
    """
    from hmirt_dask._results.export import export

    export(source, **options)


@click.command("report")
@click.argument("fit", metavar="FIT.zarr")
@click.option("--out", required=True, metavar="REPORT.html", help="The file to write.")
@click.option("--cohort", metavar="COHORT.zarr", help="Where the fit's cohort is, if it has moved.")
@click.option("--title", metavar="TEXT", help="The page's heading.  [default: the fit's name]")
@click.option("--scale", metavar="MEAN/SD|enem", help="For scores and difficulties, as in export.")
@click.option(
    "--by", multiple=True, metavar="COLUMN", help="Compare the groups of this column. Repeatable."
)
@click.option("--least", type=int, metavar="N", help="Withhold groups of fewer subjects.")
@click.option("--reference", metavar="VALUE", help="The group that differences are from.")
@click.option(
    "--language",
    type=click.Choice(list(LOCALES), case_sensitive=False),
    default="en",
    help="pt is Brazilian Portuguese.  [default: en]",
)
@click.option("--overwrite", is_flag=True, help="Replace an existing file.")
@engine_options
def report_command(fit: str, **options: Any) -> None:
    """Write a report on a fit: one HTML file that opens offline."""
    from hmirt_dask._results.report import report

    report(fit, **options)
    log.info("Wrote %s.", options["out"])


@click.command("enem-audit", short_help="Recompute Enem's official scores from the answers.")
@click.argument("microdata")
@enem_items_option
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
        notes = ["parameters moved"] if row.moved else []
        if row.agree < row.tests:
            notes.append("DISAGREES")
        line = f"{row.area:4}  {row.Index:7}  {row.tests:9,}  {row.agree:10,}"
        click.echo(f"{line}  {row.largest_difference:18.1f}  {', '.join(notes)}".rstrip())
    click.echo(
        f"{table.agree.sum():,} of {table.tests.sum():,} tests are within 0.1 of INEP's score."
    )
    wrote("the official and the recomputed score of every test", options["out"])
