"""The figures of a model as a whole: SRMSR, the RMSEA of M2 or C2, CFI, TLI and alpha."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import chdtrc, chndtr, chndtrinc
from threadpoolctl import threadpool_limits

from hmirt_dask._analyses.checks.limited_information import MarginModel
from hmirt_dask._analyses.checks.margins import (
    MarginSample,
    ScoredItems,
    Sheets,
    TraitPoints,
    compare_margins,
)
from hmirt_dask._analyses.classical import cronbach_alpha
from hmirt_dask._analyses.study import Study
from hmirt_dask._errors import some
from hmirt_dask._messages import tr
from hmirt_dask._model.regression import Regression
from hmirt_dask._model.responses import Responses
from hmirt_dask._model.values import NameMatcher
from hmirt_dask._progress import progress
from hmirt_dask._store.background import UNKNOWN, BackgroundReader
from hmirt_dask._store.fit import Source, as_fit, design_of

_MOST_SUBJECTS = 100_000
_MOST_ANSWERS = 2**25
"""The sample. With the first, chance adds at most 0.003 to the SRMSR."""
_MOST_ITEMS = 250
"""The time grows with their square."""
_LEAST_SUBJECTS = 30
"""Of a pair. The mean of fewer products is far from normal."""

_SELECTED = 0.1
_SELECTED_Z = 3.0
"""An item was given by ability if its subjects' other scores lie so far from what is expected of
them: in an item's SDs, and in errors of one such score."""
_OTHER_POPULATION = 0.1
"""In items' SDs. The χ² allows for other values of the items only to first order, which suffices
for other answers whose means are no further off."""
_MOST_SELECTED = 0.25
"""With a larger share of such items the test is adaptive, and no item's subjects are typical."""


def model_fit(
    fit: Source,
    data: Any = None,
    *,
    threads: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: bool = True,
    **table_options: Any,
) -> xr.Dataset:
    """How well the model as a whole gives the items' margins and correlations.

    It takes up to 100,000 subjects, with the fit's groups and weights, and the 250 best-answered
    items. A pair of items rests on those who answered both, who must be at least 30, and
    about one in 500 of all.

    Parameters
    ----------
    fit : xarray.DataTree or path
        What `fit` returned, or its store.
    data : cohort or table, optional
        The answers; by default, the fit's own cohort. Others must be from a like population. The
        χ² then tests the model's form, and the SRMSR its values too.
    threads, workers, scheduler, client, progress : optional
        Where to compute and whether to show progress, as for `fit`.
    **table_options
        How to read a table, as for `import_table`.

    Returns
    -------
    xarray.Dataset
        - `srmsr`: the root mean square gap between observed and expected correlations of items.
        - `chi_squared`, `df`, `p_value`: M2, or C2 if any item is graded, as the attribute
          `statistic` says.
        - `rmsea`, with its 90% interval from `rmsea_lower` to `rmsea_upper`.
        - `cfi`, `tli`: against independent items.
        - `subjects`, `items`, `pairs`: how many they rest on.
        - `pair_subjects`: the effective number behind a pair, on average. The RMSEA divides by it.
        - `alpha` (trait,): Cronbach's, of the raw score on all its items, without weights.

        A figure that cannot be had is NaN. The attribute `notes` then says why, and it names any
        items that are left out because abler or weaker subjects answered them.

    Notes
    -----
    Groups are pooled, and the p-value takes subjects as independent, whatever their clusters.

    Examples
    --------
    >>> found = hm.model_fit(fit)
    >>> found.attrs["statistic"], bool(found["rmsea"] < 0.03), bool(found["srmsr"] < 0.05)
    ('C2', True, True)
    """
    fit = as_fit(fit)
    where = dict(threads=threads, workers=workers, scheduler=scheduler, client=client)
    useful = design_of(fit).regression.columns
    with Study.open(fit, data, where, progress, table_options, useful=useful) as study:
        return overall_fit(study)


class _Indices(NamedTuple):
    """As in `model_fit`."""

    srmsr: float = np.nan
    chi_squared: float = np.nan
    df: int = 0
    p_value: float = np.nan
    rmsea: float = np.nan
    rmsea_lower: float = np.nan
    rmsea_upper: float = np.nan
    cfi: float = np.nan
    tli: float = np.nan
    subjects: int = 0
    items: int = 0
    pairs: int = 0
    pair_subjects: float = np.nan


def overall_fit(study: Study) -> xr.Dataset:
    """The result of `model_fit`."""
    rows = study.sample_rows(min(study.subjects_for(_MOST_ANSWERS), _MOST_SUBJECTS))
    responses = study.read(rows)
    with threadpool_limits(1), progress("Checking the model as a whole", show=study.show):
        indices, notes = _indices(study, rows, responses)
        alpha = cronbach_alpha(study.cohort, study.design, responses)
    statistic = "C2" if study.design.graded.any() else "M2"
    return xr.Dataset(
        indices._asdict() | {"alpha": ("trait", alpha)},
        coords={"trait": list(study.design.traits)},
        attrs={"statistic": statistic, "notes": " ".join(notes)},
    )


