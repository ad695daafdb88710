"""`skills`: each group's results on sets of items, against what its ability predicts."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hmirt_dask._analyses.estimates.skills import skill_results
from hmirt_dask._analyses.estimates.survey import Survey, SurveyOptions
from hmirt_dask._analyses.study import Study, paths_among
from hmirt_dask._errors import InputError
from hmirt_dask._files import PathLike
from hmirt_dask._readers.item_labels import Pairs, enem_skills, items_by_label, read_labels
from hmirt_dask._results.estimates import group_table, notes_on
from hmirt_dask._results.terminal import frame_text
from hmirt_dask._store.fit import Source, as_fit, cohort_of, design_of
from hmirt_dask._store.table_files import check_file

_MOST_SHOWN = 30


def skills(
    fit: Source,
    data: Any = None,
    *,
    items: "PathLike | pd.DataFrame | pd.Series[Any] | Mapping[str, Any] | None" = None,
    label: str | None = None,
    by: str | Sequence[str] | None = None,
    least: int | None = None,
    weight: str | None = None,
    jackknife: Sequence[str] | None = None,
    replicates: str | None = None,
    fay: float | None = None,
    cluster: str | None = None,
    csv: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: bool = True,
    **table_options: Any,
) -> xr.Dataset:
    """Each group's share of the points on each skill, against the share that its ability predicts.

    A skill is any label of the items. A weak group is weak on every skill, so the difference shows
    where it does better or worse than others who are as able.

    Parameters
    ----------
    fit : DataTree or path
        A fit, or its store.
    data : cohort, table or path, optional
        The responses and the columns below; by default the fit's own cohort.
    items : table, path or mapping, optional
        A table with a column "item" and one of labels, INEP's item file, or a mapping from items or
        patterns to labels. An item may have several. By default, an Enem cohort's CO_HABILIDADE.
    label : str, optional
        The column of labels, if that table has others.
    by, least, weight, jackknife, replicates, fay, cluster : optional
        The groups and how they were sampled, as for `estimate`.
    csv : path, optional
        Also write the rows to this file.
    overwrite : bool
        Replace that file if it exists.
    threads, workers, scheduler, client, progress : optional
        Where to compute and whether to show progress, as for `fit`.
    **table_options
        How to read `data` if it is a table, as in `import_table`.

    Returns
    -------
    xarray.Dataset
        By `row`: the `skill`, its number of `items`, the `group` ("" for everyone), how many of its
        `subjects` answered any of those, the `observed` and `expected` shares of the possible
        points, and their `difference` with its `se`.

    Examples
    --------
    >>> first, second, *others = cohort["item"].values
    >>> labels = {first: "fractions", second: "fractions"} | dict.fromkeys(others, "shapes")
    >>> rows = hm.skills(fit, items=labels, progress=False).to_dataframe()
    >>> rows["skill"].tolist(), bool((rows["difference"].abs() < 2 * rows["se"]).all())
    (['fractions', 'shapes'], True)
    """
    options = SurveyOptions(by, least, weight, jackknife, replicates, fay, cluster)
    if items is None and label is not None:
        raise InputError("--label names a column of the table of items. Give --items too.")
    pairs = None if items is None else read_labels(items, label)
    if csv:
        check_file(csv, overwrite, *paths_among(items))
    fit = as_fit(fit)
    where = dict(threads=threads, workers=workers, scheduler=scheduler, client=client)
    wanted = options.columns(design_of(fit))
    with Study.open(fit, data, where, progress, table_options, [csv], overwrite, **wanted) as study:
        members = items_by_label(_of_enem(study) if pairs is None else pairs, study.design.items)
        survey = Survey(study, options)
        found = skill_results(survey, list(members.values()))
    group, skill = np.nonzero(~found.hidden)
    rows = {
        "skill": np.array(list(members), object)[skill],
        "items": np.array([*map(len, members.values())])[skill],
        "group": group,
        "subjects": found.subjects[group, skill],
        "observed": found.observed[group, skill],
        "expected": (found.observed - found.difference)[group, skill],
        "difference": found.difference[group, skill],
        "se": np.sqrt(found.variance)[group, skill],
    }
    return group_table(survey, rows, found.hidden, csv, errors=found.design)


def _of_enem(study: Study) -> Pairs:
    pairs = enem_skills(study.cohort)
    if not pairs:
        with suppress(InputError):
            pairs = enem_skills(cohort_of(study.fit))
    if not pairs:
        raise InputError(
            f"{study.cohort.name} has no skills, which `hmirt enem` keeps from INEP's "
            'CO_HABILIDADE. Give --items: a table with the columns "item" and "skill".'
        )
    return pairs


def skills_text(result: xr.Dataset, *, in_a_file: bool = False) -> str:
    """All rows if they are few, and else those furthest from what was predicted."""
    rows = result[["group", "skill", "subjects", "observed", "expected", "difference", "se"]]
    frame = rows.to_dataframe().dropna()
    title = "Shares of the points"
    notes = notes_on(result)
    if len(frame) > _MOST_SHOWN:
        furthest = (frame["difference"] / frame["se"]).abs().nlargest(_MOST_SHOWN)
        title += f": the {_MOST_SHOWN} of {len(frame):,} that differ most, against their se"
        notes.append("By chance alone, 1 in 20 lies beyond 2 se, and 1 in 370 beyond 3.")
        frame = frame.loc[furthest.index]
        if not in_a_file:
            notes.append("All go to a file with --csv FILE.")
    frame["group"] = frame["group"].replace("", "everyone")
    return "\n\n".join([frame_text(title, frame, 3), "\n".join(notes)])
