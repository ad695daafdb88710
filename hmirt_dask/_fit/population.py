"""From a model's [population] and a cohort's columns to a regression, which they must identify."""

import hashlib
import json
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._fit.options import Options
from hmirt_dask._model.census import Census, runs
from hmirt_dask._model.design import Design
from hmirt_dask._model.model import Model
from hmirt_dask._model.regression import NO_VALUE, Background, PopulationTable, Regression, Term
from hmirt_dask._model.values import MAX_COEFFICIENTS, MAX_MOMENTS
from hmirt_dask._store.background import BackgroundReader, Column, mistyped_number, place_of, spans
from hmirt_dask._store.cohort import Cohort

_FEWEST = 10
"""Fewer subjects make no population, and keep N(0, 1) on the fixed items' scale."""

_COLLINEAR = 1e-8
"""The share of a term's variance that the others must leave unexplained."""

_PART_OF_IT = 1e-3
"""A term with a larger coefficient in a collinearity is named as part of it."""

_FEW_SHEETS = 100
"""Of each group in a chunk, read first. In a dense test they show all its items."""


def with_regression(
    model: Model, design: Design, cohort: Cohort, options: Options, stored: dict[str, Any] | None
) -> tuple[Design, Census | None]:
    """The design with its regression, if it needs one. `stored` is a resumed fit's attributes."""
    table = model._spec.population
    if table.columns and options.sampler == "paper":
        raise InputError(
            "The paper's sampler knows one N(0, 1) population, so it cannot fit [population]. "
            "Leave --sampler out, or use fast or marginal."
        )
    linked = (
        _linked_traits(table, design, options, stored)
        if table.columns or cohort.size >= _FEWEST
        else ()
    )
    if not (table.columns or linked):
        return design, None
    regression = replace(_regression(table, cohort), linked=linked)
    if regression.predictors and options.scores == "chain":
        raise InputError(
            "--scores chain cannot go with the covariates, groups or clusters of [population]: the "
            "chains condition on those, and a score must come from the answers alone."
        )
    if (count := regression.rows * design.n_first) > MAX_COEFFICIENTS:
        raise InputError(
            f"[population] has {count:,} coefficients ({len(regression.groups):,} groups and "
            f"{len(regression.terms):,} terms, on each trait), and the limit is "
            f"{MAX_COEFFICIENTS:,}. A column with very many values goes under clusters."
        )
    numeric = sum(term.level is None for term in regression.terms)
    if len(regression.groups) * numeric**2 > MAX_MOMENTS:
        raise InputError(
            f"[population] has {numeric:,} covariates of numbers, and with "
            f"{len(regression.groups):,} groups the limit is "
            f"{math.isqrt(MAX_MOMENTS // len(regression.groups)):,}. Use fewer, such as their "
            "principal components, or name the groups' column under clusters."
        )
    digest = hashlib.sha256()
    read = BackgroundReader(cohort, regression)

    def blocks() -> Iterator[Background]:
        for span in spans(cohort):
            who = read.span(*span)
            digest.update(b"".join(part.tobytes() for part in who))
            yield who

    census = Census.of(regression, blocks())
    design = replace(design, regression=replace(regression, digest=digest.hexdigest()[:32]))
    _check_identified(design, census, cohort)
    return design, census


def _linked_traits(
    table: PopulationTable, design: Design, options: Options, stored: dict[str, Any] | None
) -> tuple[int, ...]:
    """The traits whose fixed items leave the cohort's mean and SD free."""
    traits = np.flatnonzero(design.fixed.a[design.fixed_item].any(axis=0)).tolist()
    began_standard = stored and not json.loads(stored["design"]).get("regression")
    if table.standard or began_standard or not traits:
        return ()
    names = some([design.traits[t] for t in traits])
    if options.sampler == "paper":
        log.warning(
            "The paper's sampler takes the cohort to be N(0, 1) on %s, whatever the fixed items "
            "say, so part of any gain is lost. The other samplers leave its mean and SD free.",
            names,
        )
        return ()
    log.info("Fixed items set the scale of %s, so the cohort's mean and SD are free there.", names)
    if table.reference is not None:
        log.warning("So the reference group is not N(0, 1) on %s.", names)
    return tuple(traits)


