"""Draws of the subjects' traits given their answers and the fit's regression.

They describe groups rightly, as scores cannot. They are no one's score.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from hmirt_dask._analyses.scores.on_grid import OnGrid
from hmirt_dask._analyses.scores.placed import placed_method
from hmirt_dask._errors import log, some
from hmirt_dask._model.clusters import ClusterPosterior
from hmirt_dask._model.design import Design, Parameters
from hmirt_dask._model.regression import (
    Background,
    Placement,
    coefficients_of,
    extreme_placements,
    population_parts,
)
from hmirt_dask._model.values import plain
from hmirt_dask._posterior.quadrature import Drawer
from hmirt_dask._store import scores
from hmirt_dask._store.background import UNKNOWN, Backgrounds, spans
from hmirt_dask._store.cohort import Cohort

Draw = Callable[[Parameters, list[list[int]]], np.ndarray]
"""As a `Drawer` is called."""


@dataclass
class Conditioned:
    """Whoever the regression cannot place has the whole cohort's mean and SD."""

    design: Design
    clusters: ClusterPosterior | None
    cohort: Cohort

    @cached_property
    def _lacking(self) -> list[str]:
        carried = set(map(plain, self.cohort.columns))
        return [name for name in self.design.regression.predictors if name not in carried]

    def say(self) -> None:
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
        read = Backgrounds(self.cohort, self.design.regression, weighted=False)
        if new := sum(int((read.span(*s).group == UNKNOWN).sum()) for s in spans(self.cohort)):
            log.warning(
                "%s of the subjects have a group or a category that the fit never saw. Their "
                "plausible values condition on their answers alone.",
                f"{new:,}",
            )

    def drawer(self, typical: Parameters, rows: np.ndarray, start: int) -> Draw:
        """For ascending `rows` of the cohort. `start` addresses their random numbers."""
        design = self.design
        sheets = self.cohort.reader(design.items, design.codes)(rows)
        who = (
            None
            if self._lacking
            else Backgrounds(self.cohort, design.regression, weighted=False)(rows)
        )
        method = placed_method(design, typical, extreme_placements(design, typical.population), 0)
        exact = Drawer(design, method.grid, sheets, start) if isinstance(method, OnGrid) else None

        def draw(values: Parameters, keys: list[list[int]]) -> np.ndarray:
            placement = self._placement(values, who, len(rows), keys[0])
            if exact:
                return exact(values, keys, placement)
            found = method.placed(values, sheets, placement)
            sd, by_trait = np.sqrt(found.variance), ("subject", "trait")
            moments = {"mean": found.mean, "sd": sd, "skewness": found.third / sd**3}
            block = xr.Dataset({name: (by_trait, x) for name, x in moments.items()})
            block["factor"] = ("subject", "pair"), found.factor
            seeds = (int(np.random.SeedSequence(key).generate_state(1)[0]) for key in keys)
            return np.vstack(
                [scores.plausible_values(block, 1, seed=s, start=start) for s in seeds]
            )

        return draw

    def _placement(
        self, values: Parameters, who: Background | None, size: int, key: list[int]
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
