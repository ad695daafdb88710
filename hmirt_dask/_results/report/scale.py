"""The page's scale: scores, difficulties and a population's figures in the user's points."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from hmirt_dask._errors import InputError
from hmirt_dask._model.prior import COARSE
from hmirt_dask._model.regression import PopulationParts, population_parts
from hmirt_dask._model.shapes import Shape
from hmirt_dask._results.scales import ReportingScale, linear_scale, reporting_scales
from hmirt_dask._results.scores import StoredScores
from hmirt_dask._store.fit import design_of, draws_of, has_scores
from hmirt_dask._store.scores import columns_of, open_scores

_NODES = 21
"""For the moments of a normal population in points. More would follow a bent scale more closely."""


class PageScale:
    """From a user's `scale`.

    given     As it is written in a command; empty for θ itself.
    by_trait  A trait that is `unlinked`, since it cannot be put on INEP's scale, stays in θ.
    digits    The decimals that show about a hundredth of an SD.
    """

    def __init__(self, fit: xr.DataTree, scale: Sequence[float] | str | None) -> None:
        self._fit = fit
        line = linear_scale(scale)
        self.is_enem = line is None
        self.given = "enem" if line is None else f"{line.points[0]:.15g}/{line.unit:.15g}"
        if scale is None:
            self.given = ""
        scales = reporting_scales(_whole(fit) if self.is_enem else fit, scale)
        traits = design_of(fit).traits
        self.unlinked = [t for t, own in zip(traits, scales, strict=True) if math.isnan(own.unit)]
        self.by_trait = [ReportingScale.linear(0, 1) if math.isnan(x.unit) else x for x in scales]
        self.digits = max(2 - round(math.log10(min(own.unit for own in self.by_trait))), 0)

    def endless(self, trait: int) -> ReportingScale:
        """For items, which may be harder than any score is high."""
        return self.by_trait[trait]._replace(ends=(-math.inf, math.inf))

    def of_items(self, home: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """(item, ...) places, each on the scale of its item's `home` trait."""
        points = np.empty(theta.shape)
        for t in np.unique(home).tolist():
            points[home == t] = self.endless(t)(theta[home == t])
        return points

    def errors_of_items(self, home: np.ndarray, theta: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return (self.of_items(home, theta + sd) - self.of_items(home, theta - sd)) / 2

    def put_in_points(self, parts: PopulationParts) -> None:
        """Draws of a population, in place. Each group is normal in θ, or has the fit's shape.

        Effects and the clusters' SD take the scale's mean slope over the whole cohort.
        """
        for t, scale in enumerate(self.by_trait if self.given else ()):
            mean = parts.group_mean[..., t].copy()
            sd = parts.group_sd[..., t].copy()
            nodes, weights = np.polynomial.hermite_e.hermegauss(2 if scale.is_linear else _NODES)
            if design_of(self._fit).free_shape and not scale.is_linear:
                nodes = COARSE
                weights = _shaped_weights(self._fit, t)
            centre = scale(mean)
            first, second = np.zeros((2, *mean.shape))
            for node, weight in zip(nodes, weights / weights.sum(axis=0), strict=True):
                gap = scale(mean + node * sd) - centre
                first += weight * gap
                second += weight * gap**2
            parts.group_mean[..., t] = centre + first
            parts.group_sd[..., t] = np.sqrt(second - first**2)
            slope = parts.group_sd[:, -1:, t] / sd[:, -1:]
            parts.effect[..., t] *= slope
            parts.cluster_sd[..., t] *= slope


def _shaped_weights(fit: xr.DataTree, trait: int) -> np.ndarray:
    """(node, group) in proportion to each one's density on `COARSE` SDs, at the mean of the draws.

    A group has the shape of the trait's root, blurred by all else. The cohort comes last.
    """
    design = design_of(fit)
    draws = draws_of(fit)
    root = next(root for root in design.shaped if design.graph.below[trait, root])
    parts = population_parts(design, draws.population.mean(axis=(0, 1)))
    within = design.shapes(replace(draws, shapes=draws.shapes.mean(axis=(0, 1))))[root]
    groups = slice(len(parts.group_sd) - 1)
    correlations = np.exp(parts.log_sd[groups, trait]) / parts.group_sd[groups, trait]
    correlations *= design.correlation(draws)[..., root, trait].mean()
    logs = [within.log_density(COARSE, own) for own in correlations]
    logs.append(Shape(parts.shape[:, root]).log_density(COARSE, parts.correlation[root, trait]))
    return np.exp(logs).T


def _whole(fit: xr.DataTree) -> xr.DataTree:
    """The link rests on all of the stored scores, as that of `export` does, whoever is selected."""
    if not has_scores(fit):
        raise InputError(
            "--scale enem links the fit's scores to INEP's, and an unfinished fit has none yet. "
            "Resume it, or leave out the scale."
        )
    stored = open_scores(fit.attrs["url"])
    stored.attrs["cohort_url"] = fit.attrs["cohort_url"]
    return stored


class ScoresInPoints(StoredScores):
    """With the means, SDs and any true values on the page's scale."""

    def __init__(self, fit: xr.DataTree, scale: PageScale) -> None:
        super().__init__(fit)
        self._scale = scale

    def blocks(
        self, names: Sequence[str], *, ids: bool = False
    ) -> Iterator[tuple[slice, xr.Dataset]]:
        """The `names` must include the mean and the SD."""
        columns = columns_of(self.stored)
        for rows, block in super().blocks(names, ids=ids):
            if self._scale.given:
                mean, sd = (block[name].values.astype(float) for name in ("mean", "sd"))
                for t, scale in enumerate(self._scale.by_trait):
                    sd[:, t] = scale.sd(mean[:, t], sd[:, t])
                    mean[:, t] = scale(mean[:, t])
                    true = columns.get(f"true_{self.design.traits[t]}")
                    if true is not None and true.name in block:
                        block[true.name] = "subject", scale(block[true.name].values)
                block["mean"] = block["mean"].copy(data=mean)
                block["sd"] = block["sd"].copy(data=sd)
            yield rows, block