def _regression(table: PopulationTable, cohort: Cohort) -> Regression:
    def column(name: str, key: str) -> Column:
        return Column(cohort, name, f"[population] {key}")

    found = Regression()
    terms = list[Term]()
    levels = []
    for name in table.predictors:
        covariate = column(name, "covariates")
        if covariate.is_text or name in table.categories:
            counts = covariate.counts()
            if name not in table.categories and (odd := mistyped_number(counts)):
                log.warning(
                    'The covariate "%s" looks like numbers, but is taken as %s categories, since '
                    "it holds %r. Correct such cells for one effect, or list it under categories.",
                    name,
                    f"{len(counts):,}",
                    odd,
                )
            _check_varies(covariate, len(counts))
            levels.append((name, tuple(counts)))
            terms += [Term(name, k, n / cohort.size, 1.0) for k, n in counts.items()][1:]
        else:
            terms += _numeric_terms(name, covariate)
    if table.groups:
        counts = column(table.groups, "groups").counts()
        if NO_VALUE in counts:
            log.warning(
                'No "%s" is given for %s of the subjects, who make a group of their own, %s.',
                table.groups,
                f"{counts[NO_VALUE]:,}",
                NO_VALUE,
            )
        found = replace(found, group_column=table.groups, groups=tuple(counts))
        if table.reference is not None:
            place = place_of(table.reference, found.groups, "[population] reference", table.groups)
            found = replace(found, reference=place)
    if table.clusters:
        clusters = column(table.clusters, "clusters")
        counts = clusters.counts()
        if outside := counts.pop(NO_VALUE, 0):
            terms.append(Term(table.clusters, NO_VALUE, outside / cohort.size, 1.0))
        _check_varies(clusters, len(counts))
        if max(counts.values()) == 1:
            raise clusters.error("no two subjects share a value, so it makes no clusters")
        found = replace(found, cluster_column=table.clusters, clusters=tuple(counts))
    if table.weight:
        weight = column(table.weight, "weight")
        if not (total := sum(weight.weights(*span).sum() for span in spans(cohort))):
            raise weight.error("every weight is 0")
        found = replace(found, weight_column=table.weight, weights=float(total) / cohort.size)
    return replace(found, terms=tuple(terms), levels=tuple(levels))


def _numeric_terms(name: str, column: Column) -> list[Term]:
    """A gap takes the mean, and a term of its own for whatever sets those subjects apart."""
    count = 0
    origin = None
    sums = np.zeros(2)
    for span in spans(column.cohort):
        values = column.numbers(*span)
        if len(given := values[~np.isnan(values)]):
            origin = given[0] if origin is None else origin
            count += len(given)
            sums += (given - origin).sum(), np.square(given - origin).sum()
    _check_varies(column, 2 if sums[1] else min(count, 1))
    mean, square = sums / count
    terms = [Term(name, None, float(mean + (origin or 0)), float(np.sqrt(square - mean**2)))]
    if gaps := column.cohort.size - count:
        log.info(
            'No "%s" is given for %s of the subjects. They stay in, with the term %s=%s.',
            name,
            f"{gaps:,}",
            name,
            NO_VALUE,
        )
        terms.append(Term(name, NO_VALUE, gaps / column.cohort.size, 1.0))
    return terms


def _check_varies(column: Column, distinct: int) -> None:
    if distinct < 2:
        cause = "all its values are the same" if distinct else "it is empty"
        raise column.error(f"{cause}, so it can have no effect. Take it out of the model")


def _check_identified(design: Design, census: Census, cohort: Cohort) -> None:
    """Refuse a population that the data cannot determine."""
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
    groups = len(regression.groups)
    products = census.products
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
    regression = design.regression
    read = cohort.reader(design.items, design.codes)
    column = Regression(group_column=regression.group_column, groups=regression.groups)
    groups = BackgroundReader(cohort, column)
    names = np.array(regression.groups, object)
    seen = np.zeros((len(names), len(design.items)), bool)
    for start, stop in spans(cohort):
        group = groups.span(start, stop).group
        for most in _FEW_SHEETS, len(group):
            if lacking := [rows[:most] for g, rows in runs(group) if not seen[g].all()]:
                rows = np.sort(np.concatenate(lacking))
                subjects, items = read.responses(start + rows).by_item().tocoo().coords
                seen[group[rows[subjects]], items] = True
        if all(_components(design, seen, t).max() == 0 for t in range(design.n_first)):
            return
    for t, trait in enumerate(design.traits[: design.n_first]):
        if (silent := names[~seen[:, design.loads[:, t]].any(axis=1)]).size:
            raise InputError(
                f"{place}: nobody in {_quoted(silent)} answered an item on {trait}, so there is "
                "no telling their mean. Merge such groups with others, or name the column under "
                "clusters, which borrows from the other traits."
            )
        components = _components(design, seen, t)
        if (unlinked := names[components != components[0]]).size:
            share = "shares" if len(unlinked) == 1 else "share"
            others = _quoted(names[components == components[0]])
            raise InputError(
                f"{place}: {_quoted(unlinked)} {share} no item on {trait} with {others}, so an "
                "abler group cannot be told from an easier test. Link them by common or fixed "
                "items, or fit them apart."
            )


def _components(design: Design, seen: np.ndarray, trait: int) -> np.ndarray:
    """(group,) which connected part each is in. Fixed items all count as one."""
    own = design.loads[:, trait]
    joins = np.column_stack(
        [seen[:, own & ~design.fixed_item], seen[:, own & design.fixed_item].any(axis=1)]
    )
    links = csr_array(joins.astype(np.int32))
    return connected_components(links @ links.T, directed=False)[1]
