"""Refusing a population that the data cannot determine."""

import numpy as np
from scipy.linalg.lapack import dpotrf
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from hmirt_dask._errors import InputError, some
from hmirt_dask._model.design import Design
from hmirt_dask._model.latent_regression.census import Census, runs
from hmirt_dask._model.regression import Regression
from hmirt_dask._store.background import Backgrounds, spans
from hmirt_dask._store.cohort import Cohort

_COLLINEAR = 1e-8
"""The share of a term's variance that the others must leave unexplained."""

_PART_OF_IT = 1e-3

_FEW_SHEETS = 100
"""Of each group in a chunk, read first. In a dense test they show all its items."""


def check(design: Design, census: Census, cohort: Cohort) -> None:
    regression = design.regression
    place = f'[population] groups: {cohort.name}, column "{regression.group_column}"'
    names = np.array(regression.groups, object)
    if regression.group_column and (alone := names[census.sizes < 2]).size:
        raise InputError(
            f"{place}: a group of one subject has no SD, and such {_are(alone)}. Merge small "
            "groups, or name the column under clusters, which pools them."
        )
    if (weightless := names[census.shares == 0]).size:
        raise InputError(f"{place}: a group needs some weight, and without any {_are(weightless)}.")
    _check_terms(regression, census, cohort)
    if len(names) > 1:
        _check_links(design, cohort, place)


def _are(names: np.ndarray) -> str:
    return f"{'is' if len(names) == 1 else 'are'} {_quoted(names)}"


def _quoted(names: np.ndarray) -> str:
    return some([f'"{name}"' for name in names])


def _check_terms(regression: Regression, census: Census, cohort: Cohort) -> None:
    groups, products = len(regression.groups), census.products
    # A pivot of Cholesky's method is what the earlier columns leave unexplained of one.
    factor, failed_at = dpotrf(products, lower=True)
    left = np.square(np.diag(factor))
    if failed_at:
        left[failed_at - 1 :] = 0
    collinear = np.flatnonzero(left[groups:] <= _COLLINEAR * np.diag(products)[groups:])
    if not len(collinear):
        return
    k = groups + collinear[0]
    line = np.linalg.solve(products[:k, :k], products[:k, k])
    others = [
        other.name
        for other, slope in zip(regression.terms, line[groups:], strict=False)
        if abs(slope) > _PART_OF_IT
    ]
    if np.ptp(line[:groups]) > _PART_OF_IT:
        others.append(f"the groups of {regression.group_column}")
    raise InputError(
        f"[population] covariates: in {cohort.name}, {regression.terms[k - groups].name} is "
        f"collinear with {some(others) or 'a constant'}: it follows from that exactly, so their "
        "effects cannot be told apart. Leave one out."
    )


def _check_links(design: Design, cohort: Cohort, place: str) -> None:
    """On every trait, common or fixed items must join all groups."""
    regression, read = design.regression, cohort.reader(design.items, design.codes)
    column = Regression(group_column=regression.group_column, groups=regression.groups)
    groups, names = Backgrounds(cohort, column), np.array(regression.groups, object)
    seen = np.zeros((len(names), len(design.items)), bool)
    for start, stop in spans(cohort):
        group = groups.span(start, stop).group
        for most in _FEW_SHEETS, len(group):
            if lacking := [rows[:most] for g, rows in runs(group) if not seen[g].all()]:
                rows = np.sort(np.concatenate(lacking))
                given = read.listed(start + rows)
                seen[group[rows[given.rows]], given.items] = True
        if all(_parts(design, seen, t).max() == 0 for t in range(design.n_first)):
            return
    for t, trait in enumerate(design.traits[: design.n_first]):
        if (silent := names[~seen[:, design.loads[:, t]].any(axis=1)]).size:
            raise InputError(
                f"{place}: nobody in {_quoted(silent)} answered an item on {trait}, so there is "
                "no telling their mean. Merge such groups with others, or name the column under "
                "clusters, which borrows from the other traits."
            )
        if (apart := names[(parts := _parts(design, seen, t)) != parts[0]]).size:
            raise InputError(
                f"{place}: {_quoted(apart)} share{'s' * (len(apart) == 1)} no item on {trait} with "
                f"{_quoted(names[parts == parts[0]])}, so an abler group cannot be told from an "
                "easier test. Link them by common or fixed items, or fit them apart."
            )


def _parts(design: Design, seen: np.ndarray, trait: int) -> np.ndarray:
    """(group,) which connected part each is in. Fixed items all count as one."""
    own = design.loads[:, trait]
    joins = np.column_stack(
        [seen[:, own & ~design.fixed_item], seen[:, own & design.fixed_item].any(axis=1)]
    )
    links = csr_array(joins.astype(np.int32))
    return connected_components(links @ links.T, directed=False)[1]
