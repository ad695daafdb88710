"""`hmirt check`."""

from typing import Any

import click

from hmirt_dask._cli.options import engine_options
from hmirt_dask._cli.table_options import table_options


@click.command()
@click.argument("fit", metavar="FIT.zarr")
@click.argument("data", metavar="[COHORT.zarr|TABLE]", required=False)
@click.option("--items-csv", metavar="FILE", help="Also write every item's fit to this file.")
@click.option("--persons-csv", metavar="FILE", help="Also write every subject's fit to this file.")
@click.option("--overwrite", is_flag=True, help="Replace existing files.")
@engine_options
@table_options
def command(
    fit: str, data: str | None, items_csv: str | None, persons_csv: str | None, **options: Any
) -> None:
    """Check a fit's structure, items and subjects, on its own cohort or on other data."""
    from hmirt_dask._checks import item_fit, person_fit, structure
    from hmirt_dask._checks.passes import responses_for
    from hmirt_dask._checks.view import items_text, persons_text
    from hmirt_dask._errors import InputError
    from hmirt_dask._files import to_url
    from hmirt_dask._results.files import check_file
    from hmirt_dask._results.source import as_fit

    opened = as_fit(fit)
    shared = {name: options.pop(name) for name in ("overwrite", "threads", "workers", "scheduler")}
    outputs = [to_url(path) for path in (items_csv, persons_csv) if path]
    if len(set(outputs)) < len(outputs):
        raise InputError("--items-csv and --persons-csv name the same file. Give each its own.")
    for path in outputs:
        check_file(path, shared["overwrite"], *filter(None, [data]))
    cohort = responses_for(opened, data, True, options)
    items = item_fit(opened, cohort, csv=items_csv, **shared)
    persons = person_fit(opened, cohort, csv=persons_csv, **shared)
    click.echo(
        f"{structure(opened).attrs['text']}\n\n{items_text(items)}\n\n{persons_text(persons)}"
    )
