"""`hmirt check`."""

from typing import Any

import click

from hmirt_dask._cli.options import engine_options
from hmirt_dask._cli.table_options import table_options
from hmirt_dask._cli.written import wrote


@click.command(short_help="Find items, pairs and subjects that misfit.")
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
def command(fit: str, data: str | None, overwrite: bool, **options: Any) -> None:
    """Check a fit's traits, items, pairs of items and subjects, on its cohort or on other data."""
    from hmirt_dask._analyses.checks import view
    from hmirt_dask._analyses.checks.bank_diagnosis import diagnosis_of
    from hmirt_dask._analyses.checks.dimensions import structure_table
    from hmirt_dask._analyses.checks.items import item_table
    from hmirt_dask._analyses.checks.pairs import pair_table
    from hmirt_dask._analyses.checks.persons import person_table
    from hmirt_dask._analyses.checks.traits import trait_table
    from hmirt_dask._analyses.study import Study
    from hmirt_dask._errors import InputError
    from hmirt_dask._files import to_url
    from hmirt_dask._results.own_traits import own_traits

    where = {name: options.pop(name) for name in ("threads", "workers", "scheduler")}
    csv = {name: options.pop(f"{name}_csv") or None for name in ("items", "persons", "pairs")}
    named: dict[str, str] = {}
    for name, path in csv.items():
        if path and (other := named.setdefault(to_url(path), name)) != name:
            raise InputError(
                f"--{other}-csv and --{name}-csv name the same file. Give each its own."
            )
    outputs = list(csv.values())
    with Study.open(
        fit,
        data,
        where=where,
        show=True,
        table_options=options,
        outputs=outputs,
        overwrite=overwrite,
    ) as study:
        found = diagnosis_of(study)
        items = item_table(found, csv["items"])
        persons = person_table(study, csv["persons"])
    opened, cohort, converged = study.fit, study.cohort, study.converged
    parts = [
        *[view.NOT_CONVERGED] * (not converged),
        *(view.wrapped(str(own)) for own in own_traits(opened)),
        *[view.wrapped(structure_table(opened, cohort).attrs["text"])] * (found.design.n_first > 1),
        view.traits_text(trait_table(found)),
        view.pairs_text(pair_table(found, csv["pairs"]), found.design),
        view.items_text(items),
        view.persons_text(persons),
    ]
    click.echo("\n\n".join(parts))
    chance = "Its p_value is the chance of so large a misfit if the model is right."
    wrote("every item's fit", csv["items"], chance)
    wrote("the pairs most in doubt", csv["pairs"])
    wrote("every subject's fit", csv["persons"], chance)
