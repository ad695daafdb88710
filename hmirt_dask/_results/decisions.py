"""An export's columns for composites, cuts and places, and how far a classification holds.

A score is what the chosen method gave, and a composite is the weighted mean of those. A chance is
about the true value, and so comes from a posterior: a composite's from the joint one, and a single
trait's from its own items, unless it was scored jointly.
"""

from collections.abc import Iterable, Sequence
from statistics import NormalDist

import numpy as np
import xarray as xr

from hmirt_dask._analyses.scores.chances import Places, Skewed, correlations, weighted_sum
from hmirt_dask._analyses.scores.wle import measured_alone
from hmirt_dask._errors import InputError, counted, log
from hmirt_dask._posterior.moments import skewed
from hmirt_dask._results.criteria import Criterion
from hmirt_dask._results.scales import ReportingScale
from hmirt_dask._results.scores import StoredScores, measured
from hmirt_dask._store.scores import MOMENTS, method_of, posterior_of


class Decision:
    """For one criterion. Its methods take blocks of stored scores, with NaN for those left empty.

    `survey` must see the whole cohort before any `columns` are asked for.
    """

    def __init__(
        self, criterion: Criterion, scores: StoredScores, scales: Sequence[ReportingScale]
    ) -> None:
        self.criterion = criterion
        self._method = method_of(scores.stored.attrs)
        self._scales = [scales[t] for t in criterion.traits]
        self._is_single = len(criterion.traits) == 1
        self._ends = criterion.weights @ np.array([scale.ends for scale in self._scales])
        self._places: Places | None = None
        self._ranked = self._measured = np.zeros(0, np.float32)
        self._classified = np.zeros(len(criterion.cuts) + 1, int)
        self._expected_right = 0.0
        for t, scale in zip(criterion.traits, self._scales, strict=True):
            problem = f"{criterion.name} cannot be decided on: {scores.design.traits[t]}"
            if np.isnan(scale.unit):
                raise InputError(f"{problem} is not on INEP's scale. Leave it out, or the scale.")
            if self._method == "wle" and not measured_alone(scores.design)[t].any():
                raise InputError(f"{problem} has no WLE. Name the traits that have items.")

    def score(self, block: xr.Dataset) -> np.ndarray:
        """(subject,) as it is exported."""
        return self._combined(block["mean"].values)

    def _combined(self, theta: np.ndarray) -> np.ndarray:
        terms = zip(self.criterion.traits, self.criterion.weights, self._scales, strict=True)
        parts = [weight * scale(theta[:, t]) for t, weight, scale in terms]
        return np.sum(parts, axis=0).astype(np.float32)

    def _terms(self, block: xr.Dataset) -> list[Skewed]:
        moments = [block[name].values for name in MOMENTS]
        return [Skewed(*(x[:, t].astype(float) for x in moments)) for t in self.criterion.traits]

    def _posterior(self, block: xr.Dataset) -> Skewed:
        """That of a single trait's θ, or of several traits' weighted mean in points."""
        if self._is_single:
            return self._terms(posterior_of(block, "own"))[0]
        terms = zip(self._terms(posterior_of(block, "joint")), self._scales, strict=True)
        in_points = [
            Skewed(scale(term.mean), scale.unit * term.sd, term.skewness)
            if scale.is_linear
            else term.through(scale.__call__)
            for term, scale in terms
        ]
        return weighted_sum(in_points, self._correlations(block), self.criterion.weights)

    def _correlations(self, block: xr.Dataset) -> np.ndarray:
        return correlations(block["factor"].values, self.criterion.traits)

    def _error(self, block: xr.Dataset) -> np.ndarray:
        """The standard error of the score, from those that are exported for its traits.

        Warm's estimates err independently. Scores from each trait's own items do not, since all
        shrink towards the mean. So their composite gets its root mean square distance from the true
        one, under the joint posterior.
        """
        is_independent = self._is_single or self._method == "wle"
        source = block if is_independent else posterior_of(block, "joint")
        terms = zip(self._terms(source), self._scales, strict=True)
        sd = self.criterion.weights * np.transpose([s.sd(term.mean, term.sd) for term, s in terms])
        if is_independent:
            return np.linalg.norm(sd, axis=1)
        variance = np.einsum("jt,jtu,ju->j", sd, self._correlations(block), sd)
        offset = self.score(source) - self.score(block)
        return np.sqrt(variance + offset * offset)

    def survey(self, blocks: Iterable[xr.Dataset], percentiles: bool) -> None:
        """Gather what depends on the other subjects. Places take 16 bytes for each."""
        criterion = self.criterion
        percentiles &= criterion.is_composite
        if not (criterion.places or percentiles):
            return
        scores = []
        complete = []
        posteriors = []
        for block in blocks:
            score = self.score(block)
            scores.append(score[present := np.isfinite(score)])
            if percentiles:
                complete.append(score[self._is_complete(block)])
            if criterion.places and present.any():
                posterior = self._posterior(block).at(present)
                posteriors.append(Skewed(*np.array(posterior, np.float32)))
        if percentiles:
            self._measured = np.sort(np.concatenate(complete))
        if criterion.places:
            self._ranked = np.sort(np.concatenate(scores))
            self._places = Places(posteriors, criterion.places)
            if criterion.places >= len(self._ranked):
                log.warning(
                    "%s has %s for %s with a score, so all of them are placed.",
                    criterion.name,
                    counted(criterion.places, "place"),
                    counted(len(self._ranked), "subject"),
                )

    def _is_complete(self, block: xr.Dataset) -> np.ndarray:
        return np.asarray(measured(block)[:, self.criterion.traits].all(axis=1))

    def columns(
        self, block: xr.Dataset, level: float | None, percentiles: bool, draws: Iterable[np.ndarray]
    ) -> dict[str, np.ndarray]:
        """With intervals that hold `level`, and the plausible values `draws` (subject, trait)."""
        criterion = self.criterion
        score = self.score(block)
        found = {}
        if criterion.is_composite:
            found = {"mean": score, "sd": self._error(block)}
            if level is not None:
                found["lower"], found["upper"] = self._interval(block, level)
            if percentiles:
                found["percentile"] = self._percentile(block, score)
            found |= {f"pv{k}": self._combined(draw) for k, draw in enumerate(draws, 1)}
        if criterion.cuts or self._places:
            posterior = self._posterior(block)
            if criterion.cuts:
                found |= self._levels(score, posterior)
            if self._places:
                found["rank"] = 1 + len(self._ranked) - self._ranked.searchsorted(score, "right")
                found["placed"] = self._places(posterior)
        return {
            f"{criterion.name}_{suffix}": np.where(np.isnan(score), np.nan, column).astype(
                float if suffix == "rank" else np.float32
            )
            for suffix, column in found.items()
        }

    def _interval(self, block: xr.Dataset, level: float) -> np.ndarray:
        """(2, subject). It lies around the score, so only a joint one takes the posterior's."""
        z = NormalDist().inv_cdf(0.5 + level / 2) * np.array([[-1], [1]])
        if self._is_single:
            return self._scales[0](skewed(*self._terms(block)[0], z))
        if self._method == "joint":
            return skewed(*self._posterior(block), z).clip(*self._ends)
        return (self.score(block) + z * self._error(block)).clip(*self._ends)

    def _percentile(self, block: xr.Dataset, score: np.ndarray) -> np.ndarray:
        others = self._measured
        twice_below = others.searchsorted(score, "left") + others.searchsorted(score, "right")
        return np.where(self._is_complete(block), 50 * twice_below / max(len(others), 1), np.nan)

    def _level(self, score: np.ndarray) -> np.ndarray:
        """How many of the cuts each score reaches."""
        return np.array(self.criterion.cuts, np.float32).searchsorted(score, "right")

    def _levels(self, score: np.ndarray, posterior: Skewed) -> dict[str, np.ndarray]:
        """The columns of the cuts. The subjects also enter the `accuracy`."""
        cuts = np.array(self.criterion.cuts)
        limits = self._scales[0].inverse(cuts) if self._is_single else cuts
        above = [posterior.above(limit) for limit in limits]
        level = self._level(score)
        by_level = -np.diff(above, axis=0, prepend=1.0, append=0.0)
        right = by_level[level, np.arange(len(level))]
        present = np.isfinite(score)
        self._classified += np.bincount(level[present], minlength=len(self._classified))
        self._expected_right += right[present].sum()
        if len(cuts) == 1:
            return {"above": above[0]}
        names = [f"above_{np.format_float_positional(cut, trim='-')}" for cut in cuts]
        return dict(zip(names, above, strict=True)) | {"level": level, "level_chance": right}

    def classification(self, sittings: Sequence[xr.Dataset]) -> dict[str, float]:
        """Its accuracy and consistency, with a note on them, once all `columns` have been made.

        The first is the expected share whose true level is that of their score. The second is the
        share who have one level at both `sittings`, or NaN if there are none.
        """
        name = self.criterion.name
        if not (total := self._classified.sum()):
            return {f"{name}_accuracy": np.nan, f"{name}_consistency": np.nan}
        accuracy = float(self._expected_right / total)
        note = (
            f"{name}: the shares of the scores from the lowest level to the highest are "
            f"{', '.join(f'{count / total:.1%}' for count in self._classified)}. The accuracy is "
            f"{accuracy:.1%}: so many are expected to be at their true level."
        )
        consistency = np.nan
        if sittings:
            scores = np.array([self.score(sitting) for sitting in sittings])
            first, second = self._level(scores[:, np.isfinite(scores).all(axis=0)])
            consistency = float(np.mean(first == second)) if len(first) else np.nan
            note += (
                f" The consistency is {consistency:.0%}: so many would keep their level at a "
                "second sitting."
            )
        log.info("%s", note)
        return {f"{name}_accuracy": accuracy, f"{name}_consistency": consistency}