def _indices(study: Study, rows: np.ndarray, responses: Responses) -> tuple[_Indices, list[str]]:
    """With notes on what is left out."""
    design = study.design
    fitted = design.regression
    for column in filter(None, [fitted.group_column, fitted.weight_column]):
        if not NameMatcher(study.cohort.columns).match(column):
            return _Indices(), [tr('SRMSR and RMSEA need the column "{column}".', column=column)]
    wanted = Regression(
        group_column=fitted.group_column, groups=fitted.groups, weight_column=fitted.weight_column
    )
    who = BackgroundReader(study.cohort, wanted)(rows)
    counts = (who.weight > 0) & (who.group != UNKNOWN) & (responses.lengths > 0)
    responses = responses.take(counts)
    too_few = tr("There is no SRMSR or RMSEA, since too few subjects share any two items.")
    if len(chosen := _best_answered(responses, study.seed)) < 2:
        return _Indices(), [too_few]

    weight = who.weight[counts] / who.weight[counts].mean()
    sheets = Sheets(responses.of_items(chosen).dense(), who.group[counts], weight)
    points = TraitPoints(study.fit, np.bincount(sheets.group, weight) / weight.sum())
    items = ScoredItems(points, chosen, sheets)
    sample = compare_margins(items, points, sheets)
    selected = _given_by_ability(items, sample)
    if selected.mean() > _MOST_SELECTED:
        return _Indices(), [
            tr(
                "There is no SRMSR or RMSEA, since who answered which items depends on ability, as "
                "in an adaptive test. If it depends on a column, name that under `groups`."
            )
        ]
    if not study.is_fitted_cohort and _mean_gap(sample, ~selected) > _OTHER_POPULATION:
        return _Indices(), [
            tr(
                "There is no SRMSR or RMSEA, since the items' means are far from those of the "
                "fitted cohort. Fit these answers, with the items fixed or free."
            )
        ]
    notes = []
    if selected.any():
        names = some([design.items[i] for i in chosen[selected]])
        notes.append(
            tr("Left out, since abler or weaker subjects answered them: {items}.", items=names)
        )

    usable = (sample.size > _LEAST_SUBJECTS - 0.5) & (sample.observed.variance > 1e-4) & ~selected
    model = MarginModel(items, points, sheets, usable & usable.T & ~np.eye(len(chosen), dtype=bool))
    if not model.pairs.any():
        return _Indices(), [too_few]
    indices = _from_margins(model, sample)._replace(subjects=len(responses))
    if not indices.df:
        notes.append(tr("There is no RMSEA, since the model leaves no degrees of freedom."))
    elif np.isnan(indices.rmsea):
        notes.append(tr("There is no RMSEA, since some items nearly determine each other."))
    return indices, notes


def _best_answered(responses: Responses, seed: int) -> np.ndarray:
    """Ascending items. Among equals they are taken at random, so that every trait has some."""
    counts = responses.item_counts
    order = np.lexsort((np.random.default_rng(seed).random(len(counts)), -counts))[:_MOST_ITEMS]
    return np.sort(order[counts[order] >= _LEAST_SUBJECTS])


def _given_by_ability(items: ScoredItems, sample: MarginSample) -> np.ndarray:
    """(item,) whether those who answered it did better or worse than expected on the others."""
    size = sample.size.diagonal()
    gaps = (sample.observed.mean - sample.expected.mean) * np.sign(items.a.sum(axis=1))[:, None]
    # Less each other item's own gap, which is misfit and no sign of selection.
    others = sample.size - np.diag(size)
    excess = ((gaps - gaps.diagonal()[:, None]) * others).sum(axis=0) / others.sum(axis=0).clip(1)
    return np.asarray(np.abs(excess) > np.maximum(_SELECTED, _SELECTED_Z / np.sqrt(size)))


def _mean_gap(sample: MarginSample, items: np.ndarray) -> float:
    """The root mean square gap of some `items`' mean scores, less twice what chance gives."""
    gaps = (sample.observed.mean - sample.expected.mean).diagonal()[items]
    size = sample.size.diagonal()[items]
    return float(np.sqrt(max(np.mean(gaps**2 - 2 / size), 0)))


def _from_margins(model: MarginModel, sample: MarginSample) -> _Indices:
    pairs = np.triu(model.pairs)
    observed = sample.observed.correlation[pairs]
    size = sample.size[pairs]
    found = _Indices(
        srmsr=np.sqrt(np.mean((observed - sample.expected.correlation[pairs]) ** 2)),
        items=int(model.pairs.any(axis=1).sum()),
        pairs=len(size),
        pair_subjects=size.mean(),
    )
    chi_squared, df = model.chi_squared(sample)
    if np.isnan(chi_squared):
        return found._replace(df=df)
    excess = max(chi_squared - df, 0)
    lower, upper = (_noncentrality(chi_squared, df, below) for below in (0.95, 0.05))
    rmsea, lower, upper = np.sqrt(np.array([excess, lower, upper]) / (df * size.mean()))
    # Under independence the pairs' correlations are uncorrelated, so their χ² is a plain sum.
    independent = size @ observed**2
    is_better = independent / len(size) > max(chi_squared / df, 1)
    return found._replace(
        chi_squared=chi_squared,
        df=df,
        p_value=chdtrc(df, chi_squared),
        rmsea=rmsea,
        rmsea_lower=lower,
        rmsea_upper=upper,
        cfi=1 - excess / (independent - len(size)) if is_better else np.nan,
        tli=1 - (chi_squared / df - 1) / (independent / len(size) - 1) if is_better else np.nan,
    )


def _noncentrality(chi_squared: float, df: int, below: float) -> float:
    """That which puts a share `below` of the distribution under the χ², or 0 if none does."""
    return float(chndtrinc(chi_squared, df, below)) if chndtr(chi_squared, df, 0) > below else 0.0
