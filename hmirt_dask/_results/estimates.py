"""`estimate`: statistics of groups, with errors from the design, the answers and the items."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from hmirt_dask._analyses.checks.view import wrapped
from hmirt_dask._analyses.estimates.conditioning import CURVE_NODES, MEAN, NAMES, PERCENTILES, SD
from hmirt_dask._analyses.estimates.statistics import GroupEstimates, group_statistics
from hmirt_dask._analyses.estimates.survey import Survey, SurveyOptions
from hmirt_dask._analyses.scores.draws import Draws
from hmirt_dask._analyses.study import Study
from hmirt_dask._errors import InputError, counted, log, notes_shown
from hmirt_dask._files import PathLike
from hmirt_dask._model import values
from hmirt_dask._model.regression import number_label
from hmirt_dask._results.linking import linking_text
from hmirt_dask._results.scales import ReportingScale, enem_scales, linear_scale
from hmirt_dask._store.fit import Source, as_fit, design_of
from hmirt_dask._store.scores import open_scores
from hmirt_dask._store.table_files import write_csv
from hmirt_dask._text import aligned_table

_MOST_PLACES = 4
_MOST_SHOWN = 30
_ROWS_AT_ONCE = 2**17
_OUT_OF_REACH = 50.0
"""Stands for a cut beyond the ends of a scale."""


def estimate(
    fit: Source,
    data: Any = None,
    *,
    by: str | Sequence[str] | None = None,
    least: int | None = None,
    reference: Any = None,
    weight: str | None = None,
    jackknife: Sequence[str] | None = None,
    replicates: str | None = None,
    fay: float | None = None,
    cluster: str | None = None,
    cut: float | Sequence[float] = (),
    scale: str | Sequence[float] | None = None,
    csv: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: bool = True,
    **table_options: Any,
) -> xr.Dataset:
    """Means, SDs, percentiles, shares and differences of the traits, for everyone and by group.

    They describe the traits themselves and not the scores, so gaps are not shrunk, whether or not
    the fit knew the groups.

    Parameters
    ----------
    fit : DataTree or path
        A fit, or its store.
    data : cohort, table or path, optional
        The responses and the columns below; by default the fit's own cohort.
    by : str or sequence of str, optional
        The column of the groups, or several, whose values are crossed as in "SC / F". Empty cells
        are the group "(missing)".
    least : int, optional
        Withhold a group's rows for a trait on which it has fewer subjects. So that the other rows
        do not give them away, those withheld are together at least as many, or else count in none.
    reference : optional
        The group that differences are from, with a value for each column of `by`. By default it is
        the first in sorted order, or the largest if the first is tiny or withheld.
    weight : str, optional
        The column of sampling weights; by default the one that the fit used.
    jackknife : pair of str, optional
        The columns of the zone and of the half, as in TIMSS.
    replicates : str, optional
        A pattern for the columns of replicate weights, as in PISA.
    fay : float, optional
        Fay's factor of those. Without it, their multiplier is inferred.
    cluster : str, optional
        The column of the clusters that were sampled, such as schools.
    cut : float or sequence of float
        Places on the reported scale. Each gives the share of subjects above it.
    scale : str or pair of float, optional
        "500/100" or (500, 100) reports 500 + 100 θ, and "enem" INEP's points, by `export`'s link.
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
        By `row`: the `trait`, the `group` ("" for everyone), the `statistic`, its `estimate` and
        `se`, and how many `subjects` answered on the trait. With several columns in `by`, each has
        its value in `by_<column>`. The attribute `withheld` counts the groups that lack rows.

    Notes
    -----
    Only a subject with no answers may lack a weight, a cluster or a zone. A warning names any group
    whose uneven weights leave it under a tenth of its size. A group that lies in a single cluster
    gets the errors of independent subjects, with a warning.

    The traits' correlations are the same in every group, and the SD of a group of a few subjects
    leans on everyone's. With several traits, an approximation may lower an SD by about 0.2%.
    Official Enem scores are shrunk, so their gaps and SDs are a little smaller than these.

    Examples
    --------
    >>> rows = hm.estimate(fit, scale="500/100", cut=600, progress=False).to_dataframe()
    >>> general = rows[rows["trait"] == "general"].set_index("statistic")
    >>> general.index.tolist()
    ['mean', 'sd', 'p10', 'p25', 'p50', 'p75', 'p90', 'above_600']
    >>> float(general.loc["mean", "estimate"].round(-2))
    500.0
    """
    options = SurveyOptions(by, least, weight, jackknife, replicates, fay, cluster)
    if reference is not None and not options.by:
        raise InputError("--reference names one of the groups of --by. Give --by too.")
    cuts = list(dict.fromkeys(values.number(x, "--cut") for x in values.sequence(cut)))
    line = linear_scale(scale)
    fit = as_fit(fit)
    where = dict(threads=threads, workers=workers, scheduler=scheduler, client=client)
    wanted = options.columns(design_of(fit))
    with Study.open(fit, data, where, progress, table_options, [csv], overwrite, **wanted) as study:
        survey = Survey(study, options)
        named = survey.named_reference(reference)
        with notes_shown(progress):
            scales = [line] * len(study.design.traits) if line else _linked(fit)
        return survey_table(survey, named, scales, cuts, csv)


def survey_table(
    survey: Survey,
    named: int | None,
    scales: Sequence[ReportingScale],
    cuts: Sequence[float] = (),
    csv: PathLike | None = None,
) -> xr.Dataset:
    """The result of `estimate`. `named` is the number of the reference group, if one was named."""
    reported = _ReportedScales(scales, survey.draws)
    in_theta = reported.in_theta(np.array(cuts))
    survey.measurement = replace(survey.measurement, cuts=in_theta, curves=reported.curves)
    found = group_statistics(survey, named)

    label = survey.groups.labels[found.reference]
    if survey.groups.by and not found.subjects[1 + found.reference].any():
        log.warning('Nobody in "%s" counts. For differences, give another --reference.', label)
    elif named is None and found.reference and not survey.withheld[0]:
        first = survey.groups.labels[0]
        log.info('Differences are from "%s", since "%s" has too few subjects.', label, first)
    rows = _rows(found, survey.study.design.traits, cuts, reported)
    table = group_table(survey, rows, found.hidden, csv, reference=label, errors=found.design)
    return table.assign_attrs(linking=linking_text(survey.study.fit, [s.unit for s in scales]))


def _linked(fit: xr.DataTree) -> list[ReportingScale]:
    if "url" not in fit.attrs:
        raise InputError("--scale enem needs the fit's stored scores. Give the fit as it was made.")
    return enem_scales(open_scores(fit.attrs["url"]))


class _ReportedScales:
    """Each trait's scale as a function of the θ of `draws`, which is `origin` + `unit` × a curve.

    curves     As `Measurement` has them. None if they are all θ itself.
    is_linked  (trait,) bool. The others have no points.
    """

    def __init__(self, scales: Sequence[ReportingScale], draws: Draws) -> None:
        self.is_linked = np.isfinite([scale.unit for scale in scales])
        scales = [s if np.isfinite(s.unit) else ReportingScale.linear(0, 1) for s in scales]
        self._each = [
            scale._replace(theta=(scale.theta - origin) / unit, unit=scale.unit * unit)
            for scale, origin, unit in zip(scales, draws.origin, draws.unit, strict=True)
        ]
        points = np.array([scale(CURVE_NODES) for scale in self._each])
        normal = softmax(-(CURVE_NODES**2) / 2)
        self.origin = points @ normal
        self.unit = np.sqrt((points - self.origin[:, None]) ** 2 @ normal)
        curves = (points - self.origin[:, None]) / self.unit[:, None]
        self.curves = None if all(scale.is_linear for scale in scales) else curves

    def in_theta(self, cuts: np.ndarray) -> np.ndarray:
        """(cut, trait)."""
        found = np.column_stack([scale.inverse(cuts) for scale in self._each])
        return found.clip(-_OUT_OF_REACH, _OUT_OF_REACH)

    def in_points(self, found: GroupEstimates) -> np.ndarray:
        """(2, group, trait, statistic) the estimates and their errors."""
        both = np.array([found.table, np.sqrt(found.variance)])
        both[..., [MEAN, SD, -1]] *= self.unit[:, None]
        both[0, ..., MEAN] += self.origin
        for trait, scale in enumerate(self._each):
            theta, se = percentiles = both[:, :, trait, PERCENTILES]
            percentiles[:] = scale(theta), scale.sd(theta, se)
        both[:, :, ~self.is_linked] = np.nan
        return both


def _rows(
    found: GroupEstimates, traits: Sequence[str], cuts: Sequence[float], scales: _ReportedScales
) -> dict[str, np.ndarray]:
    """By trait, then group, then statistic."""
    shares = [f"above_{number_label(cut)}" for cut in cuts]
    names = np.array([*NAMES, *shares, "difference"], object)
    wanted = np.repeat(~found.hidden[..., None], len(names), axis=-1)
    reference = 1 + found.reference if len(wanted) > 1 else 0
    wanted[..., -1] &= ~found.hidden[reference]
    wanted[[0, reference], :, -1] = False
    trait, group, statistic = wanted.swapaxes(0, 1).nonzero()
    estimates, se = scales.in_points(found)[:, group, trait, statistic]
    return {
        "trait": np.array(traits, object)[trait],
        "group": group,
        "statistic": names[statistic],
        "estimate": estimates,
        "se": se,
        "subjects": found.subjects[group, trait],
    }


def group_table(
    survey: Survey,
    rows: dict[str, np.ndarray],
    hidden: np.ndarray,
    csv: PathLike | None,
    **attrs: str,
) -> xr.Dataset:
    """From `rows` whose "group" is a number, with 0 for everyone. It is also written to `csv`."""
    group = rows["group"]
    labels = np.array(["", *survey.groups.labels], object)
    rows = rows | {"group": labels[group]} | survey.groups.columns(group - 1)
    if csv:
        starts = range(0, max(len(group), 1), _ROWS_AT_ONCE)
        write_csv(csv, ({k: x[at : at + _ROWS_AT_ONCE] for k, x in rows.items()} for at in starts))
    withheld = {
        "least": survey.least,
        "withheld": int(hidden[1:].any(axis=1).sum()),
        "wholly_withheld": int(hidden[1:].all(axis=1).sum()),
    }
    return xr.Dataset(
        {name: ("row", column) for name, column in rows.items()},
        attrs=attrs | {"weight": survey.weighted} | withheld,
    )


def notes_on(result: xr.Dataset, errors: str = "Standard errors") -> list[str]:
    """Sentences on the errors of a `group_table`, and on what it withholds."""
    attrs = result.attrs
    notes = [f"{errors} are for {attrs['errors']}."]
    if attrs["withheld"]:
        whole = attrs["wholly_withheld"]
        notes.append(
            f"To hide any result of fewer than {attrs['least']:,} subjects, --least withholds "
            f"{counted(whole, 'group')} wholly and {attrs['withheld'] - whole:,} in part."
        )
    return notes


def estimate_text(result: xr.Dataset, *, in_a_file: bool = False) -> str:
    """Means, SDs, differences and shares, with their errors, for the first few groups."""
    rows = result.to_dataframe()
    groups = list(dict.fromkeys(rows["group"]))
    shown = groups[: 1 + _MOST_SHOWN]
    rows = rows[rows["group"].isin(shown) & ~rows["statistic"].isin(NAMES[PERCENTILES])]
    parts = []
    for trait, own in rows.groupby("trait", sort=False):
        means = own[own["statistic"] == "mean"]
        columns = {
            "group": [group or "everyone" for group in means["group"]],
            "subjects": [f"{n:,}" for n in means["subjects"]],
        }
        for name, part in own.groupby("statistic", sort=False):
            cells = dict(zip(part["group"], _with_errors(part), strict=True))
            columns[str(name).replace("_", " ")] = [cells.get(g, "") for g in means["group"]]
        parts.append(aligned_table(str(trait), columns))
    notes = notes_on(result, "Standard errors, in brackets,")
    if result.attrs["reference"] and (rows["statistic"] == "difference").any():
        notes.append(f"Differences are from {result.attrs['reference']!r}.")
    if result.attrs["linking"]:
        notes.append(wrapped(result.attrs["linking"]))
    if not in_a_file:
        every = f"All {len(groups) - 1:,} groups and the percentiles"
        notes.append(f"{'Percentiles' if groups == shown else every} go to a file with --csv FILE.")
    return "\n\n".join([*parts, "\n".join(notes)])


def _with_errors(rows: pd.DataFrame) -> list[str]:
    """To two digits of the typical error."""
    typical = rows["se"][rows["se"] > 0].median()
    places = int(np.clip(1 - np.floor(np.log10(typical)), 0, _MOST_PLACES)) if typical > 0 else 3
    pairs = zip(rows["estimate"], rows["se"], strict=True)
    return ["" if np.isnan(x) else f"{x:.{places}f} ({se:.{places}f})" for x, se in pairs]
