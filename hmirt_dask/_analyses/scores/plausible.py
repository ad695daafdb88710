"""Plausible values: draws from each subject's joint posterior of all traits.

Under a regression they condition on it, and so describe groups rightly, as scores cannot. They are
no one's score.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from hmirt_dask._errors import InputError, log, some
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.prior import STANDARD, Prior
from hmirt_dask._model.regression import (
    Background,
    ClusterPosterior,
    Placement,
    coefficients_of,
    extreme_placements,
    population_parts,
)
from hmirt_dask._model.values import plain
from hmirt_dask._posterior.integrator import Integrator, integrator_for
from hmirt_dask._posterior.moments import Key, correlated_normals, skewed
from hmirt_dask._posterior.quadrature import Grid, TreeQuadrature
from hmirt_dask._store import scores
from hmirt_dask._store.background import UNKNOWN, BackgroundReader, spans
from hmirt_dask._store.cohort import Cohort
from hmirt_dask._store.fit import check_same_columns, design_of, scored_cohort


class PlausibleValues:
    """Exact where the scores came from a grid and their cohort is at hand.

    The k-th value of every subject then rests on the same draw of the items. Otherwise the values
    come from the stored moments. A subject's depend on `seed` and its row, and not on `count`.
    """

    def __init__(self, tree: xr.DataTree, count: int, seed: int) -> None:
        design = design_of(tree)
        self._count = count
        self._seed = seed
        self._exact: tuple[TraitSampler, Parameters] | None = None
        basis = scores.basis_of(tree["scores"].to_dataset(), design)
        cohort = scored_cohort(tree) if basis else None
        if basis and cohort:
            if design.regression.places:
                check_same_columns(tree, cohort)
            grid = Grid(*basis.grid) if basis.grid else None
            sampler = TraitSampler(design, cohort, grid, basis.clusters)
            sampler.report()
            self._exact = sampler, basis.draws
        elif design.regression.predictors:
            raise InputError(
                f"Plausible values for {tree.attrs['url']} condition on [population], and so need "
                f"the answers. Put the cohort back at {tree.attrs['cohort_url']}, or beside it."
            )
        elif not basis:
            log.info("The plausible values come from each posterior's first three moments.")
        else:
            log.warning(
                "The cohort of these scores is not at hand, so the plausible values come from each "
                "posterior's first three moments. For exact ones, put the cohort beside them."
            )

    def __call__(self, block: xr.Dataset, start: int) -> np.ndarray:
        """(count, subject, trait), for stored scores whose first subject is row `start`."""
        if self._exact is None:
            return from_moments(block, self._count, seed=self._seed, start=start)
        sampler, draws = self._exact
        values = np.empty((self._count, *block["mean"].shape), np.float32)
        sample = sampler.of(start + np.arange(values.shape[1]), start, draws[0])
        kept = len(draws.lam)
        for first in range(min(kept, self._count)):
            keys = [[self._seed, k] for k in range(first, self._count, kept)]
            values[first::kept] = sample(draws[first], keys)
        return values


def from_moments(block: xr.Dataset, count: int, *, seed: int, start: int) -> np.ndarray:
    """(count, subject, trait) from stored scores alone, whose first subject is row `start`."""
    mean, sd, skewness, factor = (block[k].values for k in ("mean", "sd", "skewness", "factor"))
    z = [correlated_normals(factor, mean.shape[1], [seed, k], start) for k in range(count)]
    return skewed(mean, sd, skewness, np.array(z))


@dataclass
class TraitSampler:
    """Draws the traits of a cohort's subjects, given their answers and the fit's regression.

    Whoever the regression cannot place has the whole cohort's mean and SD. The `grid` serves if
    there is no regression. `plain` is `TreeQuadrature`'s.
    """

    design: Design
    cohort: Cohort
    grid: Grid | None
    clusters: ClusterPosterior | None
    plain: bool = False

    @cached_property
    def _lacking(self) -> list[str]:
        carried = set(map(plain, self.cohort.columns))
        return [name for name in self.design.regression.predictors if name not in carried]

    def report(self) -> None:
        """Note what the draws condition on, and warn where they cannot."""
        if not (columns := self.design.regression.predictors):
            return
        if self._lacking:
            log.warning(
                "The scored data lack %s, so the plausible values do not condition on "
                "[population], and gaps between groups will come out too small.",
                some(self._lacking),
            )
            return
        log.info("The plausible values condition on %s. The scores do not.", some(columns))
        read = BackgroundReader(self.cohort, self.design.regression, weighted=False)
        if new := sum(int((read.span(*s).group == UNKNOWN).sum()) for s in spans(self.cohort)):
            log.warning(
                "%s of the subjects have a group or a category that the fit never saw. Their "
                "plausible values condition on their answers alone.",
                f"{new:,}",
            )

    def of(
        self, rows: np.ndarray, start: int, typical: Parameters
    ) -> Callable[[Parameters, Sequence[Key]], np.ndarray]:
        """`Posterior.sample` for ascending `rows`, as a function of parameters and keys.

        `start` addresses the first one's random numbers.
        """
        design = self.design
        integrator = self._integrator(typical)
        responses = self.cohort.reader(design.items, design.codes).responses(rows)
        batches = list(integrator.batches(responses, start))
        who = None
        if design.regression.places and not self._lacking:
            who = BackgroundReader(self.cohort, design.regression, weighted=False)(rows)

        def sample(values: Parameters, keys: Sequence[Key]) -> np.ndarray:
            prior = STANDARD
            if design.regression.places:
                prior = Prior(self._placement(values, who, len(rows), keys[0]))
            return np.hstack([integrator.posterior(b, values, prior).sample(keys) for b in batches])

        return sample

    def _integrator(self, typical: Parameters) -> Integrator:
        design = self.design
        if self.grid and not design.regression.places:
            return TreeQuadrature(design, self.grid)
        like = extreme_placements(design, typical.population) if design.regression.places else None
        return integrator_for(design, typical, plain=self.plain, like=like)

    def _placement(
        self, values: Parameters, who: Background | None, size: int, key: Key
    ) -> Placement:
        parts = population_parts(self.design, values.population)
        whole = Placement(*(np.tile(x[-1], (size, 1)) for x in (parts.group_mean, parts.group_sd)))
        if who is None:
            return whole
        offsets = self.clusters.drawn(np.random.default_rng([*key, 2])) if self.clusters else None
        mean, sd = coefficients_of(self.design, values.population, offsets).place(who)
        if len(parts.cluster_sd):
            regression = self.design.regression
            new = (who.cluster == len(regression.clusters)) | (offsets is None)
            # If the fit had subjects without a cluster, it gave them a term and no such variance.
            for k, term in enumerate(regression.terms):
                new &= (term.column != regression.cluster_column) | (who.terms[:, k] < 0)
            sd[new] = np.hypot(sd[new], parts.cluster_sd)
        known = (who.group != UNKNOWN)[:, None]
        return Placement(np.where(known, mean, whole.mean), np.where(known, sd, whole.sd))
