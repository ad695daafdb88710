"""Groups as the page compares them: those of the model, and those that `by` names."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hmirt_dask._analyses.dif import compare_items, flagged_rows
from hmirt_dask._analyses.estimates.survey import Survey, SurveyOptions
from hmirt_dask._analyses.groups import Groups
from hmirt_dask._analyses.study import Study
from hmirt_dask._results.estimates import survey_table
from hmirt_dask._results.parameters import PopulationSummary, PosteriorSummary
from hmirt_dask._results.scales import ReportingScale

_MOST_GROUPS = 50
_MOST_ITEMS = 2_000
"""Of the search for DIF. They bound the report's time; `dif` takes more, and every subject."""


class GroupRequest(NamedTuple):
    """A user's `by` and `least`, and the group that differences are from."""

    options: SurveyOptions
    reference: object


class GroupResults(NamedTuple):
    """Each estimate is (row, trait): by group, and last for everyone. It is NaN where withheld.

    base      The number of the group that `difference` is from.
    sizes     Subjects, in the same shape. NaN if they are not known.
    withheld  How many groups lack some or all of their results, for being small.
    """

    column: str
    labels: list[str]
    base: int
    mean: PosteriorSummary
    sd: PosteriorSummary
    difference: PosteriorSummary
    sizes: np.ndarray
    weight: str = ""
    withheld: int = 0

    @classmethod
    def of_model(cls, population: PopulationSummary, column: str, everyone: int) -> Self:
        sizes = [*(population.sizes.get(label, np.nan) for label in population.groups), everyone]
        return cls(
            column,
            population.groups,
            population.base,
            population.mean,
            population.sd,
            population.difference,
            np.outer(sizes, np.ones(population.mean.mean.shape[1])),
        )

    @classmethod
    def estimated(
        cls, study: Study, request: GroupRequest, scales: Sequence[ReportingScale]
    ) -> Self:
        """As `estimate` gives them."""
        survey = Survey(study, request.options)
        found = survey_table(survey, survey.named_reference(request.reference), scales)
        rows = found.to_dataframe()
        published = set(rows["group"])
        reference = found.attrs["reference"]
        labels = [x for x in survey.groups.labels if x in published or x == reference]
        cells = pd.MultiIndex.from_product([[*labels, ""], study.design.traits])

        def table(statistic: str, column: str) -> np.ndarray:
            own = rows[rows["statistic"] == statistic].set_index(["group", "trait"])[column]
            return own.reindex(cells).to_numpy(float, copy=True).reshape(len(labels) + 1, -1)

        def summed_up(statistic: str) -> PosteriorSummary:
            estimate = table(statistic, "estimate")
            error = table(statistic, "se")
            half = ndtri(0.975) * error
            return PosteriorSummary(estimate, error, estimate - half, estimate + half)

        assert survey.groups.by
        return cls(
            survey.groups.by.name,
            labels,
            labels.index(reference),
            summed_up("mean"),
            summed_up("sd"),
            summed_up("difference"),
            table("mean", "subjects"),
            survey.weighted,
            found.attrs["withheld"],
        )


class DifSearch(NamedTuple):
    """`flagged` has the columns of `dif`, the largest shift first, from so many `subjects`."""

    flagged: pd.DataFrame
    compared: int
    subjects: int


def search_for_dif(study: Study, by: Sequence[str], shown: GroupResults) -> DifSearch | None:
    """Between the groups of `by`, or else the model's, on a sample if they are large.

    None if there are too many. Of a group that is not `shown`, nothing is told.
    """
    if not 1 < len(shown.labels) <= _MOST_GROUPS or len(study.design.items) > _MOST_ITEMS:
        return None
    groups = Groups.named(study, by, None) if by else Groups.as_fitted(study, shown.column)
    reference = shown.labels[shown.base]
    if reference not in groups.labels or not 1 < len(groups.labels) <= 2 * _MOST_GROUPS:
        return None
    table, subjects = compare_items(study, groups, groups.labels.index(reference), on_all=False)
    table = table.isel(group=table["group"].isin(shown.labels).values)
    return DifSearch(flagged_rows(table), compared=int(table["shift"].count()), subjects=subjects)
