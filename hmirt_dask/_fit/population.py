"""From a model's [population] and a cohort's columns to a regression, and the census of it."""

import hashlib
import json
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._fit import identified
from hmirt_dask._fit.options import Options
from hmirt_dask._model.design import Design
from hmirt_dask._model.latent_regression.census import Census
from hmirt_dask._model.limits import MAX_COEFFICIENTS, MAX_MOMENTS
from hmirt_dask._model.model import Model
from hmirt_dask._model.population_table import PopulationTable
from hmirt_dask._model.regression import NO_VALUE, Background, Regression, Term
from hmirt_dask._store.background import Backgrounds, Column, place_of, spans, spoilt_number
from hmirt_dask._store.cohort import Cohort

_FEWEST = 10
"""Fewer subjects make no population, and keep N(0, 1) on the fixed items' scale."""


def bound(
    model: Model, design: Design, cohort: Cohort, options: Options, stored: dict[str, Any] | None
) -> tuple[Design, Census | None]:
    """`stored` holds the attributes of the fit that is resumed, if any."""
    table = model._spec.population
    if table.columns and options.sampler == "paper":
        raise InputError(
            "The paper's sampler knows one N(0, 1) population, so it cannot fit [population]. "
            "Leave --sampler out, or use fast or marginal."
        )
    linked = (
        _linked(table, design, options, stored) if table.columns or cohort.size >= _FEWEST else ()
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
    digest, read = hashlib.sha256(), Backgrounds(cohort, regression)

    def blocks() -> Iterator[Background]:
        for span in spans(cohort):
            who = read.span(*span)
            digest.update(b"".join(part.tobytes() for part in who))
            yield who

    census = Census.of(regression, blocks())
    design = replace(design, regression=replace(regression, digest=digest.hexdigest()[:32]))
    identified.check(design, census, cohort)
    return design, census


def _linked(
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

    found, terms, levels = Regression(), list[Term](), []
    for name in table.predictors:
        covariate = column(name, "covariates")
        if covariate.is_text or name in table.categories:
            counts = covariate.counts()
            if name not in table.categories and (odd := spoilt_number(counts)):
                log.warning(
                    'The covariate "%s" looks like numbers, but is taken as %s categories, since '
                    "it holds %r. Correct such cells for one effect, or list it under categories.",
                    *(name, f"{len(counts):,}", odd),
                )
            _check_varies(covariate, len(counts))
            levels.append((name, tuple(counts)))
            terms += [Term(name, k, n / cohort.size, 1.0) for k, n in counts.items()][1:]
        else:
            terms += _of_numbers(name, covariate)
    if table.groups:
        counts = column(table.groups, "groups").counts()
        if NO_VALUE in counts:
            log.warning(
                'No "%s" is given for %s of the subjects, who make a group of their own, %s.',
                *(table.groups, f"{counts[NO_VALUE]:,}", NO_VALUE),
            )
        found = replace(found, group_column=table.groups, groups=tuple(counts))
        if table.reference is not None:
            place = place_of(table.reference, found.groups, "[population] reference", table.groups)
            found = replace(found, reference=place)
    if table.clusters:
        counts = (clusters := column(table.clusters, "clusters")).counts()
        if outside := counts.pop(NO_VALUE, 0):
            terms.append(Term(table.clusters, NO_VALUE, outside / cohort.size, 1.0))
        _check_varies(clusters, len(counts))
        if max(counts.values()) == 1:
            raise clusters.unfit("no two subjects share a value, so it makes no clusters")
        found = replace(found, cluster_column=table.clusters, clusters=tuple(counts))
    if table.weight:
        weight = column(table.weight, "weight")
        if not (total := sum(weight.weights(*span).sum() for span in spans(cohort))):
            raise weight.unfit("every weight is 0")
        found = replace(found, weight_column=table.weight, weights=float(total) / cohort.size)
    return replace(found, terms=tuple(terms), levels=tuple(levels))


def _of_numbers(name: str, column: Column) -> list[Term]:
    """A gap takes the mean, and a term of its own for whatever sets those subjects apart."""
    count, origin, sums = 0, None, np.zeros(2)
    for span in spans(column.cohort):
        if len(given := (values := column.numbers(*span))[~np.isnan(values)]):
            origin = given[0] if origin is None else origin
            count += len(given)
            sums += (given - origin).sum(), np.square(given - origin).sum()
    _check_varies(column, min(count, 1) + bool(sums[1]))
    mean, square = sums / count
    terms = [Term(name, None, float(mean + (origin or 0)), float(np.sqrt(square - mean**2)))]
    if gaps := column.cohort.size - count:
        log.info(
            'No "%s" is given for %s of the subjects. They stay in, with the term %s=%s.',
            *(name, f"{gaps:,}", name, NO_VALUE),
        )
        terms.append(Term(name, NO_VALUE, gaps / column.cohort.size, 1.0))
    return terms


def _check_varies(column: Column, values: int) -> None:
    if values < 2:
        cause = "all its values are the same" if values else "it is empty"
        raise column.unfit(f"{cause}, so it can have no effect. Take it out of the model")
