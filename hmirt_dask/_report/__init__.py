"""One HTML file about a fit.

findings  computes what there is to say
figures   draws it, by `hmirt_dask.plots`
items     lays out each item's row and curve
page      fills the templates
"""

from typing import Any

from hmirt_dask._engine import check_choice
from hmirt_dask._files import PathLike
from hmirt_dask._report.findings import gather
from hmirt_dask._report.page import render
from hmirt_dask._results import files
from hmirt_dask._results.source import Source, as_fit, url_of


def report(
    fit: Source,
    *,
    out: PathLike,
    cohort: Source | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: bool = True,
) -> None:
    """Write a self-contained HTML report, under 10 MB, to the path or URL `out`.

    cohort  Where the fit's cohort is now, if it has moved. Without the cohort, the report lacks
            item fit, person fit and a simulation's true parameters, and says so.
    threads, workers, scheduler, client
            Where to check items and subjects, as for `fit`.
    """
    where = dict(threads=threads, workers=workers, scheduler=scheduler, client=client)
    check_choice(**where)
    fit, moved = as_fit(fit), None if cohort is None else url_of(cohort)
    files.check_file(out, overwrite, *filter(None, [fit.attrs.get("url"), moved]))
    with files.whole_file(out) as file:
        file.write(render(gather(fit, moved, where, progress)))
