"""`hmirt simulate`."""

from typing import Any

import click

from hmirt_dask._cli.written import wrote_cohort


@click.command()
@click.argument("model", metavar="PRESET")
@click.option("--out", required=True, metavar="COHORT.zarr", help="Where to write the cohort.")
@click.option("--subjects", type=int, help="How many subjects.  [default: the preset's own]")
@click.option("--seed", type=int, help="Fixes the true values and the responses.")
@click.option("--missing", default=0.0, metavar="SHARE", help="Delete this share of responses.")
@click.option("--overwrite", is_flag=True, help="Replace an existing output.")
def command(model: str, out: str, **options: Any) -> None:
    """Simulate a cohort that carries its model and its true values.

    PRESET is one of paper-1 ... paper-8, enem and enem-simple, or a model file naming each item.
    """
    from hmirt_dask._readers.simulate import simulate

    sizes = simulate(model, out=out, **options).sizes
    wrote_cohort(sizes["subject"], sizes["item"], out)
