"""One HTML file about a fit.

findings                    gathers what there is to say: from the checks, and from classical,
                            options, parameters, groups, sheets, left_out and exam
advice                      words what was found and what to do
scores, comparisons, items  lay out the `tables`
figures, cards              draw
page                        fills the templates
"""

import gc
from typing import Any

from hmirt_dask._engine import check_choice
from hmirt_dask._files import PathLike
from hmirt_dask._results.report.findings import Findings, check, describe
from hmirt_dask._results.report.page import render
from hmirt_dask._store import table_files as files
from hmirt_dask._store.source import Source, as_fit, url_of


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

    It opens with what was found and what to do, and goes on to scores, groups and items. A cohort
    of up to 200 is listed by name.

    cohort  Where the fit's cohort is now, if it has moved. Without the cohort, the report lacks
            all that takes the answers, such as proportions correct and misfit, and says so.
    threads, workers, scheduler, client
            Where to check items and subjects, as for `fit`.
    """
    where = dict(threads=threads, workers=workers, scheduler=scheduler, client=client)
    check_choice(**where)
    fit, moved = as_fit(fit), None if cohort is None else url_of(cohort)
    files.check_file(out, overwrite, *filter(None, [fit.attrs.get("url"), moved]))
    with files.whole_file(out) as file:
        found = describe(fit, moved)
        del fit  # A large bank's checks need the memory of its draws, and a tree holds cycles.
        gc.collect()
        if isinstance(found, Findings):
            check(found, where, progress)
        file.write(render(found))
